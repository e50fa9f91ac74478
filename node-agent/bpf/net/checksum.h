// SPDX-License-Identifier: BSD-2-Clause OR GPL-2.0-only
// The Internet checksum. Sums are in the wire's byte order, which the arithmetic does not care about.
#pragma once

#include "net/hook.h"

INLINE __u16 folded(__u64 sum)
{
	// A word plus itself with its halves swapped has their sum, carry included, in its upper half.
	__u32 half = (sum + (sum << 32 | sum >> 32)) >> 32;
	return (half + (half << 16 | half >> 16)) >> 16;
}

INLINE __u64 sum_of_address(const struct address *address)
{
	return (address->high >> 32) + (__u32)address->high + (address->low >> 32) + (__u32)address->low;
}

// The ffff in a mapped address adds nothing in ones' complement, so this serves both families.
INLINE __u64 sum_of_pseudo_header(const struct address *source, const struct address *destination, __u8 protocol,
				  __u32 length)
{
	return sum_of_address(source) + sum_of_address(destination) + net16((__u16)protocol) + net32(length);
}

// Sums up to COPY_BLOCK bytes, by way of a copy, since they may lie in any of the frame's buffers.
SEPARATE __u32 sum_of_block(context *hook, __u32 offset, __u64 length)
{
	struct packet_copy *copy = element(&packet_copies, 0);
	if (!copy || copy_block(hook, offset, 0, length))
		return 0;
	opaque(length);
	if (length > COPY_BLOCK)
		return 0;
	// The helper takes whole words.
	for (int padding = 0; padding < 3; padding++)
		copy->bytes[length + padding] = 0;
	return bpf_csum_diff(NULL, 0, copy->bytes, (length + 3) & (2 * COPY_BLOCK - 4), 0);
}

SEPARATE __u32 sum_of_bytes(context *hook, __u32 offset, __u32 length)
{
	__u64 sum = 0;
	for (__u32 done = 0; done < MAX_OFFSET && done < length; done += COPY_BLOCK)
		sum += sum_of_block(hook, offset + done, length - done < COPY_BLOCK ? length - done : COPY_BLOCK);
	return folded(sum);
}

INLINE __u32 checksum_offset(const struct packet *packet)
{
	if (packet->kind == PACKET_ICMP_ERROR)
		return packet->transport + offsetof(struct icmp, checksum);
	bool is_tcp = packet->flow.protocol == IPPROTO_TCP;
	return packet->transport + (is_tcp ? offsetof(struct tcp, checksum) : offsetof(struct udp, checksum));
}

// After GRO or a virtual link, the field may hold only the pseudo-header's sum, for a device to finish.
INLINE __u16 unfinished_checksum_of(const struct packet *packet)
{
	__u32 length = packet->network + packet->length - packet->transport;
	return folded(sum_of_pseudo_header(&packet->flow.client, &packet->flow.server, packet->flow.protocol, length));
}

SEPARATE int checksum_is_unfinished(context *hook, const struct packet *packet)
{
	if (!packet)
		return false;
	__u16 *checksum = header_at(frame_of(hook), checksum_offset(packet), __u16);
	return checksum && packet->kind == PACKET_FLOW && !packet->fragment && *checksum == unfinished_checksum_of(packet);
}

INLINE void write_ipv4(struct ipv4 *ip, __be32 source, __be32 destination, __u8 protocol, __u16 length,
		       __u8 traffic_class)
{
	__u32 first = IPV4_PLAIN | (__u32)traffic_class << 8 | (__u32)net16(length) << 16;
	__u32 second = (__u32)net16(IPV4_DONT_FRAGMENT) << 16;
	__u32 third = HOP_LIMIT | (__u32)protocol << 8;
	__u16 checksum = ~folded((__u64)first + second + third + source + destination);
	__u32 *words = (__u32 *)ip;
	words[0] = first;
	words[1] = second;
	words[2] = third | (__u32)checksum << 16;
	words[3] = source;
	words[4] = destination;
}

INLINE void write_ipv6(struct ipv6 *ip, const struct address *source, const struct address *destination,
		       __u8 protocol, __u16 payload_length, __u32 class_and_label)
{
	ip->version_class_and_label = net32(6 << 28 | class_and_label);
	ip->payload_length = net16(payload_length);
	ip->protocol = protocol;
	ip->hop_limit = HOP_LIMIT;
	ip->source = *source;
	ip->destination = *destination;
}
