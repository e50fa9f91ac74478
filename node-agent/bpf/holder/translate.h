// SPDX-License-Identifier: BSD-2-Clause OR GPL-2.0-only
// The holder's two translations: VIP to pod for what the balancer has admitted, and pod to VIP for replies.
#pragma once

#include "holder/direct.h"
#include "holder/rewrite.h"
#include "holder/unbalanced.h"
#include "lookup/frontends.h"
#include "net/fragments.h"
#include "net/parse_skb.h"
#include "quic/learn.h"

INLINE bool belongs_to_a_flow(struct packet *packet)
{
	if (packet->kind != PACKET_FLOW && packet->kind != PACKET_ICMP_ERROR)
		return false;
	return likely(packet->fragment != FRAGMENT_LATER) || recall_ports(packet);
}

// dataplane/tables/targets.py adds the parts up.
INLINE void count_bytes(struct target *target, __u64 number, __u32 length)
{
	struct target_bytes *own = element(&bytes_by_cpu, bpf_get_smp_processor_id());
	opaque(number);
	if (likely(own && number < TARGETS_PER_CPU))
		own->bytes[number] += length;
	else
		__sync_fetch_and_add(&target->bytes, length);
}

// Turns the pod's side of a flow into its key. Returns false if it has none, and sets the flow unless that is evicted.
INLINE bool find_by_pod_side(struct flow_key *key, const struct packet *packet, struct flow **flow)
{
	struct bucket bucket = bucket_for(key);
	fetch_ahead(&bucket);
	struct line *line = find_line(&bucket, key, SIDE_POD);
	*flow = (struct flow *)line;
	if (likely(line && !(line->flow.flags & FLOW_SHARES_KEY))) {
		turn_by_line(key, line);
		return true;
	}
	// A copy, so that the compiler can keep the caller's key in registers.
	struct scratch *scratch = line || may_have_spilled(&bucket) ? element(&scratches, 0) : NULL;
	if (!scratch)
		return false;
	scratch->turned = *key;
	scratch->pod_side = *key;
	if (!turn_to_client_side(&scratch->turned))
		return false;
	*flow = find_flow(&scratch->turned);
	if (*flow && (*flow)->flags & FLOW_SHARES_KEY)
		*flow = record_of_reply(*flow, scratch, packet);
	*key = scratch->turned;
	// The flow's pod may be gone, or the reply entry may be left from an earlier connection.
	return !*flow || leads_to(*flow, &scratch->pod_side);
}

INLINE bool is_own_address(const struct address *address)
{
	__u32 *number = bpf_map_lookup_elem(&node_numbers, address);
	return number && *number == THIS_NODE;
}

// These two keep the keys of QUIC connections and of clients, after `take_datagram`.
INLINE void learn_from_request(struct __sk_buff *skb, const struct frontend *frontend, struct flow *flow)
{
	if (frontend->affinity_seconds)
		renew_client(frontend, flow->target_serial);
	if (frontend->quic_length) {
		flow->flags |= FLOW_MAY_BE_QUIC;
		note_used_id(skb, frontend, flow->target, flow->target_serial);
	}
}

INLINE void learn_from_answer(struct __sk_buff *skb, struct flow *flow)
{
	if (flow->flags & FLOW_AWAITS_ANSWER) {
		flow->flags &= ~FLOW_AWAITS_ANSWER;
		remember_client(flow->target);
	}
	if (flow->flags & FLOW_MAY_BE_QUIC)
		note_offered_id(skb);
}

// Returned in place of an outcome or a tc action, for `finish_delivery`.
#define NOT_PLAIN (-2)
#define UNBALANCED (-3)

// For a parsed packet. If it `is_plain`, no call takes its address, so the compiler can keep it in registers.
INLINE int translate_to_pod(struct __sk_buff *skb, struct packet *packet, bool is_plain)
{
	struct frontend *frontend = is_plain || belongs_to_a_flow(packet) ? find_frontend(&packet->flow) : NULL;
	if (!frontend)
		return unlikely(may_be_unbalanced(packet)) ? UNBALANCED : PASS_NOT_OURS;
	struct flow *flow = find_flow(&packet->flow);
	if (unlikely(flow && flow->flags & FLOW_SHARES_KEY)) {
		if (is_plain)
			return NOT_PLAIN;
		flow = record_of_request(flow, packet);
	}
	struct target *target = flow ? target_of(flow) : NULL;
	if (!target)
		return PASS_NOT_OURS;
	if (unlikely(frontend->quic_length | frontend->affinity_seconds) && take_datagram(&packet->flow, packet))
		learn_from_request(skb, frontend, flow);
	struct flow_key pod_side;
	set_pod_side(&pod_side, &packet->flow, flow, target->address);
	count_bytes(target, flow->target, packet->length);
	if (frontend->forwarding == FORWARDING_NAT && !is_own_address(&target->address))
		skb->mark |= MASQUERADE_MARK;
	skb->tc_index = TRANSLATED;
	if (rewrite_flow(skb, packet, &pod_side, END_DESTINATION, is_plain))
		return DROP_TRANSLATION_FAILED;
	if (unlikely(any_path_is_direct))
		packet->redirect = address_to_pod(skb, flow);
	return PASS_DELIVERED;
}

INLINE int deliver_parsed(struct __sk_buff *skb, struct packet *packet, bool is_plain)
{
	int outcome = translate_to_pod(skb, packet, is_plain);
	if (outcome <= PASS_NOT_OURS)
		return outcome ?: pass_on(skb);
	if (unlikely(outcome == DROP_TRANSLATION_FAILED)) {
		count(outcome);
		return TC_DROP;
	}
	// Generic XDP takes the tunnel's headers off, but not out of a card's sum of the whole packet. The kernel
	// discards that sum when a packet grows, and IP trims the byte again.
	if (unlikely(settings.sees_offloads) && bpf_csum_update(skb, 0) >= 0)
		bpf_skb_change_tail(skb, skb->len + 1, 0);
	return unlikely(packet->redirect) ? bpf_redirect_peer(packet->redirect, 0) : pass_on(skb);
}

SEPARATE int deliver_any(struct __sk_buff *skb)
{
	struct scratch *scratch = element(&scratches, 0);
	if (!scratch)
		return TC_CONTINUE;
	parse_any_skb(skb, &scratch->packet, true);
	return deliver_parsed(skb, &scratch->packet, false);
}

INLINE int deliver_plain(struct __sk_buff *skb)
{
	struct packet ipv4, ipv6;
	if (likely(parse_plain_skb(skb, &ipv4, false)))
		return deliver_parsed(skb, &ipv4, true);
	return parse_plain_skb(skb, &ipv6, true) ? deliver_parsed(skb, &ipv6, true) : NOT_PLAIN;
}

// Does what `deliver_plain` has left undone.
INLINE int finish_delivery(struct __sk_buff *skb, int action)
{
	if (likely(action >= TC_CONTINUE))
		return action;
	if (action == NOT_PLAIN)
		action = deliver_any(skb);
	return action == UNBALANCED ? deliver_unbalanced(skb) : action;
}

INLINE enum outcome translate_to_client(struct __sk_buff *skb, struct packet *packet, bool is_plain)
{
	if (!may_be_pod(&packet->flow.client) || !(is_plain || belongs_to_a_flow(packet)))
		return PASS_NOT_OURS;
	// Also for a datagram that is not ours, or its later fragments could match an old one's id.
	if (!is_plain && unlikely(packet->fragment == FRAGMENT_FIRST))
		remember_ports(packet);
	struct flow_key key = reversed(&packet->flow);
	struct flow *flow;
	if (!find_by_pod_side(&key, packet, &flow))
		return PASS_NOT_OURS;

	// The flow may have been evicted, or its pod may be gone and the address given to another.
	struct target *target = flow ? target_of(flow) : NULL;
	if (flow && !target)
		return PASS_NOT_OURS;
	if (target) {
		count_bytes(target, flow->target, packet->length);
		packet->backend = target->key.backend;
		flow->seen = now_seconds();
		if (packet->tcp_header_length)
			follow_pod(flow, packet);
		else if (unlikely(flow->flags & (FLOW_MAY_BE_QUIC | FLOW_AWAITS_ANSWER)) && take_datagram(&key, packet))
			learn_from_answer(skb, flow);
		if (unlikely(resets_another_connection(flow, packet)))
			return DROP_UNKNOWN_FLOW;
	}
	if (unlikely(packet->tcp_flags & TCP_SYN) && lower_mss(skb, packet->transport, packet->tcp_header_length, packet->ipv6))
		return DROP_TRANSLATION_FAILED;
	struct flow_key outward = reversed(&key);
	int failed = rewrite_flow(skb, packet, &outward, END_SOURCE, is_plain);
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
	struct flow *flow;
	return find_by_pod_side(&key, packet, &flow) ? flow : NULL;
}
