// SPDX-License-Identifier: BSD-2-Clause OR GPL-2.0-only
// Connections that a client makes to a pod's own address, at a port that a VIP leads to. The pod could not tell one
// from a flow with the same client port. So the first of the two keeps that port, and the second is remapped.
#pragma once

#include "holder/flows.h"
#include "holder/rewrite.h"
#include "net/parse_skb.h"

// The `tc_index` of a packet that we have addressed to its pod, in case it passes our programs again.
// Its low byte must be 0: Cilium keeps flags there, and one of them exempts a packet from NetworkPolicy.
#define TRANSLATED 0x6d00
#define ANY_PORT 0xffff

// dataplane/tables/targets.py computes the same positions.
INLINE bool is_in_pod_filter(const struct address *address, __u16 port)
{
	__u64 position = (address->high ^ address->low ^ address->low >> 32) * 0x9e3779b97f4a7c15 >> 48 ^ port;
	if (!__builtin_constant_p(port))
		opaque(position);
	return pod_filter.targets[position & 0xffff];
}

INLINE bool may_be_pod(const struct address *address)
{
	return is_in_pod_filter(address, 0);
}

INLINE bool may_be_unbalanced(const struct packet *packet)
{
	const struct flow_key *key = &packet->flow;
	return may_be_pod(&key->server) &&
	       (is_in_pod_filter(&key->server, net16(key->server_port)) || (settings.has_port_ranges && is_in_pod_filter(&key->server, ANY_PORT)));
}

// Takes the pod's side for the scratch's packet, in the steps of `look_for_rival`. Returns false if a flow has it.
SEPARATE int take_side_unbalanced(void)
{
	struct scratch *new = element(&scratches, 0);
	if (!new)
		return true;
	new->key = new->packet.flow;
	new->pod_side = new->packet.flow;
	__u32 now = now_seconds(), *seen = bpf_map_lookup_elem(&unbalanced, &new->key);
	if (seen && *seen == now)
		return true;
	if (!settings.has_unbalanced)
		settings.has_unbalanced = true;
	bpf_map_update_elem(&unbalanced, &new->key, &now, BPF_ANY);
	enum placing found = SIDE_IS_BUSY;
#pragma nounroll
	for (int tries = 0; tries < WAITING_TRIES && found == SIDE_IS_BUSY; tries++)
		found = meet_lines_of_side();
	if (found != SIDE_IS_TAKEN && !has_spilled_rival())
		return true;
	bpf_map_delete_elem(&unbalanced, &new->key);
	return false;
}

// Readies a record for the scratch's packet, whose VIP is the pod's own address. Its target is that of its rival.
SEPARATE int prepare_remapped(void)
{
	struct scratch *new = element(&scratches, 0);
	if (!new)
		return false;
	new->turned = new->key;
	struct flow *rival = turn_to_client_side(&new->turned) ? find_by_scratch(&new->turned) : NULL;
	if (rival && !leads_to(rival, &new->key))
		rival = bpf_map_lookup_elem(&successors, &new->turned);
	if (!rival)
		return false;
	new->record.pod = new->key.server;
	// With no birth it is older than any direct path, so its packets stay with the kernel.
	new->record.flow = (struct flow){
		.seen = now_seconds(),
		.pod_ack = new->packet.sequence + 1,
		.pod_port = new->key.server_port,
		.client_port = new->key.client_port,
		.target = rival->target,
		.target_serial = rival->target_serial,
		.flags = new->key.protocol == IPPROTO_UDP ? FLOW_ESTABLISHED : 0,
	};
	return true;
}

// Returns the port from which the pod is to get the scratch's packet, or -1 if its connection has no record.
SEPARATE int follow_remapped(void)
{
	struct scratch *scratch = element(&scratches, 0);
	struct flow *flow = scratch ? find_by_scratch(&scratch->packet.flow) : NULL;
	if (!flow)
		return -1;
	const struct packet *packet = &scratch->packet;
	if (!target_of(flow) || (is_closed(flow) && is_syn(packet))) {
		scratch->key = packet->flow;
		remove_flow(flow->born_low);
		return -1;
	}
	flow->seen = now_seconds();
	if (completes_handshake(flow, packet))
		flow->flags |= FLOW_ESTABLISHED;
	if (packet->tcp_header_length && flow->flags & FLOW_ESTABLISHED)
		follow_client(flow, packet);
	return flow->client_port;
}

// A pod network's program may hand a packet straight to its pod, and then the kernel could not masquerade it.
INLINE int pass_on(const struct __sk_buff *skb)
{
	return unlikely(skb->mark & MASQUERADE_MARK) ? TC_TO_KERNEL : TC_CONTINUE;
}

// Returns a tc action.
SEPARATE int deliver_unbalanced(struct __sk_buff *skb)
{
	struct scratch *scratch = element(&scratches, 0);
	if (!scratch || skb->tc_index == TRANSLATED)
		return pass_on(skb);
	struct packet *packet = &scratch->packet;
	parse_any_skb(skb, packet, true);
	if ((packet->kind != PACKET_FLOW && packet->kind != PACKET_ICMP_ERROR) || packet->fragment == FRAGMENT_LATER)
		return TC_CONTINUE;
	int port = follow_remapped();
	if (unlikely(port < 0 && may_start_flow(packet) && !take_side_unbalanced())) {
		if (!prepare_remapped() || !place_new_flow(NO_QUOTA, 0)) {
			count(DROP_NO_FLOW_ROOM);
			return TC_DROP;
		}
		port = follow_remapped();
	}
	if (likely(port < 0)) {
		if (packet->tcp_flags & (TCP_FIN | TCP_RST))
			bpf_map_delete_elem(&unbalanced, &packet->flow);
		return TC_CONTINUE;
	}
	scratch->pod_side = packet->flow;
	scratch->pod_side.client_port = port;
	skb->tc_index = TRANSLATED;
	return rewrite_any(skb, packet, &scratch->pod_side, END_DESTINATION) ? TC_DROP : TC_CONTINUE;
}
