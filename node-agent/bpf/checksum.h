// SPDX-License-Identifier: BSD-2-Clause OR GPL-2.0-only
// The Internet checksum. Sums are in the wire's byte order, which the arithmetic does not care about.
#pragma once

#include "headers.h"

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

#define SUM_BLOCK 256

// Sums up to SUM_BLOCK bytes.
SEPARATE __u32 sum_of_block(struct xdp_md *xdp, __u32 offset, __u32 length)
{
	struct frame frame = frame_of(xdp);
	__u64 sum = 0;
	// One piece for each bit of the length, as the verifier wants constant sizes.
#pragma unroll
	for (__u32 size = SUM_BLOCK; size; size /= 2) {
		if (!(length & size))
			continue;
		void *piece = bytes_at(frame, offset, size);
		if (!piece)
			return 0;
		if (size >= 4)
			sum += (__u32)bpf_csum_diff(NULL, 0, piece, size, 0);
		else
			sum += size == 2 ? *(__u16 *)piece : *(__u8 *)piece;
		offset += size;
	}
	return folded(sum);
}

SEPARATE __u32 sum_of_bytes(struct xdp_md *xdp, __u32 offset, __u32 length)
{
	__u64 sum = 0;
	for (__u32 done = 0; done < MAX_OFFSET && done < length; done += SUM_BLOCK)
		sum += sum_of_block(xdp, offset + done, length - done < SUM_BLOCK ? length - done : SUM_BLOCK);
	return folded(sum);
}

// On a virtual link the checksum field may hold only the pseudo-header's sum, for a device to finish.
SEPARATE int checksum_is_unfinished(struct xdp_md *xdp, const struct packet *packet)
{
	if (!packet)
		return false;
	struct frame frame = frame_of(xdp);
	bool is_tcp = packet->flow.protocol == IPPROTO_TCP;
	__u32 field = is_tcp ? offsetof(struct tcp, checksum) : offsetof(struct udp, checksum);
	__u16 *checksum = header_at(frame, packet->transport + field, __u16);
	__u32 length = packet->network + packet->length - packet->transport;
	return checksum && packet->kind == PACKET_FLOW && !packet->fragment &&
	       *checksum == folded(sum_of_pseudo_header(&packet->flow.client, &packet->flow.server, packet->flow.protocol, length));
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
