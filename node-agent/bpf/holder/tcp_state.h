// SPDX-License-Identifier: BSD-2-Clause OR GPL-2.0-only
// Follows a TCP flow. Anyone can send a client's packet, so one counts only if its numbers match the pod's.
#pragma once

#include "net/headers.h"
#include "state/maps.h"

// A client's sequence and acknowledgement numbers must both be this near the pod's. A blind guess succeeds once in
// 2^22 tries.
#define PLAUSIBLE_RANGE (1 << 21)

INLINE bool completes_handshake(const struct flow *flow, const struct packet *packet)
{
	return flow->flags & FLOW_ANSWERED && (packet->tcp_flags & (TCP_SYN | TCP_RST | TCP_ACK)) == TCP_ACK &&
	       flow->pod_next - packet->acknowledgement < sent_by_pod(flow);
}

INLINE bool is_plausible(const struct flow *flow, const struct packet *packet)
{
	return packet->sequence == flow->pod_ack ||
	       (packet->tcp_flags & TCP_ACK && packet->sequence - flow->pod_ack + PLAUSIBLE_RANGE / 2 < PLAUSIBLE_RANGE &&
		flow->pod_next - packet->acknowledgement < PLAUSIBLE_RANGE);
}

// A FIN ends nothing until the pod has sent its own. A RST must be exact, as the pod requires too (RFC 5961).
INLINE void follow_client(struct flow *flow, const struct packet *packet)
{
	if (packet->tcp_flags & TCP_RST) {
		bool exact = packet->sequence == flow->pod_ack || packet->acknowledgement == flow->pod_next;
		if (exact && is_plausible(flow, packet))
			flow->flags |= FLOW_POD_DONE | FLOW_CLIENT_DONE;
	} else if (packet->tcp_flags & TCP_FIN && is_plausible(flow, packet)) {
		flow->flags |= FLOW_CLIENT_DONE;
	}
}

// Only the pod's first answer is counted, and not a SYN-ACK that it sends again.
INLINE void count_answer(const struct flow *flow, const struct packet *packet)
{
	if (flow->flags & (FLOW_ANSWERED | FLOW_POD_DONE))
		return;
	struct handshakes *counts = element(&handshakes, flow->target);
	if (counts)
		__sync_fetch_and_add(packet->tcp_flags & TCP_RST ? &counts->refused : &counts->answered, 1);
}

INLINE void follow_pod(struct flow *flow, const struct packet *packet)
{
	if (unlikely(packet->tcp_flags & (TCP_SYN | TCP_RST)))
		count_answer(flow, packet);
	__u32 payload = packet->network + packet->length - packet->transport - packet->tcp_header_length;
	__u32 next = packet->sequence + payload + !!(packet->tcp_flags & (TCP_SYN | TCP_FIN));
	if (unlikely(packet->tcp_flags & TCP_RST)) {
		flow->flags |= FLOW_POD_DONE | FLOW_CLIENT_DONE;
		return;
	}
	if (unlikely(packet->tcp_flags & TCP_SYN)) {
		// This is also how a new connection takes over from one whose close nobody saw.
		flow->flags = (flow->flags & FLOW_ESTABLISHED) | FLOW_ANSWERED;
		flow->pod_first = packet->sequence;
		flow->pod_next = next;
	} else if ((__s32)(next - flow->pod_next) > 0) {
		flow->pod_next = next;
	}
	if (unlikely(packet->tcp_flags & TCP_FIN))
		flow->flags |= FLOW_POD_DONE;
	flow->pod_ack = packet->acknowledgement;
}
