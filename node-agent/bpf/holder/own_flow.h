// SPDX-License-Identifier: BSD-2-Clause OR GPL-2.0-only
// Whether a packet belongs to a flow that this node holds.
#pragma once

#include "holder/flows.h"
#include "holder/tcp_state.h"

enum holding { NOT_HELD, HELD, POD_IS_GONE };

SEPARATE int offer_to_own_flow(const struct frontend *frontend, struct packet *packet)
{
	if (!frontend || !packet)
		return NOT_HELD;
	struct flow *flow = fetch_flow(&packet->flow);
	if (!flow)
		return NOT_HELD;
	struct target *target = target_of(flow);
	if (unlikely(!target || is_closed(flow))) {
		if (may_start_flow(packet)) {
			forget_flow(&packet->flow);
			return NOT_HELD;
		}
		// The client may have reused the ports for a newer connection, which another node holds.
		if (!is_plausible(flow, packet))
			return NOT_HELD;
		if (!target)
			return POD_IS_GONE;
	}
	if (unlikely(packet->kind == PACKET_ICMP_ERROR || packet->fragment == FRAGMENT_LATER))
		return HELD;

	flow->seen = now_seconds();
	if (may_start_flow(packet)) {
		restore_reply_entry(&packet->flow);
	} else if (likely(flow->flags & FLOW_ESTABLISHED)) {
		follow_client(flow, packet);
	} else if (completes_handshake(flow, packet)) {
		follow_client(flow, packet);
		establish(frontend, packet, flow, target);
	} else if (!(packet->tcp_flags & TCP_RST && packet->sequence == flow->pod_ack)) {
		// A spoofed SYN may have made this entry, while another node holds the real flow.
		return NOT_HELD;
	}
	return HELD;
}
