// SPDX-License-Identifier: BSD-2-Clause OR GPL-2.0-only
// Whether a packet belongs to a flow that this node holds.
#pragma once

#include "holder/flows.h"
#include "holder/tcp_state.h"

// The last is only a step on the way: the record that was found must make way for the packet's.
enum holding { NOT_HELD, HELD, POD_IS_GONE, RECORD_IS_OVER };

// For RECORD_IS_OVER, it leaves that record and its key in the scratch.
SEPARATE int offer_to_record(const struct frontend *frontend, struct packet *packet)
{
	if (!frontend || !packet)
		return NOT_HELD;
	struct flow *flow = fetch_flow(&packet->flow);
	if (!flow)
		return NOT_HELD;
	enum addressee addressee = unlikely(flow->flags & FLOW_SHARES_KEY) ? find_addressee(packet) : FOR_OLD_RECORD;
	if (unlikely(addressee == FOR_SUCCESSOR || addressee == FOR_ANOTHER_NODE))
		return addressee == FOR_SUCCESSOR ? HELD : NOT_HELD;
	struct target *target = target_of(flow);
	if (unlikely(addressee == ESTABLISHES_SUCCESSOR || ((!target || is_closed(flow)) && may_start_flow(packet)))) {
		struct scratch *over = element(&scratches, 0);
		if (!over)
			return NOT_HELD;
		over->key = packet->flow;
		over->record.flow = *flow;
		return RECORD_IS_OVER;
	}
	if (unlikely(is_syn(packet)) && !repeats_syn(flow, packet)) {
		packet->reuses_ports = true;
		if (flow->flags & FLOW_ESTABLISHED && !expect_successor(packet))
			flow->flags |= FLOW_SHARES_KEY;
		return NOT_HELD;
	}
	if (unlikely(!target || is_closed(flow))) {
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
	} else if (!is_of_handshake(flow, packet)) {
		// A spoofed SYN may have made this entry, while another node holds the real flow.
		return NOT_HELD;
	} else if (packet->tcp_flags & TCP_RST && flow->flags & FLOW_ANSWERED) {
		// An earlier RST would keep the pod's answer from being counted.
		note_reset(flow);
	}
	return HELD;
}

// Returns HELD if the packet is to be delivered. Otherwise the search goes on, and may start a flow on this node.
INLINE enum holding offer_to_own_flow(const struct frontend *frontend, struct packet *packet)
{
	enum holding holding = offer_to_record(frontend, packet);
	struct scratch *over = unlikely(holding == RECORD_IS_OVER) ? element(&scratches, 0) : NULL;
	if (likely(!over))
		return holding;
	bool had_successor = over->record.flow.flags & FLOW_SHARES_KEY;
	forget_flow(over->record.flow.born_low, over->record.flow.flags);
	holding = had_successor ? offer_to_record(frontend, packet) : NOT_HELD;
	return holding == RECORD_IS_OVER ? NOT_HELD : holding;
}
