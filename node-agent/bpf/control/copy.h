// SPDX-License-Identifier: BSD-2-Clause OR GPL-2.0-only
// Takes in a flow that the agent has read from a former table. See dataplane/pinned/migration.py.
#pragma once

#include "holder/store.h"

// As the flags by which those ends waited.
INLINE __u8 acknowledged_fins(const struct flow *flow)
{
	return ((flow->flags & FLOW_POD_DONE ? FLOW_POD_WAITS : 0) | (flow->flags & FLOW_CLIENT_DONE ? FLOW_CLIENT_WAITS : 0)) &
	       ~flow->flags;
}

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
	// An end waits unless either record has seen its FIN acknowledged.
	__u8 acknowledged = acknowledged_fins(own) | acknowledged_fins(copy);
	if (copy->flags & ~own->flags & FLOW_CLIENT_DONE)
		own->pod_first = copy->pod_first;
	own->flags = (own->flags | copy->flags) & ~acknowledged;
}

// Returns whether the table has the flow, or a later one with its ports. An earlier one is removed. The scratch
// has the key too.
SEPARATE int update_from_copy(const struct flow_key *key, const struct flow *copy)
{
	struct flow *own = key ? find_flow(key) : NULL;
	if (!own || !copy)
		return false;
	if (birth_of(own) == birth_of(copy))
		merge_records(own, copy);
	return birth_of(own) >= birth_of(copy) || !remove_flow(own->born_low);
}

INLINE void copy_flow(const struct flow_key *key, const struct flow *copy, bool is_lasting)
{
	struct scratch *new = element(&scratches, 0);
	if (!new)
		return;
	new->key = *key;
	if (update_from_copy(key, copy))
		return;
	struct target *target = target_of(copy);
	new->record = (struct spilled_flow){ *copy, target ? target->address : (struct address){} };
	// A flow with no room in the lasting table goes to the evicting one.
	if (!is_lasting || store_flow(NO_QUOTA, STORE_LASTING) != PLACED)
		store_flow(NO_QUOTA, 0);
}
