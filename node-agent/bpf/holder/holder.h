// SPDX-License-Identifier: BSD-2-Clause OR GPL-2.0-only
// What a node does with a packet that was balanced to it: deliver it, hand it off, or start its flow.
#pragma once

#include "holder/own_flow.h"
#include "quic/gather.h"
#include "search/gather.h"
#include "search/gather_client.h"
#include "tunnel/tunnel.h"

// Bounds the packets that a flood of unknown flows adds between nodes.
#define QUESTIONS_TO_HOLDERS_PER_SECOND 50000

SEPARATE int decide_in_scratch(void)
{
	struct search *search = search_at_hand();
	if (search)
		search->decision = decide(search->state, &search->facts);
	return 0;
}

SEPARATE int may_ask_holder(const struct packet *packet)
{
	return packet && (within_rate_limit(RATE_LIMIT_WIDE_SEARCH, QUESTIONS_TO_HOLDERS_PER_SECOND) || within_own_share(packet, 0));
}

// For a packet of no flow that this node holds. Returns an outcome, STEP_SEND, or STEP_START with the search's target.
SEPARATE int hand_off(context *hook, const struct frontend *frontend, struct packet *packet, __u32 pod_is_gone)
{
	struct search *search = search_at_hand();
	if (!frontend || !packet || !search)
		return DROP_UNKNOWN_FLOW;
	const struct decision *decision = &search->decision;
	search->state = read_state(packet);
#pragma nounroll
	for (int step = 0; step < MOST_STEPS_ON_A_NODE; step++) {
		gather(frontend, packet, pod_is_gone);
		if (unlikely(frontend->quic_length) && search->facts.may_start)
			gather_for_id(hook, frontend, packet);
		search->has_quic_id = search->facts.has_id;
		if (unlikely(frontend->affinity_seconds) && search->facts.may_start && !search->has_quic_id)
			gather_for_client(frontend, packet);
		decide_in_scratch();
		if (decision->rule >= ASK_LATE_HOLDERS && decision->rule <= ASK_ALL_IN_LATER_ROUNDS && !may_ask_holder(packet)) {
			search->facts.may_ask_holders = false;
			decide_in_scratch();
		}
		if (decision->renaming != SAME_POD)
			packet->backend = decision->renaming == STARTERS_POD ? search->starters_pod : 0;
		if (decision->refer_to != THIS_NODE)
			note_referral(packet, decision->refer_to);
		packet->node = decision->node;
		search->state = decision->state;
		if (decision->action != GO_ON || decision->node != THIS_NODE)
			break;
	}

	switch ((enum action)decision->action) {
	case GO_ON:
		write_state(packet, decision->state);
		return STEP_SEND;
	case START_FLOW:
		if (search->facts.holds_id && search->has_quic_id)
			count(EVENT_QUIC_FOLLOWED);
		return STEP_START;
	case RESET_CLIENT:
		return give_to_agent(hook, packet, AGENT_RESET);
	case DROP_PACKET:
		break;
	}
	return decision->outcome;
}

// A shortcut for nearly every SYN: there is no node to ask, so `decide` would start its flow here.
INLINE bool starts_at_once(const struct frontend *frontend, const struct packet *packet)
{
	void *chunk = chunk_of(&frontend->tables[0]);
	if (!chunk || !is_syn(packet) || packet->kind != PACKET_FLOW || packet->purpose != PURPOSE_BALANCED || packet->question ||
	    frontend->tables[1].size || frontend->tables[2].size || frontend->is_outdated || knows_newer_view() ||
	    frontend->flags & FRONTEND_TAKES_NO_NEW_FLOWS || frontend->affinity_seconds)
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
	int next = hand_off(hook, frontend, packet, holding == POD_IS_GONE);
	struct search *search = next == STEP_START ? search_at_hand() : NULL;
	return search ? start_flow(frontend, packet, search->target) : next;
}
