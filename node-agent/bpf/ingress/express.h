// SPDX-License-Identifier: BSD-2-Clause OR GPL-2.0-only
// The common cases, each in one stretch: a plain TCP or UDP packet that is not ours, or goes through a tunnel to a
// live node, or is of an open flow that this node holds. Its struct packet never leaves the function, so the
// compiler keeps it in registers and drops the branches for everything else. Any other packet is left as it came,
// for ingress.h, and tests/dataplane/test_express.py holds the two to the same result.
#pragma once

#include "holder/express.h"
#include "ingress/tracking.h"
#include "lookup/sources.h"

// Returned in place of an action, like NOT_EXPRESS.
#define IN_GRE (-2)
#define IN_GRE_IN_UDP (-3)
#define FOR_THIS_NODE (-4)

#define EXPRESS_OPTIONS \
	(FRONTEND_SETTLED | FRONTEND_PREFERS_UDP | FRONTEND_PREFERS_NEAR | FRONTEND_TRACKS_ALL | FRONTEND_HASHES_CLIENT | \
	 FRONTEND_FILTERS_SOURCES)

INLINE int send_express(struct xdp_md *xdp, const struct packet *packet, const struct node *node, enum forwarding forwarding,
			bool over_ipv6)
{
	struct wrapping wrapping = { .forwarding = forwarding, .over_ipv6 = over_ipv6 };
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
	count_express(FORWARD_BALANCED);
	return XDP_TX;
}

// For a packet that parse_plain has declined.
INLINE bool is_plain_gre(struct xdp_md *xdp, struct frame frame, bool ipv6)
{
	struct packet outer = { .network = ETH_HLEN };
	return parse_plain_ip(frame, &outer, ipv6) && outer.flow.protocol == IPPROTO_GRE && !is_cut_short(xdp, frame, &outer);
}

INLINE int express(struct xdp_md *xdp, struct frame frame, bool ipv6)
{
	struct packet packet = { .network = ETH_HLEN, .hops = 1 };
	if (unlikely(!parse_plain(frame, &packet, ipv6)))
		return is_plain_gre(xdp, frame, ipv6) ? IN_GRE : NOT_EXPRESS;
	if (unlikely(is_cut_short(xdp, frame, &packet)))
		return NOT_EXPRESS;
	struct frontend *frontend = find_frontend(&packet.flow);
	if (unlikely(!frontend))
		return may_be_tunnel(&packet) ? IN_GRE_IN_UDP : XDP_PASS;
	if (unlikely(frontend->flags & ~EXPRESS_OPTIONS || frontend->choice != CHOICE_HASH ||
		     frontend->forwarding > FORWARDING_GRE_IN_UDP || settings.trace_until ||
		     settings.sees_offloads | settings.inherited_ports))
		return NOT_EXPRESS;
	if (unlikely(frontend->flags & FRONTEND_FILTERS_SOURCES) && search_bounds(frontend, &packet.flow.client, ipv6) != SOURCE_ALLOWED)
		return NOT_EXPRESS;

	packet.hash = hash_flow(&packet.flow, ipv6);
	packet.slot_hash = packet.hash;
	if (unlikely(frontend->flags & FRONTEND_HASHES_CLIENT))
		packet.slot_hash = hash_client_with(settings.hash_key, &packet.flow.client);
	void *chunk = chunk_of(&frontend->tables[0]);
	if (unlikely(!chunk))
		return NOT_EXPRESS;
	__u16 slot = read_slot(chunk, &frontend->tables[0], packet.slot_hash);
	struct backend *backend = backend_at(chunk, &frontend->tables[0], slot);
	packet.backend = backend->id;
	packet.node = backend->node;
	bool tracks_all = frontend->flags & FRONTEND_TRACKS_ALL;
	if (unlikely(tracks_all || slot & SLOT_LOOK_UP)) {
		// Such a frontend tracks all flows.
		if (unlikely(frontend->flags & FRONTEND_PREFERS_NEAR)) {
			backend = near_backend(chunk, frontend, packet.slot_hash);
			packet.backend = backend->id;
			packet.node = backend->node;
		}
		if (unlikely(!node_is_up(packet.node)))
			return NOT_EXPRESS;
		track_with(NULL, frontend, &packet, tracks_all || slot & SLOT_RECORD);
	}
	if (unlikely(packet.node == THIS_NODE))
		return changes_flow_state(&packet) ? NOT_EXPRESS : FOR_THIS_NODE;

	struct node *node = element(&nodes, packet.node);
	if (unlikely(!node || (node->flags & ~(NODE_ON_LINK | NODE_BEYOND_GRE | NODE_TAKES_UDP)) != (NODE_PRESENT | NODE_ROUTABLE) ||
		     node->down || !arrived_on(xdp, node->interface)))
		return NOT_EXPRESS;
	if (likely(runs_in_udp(frontend, node)))
		return likely(is_ipv4(&node->address)) ? send_express(xdp, &packet, node, FORWARDING_GRE_IN_UDP, false) :
							 send_express(xdp, &packet, node, FORWARDING_GRE_IN_UDP, true);
	return likely(is_ipv4(&node->address)) ? send_express(xdp, &packet, node, FORWARDING_GRE, false) :
						 send_express(xdp, &packet, node, FORWARDING_GRE, true);
}

// It parses the packet anew, so that the stretch above need not keep its addresses.
INLINE int keep_express(struct xdp_md *xdp, bool ipv6)
{
	struct packet packet = { .network = ETH_HLEN };
	if (!parse_plain(frame_of(xdp), &packet, ipv6) || !hold_express(fetch_flow(&packet.flow)))
		return NOT_EXPRESS;
	count_express(PASS_DELIVERED);
	return XDP_PASS;
}

INLINE int try_express(struct xdp_md *xdp)
{
	struct frame frame = frame_of(xdp);
	struct ethhdr *ethernet = header_at(frame, 0, struct ethhdr);
	if (unlikely(!ethernet || is_for_another_host(ethernet)))
		return XDP_PASS;
	int next;
	__u64 outer_bytes;
	if (likely(ethertype_in(ethernet) == net16(ETH_P_IP))) {
		next = express(xdp, frame, false);
		if (next == FOR_THIS_NODE)
			return keep_express(xdp, false);
		outer_bytes = sizeof(struct ipv4);
	} else {
		next = ethertype_in(ethernet) == net16(ETH_P_IPV6) ? express(xdp, frame, true) : NOT_EXPRESS;
		if (next == FOR_THIS_NODE)
			return keep_express(xdp, true);
		outer_bytes = sizeof(struct ipv6);
	}
	if (likely(next >= NOT_EXPRESS))
		return next;
	return receive_express(xdp, outer_bytes + (next == IN_GRE_IN_UDP ? sizeof(struct udp) : 0));
}
