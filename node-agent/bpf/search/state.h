// SPDX-License-Identifier: BSD-2-Clause OR GPL-2.0-only
// Where a packet is in the search for its pod, and how the tunnel's header says so. Agents one release apart must
// agree on the header.
#pragma once

#include "state/packet.h"

// Why the packet is at this node.
enum errand {
	// It was balanced or handed over to this node, which now searches.
	ARRIVED,
	// A claim or a referral named this node. If that was out of date, this node searches.
	CLAIMED,
	// Another node asks whether this one knows the key.
	ASKED,
	// It is back at the node that searches, from one that did not know the key.
	BACK,
	// The search is over, and the flow is to start here.
	SENT_TO_START,
};

// What the search looks for. The packet's flow comes first, and then its id: a QUIC id, or with affinity its client.
enum sought { SOUGHT_FLOW, SOUGHT_ID };

// Whom the node that searches has asked: the slot's owner, then others in the order of their numbers, and then the
// owner again if the flow is about to start elsewhere.
enum question { NO_QUESTION, OWNER_FIRST, OTHERS, OWNER_LAST };

// The search for a flow begins a new round at each node that takes it over.
enum round {
	FIRST_ROUND = 1,
	// From here on every holder is asked.
	SECOND_ROUND,
	// From here on no referral is followed, and from the next no claim. So those that are out of date lead in no circle.
	THIRD_ROUND,
	FOURTH_ROUND,
	FIFTH_ROUND,
	LAST_ROUND,
	// A packet that is SENT_TO_START counts its hops instead, as far as the header can.
	MAX_HOPS,
};

// A searcher may give up on a holder that it does not hear only if the searcher before it did not hear one either.
INLINE bool may_give_up(__u8 round)
{
	return round == THIRD_ROUND || round == FIFTH_ROUND;
}

// `counts` says that this round's searcher has current tables, and does not hear a holder.
INLINE __u8 next_round(__u8 round, bool counts)
{
	return round + 1 + (may_give_up(round + 1) && !counts);
}

// The search for an id has rounds of its own. Rounds 0 to TABLES - 1 look for the whole id at its owner in each table,
// newest first. Partial keys come after that, since a new owner may lack the claims which show that one is shared.
enum id_round { PARTIAL_KEYS_HERE = TABLES, PARTIAL_KEYS_AT_OWNER };

struct search_state {
	__u8 errand, sought, question, round;
};

// A node that is not on our roster yet cannot be answered. Its question counts as a hand-over.
INLINE struct search_state read_state(const struct packet *packet)
{
	__u8 round = packet->hops ?: FIRST_ROUND;
	bool is_asked = packet->purpose == PURPOSE_ASK;
	if (packet->purpose == PURPOSE_START)
		return (struct search_state){ SENT_TO_START, SOUGHT_FLOW, NO_QUESTION, round };
	if (packet->purpose == PURPOSE_CLAIMED)
		return (struct search_state){ CLAIMED, SOUGHT_FLOW, NO_QUESTION, round == THIRD_ROUND ? FOURTH_ROUND : round };
	if (is_asked && !packet->question) {
		round = packet->hops / 2 < TABLES ? packet->hops / 2 : PARTIAL_KEYS_AT_OWNER;
		return (struct search_state){ packet->hops & 1 ? CLAIMED : ASKED, SOUGHT_ID, NO_QUESTION, round };
	}
	if (!packet->question)
		return (struct search_state){ ARRIVED, SOUGHT_FLOW, NO_QUESTION, round };
	if (packet->sender == THIS_NODE && round >= LAST_ROUND)
		return (struct search_state){ SENT_TO_START, SOUGHT_FLOW, NO_QUESTION, round };
	if (packet->sender == THIS_NODE)
		return (struct search_state){ ARRIVED, SOUGHT_FLOW, NO_QUESTION, next_round(round, false) };
	bool has_found_id = packet->question == OWNER_LAST && round == MAX_HOPS;
	return (struct search_state){ is_asked ? ASKED : BACK, has_found_id ? SOUGHT_ID : SOUGHT_FLOW, packet->question, round };
}

INLINE void write_state(struct packet *packet, struct search_state state)
{
	packet->question = state.question;
	packet->hops = state.round;
	packet->purpose = state.errand == SENT_TO_START ? PURPOSE_START :
			  state.errand == CLAIMED       ? PURPOSE_CLAIMED :
			  state.errand == ASKED         ? PURPOSE_ASK :
							  PURPOSE_BALANCED;
	if (state.sought == SOUGHT_ID && state.question) {
		packet->hops = MAX_HOPS;
	} else if (state.sought == SOUGHT_ID) {
		packet->purpose = PURPOSE_ASK;
		packet->hops = 2 * (state.round < TABLES ? state.round : TABLES) + (state.errand == CLAIMED);
	}
}
