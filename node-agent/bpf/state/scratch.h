// SPDX-License-Identifier: BSD-2-Clause OR GPL-2.0-only
// Each CPU's working memory, mostly for rarer steps, for which the stack has no room. It is not pinned.
#pragma once

#include "state/maps.h"

struct scratch {
	// The SYNs that this CPU has met in this second, of frontends that track flows.
	struct spending syns;
	// The packet that tc is translating, unless it is a plain one.
	struct packet packet;
	struct flow_key key, pod_side, turned;
	struct spilled_flow record;
	struct reply reply;
};

MAP(scratches, PERCPU_ARRAY, __u32, struct scratch, 1, 0);
