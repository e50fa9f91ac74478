// SPDX-License-Identifier: BSD-2-Clause OR GPL-2.0-only
// The receiving end of the tunnel.
#pragma once

#include "lookup/frontends.h"
#include "lookup/hash.h"
#include "net/fragments.h"
#include "net/parse.h"
#include "tunnel/probes.h"

INLINE bool may_be_tunnel(const struct packet *packet)
{
	if (packet->kind == PACKET_FLOW)
		return packet->flow.protocol == IPPROTO_UDP && packet->flow.server_port == net16(GRE_IN_UDP_PORT);
	return packet->kind == PACKET_OTHER && packet->flow.protocol == IPPROTO_GRE;
}

SEPARATE int is_token_of_accepted_key(const struct packet *packet, __u32 key, __u32 token)
{
	if (!packet || !other_keys.accepted[0].token)
		return false;
	return token == token_of(hash_under(KEY_FIRST_ACCEPTED, &packet->flow, false), key, other_keys.accepted[0].token) ||
	       token == token_of(hash_under(KEY_SECOND_ACCEPTED, &packet->flow, false), key, other_keys.accepted[1].token);
}

// Others may use GRE too. Only a packet that carries a valid token, or traffic for a VIP, is ours.
// Returns an outcome, or STEP_HOLD. The tunnel's headers stay on, for a packet that is handed off.
SEPARATE int receive_tunnel(context *hook, struct packet *packet)
{
	if (!packet || packet->fragment)
		return PASS_NOT_OURS;
	__u32 offset = packet->transport + (packet->flow.protocol == IPPROTO_UDP ? sizeof(struct udp) : 0);
	struct frame frame = frame_of(hook);
	struct gre *gre = header_at(frame, offset, struct gre);
	if (!gre || (gre->flags & ~net16(GRE_CHECKSUM)) != net16(GRE_KEY_AND_SEQUENCE))
		return PASS_NOT_OURS;
	offset += sizeof(*gre) + (gre->flags & net16(GRE_CHECKSUM) ? GRE_CHECKSUM_BYTES : 0);
	struct gre_fields *fields = header_at(frame, offset, struct gre_fields);
	if (!fields)
		return PASS_NOT_OURS;
	__u32 ethertype = gre->ethertype, key = net32(fields->key), token = fields->token;
	if (ethertype == net16(PROBE_ETHERTYPE))
		return handle_probe(hook, packet, offset);

	struct address sender = packet->flow.client;
	*packet = (struct packet){ .network = offset + sizeof(*fields) };
	parse_frame(hook, packet, ethertype);
	if (packet->kind != PACKET_FLOW && packet->kind != PACKET_ICMP_ERROR)
		return is_vip(&packet->flow.server) ? DROP_FORGED_TUNNEL : PASS_NOT_OURS;
	if (unlikely(packet->fragment == FRAGMENT_LATER) && !recall_ports(packet))
		return is_vip(&packet->flow.server) ? DROP_UNKNOWN_FRAGMENT : PASS_NOT_OURS;
	packet->hash = hash_flow(&packet->flow, packet->ipv6);
	if (unlikely(token != tunnel_token(packet, key)) && !is_token_of_accepted_key(packet, key, token))
		return is_vip(&packet->flow.server) ? DROP_FORGED_TUNNEL : PASS_NOT_OURS;

	if (unlikely(packet->fragment == FRAGMENT_FIRST))
		remember_ports(packet);
	read_tunnel_key(packet, key);
	if (unlikely(packet->question)) {
		__u32 *number = bpf_map_lookup_elem(&node_numbers, &sender);
		packet->sender = number ? *number : THIS_NODE;
	}
	return STEP_HOLD;
}
