// SPDX-License-Identifier: BSD-2-Clause OR GPL-2.0-only
// Each CPU's working memory, mostly for rarer steps, for which the stack has no room. It is not pinned.
#pragma once

#include "search/decide.h"
#include "state/maps.h"

// The step of a search that this CPU is taking.
struct search {
	struct search_state state;
	struct search_facts facts;
	struct decision decision;
	// The target that has the id, or else the named pod's.
	__u32 target;
	// The id of the starter's backend.
	__u32 starters_pod;
	// Otherwise the id that is sought, if any, is the packet's client.
	bool has_quic_id;
};

struct scratch {
	// First, since older verifiers allow no offset from a pointer that may be NULL.
	struct search search;
	// The SYNs that this CPU has met in this second, of frontends that track flows.
	struct spending syns;
	// The packet that tc is translating, unless it is a plain one.
	struct packet packet;
	struct flow_key key, pod_side, turned;
	struct spilled_flow record;
	struct reply reply;
};

MAP(scratches, PERCPU_ARRAY, __u32, struct scratch, 1, 0);

INLINE struct search *search_at_hand(void)
{
	return element(&scratches, 0);
}
