// SPDX-License-Identifier: BSD-2-Clause OR GPL-2.0-only
// The link that a frame came by, and its link header.
#pragma once

#include "net/hook.h"
#include "net/parse.h"

// A switch floods the frames of a host that it has lost, and a veth or a promiscuous device lets them in.
// If we answered a dead node's probes, it would seem alive. If we balanced its packets, they would be duplicated.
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

// Native XDP runs on a bond's ports, and is told the port.
INLINE __u32 uplink_of(context *hook)
{
	struct device *device = element(&devices, interface_of(hook));
	return device ? device->uplink : interface_of(hook);
}

INLINE bool arrived_on(context *hook, __u32 uplink)
{
	return likely(interface_of(hook) == uplink) || uplink_of(hook) == uplink;
}

INLINE __u32 link_length_of(context *hook)
{
	struct packet outer = {};
	parse_ethernet(frame_of(hook), &outer);
	return outer.network;
}

INLINE void shift_offsets(struct packet *packet, int bytes)
{
	packet->network += bytes;
	packet->transport += bytes;
}

// Takes the tunnel's headers off, if the packet is in any.
SEPARATE int unwrap(context *hook, struct packet *packet)
{
	if (!packet)
		return -1;
	__u32 link_length = link_length_of(hook);
	int growth = link_length - packet->network;
	if (growth && shift_link_header(hook, link_length, growth, ethertype_of(packet->ipv6)))
		return -1;
	shift_offsets(packet, growth);
	return 0;
}
