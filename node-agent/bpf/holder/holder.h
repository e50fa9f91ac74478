// SPDX-License-Identifier: BSD-2-Clause OR GPL-2.0-only
// What a node does with a packet that was balanced to it: deliver it, hand it off, or start its flow.
#pragma once

#include "holder/own_flow.h"
#include "holder/search.h"
#include "quic/seek.h"
#include "tunnel/tunnel.h"

// As long as a handshake may take.
#define REFERRAL_SECONDS 30

INLINE bool may_be_reset(const struct packet *packet)
{
	return packet->kind == PACKET_FLOW && packet->flow.protocol == IPPROTO_TCP && !packet->fragment &&
	       (packet->tcp_flags & (TCP_ACK | TCP_RST)) == TCP_ACK && is_unicast(&packet->flow.client);
}

// Whether it is certain that no node holds this flow. Only the slot's owner can tell, since a claim would come to it.
// It notes when it first saw the flow, and is certain once every node has delivered its claims after that time.
SEPARATE int is_held_nowhere(const struct frontend *frontend, const struct packet *packet)
{
	if (!frontend || !packet || !may_be_reset(packet) || is_behind(frontend))
		return false;
	if (frontend->tables[0].size && !owns_slot(frontend, packet->slot_hash))
		return false;
	const struct flow_key *key = on_stack(&packet->flow);
	__u64 *first_seen = bpf_map_lookup_elem(&unknown_flows, key), now = bpf_ktime_get_coarse_ns();
	// An old entry may be from an earlier connection with the same ports.
	if (!first_seen || now - *first_seen > 300 * NANOSECONDS) {
		bpf_map_update_elem(&unknown_flows, key, &now, BPF_ANY);
		return false;
	}
	if (!(frontend->flags & FRONTEND_SETTLED) || *first_seen >= settings.all_claimed_at)
		return false;
	bpf_map_delete_elem(&unknown_flows, key);
	return true;
}

INLINE enum step pass_on(struct packet *packet, enum purpose purpose)
{
	packet->purpose = purpose;
	return STEP_SEND;
}

// The node that a claim or a referral names for this flow, or else THIS_NODE. A node that is asking for the flow
// does not have it, so its own claim is ignored.
SEPARATE int find_claimant(const struct packet *packet)
{
	if (!packet || is_syn(packet))
		return THIS_NODE;
	const struct flow_key *key = on_stack(&packet->flow);
	__u32 asker = packet->purpose == PURPOSE_ASK ? packet->sender : THIS_NODE;
	struct claim *claim = bpf_map_lookup_elem(&claims, key);
	if (claim && claim->node != asker)
		return claim->node;
	// A referral is never withdrawn, so it may be out of date. The last node that may search ignores it, because no
	// other node would search if it were wrong.
	struct referral *referral = packet->hops < LAST_HAND_OVER ? bpf_map_lookup_elem(&referrals, key) : NULL;
	return referral && referral->node != asker && referral->expires > now_seconds() ? referral->node : THIS_NODE;
}

SEPARATE int note_referral(const struct packet *packet, __u32 node)
{
	struct referral referral = { node, now_seconds() + REFERRAL_SECONDS };
	return packet ? bpf_map_update_elem(&referrals, on_stack(&packet->flow), &referral, BPF_ANY) : 0;
}

INLINE enum step send_back(struct packet *packet)
{
	if (packet->tables_asked == ASKING_LAST && may_start_flow(packet))
		note_referral(packet, packet->sender);
	packet->node = packet->sender;
	return pass_on(packet, PURPOSE_BALANCED);
}

// For a packet of no flow that this node holds.
SEPARATE int hand_off(context *hook, const struct frontend *frontend, struct packet *packet, __u32 pod_is_gone)
{
	if (!frontend || !packet)
		return DROP_UNKNOWN_FLOW;
	// A claim that was out of date has led here. The search begins anew.
	if (packet->purpose == PURPOSE_CLAIMED) {
		packet->purpose = PURPOSE_BALANCED;
		packet->tables_asked = NOT_ASKING;
		packet->hops += packet->hops == LAST_HAND_OVER;
	}
	bool searching = settings.hand_off && packet->purpose != PURPOSE_START;
	__u32 claimant = searching && packet->hops <= LAST_HAND_OVER ? find_claimant(packet) : THIS_NODE;
	if (is_live_peer(claimant)) {
		packet->node = claimant;
		return pass_on(packet, PURPOSE_CLAIMED);
	}
	bool claimant_is_silent = is_silent(claimant) && may_be_old_flow(frontend, packet);
	if (!claimant_is_silent && (pod_is_gone ? may_be_reset(packet) : is_held_nowhere(frontend, packet)))
		return give_to_agent(hook, packet, AGENT_RESET);

	if (packet->purpose == PURPOSE_ASK && packet->sender != THIS_NODE) {
		// If the claimant does not answer and the packet went back, the asker would start the flow a second time.
		// So another node, which may reach the claimant, searches instead.
		__u32 searcher = claimant_is_silent && packet->hops < HANDED_OVER ? next_searcher(frontend, packet, true) : THIS_NODE;
		if (searcher == THIS_NODE)
			return send_back(packet);
		hand_over(packet, searcher);
		return STEP_SEND;
	}
	searching = searching && packet->purpose == PURPOSE_BALANCED;
	bool holder_is_silent = searching && (claimant_is_silent || has_silent_holder(frontend, packet));
	if (searching && search_on(frontend, packet, holder_is_silent))
		return STEP_SEND;
	// In two cases a failed search proves nothing, so the packet is dropped and starts no flow. This node is the last
	// to search, and its tables are out of date. Or a possible holder does not answer, and the hops ran out before
	// a node that may reach it could search.
	bool may_not_know_holder =
		searching && packet->hops >= LAST_HAND_OVER && knows_newer_view() && may_be_old_flow(frontend, packet);
	if (may_not_know_holder || (holder_is_silent && packet->hops > LAST_HAND_OVER))
		return DROP_HOLDER_SILENT;
	if (may_start_flow(packet))
		return STEP_START;
	// The flow is not known to be over while a possible holder is silent: that node may come back with its pods.
	return holder_is_silent ? DROP_HOLDER_SILENT : DROP_UNKNOWN_FLOW;
}

INLINE int start_somewhere(const struct frontend *frontend, struct packet *packet)
{
	if (frontend->flags & FRONTEND_TAKES_NO_NEW_FLOWS)
		return DROP_NO_BACKEND;
	int target = find_target(frontend, packet->backend);
	// A target that is closed to new flows is used as a last resort. The sender has already looked for another
	// backend, and its older table has none.
	if (unlikely(target < NO_TARGET) && packet->purpose == PURPOSE_START)
		target &= TARGETS - 1;
	if (unlikely(target < 0)) {
		// The pod takes no more flows, or the sender knows of it before this node does.
		if (!choose_usable(frontend, packet))
			return DROP_NO_BACKEND;
		if (packet->node != THIS_NODE) {
			note_referral(packet, packet->node);
			return pass_on(packet, PURPOSE_START);
		}
		target = find_target(frontend, packet->backend);
	}
	packet->node = THIS_NODE;
	return start_flow(frontend, packet, target);
}

// Whether this SYN can skip the search, because there is no node to ask. That is true of nearly every SYN.
INLINE bool starts_at_once(const struct frontend *frontend, const struct packet *packet)
{
	void *chunk = chunk_of(&frontend->tables[0]);
	if (!chunk || !is_syn(packet) || packet->kind != PACKET_FLOW || packet->purpose != PURPOSE_BALANCED || packet->tables_asked ||
	    frontend->tables[1].size || frontend->tables[2].size || is_behind(frontend) || frontend->flags & FRONTEND_TAKES_NO_NEW_FLOWS)
		return false;
	struct backend *owner = owner_of(chunk, &frontend->tables[0], packet->slot_hash);
	return owner->node == THIS_NODE && owner->id == packet->backend;
}

// Returns an outcome, or STEP_SEND.
INLINE int hold_or_hand_off(context *hook, const struct frontend *frontend, struct packet *packet)
{
	enum holding holding = offer_to_own_flow(frontend, packet);
	if (likely(holding == HELD))
		return PASS_DELIVERED;
	int target = starts_at_once(frontend, packet) ? find_target(frontend, packet->backend) : NO_TARGET;
	if (target >= 0) {
		packet->node = THIS_NODE;
		return start_flow(frontend, packet, target);
	}
	int next = is_seeking_id(frontend, packet) ? STEP_START : hand_off(hook, frontend, packet, holding == POD_IS_GONE);
	target = next == STEP_START && unlikely(frontend->quic_length) ? seek_id(hook, frontend, packet) : ID_NOT_FOUND;
	if (target != ID_NOT_FOUND)
		return target == ID_SOUGHT_ELSEWHERE ? STEP_SEND : start_flow(frontend, packet, target);
	return next == STEP_START ? start_somewhere(frontend, packet) : next;
}
