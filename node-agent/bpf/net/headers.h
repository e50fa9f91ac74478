// SPDX-License-Identifier: BSD-2-Clause OR GPL-2.0-only
// Wire formats, and checked access to a frame's bytes.
#pragma once

#include "state/packet.h"

#define VLAN_TAG_BYTES 4
#define HOP_LIMIT 64
#define SMALLEST_IPV6_MTU 1280
// ::ffff:0.0.0.0, as the low word of a struct address.
#define IPV4_MAPPED 0xffff0000ULL

struct ipv4 {
	__u8 version_and_length, traffic_class;
	__be16 length, id, fragment;
	__u8 hop_limit, protocol;
	__u16 checksum;
	__be32 source, destination;
};

#define IPV4_PLAIN 0x45
#define IPV4_DONT_FRAGMENT 0x4000
#define IPV4_MORE_FRAGMENTS 0x2000
#define IPV4_OFFSET 0x1fff

struct ipv6 {
	__be32 version_class_and_label;
	__be16 payload_length;
	__u8 protocol, hop_limit;
	struct address source, destination;
};

struct ipv6_extension {
	__u8 protocol, length;
	// These two are only the fragment header's.
	__be16 fragment;
	__be32 id;
};

#define MORE_FRAGMENTS 1
#define IPV6_OFFSET 0xfff8

struct udp {
	__be16 source_port, destination_port, length;
	__u16 checksum;
};

struct tcp {
	__be16 source_port, destination_port;
	__be32 sequence, acknowledgement;
	__u8 header_words, flags;
	__be16 window;
	__u16 checksum;
	__be16 urgent;
};

enum { TCP_FIN = 1, TCP_SYN = 2, TCP_RST = 4, TCP_ACK = 16 };

struct icmp {
	__u8 type, code;
	__u16 checksum;
	__be32 rest;
};

enum {
	ICMP_ECHO_REPLY = 0,
	ICMP_UNREACHABLE = 3,
	ICMP_ECHO = 8,
	ICMP_TIME_EXCEEDED = 11,
	ICMP_PARAMETER_PROBLEM = 12,
	ICMP6_TOO_BIG = 2,
	ICMP6_LAST_ERROR = 4,
	ICMP6_ECHO = 128,
	ICMP6_ECHO_REPLY = 129,
	ICMP6_SOLICITATION = 135,
	ICMP6_ADVERTISEMENT = 136,
};

// What is still to be done with a packet, returned in place of an enum outcome. The steps do not call each
// other, because a chain of calls must fit 512 bytes of stack on all but the newest kernels.
enum step { STEP_HOLD = OUTCOMES, STEP_START, STEP_SEND, STEP_BALANCE };

struct frame {
	void *start, *end;
};

// The volatile reads keep the compiler from reusing pointers across a helper that moves the packet.
#define frame_of(context) \
	((struct frame){ (void *)(long)read_once((context)->data), (void *)(long)read_once((context)->data_end) })

// Bounds every offset, for the verifier. It is above the largest jumbo frame.
#define MAX_OFFSET 0x3fff

INLINE void *bytes_at(struct frame frame, __u64 offset, __u64 size)
{
	if (__builtin_constant_p(offset)) {
		__builtin_assume(frame.start + offset != NULL);
		return likely(frame.start + offset + size <= frame.end) ? frame.start + offset : NULL;
	}
	opaque(offset);
	if (offset > MAX_OFFSET)
		return NULL;
	void *bytes = frame.start + offset;
	opaque(bytes);
	return bytes + size <= frame.end ? bytes : NULL;
}

#define header_at(frame, offset, type) ((type *)bytes_at(frame, offset, sizeof(type)))

// For a frame that is known to be so long. The compiler then settles each test of an offset in it.
INLINE struct frame head_of(struct frame frame, __u64 size)
{
	return (struct frame){ frame.start, frame.start + size };
}

// The kernel's struct is packed, so the compiler would read the field byte by byte.
INLINE __be16 ethertype_in(const struct ethhdr *ethernet)
{
	return ((const __be16 *)ethernet)[ETH_ALEN];
}

INLINE __be16 ethertype_of(bool ipv6)
{
	return ipv6 ? net16(ETH_P_IPV6) : net16(ETH_P_IP);
}

INLINE __u64 length_of(struct frame frame)
{
	__u64 length = frame.end - frame.start;
	// Or the compiler would do the caller's 32-bit arithmetic on the pointers themselves.
	opaque(length);
	return length;
}

INLINE struct address mapped(__be32 ipv4)
{
	return (struct address){ 0, (__u64)ipv4 << 32 | IPV4_MAPPED };
}

INLINE __be32 unmapped(const struct address *address)
{
	return address->low >> 32;
}

INLINE bool is_ipv4(const struct address *address)
{
	return !address->high && (__u32)address->low == IPV4_MAPPED;
}

INLINE bool same_address(const struct address *one, const struct address *other)
{
	return one->low == other->low && one->high == other->high;
}

INLINE struct flow_key reversed(const struct flow_key *flow)
{
	return (struct flow_key){
		.client = flow->server,
		.server = flow->client,
		.client_port = flow->server_port,
		.server_port = flow->client_port,
		.protocol = flow->protocol,
	};
}

INLINE bool is_syn(const struct packet *packet)
{
	return (packet->tcp_flags & (TCP_SYN | TCP_ACK | TCP_RST)) == TCP_SYN;
}

// A datagram may always be a flow's first.
INLINE bool may_start_flow(const struct packet *packet)
{
	return packet->kind == PACKET_FLOW && (packet->flow.protocol == IPPROTO_UDP || is_syn(packet));
}

// Frames are only two-byte aligned, and the compiler would otherwise copy a MAC byte by byte.
INLINE void copy_mac(void *to, const void *from)
{
	for (int word = 0; word < 3; word++)
		((__u16 *)to)[word] = ((const __u16 *)from)[word];
}

INLINE void swap_macs(struct ethhdr *ethernet)
{
	__u16 sender[3];
	copy_mac(sender, ethernet->h_source);
	copy_mac(ethernet->h_source, ethernet->h_dest);
	copy_mac(ethernet->h_dest, sender);
}
