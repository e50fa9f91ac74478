// SPDX-License-Identifier: BSD-2-Clause OR GPL-2.0-only
// Sends a packet to another node or to an outside host.
#pragma once

#include "gre.h"
#include "icmp.h"
#include "slow_path.h"

#define EPHEMERAL_PORTS 0xc000

// The headers that go in front of a packet.
struct wrapping {
	enum forwarding forwarding;
	bool over_ipv6, outside, summed;
};

INLINE __u32 overhead_of(struct wrapping wrapping)
{
	if (wrapping.forwarding == FORWARDING_L2)
		return 0;
	__u32 ip = wrapping.over_ipv6 ? sizeof(struct ipv6) : sizeof(struct ipv4);
	if (wrapping.forwarding == FORWARDING_IPIP)
		return ip;
	return ip + (wrapping.forwarding == FORWARDING_GRE_IN_UDP ? sizeof(struct udp) : 0) + sizeof(struct gre) +
	       (wrapping.summed ? GRE_CHECKSUM_BYTES : 0) + (wrapping.outside ? 0 : sizeof(struct gre_fields));
}

// Sums the frame from an offset in the tunnel's headers on, as it will be on the wire.
SEPARATE __u32 sum_to_end(struct xdp_md *xdp, const struct packet *packet, __u32 offset, __u32 unfinished)
{
	if (!packet)
		return 0;
	__u32 end = packet->network + packet->length;
	if (!unfinished && (packet->kind != PACKET_FLOW || packet->fragment || packet->flow.protocol != IPPROTO_TCP))
		return sum_of_bytes(xdp, offset, end - offset);
	// With its checksum right, a segment sums to the complement of its pseudo-header.
	__u16 segment = ~folded(
		sum_of_pseudo_header(&packet->flow.client, &packet->flow.server, packet->flow.protocol, end - packet->transport));
	return folded((__u64)segment + sum_of_bytes(xdp, offset, packet->transport - offset));
}

INLINE void store_checksum(struct xdp_md *xdp, __u32 offset, __u64 sum)
{
	__u16 *field = header_at(frame_of(xdp), offset, __u16);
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
		write_ipv6(ip, &node->source, &node->address, protocol, length, traffic_class << 20 | (packet->hash & 0xfffff));
	} else {
		struct ipv4 *ip = header_at(frame, offset, struct ipv4);
		if (!ip)
			return -1;
		write_ipv4(ip, unmapped(&node->source), unmapped(&node->address), protocol, length, traffic_class);
		offset += sizeof(*ip);
		length -= sizeof(*ip);
	}
	if (wrapping.forwarding == FORWARDING_IPIP)
		return 0;
	if (wrapping.forwarding == FORWARDING_GRE_IN_UDP) {
		struct udp *udp = header_at(frame, offset, struct udp);
		if (!udp)
			return -1;
		*udp = (struct udp){ net16((__u16)packet->hash | EPHEMERAL_PORTS), net16(GRE_IN_UDP_PORT), net16(length), 0 };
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
		return packet->tables_asked ? FORWARD_BACK : FORWARD_BALANCED;
	return packet->purpose == PURPOSE_ASK ? FORWARD_TO_ASK :
	       packet->purpose == PURPOSE_CLAIMED ? FORWARD_TO_CLAIMANT : FORWARD_TO_START;
}

// Sends the packet to `packet->node`, in any mode.
SEPARATE int send_to_node(struct xdp_md *xdp, const struct frontend *frontend, struct packet *packet)
{
	if (!frontend || !packet)
		return DROP_NO_NEXT_HOP;
	struct node *node = element(&nodes, packet->node);
	if (!node || !(node->flags & NODE_ROUTABLE))
		return DROP_NO_NEXT_HOP;
	// Asking is bounded by the number of tables, so only these two could go on for ever.
	if (packet->purpose >= PURPOSE_CLAIMED && ++packet->hops > MAX_HOPS)
		return DROP_TOO_MANY_HOPS;

	struct wrapping wrapping = { frontend->forwarding, !is_ipv4(&node->address), node->flags & NODE_OUTSIDE, false };
	bool as_bare_frame = wrapping.forwarding == FORWARDING_L2 && node->flags & NODE_ON_LINK;
	if (wrapping.outside && wrapping.forwarding == FORWARDING_L2 && !as_bare_frame)
		return DROP_NO_NEXT_HOP;
	// A bare frame cannot cross a router, or say why it was sent.
	if (!wrapping.outside && wrapping.forwarding != FORWARDING_GRE_IN_UDP &&
	    (!as_bare_frame || packet->purpose || packet->tables_asked || packet->fragment))
		wrapping.forwarding = FORWARDING_GRE;

	// Generic XDP sees runs of segments that were never cut apart, and is not told so. They all have an
	// unfinished checksum. A run may be too long for the tunnel; each TCP segment fits, since its MSS was lowered.
	bool unfinished = settings.sees_offloads && checksum_is_unfinished(xdp, packet);
	bool is_tcp_run = unfinished && packet->flow.protocol == IPPROTO_TCP;
	wrapping.summed = is_tcp_run && wrapping.forwarding == FORWARDING_GRE && !wrapping.outside;
	__u32 overhead = overhead_of(wrapping);
	if (packet->length + overhead > node->mtu && !is_tcp_run && !(unfinished && packet->length > node->mtu)) {
		if (packet->may_fragment && !packet->fragment && packet->kind == PACKET_FLOW)
			return give_to_agent(xdp, packet, AGENT_OVERSIZE);
		return answer_too_big(xdp, packet, node->mtu - overhead);
	}

	// VLAN tags mean something only on the link that they came by.
	packet->redirect = node->interface == xdp->ingress_ifindex ? 0 : node->interface;
	__u32 link_length = packet->redirect ? ETH_HLEN : packet->network;
	int growth = link_length + overhead - packet->network;
	if (shift_link_header(xdp, link_length, growth, ethertype_of(overhead ? wrapping.over_ipv6 : packet->ipv6)))
		return DROP_NO_HEADROOM;
	shift_offsets(packet, growth);

	struct frame frame = frame_of(xdp);
	struct ethhdr *ethernet = header_at(frame, 0, struct ethhdr);
	if (!ethernet)
		return DROP_NO_HEADROOM;
	address_frame(ethernet, node);
	if (overhead && write_tunnel_headers(frame, packet, node, wrapping, link_length))
		return DROP_NO_HEADROOM;

	__u32 after_ip = link_length + (wrapping.over_ipv6 ? sizeof(struct ipv6) : sizeof(struct ipv4));
	if (wrapping.summed) {
		store_checksum(xdp, after_ip + sizeof(struct gre), sum_to_end(xdp, packet, after_ip, unfinished));
	} else if (wrapping.over_ipv6 && wrapping.forwarding == FORWARDING_GRE_IN_UDP) {
		// IPv6 does not allow UDP without a checksum.
		__u32 length = packet->network + packet->length - after_ip;
		__u64 sum = sum_of_pseudo_header(&node->source, &node->address, IPPROTO_UDP, length);
		store_checksum(xdp, after_ip + offsetof(struct udp, checksum), sum + sum_to_end(xdp, packet, after_ip, unfinished));
	}
	return outcome_of_sending(packet);
}
