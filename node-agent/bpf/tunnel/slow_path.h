// SPDX-License-Identifier: BSD-2-Clause OR GPL-2.0-only
// Hands a packet to the agent, for the few jobs that BPF cannot do: hold a packet, or route one.
// A perf buffer would do the copying, but Debian's and Ubuntu's kernels open none without CAP_SYS_ADMIN.
#pragma once

#include "net/hook.h"

// Low enough that a flood leaves the agent time for its claims and probes.
#define SLOW_PATH_PER_SECOND 4000
#define RESETS_PER_SECOND 4000

// With more than this waiting in the ring, the rest of it is kept for the namespaces' own shares.
#define RING_COMMON_BYTES (1 << 19)
// A packet then counts once for each this many bytes, so that two seconds of all shares fit into that rest.
#define RING_BYTES_PER_PACKET 384

// Each namespace has some packets a second to itself, for when another's flood has spent a common limit.
// dataplane/tables/shares.py gives them out.
INLINE bool within_own_share(const struct packet *packet, __u32 extra_cost)
{
	__u32 *share = bpf_map_lookup_elem(&vips, on_stack(&packet->flow.server));
	struct spending *own = share ? element(&rate_limits, RATE_LIMIT_SHARE + *share) : NULL;
	if (!spend(own, shares.size, now_seconds()))
		return false;
	own->spent += extra_cost;
	return true;
}

SEPARATE int give_to_agent(context *hook, struct packet *packet, __u32 outcome)
{
	struct packet_copy *copy = element(&packet_copies, 0);
	if (!packet || !copy)
		return DROP_AGENT_AWAY;
	// A refusal quotes only the start of its packet.
	bool is_reset = outcome == AGENT_RESET || outcome == AGENT_NO_BACKEND;
	__u32 length = outcome == AGENT_RESET ? 0 : is_reset && packet->length > COPY_BLOCK ? COPY_BLOCK : packet->length;
	bool within_limit = is_reset ? within_rate_limit(RATE_LIMIT_RESET, RESETS_PER_SECOND) :
				       within_rate_limit(RATE_LIMIT_SLOW_PATH, SLOW_PATH_PER_SECOND);
	bool is_crowded = bpf_ringbuf_query(&to_agent, BPF_RB_AVAIL_DATA) > RING_COMMON_BYTES;
	__u32 extra_cost = is_crowded ? (sizeof(*packet) + length) / RING_BYTES_PER_PACKET : 0;
	if ((!within_limit || is_crowded) && !within_own_share(packet, extra_cost))
		return within_limit ? DROP_AGENT_AWAY : DROP_RATE_LIMITED;
#pragma nounroll
	for (__u32 done = 0; done <= COPY_BYTES && done < length; done += COPY_BLOCK)
		if (copy_block(hook, packet->network + done, done, length - done < COPY_BLOCK ? length - done : COPY_BLOCK))
			return DROP_TOO_BIG;
	copy->packet = *packet;
	copy->packet.outcome = outcome;

	__u64 size = sizeof(copy->packet) + length;
	opaque(size);
	if (size > sizeof(*copy))
		return DROP_TOO_BIG;
	return bpf_ringbuf_output(&to_agent, copy, size, 0) ? DROP_AGENT_AWAY : (int)outcome;
}
