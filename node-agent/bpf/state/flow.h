// SPDX-License-Identifier: BSD-2-Clause OR GPL-2.0-only
// The record of a held flow. It is pinned, so the rule of layout.h holds here too.
#pragma once

#include "state/layout.h"

enum flow_flag {
	FLOW_ESTABLISHED = 1,
	FLOW_ANSWERED = 2,
	FLOW_POD_DONE = 4,
	FLOW_CLIENT_DONE = 8,
	// Its replies are read for connection ids.
	FLOW_MAY_BE_QUIC = 16,
	// Only in a line, which has no other room for the protocol.
	FLOW_IS_UDP = 128,
};

// A flow's birth is counted in units of about a millisecond, and the clock is no finer.
enum birth { BORN_SHIFT = 20 };

// Half a cache line. The pod's address is its target's.
struct flow {
	// 0 in a line that is free, or still being written.
	__u32 target_serial;
	__u32 seen;
	// TCP sequence numbers from the pod's own packets, the only ones that can be trusted.
	__u32 pod_next, pod_ack;
	__u32 born_low;
	__u16 target;
	// The low half of the pod's first sequence number. It is used only in the handshake, while `pod_next` is near it.
	__u16 pod_first;
	__u8 flags, born_high;
	// The client's port is as the pod sees it, which differs only after a collision.
	__be16 pod_port, client_port;
	// Only in a line.
	__be16 server_port;
};

// A flow with its key, in one cache line. See holder/lines.h.
struct line {
	struct flow flow;
	struct address client, server;
};

// A flow that has no line.
struct spilled_flow {
	struct flow flow;
	struct address pod;
};

// How far the pod has come from its first sequence number.
INLINE __u16 sent_by_pod(const struct flow *flow)
{
	return flow->pod_next - flow->pod_first;
}

INLINE __u64 birth_of(const struct flow *flow)
{
	return ((__u64)flow->born_high << 32 | flow->born_low) << BORN_SHIFT;
}
