// SPDX-License-Identifier: BSD-2-Clause OR GPL-2.0-only
// The step of a search that this CPU is taking, for which the stack has no room. It is not pinned.
#pragma once

#include "search/decide.h"
#include "state/maps.h"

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

MAP(searches, PERCPU_ARRAY, __u32, struct search, 1, 0);
