// SPDX-License-Identifier: BSD-2-Clause OR GPL-2.0-only
// The ICMP that a VIP sends itself: echo replies and too-big.
#pragma once

#include "net/checksum.h"
#include "net/link.h"
#include "state/maps.h"
#include "tunnel/slow_path.h"

#define TOO_BIG_PER_SECOND 1000
#define ICMP_FRAGMENTATION_NEEDED 4
// A message stays within 576 bytes (RFC 1812) or 1280 (RFC 4443).
#define IPV4_QUOTE 548
#define IPV6_QUOTE 1232

// An answer to such a source would go to many hosts, or to none.
INLINE bool is_unicast(const struct address *address)
{
	if (is_ipv4(address))
		return unmapped(address) && (__u8)unmapped(address) < 224;
	return (address->high | address->low) && (__u8)address->high != 0xff;
}

// Addresses the message behind a plain IP header from the VIP to the client, and sums it.
INLINE int finish_icmp(context *hook, const struct packet *packet, __u8 type, __u32 length)
{
	struct frame frame = frame_of(hook);
	__u32 offset = packet->network + (packet->ipv6 ? sizeof(struct ipv6) : sizeof(struct ipv4));
	struct ethhdr *ethernet = header_at(frame, 0, struct ethhdr);
	struct icmp *icmp = header_at(frame, offset, struct icmp);
	if (!ethernet || !icmp)
		return -1;
	swap_macs(ethernet);
	icmp->type = type;
	icmp->checksum = 0;

	__u64 sum = 0;
	if (packet->ipv6) {
		struct ipv6 *ip = header_at(frame, packet->network, struct ipv6);
		if (!ip)
			return -1;
		write_ipv6(ip, &packet->flow.server, &packet->flow.client, IPPROTO_ICMPV6, length, 0);
		sum = sum_of_pseudo_header(&packet->flow.server, &packet->flow.client, IPPROTO_ICMPV6, length);
	} else {
		struct ipv4 *ip = header_at(frame, packet->network, struct ipv4);
		if (!ip)
			return -1;
		write_ipv4(ip, unmapped(&packet->flow.server), unmapped(&packet->flow.client), IPPROTO_ICMP,
			   sizeof(*ip) + length, 0);
	}
	sum += sum_of_bytes(hook, offset, length);
	icmp = header_at(frame_of(hook), offset, struct icmp);
	if (!icmp)
		return -1;
	icmp->checksum = ~folded(sum);
	return 0;
}

// A device will still finish the quoted packet's checksum, and so change the message after it was summed.
// Given half the complement of the rest, the field is finished to the value that it has.
INLINE void settle_quoted_checksum(context *hook, const struct packet *packet, __u32 end)
{
	__u16 *field = header_at(frame_of(hook), checksum_offset(packet), __u16);
	if (!field)
		return;
	*field = 0;
	__u16 complement = ~sum_of_bytes(hook, packet->transport, end - packet->transport);
	field = header_at(frame_of(hook), checksum_offset(packet), __u16);
	if (field)
		*field = complement >> 1 | complement << 15;
}

SEPARATE int answer_too_big(context *hook, struct packet *packet, __u32 mtu, __u32 unfinished)
{
	if (!packet || packet->kind != PACKET_FLOW || !is_unicast(&packet->flow.client) ||
	    !(within_rate_limit(RATE_LIMIT_TOO_BIG, TOO_BIG_PER_SECOND) || within_own_share(packet, 0)))
		return DROP_TOO_BIG;
	__u32 ip_length = packet->ipv6 ? sizeof(struct ipv6) : sizeof(struct ipv4);
	__u32 quote = packet->ipv6 ? IPV6_QUOTE : IPV4_QUOTE;
	if (quote > packet->length)
		quote = packet->length;
	if (set_frame_length(hook, packet->network + quote))
		return DROP_NO_HEADROOM;
	if (unfinished)
		settle_quoted_checksum(hook, packet, packet->network + quote);
	if (shift_link_header(hook, packet->network, ip_length + sizeof(struct icmp), ethertype_of(packet->ipv6)))
		return DROP_NO_HEADROOM;
	struct icmp *icmp = header_at(frame_of(hook), packet->network + ip_length, struct icmp);
	if (!icmp)
		return DROP_NO_HEADROOM;
	icmp->code = packet->ipv6 ? 0 : ICMP_FRAGMENTATION_NEEDED;
	icmp->rest = net32(packet->ipv6 && mtu < SMALLEST_IPV6_MTU ? SMALLEST_IPV6_MTU : mtu);
	__u8 type = packet->ipv6 ? ICMP6_TOO_BIG : ICMP_UNREACHABLE;
	return finish_icmp(hook, packet, type, sizeof(*icmp) + quote) ? DROP_NO_HEADROOM : REPLY_TOO_BIG;
}

SEPARATE int answer_ping(context *hook, struct packet *packet)
{
	if (!packet)
		return PASS_NOT_OURS;
	__u32 header_length = packet->transport - packet->network, length = packet->length - header_length;
	__u32 options = header_length - (packet->ipv6 ? sizeof(struct ipv6) : sizeof(struct ipv4));
	if (!is_unicast(&packet->flow.client))
		return DROP_MALFORMED;
	if (options && shift_link_header(hook, packet->network, -options, ethertype_of(packet->ipv6)))
		return DROP_MALFORMED;
	return finish_icmp(hook, packet, packet->ipv6 ? ICMP6_ECHO_REPLY : ICMP_ECHO_REPLY, length) ? DROP_MALFORMED : REPLY_PING;
}
