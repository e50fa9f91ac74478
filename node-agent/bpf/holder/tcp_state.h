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

// Whether this is the SYN that the flow began with. The pod may have acknowledged data since.
INLINE bool repeats_syn(const struct flow *flow, const struct packet *packet)
{
	return is_syn(packet) && flow->pod_ack - packet->sequence - 1 <= 0xffff;
}

// Beside its last ACK, the client's part in a handshake is its SYN, and a RST if it rejects the pod's answer.
INLINE bool is_of_handshake(const struct flow *flow, const struct packet *packet)
{
	return repeats_syn(flow, packet) || (packet->tcp_flags & TCP_RST && packet->sequence == flow->pod_ack);
}

INLINE __u32 next_sequence(const struct packet *packet)
{
	__u32 payload = packet->network + packet->length - packet->transport - packet->tcp_header_length;
	return packet->sequence + payload + !!(packet->tcp_flags & (TCP_SYN | TCP_FIN));
}

INLINE void note_reset(struct flow *flow)
{
	flow->flags = (flow->flags | FLOW_DONE) & ~FLOW_WAITS;
}

// A flow is closed once both FINs are acknowledged. A RST must be exact, as the pod requires too (RFC 5961).
INLINE void follow_client(struct flow *flow, const struct packet *packet)
{
	if (packet->tcp_flags & TCP_RST) {
		bool exact = packet->sequence == flow->pod_ack || packet->acknowledgement == flow->pod_next;
		if (exact && is_plausible(flow, packet))
			note_reset(flow);
		return;
	}
	if (flow->flags & FLOW_POD_WAITS && packet->tcp_flags & TCP_ACK && packet->acknowledgement == flow->pod_next)
		flow->flags &= ~FLOW_POD_WAITS;
	bool is_acknowledged = (flow->flags & (FLOW_CLIENT_DONE | FLOW_CLIENT_WAITS)) == FLOW_CLIENT_DONE;
	if (packet->tcp_flags & TCP_FIN && !is_acknowledged && is_plausible(flow, packet)) {
		flow->pod_first = next_sequence(packet);
		flow->flags |= FLOW_CLIENT_DONE | FLOW_CLIENT_WAITS;
	}
}

// A pod that has forgotten its connection answers any packet with a RST, whose number it takes from that packet. If
// the number is not this flow's, the packet was of a later connection with the same ports, which the RST would end.
INLINE bool resets_another_connection(const struct flow *flow, const struct packet *packet)
{
	return (packet->tcp_flags & (TCP_RST | TCP_ACK)) == TCP_RST && flow->flags & FLOW_ESTABLISHED &&
	       flow->pod_next - packet->sequence >= PLAUSIBLE_RANGE;
}

// Only the pod's first answer is counted, and not a SYN-ACK that it sends again. A SYN for the ports of a
// connection that it has needs no answer, so successors are not counted.
INLINE void count_answer(const struct flow *flow, const struct packet *packet)
{
	if (flow->flags & (FLOW_ANSWERED | FLOW_POD_DONE | FLOW_SHARES_KEY))
		return;
	struct handshakes *counts = element(&handshakes, flow->target);
	if (counts)
		__sync_fetch_and_add(packet->tcp_flags & TCP_RST ? &counts->refused : &counts->answered, 1);
}

INLINE void follow_pod(struct flow *flow, const struct packet *packet)
{
	if (unlikely(packet->tcp_flags & (TCP_SYN | TCP_RST)))
		count_answer(flow, packet);
	__u32 next = next_sequence(packet);
	if (unlikely(packet->tcp_flags & TCP_RST)) {
		note_reset(flow);
		return;
	}
	if (unlikely(packet->tcp_flags & TCP_SYN)) {
		flow->flags = (flow->flags & (FLOW_ESTABLISHED | FLOW_SHARES_KEY)) | FLOW_ANSWERED;
		flow->pod_first = packet->sequence;
		flow->pod_next = next;
	} else if ((__s32)(next - flow->pod_next) > 0) {
		flow->pod_next = next;
	}
	if (unlikely(packet->tcp_flags & TCP_FIN) && !(flow->flags & FLOW_POD_DONE))
		flow->flags |= FLOW_POD_DONE | FLOW_POD_WAITS;
	if (unlikely(flow->flags & FLOW_CLIENT_WAITS) && (__u16)packet->acknowledgement == flow->pod_first)
		flow->flags &= ~FLOW_CLIENT_WAITS;
	flow->pod_ack = packet->acknowledgement;
}
