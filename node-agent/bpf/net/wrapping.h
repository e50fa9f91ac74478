// SPDX-License-Identifier: BSD-2-Clause OR GPL-2.0-only
// The headers that go in front of a packet, and the room that they take.
#pragma once

#include "net/gre.h"

struct wrapping {
	enum forwarding forwarding;
	bool over_ipv6, outside, summed;
	// The kernel lets no program trim a packet that it knows to be in a tunnel.
	bool is_to_be_cut;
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

INLINE __be16 outer_ethertype(struct wrapping wrapping, const struct packet *packet)
{
	return ethertype_of(wrapping.forwarding == FORWARDING_L2 ? packet->ipv6 : wrapping.over_ipv6);
}
