// SPDX-License-Identifier: BSD-2-Clause OR GPL-2.0-only
// Makes or removes room between the Ethernet header and the packet.
#pragma once

#include "headers.h"
#include "maps.h"

// Grows the frame by `bytes`, which may be negative, keeping the MACs and the VLAN tags in front.
SEPARATE int shift_link_header(struct xdp_md *xdp, __u32 link_length, int bytes, __u32 ethertype)
{
	struct {
		__u32 macs[3], tags[2];
	} kept, *header = bytes_at(frame_of(xdp), 0, sizeof(kept));
	if (!header)
		return -1;
	kept = *header;
	if (bpf_xdp_adjust_head(xdp, -bytes))
		return -1;
	struct frame frame = frame_of(xdp);
	header = bytes_at(frame, 0, sizeof(kept));
	__be16 *type = header_at(frame, link_length - sizeof(__be16), __be16);
	if (!header || !type)
		return -1;
	__builtin_memcpy(header->macs, kept.macs, sizeof(kept.macs));
	if (link_length > ETH_HLEN)
		header->tags[0] = kept.tags[0];
	if (link_length > ETH_HLEN + VLAN_TAG_BYTES)
		header->tags[1] = kept.tags[1];
	*type = ethertype;
	return 0;
}

// A switch floods the frames of a host that it has lost, and a veth or a promiscuous device lets them in.
// To answer a dead node's probes would keep it alive, and to balance its packets would duplicate them.
INLINE bool is_for_another_host(const struct ethhdr *ethernet)
{
	__u64 destination = *(__u64 *)ethernet << 16 >> 16;
	if (likely(destination == settings.own_macs[0]) || !settings.own_macs[0] || destination & 1)
		return false;
#pragma unroll
	for (int uplink = 1; uplink < OWN_MACS; uplink++)
		if (destination == settings.own_macs[uplink])
			return false;
	return true;
}

INLINE __be16 ethertype_of(bool ipv6)
{
	return ipv6 ? net16(ETH_P_IPV6) : net16(ETH_P_IP);
}

INLINE void shift_offsets(struct packet *packet, int bytes)
{
	packet->network += bytes;
	packet->transport += bytes;
}

// Cuts or extends the frame to `length` bytes.
INLINE int set_frame_length(struct xdp_md *xdp, __u32 length)
{
	return bpf_xdp_adjust_tail(xdp, length - length_of(frame_of(xdp)));
}
