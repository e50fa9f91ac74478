// SPDX-License-Identifier: BSD-2-Clause OR GPL-2.0-only
// Gives later fragments the ports of their first. That works only for fragments in order: a pod's are,
// and the agent sorts a client's (see slowpath/).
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
	// Hand-off may bring a first fragment back while the agent still feeds in the rest, which must stay released.
	struct datagram *known = bpf_map_lookup_elem(&datagrams, &key);
	if (known && known->source_port == packet->flow.client_port && known->destination_port == packet->flow.server_port &&
	    known->protocol == packet->flow.protocol)
		return 0;
	struct datagram datagram = { packet->flow.client_port, packet->flow.server_port, packet->flow.protocol, 0, 0 };
	return bpf_map_update_elem(&datagrams, &key, &datagram, BPF_ANY);
}

SEPARATE int recall_ports(struct packet *packet, __u32 must_be_released)
{
	if (!packet)
		return false;
	struct fragment_key key = fragment_key_of(packet);
	struct datagram *datagram = bpf_map_lookup_elem(&datagrams, &key);
	if (!datagram || (must_be_released && !datagram->released))
		return false;
	packet->flow.client_port = datagram->source_port;
	packet->flow.server_port = datagram->destination_port;
	packet->flow.protocol = datagram->protocol;
	return true;
}
