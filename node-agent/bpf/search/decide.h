// SPDX-License-Identifier: BSD-2-Clause OR GPL-2.0-only
// Decides the next step of a packet whose flow this node does not hold. It reads no map and sends nothing.
// docs/hand-off.md has these rules as a table, and tests/checker explores them.
#pragma once

#include "search/facts.h"
#include "search/state.h"

enum rule {
	RESET_IF_POD_IS_GONE,
	FOLLOW_CLAIM,
	FOLLOW_REFERRAL,
	RESET_IF_UNCLAIMED,
	HAND_OVER_FOR_ASKER,
	GO_BACK,
	REFER_AS_FORMER_OWNER,
	ASK_OWNER,
	ASK_FORMER_OWNERS,
	ASK_LATE_HOLDERS,
	ASK_ALL_IF_OWNER_IS_LOST,
	ASK_ALL_IN_LATER_ROUNDS,
	HAND_OVER_TO_NEWER,
	HAND_OVER_IF_SILENT,
	HAND_OVER_IF_BEHIND,
	WAIT_IF_BEHIND,
	WAIT_IF_SILENT,
	DROP_IF_UNKNOWN,
	TELL_OWNER,
	ASK_OWNERS_OF_ID,
	TRY_PARTIAL_KEYS,
	ASK_OWNER_FOR_PARTIAL_KEYS,
	GIVE_UP_ON_ID,
	START_HERE,
	SEND_TO_START,
	NO_RULE,
};

// The checker defines this, to take out one rule at a time.
#ifndef applies
#define applies(rule, condition) (condition)
#endif

// A step may lead to the node itself. The longest such run is a whole search for an id, and then a start.
#define MOST_STEPS_ON_A_NODE 8

enum action { GO_ON, START_FLOW, RESET_CLIENT, DROP_PACKET };
// Which pod the packet names from here on.
enum renaming { SAME_POD, STARTERS_POD, NO_POD };

struct decision {
	__u8 rule, action;
	// Why a packet is dropped.
	__u8 outcome;
	__u8 renaming;
	// Where it goes on, which may be THIS_NODE, and in which state.
	peer node;
	struct search_state state;
	// Unless this is THIS_NODE, the node keeps a referral to it.
	peer refer_to;
};

INLINE struct decision go(enum rule rule, peer node, enum errand errand, enum sought sought, enum question question, __u8 round)
{
	return (struct decision){ rule, GO_ON, .node = node, .state = { errand, sought, question, round } };
}

INLINE struct decision drop(enum rule rule, enum outcome outcome)
{
	return (struct decision){ rule, DROP_PACKET, .outcome = outcome };
}

INLINE struct decision hand_over(enum rule rule, peer node, struct search_state state, bool counts)
{
	return go(rule, node, ARRIVED, SOUGHT_FLOW, NO_QUESTION, next_round(state.round, counts));
}

// The other nodes that may hold the flow.
struct others {
	// The lowest number that is still to be asked, and the rule that names it. The packet needs to carry no list, and
	// a node stays in its turn if the list changes while the packet is out.
	peer next;
	__u8 rule;
	// Has SILENT and LOST set if any of them has.
	peer marks;
};

INLINE void add_other(struct others *others, enum rule rule, peer node, peer last_asked, peer owner)
{
	others->marks |= node;
	if (node > last_asked && node < others->next && node != owner)
		*others = (struct others){ node, rule, others->marks };
}

// Inlined, its loops would take Linux 6.12's verifier past its million steps.
SEPARATE int find_others(__u32 question, __u32 round, const struct search_facts *facts, struct others *others)
{
	if (!facts || !others)
		return 0;
	*others = (struct others){ .next = NODES, .marks = facts->owners[0] };
	peer last_asked = question == OWNER_LAST ? NODES : question == OTHERS ? facts->sender : THIS_NODE;
#pragma nounroll
	for (__u32 age = 1; age < TABLES; age++)
		if (applies(ASK_FORMER_OWNERS, true))
			add_other(others, ASK_FORMER_OWNERS, facts->owners[age], last_asked, facts->owner);

	// The flows of a lost owner's slot went to whichever node stood in for it, and no table says which.
	enum rule rule = applies(ASK_ALL_IN_LATER_ROUNDS, round > FIRST_ROUND)   ? ASK_ALL_IN_LATER_ROUNDS :
			 applies(ASK_ALL_IF_OWNER_IS_LOST, others->marks & LOST) ? ASK_ALL_IF_OWNER_IS_LOST :
										  ASK_LATE_HOLDERS;
	__u32 holders = rule != ASK_LATE_HOLDERS ? LISTED_HOLDERS : applies(ASK_LATE_HOLDERS, true) ? facts->late_holders : 0;
#pragma nounroll
	for (__u32 place = 0; place < LISTED_HOLDERS && place < holders && facts->may_be_old; place++)
		add_other(others, rule, facts->holders[place], facts->may_ask_holders ? last_asked : NODES, facts->owner);
	return 0;
}

// The first table from this age on in which the id's owner can be asked, or TABLES.
INLINE __u32 next_table(const struct search_facts *facts, __u32 from)
{
#pragma nounroll
	for (__u32 age = 0; age < TABLES; age++)
		if (age >= from && facts->owners[age] < NODES)
			return age;
	return TABLES;
}

// The first rule that applies decides.
INLINE struct decision decide(struct search_state state, const struct search_facts *facts)
{
	bool seeks_flow = state.sought == SOUGHT_FLOW && state.errand != SENT_TO_START;
	bool seeks_id = state.sought == SOUGHT_ID && !state.question && !facts->holds_id;
	bool is_asked = state.errand == ASKED && state.question;
	bool is_searcher = seeks_flow && !is_asked;

	// What this node knows. A node that asks for the flow does not have it, whatever it once claimed.
	peer asker = is_asked ? facts->sender : THIS_NODE;
	bool follows_claims = seeks_flow ? state.round < FOURTH_ROUND : seeks_id && state.errand == ASKED;
	peer claimant = follows_claims && facts->claimant != asker ? facts->claimant : NOBODY;
	peer referred = seeks_flow && state.round < THIRD_ROUND && claimant >= NOBODY && facts->referred != asker ? facts->referred : NOBODY;
	bool lead_is_silent = seeks_flow && facts->may_be_old && (claimant | referred) & SILENT;

	// Any lead here is older than the record, which a later connection's SYN or claim would have removed.
	if (applies(RESET_IF_POD_IS_GONE, facts->may_be_reset && facts->pod_is_gone))
		return (struct decision){ RESET_IF_POD_IS_GONE, RESET_CLIENT, .node = THIS_NODE };
	if (applies(FOLLOW_CLAIM, is_other_node(claimant)))
		return go(FOLLOW_CLAIM, claimant, CLAIMED, state.sought, NO_QUESTION, seeks_id ? state.round : next_round(state.round, false));
	if (applies(FOLLOW_REFERRAL, is_other_node(referred)))
		return go(FOLLOW_REFERRAL, referred, CLAIMED, SOUGHT_FLOW, NO_QUESTION, next_round(state.round, false));

	bool is_behind = facts->knows_newer_view || facts->is_outdated;
	if (applies(RESET_IF_UNCLAIMED, facts->may_be_reset && facts->stayed_unclaimed && !lead_is_silent && !is_behind))
		return (struct decision){ RESET_IF_UNCLAIMED, RESET_CLIENT, .node = THIS_NODE };

	// Its answer to a node that asks.
	if (applies(HAND_OVER_FOR_ASKER, is_asked && lead_is_silent && state.round == FIRST_ROUND && is_other_node(facts->next_searcher)))
		return hand_over(HAND_OVER_FOR_ASKER, facts->next_searcher, state, false);
	if (applies(GO_BACK, is_asked)) {
		struct decision back = go(GO_BACK, asker, BACK, state.sought, state.question, state.round);
		// A node with an older table would look for the new flow at a former owner, and start it a second time.
		// This search may yet find the flow, so it replaces no referral to another node.
		bool was_owner = facts->owners[0] == THIS_NODE || facts->owners[1] == THIS_NODE || facts->owners[2] == THIS_NODE;
		bool has_no_other = facts->referred >= NOBODY || facts->referred == asker;
		bool as_former_owner = applies(REFER_AS_FORMER_OWNER, state.question == OTHERS && was_owner && has_no_other && facts->may_be_old);
		back.refer_to = facts->may_start && (state.question == OWNER_LAST || as_former_owner) ? asker : THIS_NODE;
		return back;
	}

	// Whom it asks.
	struct others others = { .next = NODES };
	if (is_searcher)
		find_others(state.question, state.round, facts, &others);
	bool holder_is_silent = lead_is_silent || (facts->may_be_old && others.marks & SILENT);
	bool has_pod = facts->holds_id || (facts->may_start && facts->named_pod == POD_OPEN);
	bool only_tells_owner = has_pod && others.next == NODES && !holder_is_silent && !is_behind;

	if (applies(ASK_OWNER, is_searcher && !state.question && is_other_node(facts->owner) && !only_tells_owner))
		return go(ASK_OWNER, facts->owner, ASKED, SOUGHT_FLOW, OWNER_FIRST, state.round);
	if (others.next != NODES)
		return go(others.rule, others.next, ASKED, SOUGHT_FLOW, OTHERS, state.round);

	// When its failure to find the flow proves nothing.
	bool may_hand_over = is_searcher && state.question != OWNER_LAST && state.round < LAST_ROUND;
	bool gives_up = may_give_up(state.round);
	if (applies(HAND_OVER_TO_NEWER, may_hand_over && facts->knows_newer_view && is_other_node(facts->newer_node)))
		return hand_over(HAND_OVER_TO_NEWER, facts->newer_node, state, false);
	if (applies(HAND_OVER_IF_SILENT, may_hand_over && holder_is_silent && !gives_up && is_other_node(facts->next_searcher)))
		return hand_over(HAND_OVER_IF_SILENT, facts->next_searcher, state, !facts->knows_newer_view);
	if (applies(HAND_OVER_IF_BEHIND, may_hand_over && is_behind && !gives_up && is_other_node(facts->next_searcher)))
		return hand_over(HAND_OVER_IF_BEHIND, facts->next_searcher, state, false);
	if (applies(WAIT_IF_BEHIND, is_searcher && state.round >= THIRD_ROUND && facts->knows_newer_view && facts->may_be_old))
		return drop(WAIT_IF_BEHIND, DROP_HOLDER_SILENT);
	if (applies(WAIT_IF_SILENT, holder_is_silent && state.round > THIRD_ROUND && !gives_up))
		return drop(WAIT_IF_SILENT, DROP_HOLDER_SILENT);
	if (applies(DROP_IF_UNKNOWN, !facts->may_start))
		return drop(DROP_IF_UNKNOWN, holder_is_silent ? DROP_HOLDER_SILENT : DROP_UNKNOWN_FLOW);

	// No node has the flow, so it starts: on the pod that has its id, or else on the pod that the packet names.
	bool has_pod_to_announce = facts->holds_id || (is_searcher && has_pod);
	if (applies(TELL_OWNER, has_pod_to_announce && state.question != OWNER_LAST && is_other_node(facts->owner)))
		return go(TELL_OWNER, facts->owner, ASKED, facts->holds_id ? SOUGHT_ID : SOUGHT_FLOW, OWNER_LAST, state.round);

	if (is_searcher && facts->has_id) {
		// The packet may return as SENT_TO_START, which must not lead it to a closed pod.
		struct decision begin = go(ASK_OWNERS_OF_ID, THIS_NODE, ARRIVED, SOUGHT_ID, NO_QUESTION, 0);
		begin.renaming = facts->named_pod == POD_OPEN ? SAME_POD : NO_POD;
		return begin;
	}
	__u32 age = next_table(facts, state.errand == ARRIVED ? 0 : state.round + 1);
	if (applies(ASK_OWNERS_OF_ID, seeks_id && age < TABLES))
		return go(ASK_OWNERS_OF_ID, facts->owners[age % TABLES], ASKED, SOUGHT_ID, NO_QUESTION, age);
	if (applies(TRY_PARTIAL_KEYS, seeks_id && state.errand == ASKED && state.round < PARTIAL_KEYS_HERE))
		return go(TRY_PARTIAL_KEYS, THIS_NODE, ASKED, SOUGHT_ID, NO_QUESTION, PARTIAL_KEYS_HERE);
	if (applies(ASK_OWNER_FOR_PARTIAL_KEYS, seeks_id && state.round == PARTIAL_KEYS_HERE && is_other_node(facts->owners[0])))
		return go(ASK_OWNER_FOR_PARTIAL_KEYS, facts->owners[0], ASKED, SOUGHT_ID, NO_QUESTION, PARTIAL_KEYS_AT_OWNER);
	if (applies(GIVE_UP_ON_ID, seeks_id))
		return go(GIVE_UP_ON_ID, is_other_node(facts->named_pods_node) ? facts->named_pods_node : THIS_NODE, SENT_TO_START,
			  SOUGHT_FLOW, NO_QUESTION, FIRST_ROUND);

	// A closed pod is a last resort. The sender has looked for another already, and its older table has none.
	if (applies(START_HERE, has_pod || (state.errand == SENT_TO_START && facts->named_pod == POD_CLOSED)))
		return (struct decision){ START_HERE, START_FLOW, .node = THIS_NODE };
	__u8 hops = state.errand == SENT_TO_START ? state.round + 1 : FIRST_ROUND;
	if (applies(SEND_TO_START, facts->starter < NODES && hops <= MAX_HOPS)) {
		struct decision send = go(SEND_TO_START, facts->starter, SENT_TO_START, SOUGHT_FLOW, NO_QUESTION, hops);
		send.renaming = STARTERS_POD;
		send.refer_to = facts->starter;
		return send;
	}
	return drop(NO_RULE, facts->starter < NODES ? DROP_TOO_MANY_HOPS : DROP_NO_BACKEND);
}
