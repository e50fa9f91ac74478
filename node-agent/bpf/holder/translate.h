// SPDX-License-Identifier: BSD-2-Clause OR GPL-2.0-only
// The holder's two translations: VIP to pod for what the balancer has admitted, and pod to VIP for replies.
#pragma once

#include "holder/direct.h"
#include "holder/migrate.h"
#include "holder/rewrite.h"
#include "holder/tcp_state.h"
#include "lookup/frontends.h"
#include "net/fragments.h"
#include "net/parse_skb.h"

// dataplane/targets.py computes the same position.
INLINE bool may_be_pod(const struct address *address)
{
	__u64 position = (address->high ^ address->low ^ address->low >> 32) * 0x9e3779b97f4a7c15 >> 48;
	return pod_filter.targets[position];
}

INLINE bool belongs_to_a_flow(struct packet *packet)
{
	if (packet->kind != PACKET_FLOW && packet->kind != PACKET_ICMP_ERROR)
		return false;
	return likely(packet->fragment != FRAGMENT_LATER) || recall_ports(packet, false);
}

INLINE enum outcome translate_to_pod(struct __sk_buff *skb, struct packet *packet)
{
	parse_skb(skb, packet);
	struct frontend *frontend = belongs_to_a_flow(packet) ? find_frontend(&packet->flow) : NULL;
	if (!frontend)
		return PASS_NOT_OURS;
	migrate(&packet->flow);
	struct flow *flow = find_flow(&packet->flow);
	struct target *target = flow ? target_of(flow) : NULL;
	if (!target)
		return PASS_NOT_OURS;
	struct flow_key pod_side = pod_side_of(&packet->flow, flow);
	__sync_fetch_and_add(&target->bytes, packet->length);
	if (frontend->forwarding == FORWARDING_NAT)
		skb->mark |= MASQUERADE_MARK;
	if (rewrite_flow(skb, packet, &pod_side, END_DESTINATION))
		return DROP_TRANSLATION_FAILED;
	if (unlikely(any_path_is_direct))
		packet->redirect = address_to_pod(skb, flow);
	return PASS_DELIVERED;
}

// Returns a tc action.
INLINE int deliver_to_pod(struct __sk_buff *skb)
{
	struct packet packet = {};
	enum outcome outcome = translate_to_pod(skb, &packet);
	if (unlikely(outcome == DROP_TRANSLATION_FAILED)) {
		count(outcome);
		return TC_DROP;
	}
	// Generic XDP takes the tunnel's headers off, but not out of a card's sum of the whole packet. The kernel
	// discards that sum when a packet grows, and IP trims the byte again.
	if (outcome == PASS_DELIVERED && unlikely(settings.sees_offloads) && bpf_csum_update(skb, 0) >= 0)
		bpf_skb_change_tail(skb, skb->len + 1, 0);
	return unlikely(packet.redirect) ? bpf_redirect_peer(packet.redirect, 0) : TC_CONTINUE;
}

// For a parsed packet.
INLINE enum outcome translate_to_client(struct __sk_buff *skb, struct packet *packet)
{
	if (!may_be_pod(&packet->flow.client) || !belongs_to_a_flow(packet))
		return PASS_NOT_OURS;
	// Also for a datagram that is not ours, or its later fragments could match an old one's id.
	if (unlikely(packet->fragment == FRAGMENT_FIRST))
		remember_ports(packet);
	struct flow_key key = reversed(&packet->flow);
	struct reply *reply = find_reply(&key);
	if (!reply)
		return PASS_NOT_OURS;
	key = client_side_of(&key, reply);
	migrate(&key);

	// The flow may have been evicted, or its pod may be gone and the address given to another.
	struct flow *flow = find_flow(&key);
	struct target *target = flow ? target_of(flow) : NULL;
	if (flow && !target)
		return PASS_NOT_OURS;
	if (target) {
		__sync_fetch_and_add(&target->bytes, packet->length);
		packet->backend = target->key.backend;
		flow->seen = now_seconds();
		if (packet->tcp_header_length)
			follow_pod(flow, packet);
	}
	if (unlikely(packet->tcp_flags & TCP_SYN) && lower_mss(skb, packet, settings.tunnel_mtu))
		return DROP_TRANSLATION_FAILED;
	struct flow_key outward = reversed(&key);
	int failed = rewrite_flow(skb, packet, &outward, END_SOURCE);
	// A capture filter sees both directions under the same key.
	packet->flow = key;
	return failed ? DROP_TRANSLATION_FAILED : PASS_REPLY;
}

// For a parsed packet that has come from a pod. NULL unless it is a reply.
INLINE struct flow *flow_of_reply(struct packet *packet)
{
	if (!belongs_to_a_flow(packet))
		return NULL;
	if (unlikely(packet->fragment == FRAGMENT_FIRST))
		remember_ports(packet);
	struct flow_key key = reversed(&packet->flow);
	struct reply *reply = find_reply(&key);
	if (!reply)
		return NULL;
	key = client_side_of(&key, reply);
	migrate(&key);
	return find_flow(&key);
}
