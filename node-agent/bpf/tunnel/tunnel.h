// SPDX-License-Identifier: BSD-2-Clause OR GPL-2.0-only
// Sends a packet to another node or to an outside host.
#pragma once

#include "tunnel/icmp.h"

// The lower half of the ephemeral ports. Azure drops what comes from 65330.
#define FIRST_SOURCE_PORT 0xc000
#define SOURCE_PORTS 0x2000

// Sums the frame from an offset in the tunnel's headers on, as it will be on the wire.
INLINE __u32 sum_to_end(context *hook, const struct packet *packet, __u32 offset, __u32 unfinished)
{
	__u32 end = packet->network + packet->length;
	if (!unfinished && (packet->kind != PACKET_FLOW || packet->fragment || packet->flow.protocol != IPPROTO_TCP))
		return sum_of_bytes(hook, offset, end - offset);
	// With its checksum right, a segment sums to the complement of its pseudo-header.
	__u16 segment = ~folded(
		sum_of_pseudo_header(&packet->flow.client, &packet->flow.server, packet->flow.protocol, end - packet->transport));
	return folded((__u64)segment + sum_of_bytes(hook, offset, packet->transport - offset));
}

INLINE void store_checksum(context *hook, __u32 offset, __u64 sum)
{
	__u16 *field = header_at(frame_of(hook), offset, __u16);
	if (field)
		*field = (__u16)~folded(sum) ?: 0xffff;
}

INLINE int write_tunnel_headers(struct frame frame, const struct packet *packet,
				const struct node *node, struct wrapping wrapping, __u32 offset)
{
	__u32 length = overhead_of(wrapping) + packet->length;
	__u8 protocol = wrapping.forwarding == FORWARDING_GRE ? IPPROTO_GRE :
			wrapping.forwarding == FORWARDING_GRE_IN_UDP ? IPPROTO_UDP :
			packet->ipv6 ? IPPROTO_IPV6 : IPPROTO_IPIP;
	// The outer header keeps the DSCP but claims no ECN, as in RFC 6040's compatibility mode.
	__u8 traffic_class = packet->traffic_class & ~3;
	if (wrapping.over_ipv6) {
		struct ipv6 *ip = header_at(frame, offset, struct ipv6);
		if (!ip)
			return -1;
		offset += sizeof(*ip);
		length -= sizeof(*ip);
		write_ipv6(ip, &node->source, &node->address, protocol, as_length_field(length), traffic_class << 20 | (packet->hash & 0xfffff));
	} else {
		struct ipv4 *ip = header_at(frame, offset, struct ipv4);
		if (!ip)
			return -1;
		write_ipv4(ip, unmapped(&node->source), unmapped(&node->address), protocol, as_length_field(length), traffic_class);
		offset += sizeof(*ip);
		length -= sizeof(*ip);
	}
	if (wrapping.forwarding == FORWARDING_IPIP)
		return 0;
	if (wrapping.forwarding == FORWARDING_GRE_IN_UDP) {
		struct udp *udp = header_at(frame, offset, struct udp);
		if (!udp)
			return -1;
		__u16 source_port = FIRST_SOURCE_PORT + packet->hash % SOURCE_PORTS;
		*udp = (struct udp){ net16(source_port), net16(GRE_IN_UDP_PORT), net16(as_length_field(length)), 0 };
		offset += sizeof(*udp);
	}
	struct gre *gre = bytes_at(frame, offset, sizeof(*gre) + GRE_CHECKSUM_BYTES);
	if (!gre)
		return -1;
	gre->flags = wrapping.outside ? 0 : net16(GRE_KEY_AND_SEQUENCE | (wrapping.summed ? GRE_CHECKSUM : 0));
	gre->ethertype = ethertype_of(packet->ipv6);
	if (wrapping.outside)
		return 0;
	if (wrapping.summed) {
		*(__u32 *)(gre + 1) = 0;
		offset += GRE_CHECKSUM_BYTES;
	}
	struct gre_fields *fields = header_at(frame, offset + sizeof(*gre), struct gre_fields);
	if (!fields)
		return -1;
	__u32 key = tunnel_key(packet);
	*fields = (struct gre_fields){ net32(key), tunnel_token(packet, key) };
	return 0;
}

INLINE void address_frame(struct ethhdr *ethernet, const struct node *node)
{
	__builtin_memcpy(__builtin_assume_aligned(ethernet, 4), __builtin_assume_aligned(node->destination_mac, 4), 2 * ETH_ALEN);
}

INLINE enum outcome outcome_of_sending(const struct packet *packet)
{
	if (packet->purpose == PURPOSE_BALANCED)
		return packet->question ? FORWARD_BACK : FORWARD_BALANCED;
	return packet->purpose == PURPOSE_ASK ? FORWARD_TO_ASK :
	       packet->purpose == PURPOSE_CLAIMED ? FORWARD_TO_CLAIMANT : FORWARD_TO_START;
}

// Of a run, the length of each segment.
INLINE __u32 length_on_the_wire(context *hook, const struct packet *packet)
{
	if (!segment_size_of(hook))
		return packet->length;
	return packet->transport - packet->network + (packet->tcp_header_length ?: sizeof(struct udp)) + segment_size_of(hook);
}

INLINE bool runs_in_udp(const struct frontend *frontend, const struct node *node)
{
	return likely(frontend->flags & FRONTEND_PREFERS_UDP && node->flags & NODE_TAKES_UDP) ||
	       frontend->forwarding == FORWARDING_GRE_IN_UDP || node->flags & NODE_BEYOND_GRE;
}

// Between nodes, a bare frame serves only for a packet that was just sent to its slot's backend. It cannot cross a
// router, name another backend, or say why it was sent.
SEPARATE int forwarding_to(const struct frontend *frontend, const struct packet *packet)
{
	struct node *node = packet ? element(&nodes, packet->node) : NULL;
	if (!frontend || !node)
		return FORWARDING_GRE;
	bool as_bare_frame = frontend->forwarding == FORWARDING_L2 && node->flags & NODE_ON_LINK && !packet->purpose &&
			     !packet->question && packet->hops <= 1 && !packet->fragment && !(frontend->flags & FRONTEND_PREFERS_NEAR);
	if (node->flags & NODE_OUTSIDE || as_bare_frame)
		return frontend->forwarding;
	return runs_in_udp(frontend, node) ? FORWARDING_GRE_IN_UDP : FORWARDING_GRE;
}

SEPARATE int wrap(context *hook, struct packet *packet, const struct wrapping *chosen, __u32 unfinished)
{
	struct node *node = packet ? element(&nodes, packet->node) : NULL;
	if (!node || !chosen)
		return DROP_NO_NEXT_HOP;
	struct wrapping wrapping = *chosen;
	__u32 overhead = overhead_of(wrapping);
	// VLAN tags mean something only on the link that they came by.
	packet->redirect = arrived_on(hook, node->interface) ? 0 : node->interface;
	__u32 link_length = packet->redirect || packet->detour ? ETH_HLEN : link_length_of(hook);
	if (make_room(hook, packet, link_length, wrapping))
		return DROP_NO_HEADROOM;
	shift_offsets(packet, link_length + overhead - packet->network);

	struct frame frame = frame_of(hook);
	struct ethhdr *ethernet = header_at(frame, 0, struct ethhdr);
	if (!ethernet)
		return DROP_NO_HEADROOM;
	address_frame(ethernet, node);
	if (overhead && write_tunnel_headers(frame, packet, node, wrapping, link_length))
		return DROP_NO_HEADROOM;

	__u32 after_ip = link_length + (wrapping.over_ipv6 ? sizeof(struct ipv6) : sizeof(struct ipv4));
	if (wrapping.summed) {
		store_checksum(hook, after_ip + sizeof(struct gre), sum_to_end(hook, packet, after_ip, unfinished));
	} else if (wrapping.over_ipv6 && wrapping.forwarding == FORWARDING_GRE_IN_UDP && wrapping.outside && !segment_size_of(hook)) {
		// Only nodes do without a checksum over IPv6 (RFC 8086, 6.2). A run's segments would all get the same.
		__u32 length = packet->network + packet->length - after_ip;
		__u64 sum = sum_of_pseudo_header(&node->source, &node->address, IPPROTO_UDP, length);
		store_checksum(hook, after_ip + offsetof(struct udp, checksum), sum + sum_to_end(hook, packet, after_ip, unfinished));
	}
	return outcome_of_sending(packet);
}

// A client does not go below IPv6's smallest MTU, whatever it is told (RFC 8200, 5).
INLINE bool may_be_cut(const struct packet *packet, __u32 length)
{
	return packet->kind == PACKET_FLOW && (packet->may_fragment || packet->fragment || (packet->ipv6 && length <= SMALLEST_IPV6_MTU));
}

// Sends the packet to `packet->node`, in any mode. It may still be in the tunnel that it came by.
SEPARATE int send_to_node(context *hook, const struct frontend *frontend, struct packet *packet)
{
	if (!frontend || !packet)
		return DROP_NO_NEXT_HOP;
	struct node *node = element(&nodes, packet->node);
	if (!node || !(node->flags & NODE_ROUTABLE))
		return DROP_NO_NEXT_HOP;

	struct wrapping wrapping = { .forwarding = forwarding_to(frontend, packet), .over_ipv6 = !is_ipv4(&node->address),
				     .outside = node->flags & NODE_OUTSIDE };
	if (wrapping.forwarding == FORWARDING_L2 && !(node->flags & NODE_ON_LINK))
		return DROP_NO_NEXT_HOP;

	// Generic XDP sees runs of segments that were never cut apart, and is not told so. They all have an
	// unfinished checksum. A run may be too long for the tunnel; each TCP segment fits, since its MSS was lowered.
	bool unfinished = sees_offloads() && checksum_is_unfinished(hook, packet);
	bool may_be_run = unfinished && meets_unmarked_runs();
	bool is_tcp_run = may_be_run && packet->flow.protocol == IPPROTO_TCP;
	wrapping.summed = is_tcp_run && wrapping.forwarding == FORWARDING_GRE && !wrapping.outside;
	__u32 overhead = overhead_of(wrapping);
	bool is_batch = segment_size_of(hook) && packet->flow.protocol == IPPROTO_UDP && overhead;
	__u32 on_the_wire = length_on_the_wire(hook, packet);
	if (on_the_wire + overhead > node->mtu && !is_tcp_run && !(may_be_run && packet->length > node->mtu)) {
		if (!may_be_cut(packet, on_the_wire) || (segment_size_of(hook) && !is_batch))
			return unwrap(hook, packet) ? DROP_TOO_BIG : answer_too_big(hook, packet, node->mtu - overhead, unfinished);
		wrapping.is_to_be_cut = !is_batch;
	}
	// A fragment that fits must not overtake one that is cut.
	packet->detour = is_batch ? DETOUR_TO_LOOPBACK : wrapping.is_to_be_cut || packet->fragment ? DETOUR_TO_RELAY : NO_DETOUR;
	return wrap(hook, packet, &wrapping, unfinished);
}
