// SPDX-License-Identifier: BSD-2-Clause OR GPL-2.0-only
// What the facts about flows and those about ids have in common.
#pragma once

#include "search/facts.h"
#include "state/maps.h"

// An outside host is NOBODY, since it cannot be asked.
SEPARATE int as_peer(__u32 number)
{
	if (number == THIS_NODE)
		return THIS_NODE;
	struct node *node = element(&nodes, number);
	if (!node || node->flags & NODE_OUTSIDE)
		return NOBODY;
	if (!(node->flags & NODE_PRESENT) || node->down == LIVENESS_LOST)
		return LOST;
	return node->down ? number | SILENT : number;
}

INLINE enum hashing hashing_of(const struct frontend *frontend, __u64 age)
{
	return age == 0 ? 0 : age == 1 ? read_once(frontend->former_hashing[0]) : read_once(frontend->former_hashing[1]);
}
