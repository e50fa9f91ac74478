// SPDX-License-Identifier: BSD-2-Clause OR GPL-2.0-only
// Fills a struct packet from a frame, for XDP and tc alike.
#pragma once

#include "net/hook.h"

#define MAX_VLAN_TAGS 2
#define MAX_EXTENSION_HEADERS 8

// Returns the EtherType after the VLAN tags, and sets `packet->network`.
INLINE __be16 parse_ethernet(struct frame frame, struct packet *packet)
{
	__u32 offset = ETH_HLEN;
#pragma unroll
	for (int tags = 0; tags <= MAX_VLAN_TAGS; tags++, offset += VLAN_TAG_BYTES) {
		__be16 *type = header_at(frame, offset - sizeof(__be16), __be16);
		if (!type)
			return 0;
		if (likely(*type != net16(ETH_P_8021Q) && *type != net16(ETH_P_8021AD))) {
			packet->network = offset;
			return *type;
		}
	}
	return 0;
}

// This and parse_ipv6_header return PACKET_OTHER if not even the addresses can be read.
INLINE enum packet_kind parse_ipv4(struct frame frame, struct packet *packet)
{
	struct ipv4 *ip = header_at(frame, packet->network, struct ipv4);
	if (!ip || ip->version_and_length >> 4 != 4)
		return PACKET_OTHER;
	__u32 header_length = (ip->version_and_length & 0xf) * 4;
	__u16 fragment = net16(ip->fragment);
	packet->flow.client = mapped(ip->source);
	packet->flow.server = mapped(ip->destination);
	packet->flow.protocol = ip->protocol;
	packet->length = net16(ip->length);
	packet->traffic_class = ip->traffic_class;
	packet->transport = packet->network + header_length;
	packet->may_fragment = !(fragment & IPV4_DONT_FRAGMENT);
	if (unlikely(fragment & (IPV4_MORE_FRAGMENTS | IPV4_OFFSET))) {
		packet->fragment = fragment & IPV4_OFFSET ? FRAGMENT_LATER : FRAGMENT_FIRST;
		packet->fragment_id = net16(ip->id);
		packet->fragment_offset = fragment << 3 | !!(fragment & IPV4_MORE_FRAGMENTS);
	}
	return header_length < sizeof(*ip) ? PACKET_MALFORMED : PACKET_FLOW;
}

INLINE bool is_extension_header(__u8 protocol)
{
	return protocol == IPPROTO_HOPOPTS || protocol == IPPROTO_ROUTING || protocol == IPPROTO_FRAGMENT ||
	       protocol == IPPROTO_DSTOPTS;
}

INLINE enum packet_kind parse_ipv6_header(struct frame frame, struct packet *packet)
{
	struct ipv6 *ip = header_at(frame, packet->network, struct ipv6);
	if (!ip)
		return PACKET_OTHER;
	__u32 first_word = net32(ip->version_class_and_label);
	// On the wire, a mapped address would pass for the IPv4 VIP that it names.
	if (first_word >> 28 != 6 || is_ipv4(&ip->destination))
		return PACKET_OTHER;
	packet->ipv6 = true;
	packet->flow.client = ip->source;
	packet->flow.server = ip->destination;
	packet->flow.protocol = ip->protocol;
	packet->length = sizeof(*ip) + net16(ip->payload_length);
	packet->traffic_class = first_word >> 20;
	packet->transport = packet->network + sizeof(*ip);
	return PACKET_FLOW;
}

INLINE enum packet_kind parse_ipv6(struct frame frame, struct packet *packet)
{
	if (parse_ipv6_header(frame, packet) != PACKET_FLOW)
		return PACKET_OTHER;
	// Unrolled because the compiler would enter this loop in the middle, which Linux 6.1 refuses.
#pragma unroll
	for (int walked = 0; walked < MAX_EXTENSION_HEADERS; walked++) {
		if (likely(!is_extension_header(packet->flow.protocol)))
			return PACKET_FLOW;
		struct ipv6_extension *extension = header_at(frame, packet->transport, struct ipv6_extension);
		if (!extension)
			return PACKET_MALFORMED;
		bool is_fragment = packet->flow.protocol == IPPROTO_FRAGMENT;
		__u16 fragment = net16(extension->fragment);
		packet->flow.protocol = extension->protocol;
		packet->transport += is_fragment ? 8 : 8 + extension->length * 8;
		if (is_fragment && fragment & (IPV6_OFFSET | MORE_FRAGMENTS)) {
			packet->fragment = fragment & IPV6_OFFSET ? FRAGMENT_LATER : FRAGMENT_FIRST;
			packet->fragment_id = net32(extension->id);
			packet->fragment_offset = fragment & (IPV6_OFFSET | MORE_FRAGMENTS);
			if (fragment & IPV6_OFFSET)
				return PACKET_FLOW;
		}
	}
	return is_extension_header(packet->flow.protocol) ? PACKET_MALFORMED : PACKET_FLOW;
}

INLINE bool has_ports(__u8 protocol)
{
	return likely(protocol == IPPROTO_TCP) || protocol == IPPROTO_UDP;
}

INLINE bool is_icmp(const struct packet *packet)
{
	return packet->flow.protocol == (packet->ipv6 ? IPPROTO_ICMPV6 : IPPROTO_ICMP);
}

INLINE bool is_icmp_error(const struct packet *packet, __u8 type)
{
	if (packet->ipv6)
		return type && type <= ICMP6_LAST_ERROR;
	return type == ICMP_UNREACHABLE || type == ICMP_TIME_EXCEEDED || type == ICMP_PARAMETER_PROBLEM;
}

INLINE enum packet_kind parse_transport(struct frame frame, struct packet *packet)
{
	__s32 length = packet->network + packet->length - packet->transport;
	if (unlikely(packet->fragment == FRAGMENT_LATER)) {
		if (!has_ports(packet->flow.protocol) && !(packet->ipv6 && is_extension_header(packet->flow.protocol)))
			return PACKET_OTHER;
		return length > 0 ? PACKET_FLOW : PACKET_MALFORMED;
	}
	if (likely(packet->flow.protocol == IPPROTO_TCP)) {
		struct tcp *tcp = header_at(frame, packet->transport, struct tcp);
		if (!tcp)
			return PACKET_MALFORMED;
		__s32 header_length = (tcp->header_words >> 4) * 4;
		packet->flow.client_port = tcp->source_port;
		packet->flow.server_port = tcp->destination_port;
		packet->sequence = net32(tcp->sequence);
		packet->acknowledgement = net32(tcp->acknowledgement);
		packet->tcp_flags = tcp->flags;
		packet->tcp_header_length = header_length;
		return header_length < (__s32)sizeof(*tcp) || header_length > length ? PACKET_MALFORMED : PACKET_FLOW;
	}
	if (packet->flow.protocol == IPPROTO_UDP) {
		struct udp *udp = header_at(frame, packet->transport, struct udp);
		if (!udp || length < (__s32)sizeof(*udp))
			return PACKET_MALFORMED;
		packet->flow.client_port = udp->source_port;
		packet->flow.server_port = udp->destination_port;
		return PACKET_FLOW;
	}
	if (!is_icmp(packet) || packet->fragment)
		return PACKET_OTHER;
	struct icmp *icmp = header_at(frame, packet->transport, struct icmp);
	if (!icmp || length < (__s32)sizeof(*icmp))
		return PACKET_MALFORMED;
	return is_icmp_error(packet, icmp->type) ? PACKET_ICMP_ERROR : PACKET_OTHER;
}

// An error goes to the sender of the packet that it quotes, so it travels with that packet's answers.
INLINE enum packet_kind parse_quote(struct frame frame, struct packet *packet)
{
	struct packet quoted = { .network = packet->transport + sizeof(struct icmp) };
	if ((packet->ipv6 ? parse_ipv6(frame, &quoted) : parse_ipv4(frame, &quoted)) != PACKET_FLOW)
		return PACKET_OTHER;
	struct udp *ports = header_at(frame, quoted.transport, struct udp);
	if (!ports || quoted.transport + sizeof(*ports) > packet->network + packet->length)
		return PACKET_OTHER;
	if (!has_ports(quoted.flow.protocol) || quoted.fragment == FRAGMENT_LATER ||
	    !same_address(&quoted.flow.client, &packet->flow.server))
		return PACKET_OTHER;
	quoted.flow.client_port = ports->source_port;
	quoted.flow.server_port = ports->destination_port;
	packet->flow = reversed(&quoted.flow);
	packet->quoted_network = quoted.network;
	packet->quoted_transport = quoted.transport;
	return PACKET_ICMP_ERROR;
}

// `run_end` is the frame's length if it is a run of segments, and else 0.
INLINE enum packet_kind parse_ip(struct frame frame, struct packet *packet, __be16 ethertype, __u32 run_end)
{
	enum packet_kind kind = PACKET_OTHER;
	if (likely(ethertype == net16(ETH_P_IP)))
		kind = parse_ipv4(frame, packet);
	else if (ethertype == net16(ETH_P_IPV6))
		kind = parse_ipv6(frame, packet);
	if (kind != PACKET_FLOW)
		return kind;
	// A run that is too long for the length field, as with BIG TCP, has 0 there.
	if (run_end && packet->length == (packet->ipv6 ? sizeof(struct ipv6) : 0))
		packet->length = run_end - packet->network;
	return parse_transport(frame, packet);
}

// For untagged frames. Accepts no options or fragmentation, and takes an extension header for the protocol.
INLINE bool parse_plain_ip(struct frame frame, struct packet *packet, bool ipv6)
{
	if (ipv6)
		return parse_ipv6_header(frame, packet) == PACKET_FLOW;
	struct ipv4 *ip = header_at(frame, ETH_HLEN, struct ipv4);
	return ip && ip->version_and_length == IPV4_PLAIN && !(ip->fragment & net16(IPV4_MORE_FRAGMENTS | IPV4_OFFSET)) &&
	       parse_ipv4(frame, packet) == PACKET_FLOW;
}

// The same, for TCP and UDP alone.
INLINE bool parse_plain(struct frame frame, struct packet *packet, bool ipv6)
{
	if (!parse_plain_ip(frame, packet, ipv6) || !has_ports(packet->flow.protocol))
		return false;
	// Restated as constants, for the compiler to fold.
	packet->transport = ETH_HLEN + (ipv6 ? sizeof(struct ipv6) : sizeof(struct ipv4));
	packet->fragment = FRAGMENT_NONE;
	packet->kind = PACKET_FLOW;
	return parse_transport(frame, packet) == PACKET_FLOW;
}

SEPARATE int parse_frame_quote(context *hook, struct packet *packet)
{
	return packet ? parse_quote(frame_of(hook), packet) : PACKET_OTHER;
}

INLINE bool is_cut_short(context *hook, struct frame frame, const struct packet *packet)
{
	__u64 end = packet->network + packet->length;
	return unlikely(length_of(frame) < end) && whole_length_of(hook) < end;
}

// Parses from `packet->network` on.
SEPARATE int parse_frame(context *hook, struct packet *packet, __u32 ethertype)
{
	if (!packet)
		return 0;
	struct frame frame = frame_of(hook);
	packet->kind = parse_ip(frame, packet, ethertype, segment_size_of(hook) ? whole_length_of(hook) : 0);
	if (unlikely(is_cut_short(hook, frame, packet)))
		packet->kind = PACKET_MALFORMED;
	else if (unlikely(packet->kind == PACKET_ICMP_ERROR))
		packet->kind = parse_frame_quote(hook, packet);
	return 0;
}
