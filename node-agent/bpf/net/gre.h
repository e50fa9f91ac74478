// SPDX-License-Identifier: BSD-2-Clause OR GPL-2.0-only
// The tunnel's GRE header. Agents one release apart must agree on what it holds.
//
// A run of TCP segments that a virtual link has not cut apart keeps its offload marks inside the tunnel.
// Recent kernels then take what follows the outer IP header for TCP, and drop the packet unless byte 12
// reads as a header length of 5 words or more. So the key and the token both begin with a set bit, and
// such a packet carries the optional GRE checksum, which puts the token at byte 12. In UDP the key is there.
#pragma once

#include "net/headers.h"
#include "state/maps.h"

struct gre {
	__be16 flags, ethertype;
};

#define GRE_CHECKSUM 0x8000
#define GRE_KEY_AND_SEQUENCE 0x3000
// With its reserved half.
#define GRE_CHECKSUM_BYTES 4

// RFC 2890's key and sequence fields. Outside hosts get neither, and so never see a token.
struct gre_fields {
	// From the top: a set bit, 3 bits of hops, 2 of purpose, 2 of the question, and 24 of the backend's id.
	// search/state.h says what they mean.
	__be32 key;
	// Proves that the sender knows the cluster's key. It holds for this flow and this `key` alone.
	__u32 token;
};

INLINE __u32 tunnel_key(const struct packet *packet)
{
	return 1U << 31 | (__u32)packet->hops << 28 | (__u32)packet->purpose << 26 | (__u32)packet->question << 24 |
	       packet->backend;
}

INLINE void read_tunnel_key(struct packet *packet, __u32 key)
{
	packet->hops = key >> 28 & 7;
	packet->purpose = key >> 26 & 3;
	packet->question = key >> 24 & 3;
	packet->backend = key & 0xffffff;
}

INLINE __u32 token_of(__u64 flow_hash, __u32 key, __u64 token_key)
{
	return (flow_hash + key * token_key) >> 32 | net32(1U << 31);
}

INLINE __u32 tunnel_token(const struct packet *packet, __u32 key)
{
	return token_of(packet->hash, key, settings.token_key);
}
