// SPDX-License-Identifier: BSD-2-Clause OR GPL-2.0-only
// Reads the facts of a search from the maps, into the scratch.
#pragma once

#include "holder/flows.h"
#include "search/notes.h"
#include "search/peers.h"
#include "state/scratch.h"
#include "tunnel/icmp.h"

// When the operator has not reported all claims for this long, any holder may be late. That needs no agent, which may
// be the very thing that is away.
#define CLAIMS_OVERDUE_SECONDS 15

INLINE bool knows_newer_view(void)
{
	return view.newer_version > view.own.version;
}

// A former table is read with the hashed fields and the key that applied while it was current.
SEPARATE int owner_in_table(const struct frontend *frontend, const struct packet *packet, __u64 age)
{
	opaque(age);
	if (!frontend || !packet || age >= TABLES)
		return NOBODY;
	const struct table *table = &frontend->tables[age];
	__u8 hashing = hashing_of(frontend, age);
	void *chunk = chunk_of(table);
	if (!chunk)
		return NOBODY;
	__u32 slot_hash = packet->slot_hash;
	if (unlikely(hashing)) {
		bool by_client = !(frontend->flags & FRONTEND_HASHES_CLIENT) != !(hashing & HASHING_OTHER_FIELDS);
		slot_hash = hash_under(hashing & HASHING_FORMER_KEY ? KEY_FORMER : KEY_OWN, &packet->flow, by_client);
	}
	return as_peer(owner_of(chunk, table, slot_hash)->node);
}

SEPARATE int gather_pods(const struct frontend *frontend, struct packet *packet)
{
	struct search *search = search_at_hand();
	if (!frontend || !packet || !search)
		return 0;
	struct search_facts *facts = &search->facts;
	__u32 named = packet->backend;
	bool has_usable = choose_usable(frontend, packet);
	search->starters_pod = packet->backend;
	packet->backend = named;
	if (has_usable && settings.hand_off)
		facts->owner = as_peer(packet->node);
	if (!facts->may_start || frontend->flags & FRONTEND_TAKES_NO_NEW_FLOWS)
		return 0;
	facts->starter = has_usable ? packet->node : NOBODY;
	int target = find_target(frontend, named);
	facts->named_pod = target >= 0 ? POD_OPEN : target == NO_TARGET ? POD_ELSEWHERE : POD_CLOSED;
	search->target = target & (TARGETS - 1);
	return 0;
}

SEPARATE int gather_nodes(const struct frontend *frontend, const struct packet *packet)
{
	struct search *search = search_at_hand();
	if (!frontend || !packet || !search)
		return 0;
	struct search_facts *facts = &search->facts;
#pragma nounroll
	for (__u32 age = 0; age < TABLES; age++)
		facts->owners[age] = owner_in_table(frontend, packet, age);
#pragma nounroll
	for (__u32 place = 0; place < LISTED_HOLDERS && facts->may_be_old; place++)
		facts->holders[place] = as_peer(frontend->holders[place]);
	bool are_overdue = now_seconds() > all_claimed_at_seconds() + CLAIMS_OVERDUE_SECONDS;
	facts->late_holders = are_overdue ? LISTED_HOLDERS : frontend->holders_to_ask;

	// With NAT, the ingress node is the only one that can hold the flow.
	if (frontend->forwarding == FORWARDING_NAT)
		return 0;
	facts->newer_node = as_peer(view.newer_node);
#pragma nounroll
	for (__u32 step = 0; step < NEXT_SEARCHERS && !is_other_node(facts->next_searcher); step++) {
		__u64 place = step;
		opaque(place);
		facts->next_searcher = as_peer(view.next_searchers[place & (NEXT_SEARCHERS - 1)]);
	}
	return 0;
}

// A SYN opens a new connection, so what leads to an earlier one with its ports does not concern it.
SEPARATE int gather_leads(const struct frontend *frontend, const struct packet *packet)
{
	struct search *search = search_at_hand();
	if (!frontend || !packet || !search || is_syn(packet))
		return 0;
	struct search_facts *facts = &search->facts;
	if (settings.hand_off) {
		facts->claimant = as_peer(claimant_of(packet));
		facts->referred = as_peer(referred_node(packet));
	}
	// Only the slot's owner can tell that a flow is unclaimed, since a claim would come to it.
	if (facts->may_be_reset && facts->claimant >= NOBODY && (!frontend->tables[0].size || owns_slot(frontend, packet->slot_hash)))
		facts->stayed_unclaimed = note_unclaimed(packet) && frontend->flags & FRONTEND_SETTLED;
	return 0;
}

SEPARATE int gather(const struct frontend *frontend, struct packet *packet, __u32 pod_is_gone)
{
	struct search *search = search_at_hand();
	if (!frontend || !packet || !search)
		return 0;
	bool is_tcp = packet->flow.protocol == IPPROTO_TCP;
	struct search_facts *facts = &search->facts;
	*facts = (struct search_facts){
		.may_start = may_start_flow(packet),
		.may_be_old = is_tcp ? !is_syn(packet) : frontend->idle_timeout > BRIEF_SECONDS,
		.may_be_reset = packet->kind == PACKET_FLOW && is_tcp && !packet->fragment &&
				(packet->tcp_flags & (TCP_ACK | TCP_RST)) == TCP_ACK && is_unicast(&packet->flow.client),
		.sender = packet->sender,
		.claimant = NOBODY,
		.referred = NOBODY,
		.pod_is_gone = pod_is_gone,
		.owners = { NOBODY, NOBODY, NOBODY },
		.owner = NOBODY,
		.starter = NOBODY,
		.may_ask_holders = true,
		.knows_newer_view = knows_newer_view(),
		.is_outdated = frontend->is_outdated,
	};
	gather_pods(frontend, packet);
	if (search->state.sought != SOUGHT_FLOW)
		return 0;
	gather_leads(frontend, packet);
	if (settings.hand_off)
		gather_nodes(frontend, packet);
	return 0;
}
