// SPDX-License-Identifier: BSD-2-Clause OR GPL-2.0-only
// Gives later fragments the ports of their first, and follows their order.
#pragma once

#include "net/headers.h"
#include "state/maps.h"

INLINE struct fragment_key fragment_key_of(const struct packet *packet)
{
	return (struct fragment_key){
		.source = packet->flow.client,
		.destination = packet->flow.server,
		.id = packet->fragment_id,
		.protocol = packet->ipv6 ? 0 : packet->flow.protocol,
	};
}

SEPARATE int remember_ports(const struct packet *packet)
{
	if (!packet)
		return 0;
	struct fragment_key key = fragment_key_of(packet);
	// Hand-off may bring a first fragment back while the rest still come in, which must keep their way.
	struct datagram *known = bpf_map_lookup_elem(&datagrams, &key);
	if (known && known->source_port == packet->flow.client_port && known->destination_port == packet->flow.server_port &&
	    known->protocol == packet->flow.protocol)
		return 0;
	struct datagram datagram = { packet->flow.client_port, packet->flow.server_port, packet->flow.protocol, WAY_UNKNOWN, 0 };
	return bpf_map_update_elem(&datagrams, &key, &datagram, BPF_ANY);
}

INLINE void take_ports(struct packet *packet, const struct datagram *datagram)
{
	packet->flow.client_port = datagram->source_port;
	packet->flow.server_port = datagram->destination_port;
	packet->flow.protocol = datagram->protocol;
}

SEPARATE int recall_ports(struct packet *packet)
{
	if (!packet)
		return false;
	struct fragment_key key = fragment_key_of(packet);
	struct datagram *datagram = bpf_map_lookup_elem(&datagrams, &key);
	if (!datagram || !datagram->protocol)
		return false;
	take_ports(packet, datagram);
	return true;
}

INLINE __u32 fragment_header_bytes(bool ipv6)
{
	return ipv6 ? sizeof(struct ipv6) + sizeof(struct ipv6_extension) : sizeof(struct ipv4);
}

// Beside other extension headers, it is not plain where an IPv6 fragment's own bytes begin.
INLINE bool has_known_extent(const struct packet *packet)
{
	return !packet->ipv6 || packet->transport == packet->network + fragment_header_bytes(true);
}

// Moves `next` on. Returns true for the last fragment of a datagram that has come in order.
INLINE bool completes(__u16 *next, const struct packet *packet)
{
	bool is_due = *next == (packet->fragment_offset & IPV6_OFFSET) && has_known_extent(packet);
	bool is_last = !(packet->fragment_offset & MORE_FRAGMENTS);
	*next = !is_due ? OUT_OF_ORDER : is_last ? ALL_CAME : *next + packet->network + packet->length - packet->transport;
	return is_due && is_last;
}
