// SPDX-License-Identifier: BSD-2-Clause OR GPL-2.0-only
// A held flow, in each version of the pinned state. The programs are built once for each version, and to them
// that version's is `struct flow`. A flow passes from one version to another as a `flow_record`.
#pragma once

#include "state/layout.h"

#ifndef STATE_VERSION
#define STATE_VERSION 3
#endif

#if STATE_VERSION == 1
#define flow_v1 flow
#elif STATE_VERSION == 2
#define flow_v2 flow
#else
#define flow_v3 flow
#endif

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

enum flow_table { TABLE_TCP, TABLE_HALF_OPEN, TABLE_UDP, TABLE_BRIEF, FLOW_TABLES };

// Version 3 counts a flow's birth in units of about a millisecond, and the clock is no finer.
enum birth { BORN_SHIFT = 20 };

// Version 2's, narrowed to half a cache line. The pod's address is its target's.
struct flow_v3 {
	// 0 in a line that is not whole.
	__u32 target_serial;
	__u32 seen;
	__u32 pod_next, pod_ack;
	__u32 born_low;
	__u16 target;
	// Its low half. It matters only during the handshake, when `pod_next` is still near.
	__u16 pod_first;
	__u8 flags, born_high;
	__be16 pod_port, client_port, server_port;
};

// A flow with its key, in one cache line. See holder/lines.h.
struct line {
	struct flow_v3 flow;
	struct address client, server;
};

// A flow of version 3 that has no line.
struct spilled_flow {
	struct flow_v3 flow;
	struct address pod;
};

typedef struct flow_v2 {
	__u32 target, target_serial;
	__u32 seen;
	__u32 flags;
	// TCP sequence numbers from the pod's own packets, the only ones that can be trusted.
	__u32 pod_first, pod_next, pod_ack;
	__be16 pod_port;
	// The client's port as the pod sees it, which differs only after a collision.
	__be16 client_port;
	struct address pod;
	__u64 born;
} flow_record;

struct flow_v1 {
	struct address pod;
	__u64 born;
	__be16 pod_port, client_port;
	__u32 target, target_serial;
	// The first release's agent finds the flow's slot by these.
	__u32 flow_hash, client_hash;
	__u32 seen;
	__u32 pod_first, pod_next, pod_ack;
	__u32 flags;
};

#define copy_common_fields(to, from)                     \
	({                                               \
		(to)->pod_port = (from)->pod_port;       \
		(to)->client_port = (from)->client_port; \
		(to)->target = (from)->target;           \
		(to)->seen = (from)->seen;               \
		(to)->pod_first = (from)->pod_first;     \
		(to)->pod_next = (from)->pod_next;       \
		(to)->pod_ack = (from)->pod_ack;         \
		(to)->flags = (from)->flags;             \
	})

// How far the pod has come from its first sequence number.
#define sent_by_pod(flow) ((typeof((flow)->pod_first))((flow)->pod_next - (flow)->pod_first))

INLINE __u64 widened_birth(const struct flow_v3 *flow)
{
	return ((__u64)flow->born_high << 32 | flow->born_low) << BORN_SHIFT;
}

INLINE void widen(flow_record *to, const struct flow_v3 *from)
{
	copy_common_fields(to, from);
	to->target_serial = from->target_serial;
	to->flags &= ~FLOW_IS_UDP;
	to->pod_first = from->pod_next - sent_by_pod(from);
	to->born = widened_birth(from);
}

// All but the serial.
INLINE void narrow(struct flow_v3 *to, const flow_record *from)
{
	copy_common_fields(to, from);
	to->born_low = from->born >> BORN_SHIFT;
	to->born_high = from->born >> BORN_SHIFT >> 32;
}

// From a hash map of any version.
INLINE void read_stored(flow_record *to, const void *from, int version)
{
	if (version == 1) {
		const struct flow_v1 *first = from;
		copy_common_fields(to, first);
		to->target_serial = first->target_serial;
		to->pod = first->pod;
		to->born = first->born;
	} else if (version == 2) {
		*to = *(const flow_record *)from;
	} else {
		const struct spilled_flow *spilled = from;
		widen(to, &spilled->flow);
		to->pod = spilled->pod;
	}
}

#if STATE_VERSION >= 3
#define HAS_LINES true
// What the hash maps hold. It begins with a struct flow.
typedef struct spilled_flow stored_flow;

INLINE __u64 birth_of(const struct flow *flow)
{
	return widened_birth(flow);
}

INLINE void write_stored(stored_flow *to, const flow_record *from)
{
	narrow(&to->flow, from);
	to->flow.target_serial = from->target_serial;
	to->flow.server_port = 0;
	to->pod = from->pod;
}
#else
#define HAS_LINES false
typedef struct flow stored_flow;

INLINE __u64 birth_of(const struct flow *flow)
{
	return flow->born;
}

INLINE void write_stored(stored_flow *to, const flow_record *from)
{
	copy_common_fields(to, from);
	to->target_serial = from->target_serial;
	to->pod = from->pod;
	to->born = from->born;
}
#endif
