// SPDX-License-Identifier: BSD-2-Clause OR GPL-2.0-only
// Sends a labelled frame. If it is too long, the client's packet is cut into fragments, and each goes in a copy of the
// tunnel's headers. tc can only trim a packet or send a clone of it, so the one frame becomes each fragment in turn.
#pragma once

#include "net/fragments.h"
#include "net/parse_skb.h"
#include "tunnel/label.h"
#include "tunnel/tunnel.h"

// The largest jumbo frame, on the narrowest path.
#define MOST_PIECES 32
// The link's, the tunnel's and the client's own IP header.
#define HEADER_BYTES 128

// Twice the room that a payload needs, since the verifier adds the bounds of a piece's start and of its length.
struct payload {
	__u8 bytes[2 * COPY_BYTES];
};

MAP(payloads, PERCPU_ARRAY, __u32, struct payload, 1, 0);

// A device would sum each piece as if it were the whole datagram.
SEPARATE int finish_checksum(struct __sk_buff *skb, const struct packet *whole)
{
	if (!whole)
		return -1;
	store_checksum(skb, checksum_offset(whole), sum_of_bytes(skb, whole->transport, whole->network + whole->length - whole->transport));
	return 0;
}

// The kernel forgets that a sum is due once the place where it begins has been pulled off. Some versions notice only
// at the next pull. The payload does not survive this.
SEPARATE int forget_unfinished_checksum(struct __sk_buff *skb, __u32 transport)
{
	__u8 headers[HEADER_BYTES];
	return bpf_skb_load_bytes(skb, 0, headers, sizeof(headers)) || bpf_skb_adjust_room(skb, -(transport + 2), BPF_ADJ_ROOM_MAC, 0) ||
	       bpf_skb_adjust_room(skb, -2, BPF_ADJ_ROOM_MAC, 0) || bpf_skb_adjust_room(skb, transport + 4, BPF_ADJ_ROOM_MAC, 0) ||
	       bpf_skb_store_bytes(skb, 0, headers, sizeof(headers), 0);
}

// Any options and extension headers are left behind.
SEPARATE int write_fragment_header(struct __sk_buff *skb, const struct packet *whole, __u32 offset, __u32 length)
{
	if (!whole)
		return -1;
	if (whole->ipv6) {
		struct {
			struct ipv6 ip;
			struct ipv6_extension fragment;
		} *header = bytes_at(frame_of(skb), whole->network, sizeof(*header));
		if (!header)
			return -1;
		header->ip.protocol = IPPROTO_FRAGMENT;
		header->ip.payload_length = net16(sizeof(header->fragment) + length);
		header->fragment = (struct ipv6_extension){ whole->flow.protocol, 0, net16(offset), net32(whole->fragment_id) };
		return 0;
	}
	struct ipv4 *ip = header_at(frame_of(skb), whole->network, struct ipv4);
	if (!ip)
		return -1;
	ip->version_and_length = IPV4_PLAIN;
	ip->length = net16(sizeof(*ip) + length);
	ip->fragment = net16(offset >> 3 | (offset & MORE_FRAGMENTS ? IPV4_MORE_FRAGMENTS : 0));
	ip->checksum = 0;
	ip->checksum = ~folded((__u32)bpf_csum_diff(NULL, 0, ip, sizeof(*ip), 0));
	return 0;
}

SEPARATE int fit_tunnel_to_frame(struct __sk_buff *skb, const struct node *node)
{
	if (!node)
		return -1;
	struct frame frame = frame_of(skb);
	struct ipv6 *ipv6 = header_at(frame, ETH_HLEN, struct ipv6);
	if (!ipv6)
		return -1;
	struct ipv4 *ipv4 = (void *)ipv6;
	bool over_ipv4 = is_ipv4(&node->address);
	__u32 after_ip = ETH_HLEN + (over_ipv4 ? sizeof(*ipv4) : sizeof(*ipv6)), length = skb->len - after_ip;
	__u8 protocol = over_ipv4 ? ipv4->protocol : ipv6->protocol;
	if (over_ipv4)
		write_ipv4(ipv4, ipv4->source, ipv4->destination, protocol, sizeof(*ipv4) + length, ipv4->traffic_class);
	else
		ipv6->payload_length = net16(length);
	struct udp *udp = header_at(frame, after_ip, struct udp);
	if (protocol != IPPROTO_UDP || !udp)
		return 0;
	udp->length = net16(length);
	udp->checksum = 0;
	if (!over_ipv4 && node->flags & NODE_OUTSIDE)
		store_checksum(skb, after_ip + offsetof(struct udp, checksum),
			       sum_of_pseudo_header(&node->source, &node->address, IPPROTO_UDP, length) + sum_of_bytes(skb, after_ip, length));
	return 0;
}

// Moves the payload from `start` on between the frame and its copy.
SEPARATE int move_payload(struct __sk_buff *skb, __u32 offset, __u64 start, __u64 length, __u32 is_into_frame)
{
	struct payload *copy = element(&payloads, 0);
	// Linux 6.1 learns nothing from a test for 0.
	length--;
	opaque(start);
	opaque(length);
	if (!copy || start > COPY_BYTES || length >= COPY_BYTES)
		return -1;
	opaque(length);
	length++;
	return is_into_frame ? bpf_skb_store_bytes(skb, offset, copy->bytes + start, length, 0) :
			       bpf_skb_load_bytes(skb, offset, copy->bytes + start, length);
}

// Sends all pieces but the last, which the frame then is.
INLINE int cut(struct __sk_buff *skb, const struct node *node, __u32 inner)
{
	pull_headers(skb);
	struct packet whole = { .network = inner };
	__u8 *version = header_at(frame_of(skb), inner, __u8);
	parse_frame(skb, &whole, ethertype_of(version && *version >> 4 == 6));
	if (whole.kind != PACKET_FLOW || (whole.fragment && !has_known_extent(&whole)))
		return -1;
	if (!whole.fragment)
		whole.fragment_id = bpf_get_prandom_u32();
	__u32 length = inner + whole.length - whole.transport;
	bool is_unfinished = checksum_is_unfinished(skb, &whole);
	if ((is_unfinished && finish_checksum(skb, &whole)) || move_payload(skb, whole.transport, 0, length, false) ||
	    (is_unfinished && forget_unfinished_checksum(skb, whole.transport)))
		return -1;

	// Hand-off may take a piece on to any other node.
	__u32 header = fragment_header_bytes(whole.ipv6), mtu = node->mtu - (inner - ETH_HLEN);
	__u32 most = ((mtu < settings.tunnel_mtu ? mtu : settings.tunnel_mtu) - header) & ~7;
#pragma nounroll
	for (__u32 piece = 0, start = 0; piece < MOST_PIECES; piece++, start += most) {
		bool is_last = length - start <= most;
		__u32 size = is_last ? length - start : most;
		if (set_frame_length(skb, inner + header + size) || move_payload(skb, inner + header, start, size, true) ||
		    write_fragment_header(skb, &whole, (whole.fragment_offset + start) | !is_last, size) ||
		    (inner > ETH_HLEN && fit_tunnel_to_frame(skb, node)))
			return -1;
		if (is_last)
			return 0;
		bpf_clone_redirect(skb, node->interface, 0);
	}
	return -1;
}

INLINE int relay(struct __sk_buff *skb)
{
	struct label *label = header_at(frame_of(skb), 0, struct label);
	if (!label)
		return TC_DROP;
	__u32 inner = label->inner;
	struct node *node = element(&nodes, label->node);
	if (!node || bpf_skb_store_bytes(skb, 0, node->destination_mac, 2 * ETH_ALEN, 0) || (skb->vlan_present && bpf_skb_vlan_pop(skb)))
		return TC_DROP;
	if (!skb->gso_size && skb->len - ETH_HLEN > node->mtu) {
		bool has_failed = cut(skb, node, inner);
		count(has_failed ? DROP_TOO_BIG : EVENT_CUT);
		if (has_failed)
			return TC_DROP;
	}
	return bpf_redirect(node->interface, 0);
}
