// SPDX-License-Identifier: BSD-2-Clause OR GPL-2.0-only
// The record of a held flow. It is pinned, so the rule of layout.h holds here too.
#pragma once

#include "state/layout.h"

enum flow_flag {
	FLOW_ESTABLISHED = 1,
	FLOW_ANSWERED = 2,
	// In a UDP flow, that bit says that the pod's answer will make the client's key. See holder/affinity.h.
	FLOW_AWAITS_ANSWER = 2,
	FLOW_POD_DONE = 4,
	FLOW_CLIENT_DONE = 8,
	// Its replies are read for connection ids.
	FLOW_MAY_BE_QUIC = 16,
	// A SYN has begun another connection with the same key. Both records have this, as holder/successors.h explains.
	FLOW_SHARES_KEY = 32,
	// That end's FIN is not acknowledged yet. The first takes the bit that only a UDP flow needs for QUIC.
	FLOW_CLIENT_WAITS = 16,
	FLOW_POD_WAITS = 64,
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
	// TCP sequence numbers from the pod's own packets, the only ones that can be trusted. Until the pod has sent
	// any, `pod_ack` is what would acknowledge the client's SYN.
	__u32 pod_next, pod_ack;
	__u32 born_low;
	__u16 target;
	// In the handshake, the low half of the pod's first sequence number, which `pod_next` is then near. While the
	// client waits, the low half of what would acknowledge its FIN.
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

#define FLOW_DONE (FLOW_POD_DONE | FLOW_CLIENT_DONE)
#define FLOW_WAITS (FLOW_POD_WAITS | FLOW_CLIENT_WAITS)

// dataplane/flows/store.py decides the same.
INLINE bool is_closed(const struct flow *flow)
{
	return (flow->flags & (FLOW_DONE | FLOW_WAITS)) == FLOW_DONE;
}

INLINE __u64 birth_of(const struct flow *flow)
{
	return ((__u64)flow->born_high << 32 | flow->born_low) << BORN_SHIFT;
}
