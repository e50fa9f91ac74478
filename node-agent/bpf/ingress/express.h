// SPDX-License-Identifier: BSD-2-Clause OR GPL-2.0-only
// The common case, in one stretch: a plain TCP or UDP packet that is either not ours, or
// goes in GRE to a live node. Its struct packet never leaves the function, so the compiler keeps it in
// registers and drops the branches for everything else. Any other packet is left as it came, for
// ingress.h, and tests/dataplane/test_express.py holds the two to the same result.
#pragma once

#include "ingress/tracking.h"
#include "tunnel/decapsulate.h"

#define NOT_EXPRESS (-1)

INLINE int send_express(struct xdp_md *xdp, const struct packet *packet, const struct node *node, bool over_ipv6)
{
	struct wrapping wrapping = { .forwarding = FORWARDING_GRE, .over_ipv6 = over_ipv6 };
	if (unlikely(packet->length + overhead_of(wrapping) > node->mtu) || bpf_xdp_adjust_head(xdp, -overhead_of(wrapping)))
		return NOT_EXPRESS;
	struct frame frame = frame_of(xdp);
	__u64 room = ETH_HLEN + overhead_of(wrapping);
	struct ethhdr *ethernet = bytes_at(frame, 0, room);
	if (unlikely(!ethernet || write_tunnel_headers(head_of(frame, room), packet, node, wrapping, ETH_HLEN))) {
		count(DROP_NO_HEADROOM);
		return XDP_DROP;
	}
	address_frame(ethernet, node);
	ethernet->h_proto = ethertype_of(over_ipv6);
	struct counters *all = element(&counters, 0);
	if (likely(all)) {
		all->packets[FORWARD_BALANCED]++;
		all->packets[EVENT_EXPRESS]++;
	}
	return XDP_TX;
}

INLINE int express(struct xdp_md *xdp, struct frame frame, bool ipv6)
{
	struct packet packet = { .network = ETH_HLEN, .hops = 1 };
	if (unlikely(!parse_plain(frame, &packet, ipv6) || is_cut_short(xdp, frame, &packet)))
		return NOT_EXPRESS;
	struct frontend *frontend = find_frontend(&packet.flow);
	if (unlikely(!frontend))
		return may_be_tunnel(&packet) ? NOT_EXPRESS : XDP_PASS;
	if (unlikely(frontend->flags & ~(FRONTEND_SETTLED | FRONTEND_TRACKS_ALL) || frontend->choice != CHOICE_HASH ||
		     frontend->forwarding != FORWARDING_GRE || settings.trace_until || settings.sees_offloads))
		return NOT_EXPRESS;
	void *chunk = chunk_of(&frontend->tables[0]);
	if (unlikely(!chunk))
		return NOT_EXPRESS;

	packet.hash = hash_flow(&packet.flow, ipv6);
	packet.slot_hash = packet.hash;
	__u16 slot = read_slot(chunk, &frontend->tables[0], packet.slot_hash);
	struct backend *backend = backend_at(chunk, &frontend->tables[0], slot);
	packet.backend = backend->id;
	packet.node = backend->node;
	bool tracks_all = frontend->flags & FRONTEND_TRACKS_ALL;
	if (unlikely(tracks_all || slot & SLOT_LOOK_UP)) {
		if (unlikely(!node_is_up(packet.node)))
			return NOT_EXPRESS;
		track_with(NULL, frontend, &packet, tracks_all || slot & SLOT_RECORD);
	}

	struct node *node = element(&nodes, packet.node);
	if (unlikely(!node || (node->flags & ~NODE_ON_LINK) != (NODE_PRESENT | NODE_ROUTABLE) || node->down ||
		     !arrived_on(xdp, node->interface)))
		return NOT_EXPRESS;
	return likely(is_ipv4(&node->address)) ? send_express(xdp, &packet, node, false) :
						 send_express(xdp, &packet, node, true);
}

INLINE int try_express(struct xdp_md *xdp)
{
	struct frame frame = frame_of(xdp);
	struct ethhdr *ethernet = header_at(frame, 0, struct ethhdr);
	if (unlikely(!ethernet || is_for_another_host(ethernet)))
		return XDP_PASS;
	if (likely(ethertype_in(ethernet) == net16(ETH_P_IP)))
		return express(xdp, frame, false);
	return ethertype_in(ethernet) == net16(ETH_P_IPV6) ? express(xdp, frame, true) : NOT_EXPRESS;
}
