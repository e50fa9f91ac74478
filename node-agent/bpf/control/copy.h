// SPDX-License-Identifier: BSD-2-Clause OR GPL-2.0-only
// Takes in a flow that the agent has read from a former table. See dataplane/pinned/migration.py.
#pragma once

#include "holder/store.h"

// For two records of one flow, each of which may have seen some of its packets.
INLINE void merge_records(struct flow *own, const struct flow *copy)
{
	// Both numbers only ever advance.
	bool is_further = (__s32)(copy->pod_next + copy->pod_ack - own->pod_next - own->pod_ack) > 0;
	if (copy->flags & FLOW_ANSWERED && (is_further || !(own->flags & FLOW_ANSWERED))) {
		own->pod_first = copy->pod_first;
		own->pod_next = copy->pod_next;
		own->pod_ack = copy->pod_ack;
	}
	if ((__s32)(copy->seen - own->seen) > 0)
		own->seen = copy->seen;
	own->flags |= copy->flags;
}

// Returns whether the table has the flow, or a later one with its ports.
SEPARATE int update_from_copy(const struct flow_key *key, const struct flow *copy)
{
	struct flow *own = key ? find_flow(key) : NULL;
	if (!own || !copy)
		return false;
	if (birth_of(own) == birth_of(copy))
		merge_records(own, copy);
	return birth_of(own) >= birth_of(copy);
}

INLINE void copy_flow(const struct flow_key *key, const struct flow *copy, bool is_lasting)
{
	struct scratch *new = element(&scratches, 0);
	if (!new || update_from_copy(key, copy))
		return;
	forget_flow(key);
	struct target *target = target_of(copy);
	new->key = *key;
	new->record = (struct spilled_flow){ *copy, target ? target->address : (struct address){} };
	// A flow with no room in the lasting table goes to the evicting one.
	if (!is_lasting || !store_flow(NO_QUOTA, true))
		store_flow(NO_QUOTA, false);
}
