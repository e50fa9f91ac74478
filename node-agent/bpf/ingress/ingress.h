// SPDX-License-Identifier: BSD-2-Clause OR GPL-2.0-only
// The ingress node: decides whether a packet is ours, and balances it.
#pragma once

#include "holder/fragments.h"
#include "holder/holder.h"
#include "ingress/fragments.h"
#include "ingress/inherited.h"
#include "ingress/neighbours.h"
#include "ingress/tracking.h"
#include "lookup/sources.h"
#include "tunnel/decapsulate.h"

INLINE bool has_source_of_a_node(const struct ethhdr *ethernet)
{
	struct mac source __attribute__((aligned(2)));
	copy_mac(&source, ethernet->h_source);
	return bpf_map_lookup_elem(&node_macs, &source) != NULL;
}

// With L2 forwarding, only the source MAC tells that another node has balanced a frame already.
SEPARATE int came_from_node(context *hook)
{
	struct ethhdr *ethernet = header_at(frame_of(hook), 0, struct ethhdr);
	return ethernet && has_source_of_a_node(ethernet);
}

// Returns an outcome, STEP_HOLD or STEP_SEND.
SEPARATE int balance(context *hook, const struct frontend *frontend, struct packet *packet)
{
	if (!frontend || !packet)
		return DROP_NO_BACKEND;
	if (unlikely(frontend->flags & FRONTEND_FILTERS_SOURCES) && !source_is_allowed(frontend, packet))
		return DROP_SOURCE_NOT_ALLOWED;
	if (may_be_inherited(&packet->flow) && is_inherited(packet))
		return PASS_NOT_OURS;
	if (unlikely(frontend->flags & FRONTEND_TAKES_NO_NEW_FLOWS) && is_syn(packet))
		return DROP_NO_BACKEND;
	packet->hash = hash_flow(&packet->flow, packet->ipv6);
	packet->slot_hash = slot_hash_of(frontend, packet);

	const struct table *table = &frontend->tables[0];
	void *chunk = chunk_of(table);
	if (unlikely(!chunk))
		return STEP_HOLD;
	if (unlikely(frontend->forwarding == FORWARDING_L2) && !packet->fragment && came_from_node(hook)) {
		packet->hops = 1;
		packet->backend = owner_of(chunk, table, packet->slot_hash)->id;
		return STEP_HOLD;
	}

	__u16 slot = read_slot(chunk, table, packet->slot_hash);
	struct backend *backend = backend_at(chunk, table, slot);
	packet->backend = backend->id;
	packet->node = backend->node;
	if (unlikely(!node_is_up(backend->node)))
		choose_usable(frontend, packet);
	if (unlikely(frontend->flags & FRONTEND_PREFERS_NEAR))
		choose_near(frontend, packet);
	if (frontend->flags & FRONTEND_TRACKS_ALL)
		track(frontend, packet, true);
	else if (unlikely(slot & SLOT_LOOK_UP))
		track(frontend, packet, slot & SLOT_RECORD);

	packet->hops = packet->node != THIS_NODE;
	return packet->hops ? STEP_SEND : STEP_HOLD;
}

// For a packet that no backend takes. A migration's pause is over before the client tries again, so that is silent.
SEPARATE int refuse(context *hook, const struct frontend *frontend, struct packet *packet)
{
	bool has_no_pod = frontend && (frontend->flags & (FRONTEND_TAKES_NO_NEW_FLOWS | FRONTEND_PAUSED)) == FRONTEND_TAKES_NO_NEW_FLOWS;
	if (!has_no_pod || !packet || !may_start_flow(packet) || packet->fragment == FRAGMENT_LATER || !is_unicast(&packet->flow.client))
		return DROP_NO_BACKEND;
	return give_to_agent(hook, packet, AGENT_NO_BACKEND);
}

// Everything but a packet of a frontend's flow, or of a tunnel.
SEPARATE int handle_other(context *hook, struct packet *packet)
{
	if (!packet)
		return PASS_NOT_OURS;
	if (packet->kind == PACKET_MALFORMED)
		return is_vip(&packet->flow.server) ? DROP_MALFORMED : PASS_NOT_OURS;
	struct icmp *icmp = header_at(frame_of(hook), packet->transport, struct icmp);
	if (!is_icmp(packet) || packet->fragment || !icmp)
		return PASS_NOT_OURS;
	if (packet->ipv6 && icmp->type == ICMP6_SOLICITATION)
		return answer_solicitation(hook, packet);
	if (icmp->type == (packet->ipv6 ? ICMP6_ECHO : ICMP_ECHO) && is_vip(&packet->flow.server))
		return answer_ping(hook, packet);
	return PASS_NOT_OURS;
}

INLINE enum outcome handle_frame(context *hook, struct packet *packet)
{
	__be16 ethertype = parse_ethernet(frame_of(hook), packet);
	if (unlikely(packet->network != ETH_HLEN) && settings.pass_tagged_frames)
		return PASS_NOT_OURS;
	if (unlikely(ethertype == net16(ETH_P_ARP)))
		return answer_arp(hook, packet);
	parse_frame(hook, packet, ethertype);

	bool of_flow = packet->kind == PACKET_FLOW || packet->kind == PACKET_ICMP_ERROR;
	int next = of_flow && unlikely(packet->fragment) ? sort_fragment(hook, packet) : STEP_BALANCE;
	if (unlikely(next != STEP_BALANCE))
		return next;

	bool in_tunnel = false;
	struct frontend *frontend = of_flow ? find_frontend(&packet->flow) : NULL;
	if (frontend) {
		next = balance(hook, frontend, packet);
	} else if (may_be_tunnel(packet)) {
		next = receive_tunnel(hook, packet);
		if (next != STEP_HOLD)
			return next;
		in_tunnel = true;
		frontend = find_frontend(&packet->flow);
		if (frontend)
			packet->slot_hash = slot_hash_of(frontend, packet);
		else
			next = DROP_UNKNOWN_FRONTEND;
	} else {
		return of_flow ? PASS_NOT_OURS : handle_other(hook, packet);
	}
	if (next == STEP_HOLD && frontend)
		next = hold_or_hand_off(hook, frontend, packet);
	if (next == STEP_SEND)
		return send_to_node(hook, frontend, packet);
	if (unlikely(next == DROP_NO_BACKEND))
		return refuse(hook, frontend, packet);
	if (unlikely(packet->fragment) && next == PASS_DELIVERED)
		next = admit_fragment(hook, packet);
	return in_tunnel && unwrap(hook, packet) ? DROP_MALFORMED : next;
}
