// SPDX-License-Identifier: BSD-2-Clause OR GPL-2.0-only
// Reads the facts of the search for a client's last pod. Its key is an id that stands for its partial keys too. Affinity
// hashes on the client, so the key has the packet's own slot.
#pragma once

#include "holder/affinity.h"
#include "quic/gather.h"
#include "search/gather.h"

SEPARATE int look_up_client(const struct frontend *frontend, const struct packet *packet, __u32 heeds_claims)
{
	struct quic_scratch *work = element(&quic_scratches, 0);
	struct search *search = search_at_hand();
	if (!frontend || !packet || !work || !search)
		return 0;
	work->flow = packet->flow;
	struct quic_connection *own = find_client(work, frontend);
	struct claim *claim = heeds_claims ? bpf_map_lookup_elem(&claims, &work->key) : NULL;
	if (claim && is_other_node(as_peer(claim->node)) && (!own || (__s64)(claim->born - own->born) > 0)) {
		search->facts.claimant = claim->node;
	} else if (own) {
		search->facts.holds_id = true;
		search->target = own->target & (TARGETS - 1);
	}
	return 0;
}

// Adds to the facts that gather.h has read.
SEPARATE int gather_for_client(const struct frontend *frontend, struct packet *packet)
{
	struct search *search = search_at_hand();
	if (!frontend || !packet || !search || frontend->flags & FRONTEND_TAKES_NO_NEW_FLOWS)
		return 0;
	struct search_facts *facts = &search->facts;
	struct search_state state = search->state;
	facts->has_id = true;
	if (state.sought == SOUGHT_FLOW && state.errand != SENT_TO_START)
		return 0;
	if (state.errand == ASKED ? !state.question : state.errand != ARRIVED)
		look_up_client(frontend, packet, state.errand == ASKED);
#pragma nounroll
	for (__u32 age = 0; age < TABLES && settings.hand_off; age++)
		facts->owners[age] = owner_in_table(frontend, packet, age);
	if (facts->owners[0] >= NODES)
		facts->owners[0] = facts->owner;
	// Without hand-off no other node is asked, but this one still knows its own clients.
	if (!settings.hand_off)
		facts->owners[0] = THIS_NODE;
	facts->named_pods_node = as_peer(node_of_backend(frontend, packet->backend));
	return 0;
}
