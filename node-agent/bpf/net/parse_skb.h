// SPDX-License-Identifier: BSD-2-Clause OR GPL-2.0-only
// Parses an skb, of which only the head can be read directly. Pulling more in costs a copy, so it is
// done only on need.
#pragma once

#include "net/parse.h"

// Enough for the headers of any packet that a real stack sends, and those that an ICMP error quotes.
#define PULLED_BYTES 512

INLINE void pull_headers(struct __sk_buff *skb)
{
	__u32 wanted = skb->len < PULLED_BYTES ? skb->len : PULLED_BYTES;
	if (length_of(frame_of(skb)) < wanted)
		bpf_skb_pull_data(skb, wanted);
}

SEPARATE int parse_skb_quote(struct __sk_buff *skb, struct packet *packet)
{
	return packet ? parse_quote(frame_of(skb), packet) : PACKET_OTHER;
}

SEPARATE int parse_skb_head(struct __sk_buff *skb, struct packet *packet, __u32 has_link_header)
{
	if (!packet)
		return 0;
	struct frame frame = frame_of(skb);
	*packet = (struct packet){};
	__be16 ethertype = has_link_header ? parse_ethernet(frame, packet) : skb->protocol;
	packet->kind = parse_ip(frame, packet, ethertype, skb->gso_size ? skb->len : 0);
	return 0;
}

INLINE void parse_any_skb(struct __sk_buff *skb, struct packet *packet, bool has_link_header)
{
	parse_skb_head(skb, packet, has_link_header);
	if (likely(packet->kind == PACKET_FLOW || (packet->kind == PACKET_OTHER && packet->length)))
		return;
	pull_headers(skb);
	parse_skb_head(skb, packet, has_link_header);
	if (packet->kind == PACKET_ICMP_ERROR)
		packet->kind = parse_skb_quote(skb, packet);
}

// Every packet of the node comes by here, and most need not pay for a call.
INLINE bool parse_plain_skb(struct __sk_buff *skb, struct packet *packet, bool ipv6)
{
	struct frame frame = frame_of(skb);
	struct ethhdr *ethernet = header_at(frame, 0, struct ethhdr);
	*packet = (struct packet){ .network = ETH_HLEN };
	return likely(ethernet) && ethertype_in(ethernet) == ethertype_of(ipv6) && likely(parse_plain(frame, packet, ipv6));
}

INLINE void parse_skb(struct __sk_buff *skb, struct packet *packet)
{
	if (unlikely(!parse_plain_skb(skb, packet, false)))
		parse_any_skb(skb, packet, true);
}
