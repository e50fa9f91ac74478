// SPDX-License-Identifier: BSD-2-Clause OR GPL-2.0-only
// Reads the facts of the search for a QUIC id. An id's slice hashes to a slot, and the node that owns that slot has the
// claims for all of the id's keys. A search can only start a new flow, so whoever knows an id can do nothing to the
// flows that exist.
#pragma once

#include "lookup/tables.h"
#include "quic/keys.h"
#include "search/peers.h"
#include "state/scratch.h"

enum finding { ID_NOT_FOUND, ID_FOUND, ID_IS_AMBIGUOUS };

SEPARATE int read_short_id(context *hook, const struct frontend *frontend, const struct packet *packet)
{
	struct quic_scratch *work = element(&quic_scratches, 0);
	if (!frontend || !packet || !work || !take_datagram(&packet->flow, packet))
		return false;
#ifdef IN_TC
	return load_short_id(work, hook, frontend);
#else
	__u8 *first = header_at(frame_of(hook), work->payload, __u8);
	__u32 offset = work->payload + sizeof(*first);
	if (!first || *first & LONG_HEADER || offset + LONGEST_ID > work->end)
		return false;
	__u32 *id = bytes_at(frame_of(hook), offset, LONGEST_ID);
	if (!id)
		return false;
	__builtin_memcpy(work->id.words, id, LONGEST_ID);
	cut_slice(&work->id, frontend);
	return true;
#endif
}

// Looks the scratch's key up, and notes in the facts which pod or which claimant has it.
SEPARATE int look_up_key(__u32 heeds_claims)
{
	struct quic_scratch *work = element(&quic_scratches, 0);
	struct search *search = search_at_hand();
	if (!search || !work)
		return ID_NOT_FOUND;
	struct quic_connection *own = find_connection(&work->key);
	struct claim *claim = heeds_claims ? bpf_map_lookup_elem(&claims, &work->key) : NULL;
	if (claim && !is_other_node(as_peer(claim->node)))
		claim = NULL;
	// A whole id stays with the older connection, or a client could take one away by having another pod repeat it.
	bool is_partial = (work->key.client.high & KIND_MASK) != QUIC_WHOLE;
	if (is_partial && (own ? own->is_shared || claim : claim && claim->is_contested))
		return ID_IS_AMBIGUOUS;
	if (claim && (!own || (__s64)(claim->born - own->born) < 0)) {
		search->facts.claimant = claim->node;
	} else if (own) {
		search->facts.holds_id = true;
		search->target = own->target & (TARGETS - 1);
	}
	return own || claim ? ID_FOUND : ID_NOT_FOUND;
}

SEPARATE int look_up_whole_id(__u32 heeds_claims)
{
	struct quic_scratch *work = element(&quic_scratches, 0);
	// Other nodes' pods may make ids of any length.
	__u32 lengths = heeds_claims ? ~0U : settings.quic_id_lengths;
#pragma nounroll
	for (__u32 length = LONGEST_ID; work && length; length--) {
		if (!(lengths >> length & 1))
			continue;
		whole_key(work, length);
		int found = look_up_key(heeds_claims);
		if (found != ID_NOT_FOUND)
			return found;
	}
	return ID_NOT_FOUND;
}

SEPARATE int look_up_partial_keys(__u32 heeds_claims)
{
	struct quic_scratch *work = element(&quic_scratches, 0);
	if (!work)
		return ID_NOT_FOUND;
	wide_key(work);
	int found = look_up_key(heeds_claims);
	if (found != ID_NOT_FOUND)
		return found;
	narrow_key(work);
	return look_up_key(heeds_claims);
}

// The owner of the scratch's id in the table of that age. All of an id's keys have the narrow one's slot.
SEPARATE int owner_of_id(const struct frontend *frontend, struct packet *packet, __u64 age)
{
	struct quic_scratch *work = element(&quic_scratches, 0);
	opaque(age);
	if (!frontend || !packet || !work || age >= TABLES)
		return NOBODY;
	const struct table *table = &frontend->tables[age];
	__u8 hashing = hashing_of(frontend, age);
	__u32 hash = hash_under(hashing & HASHING_FORMER_KEY ? KEY_FORMER : KEY_OWN, narrow_key(work), true);
	void *chunk = chunk_of(table);
	if (!chunk)
		return NOBODY;
	__u32 node = owner_of(chunk, table, hash)->node;
	if (age == 0 && !node_is_up(node)) {
		__u32 slot_hash = packet->slot_hash, backend = packet->backend;
		packet->slot_hash = hash;
		choose_usable(frontend, packet);
		node = packet->node;
		packet->slot_hash = slot_hash;
		packet->backend = backend;
	}
	return as_peer(node);
}

// A table's backends are in the order of their ids. The search has no branch, or the verifier would walk every way.
SEPARATE int node_of_backend(const struct frontend *frontend, __u32 id)
{
	void *chunk = frontend ? chunk_of(&frontend->tables[0]) : NULL;
	if (!chunk)
		return THIS_NODE;
	const struct table *table = &frontend->tables[0];
	__u64 place = 0;
#pragma nounroll
	for (__u64 step = (SLOT_BACKEND + 1) / 2; step; step /= 2) {
		__u64 negative_if_past = (table->backend_count - 1 - (place + step)) | ((__u64)id - backend_at(chunk, table, place + step)->id);
		opaque(negative_if_past);
		__u64 is_past = negative_if_past >> 63;
		opaque(is_past);
		place += step & (is_past - 1);
	}
	struct backend *backend = backend_at(chunk, table, place);
	return backend->id == id ? backend->node : THIS_NODE;
}

// Only an owner heeds claims, and only it can tell that no other node has the same partial key. So another node tries
// its partial keys only for a packet that an owner has led to it.
INLINE enum finding look_up_id(struct search_state state)
{
	if (state.errand == ASKED && !state.question)
		return state.round < TABLES ? look_up_whole_id(true) : look_up_partial_keys(true);
	if (state.errand == CLAIMED || state.errand == BACK)
		return look_up_whole_id(false) ?: look_up_partial_keys(false);
	// The node where a flow is about to start may have an id that is too new to have been claimed.
	return state.errand == SENT_TO_START ? look_up_whole_id(false) : ID_NOT_FOUND;
}

// Adds to the facts that search/gather.h has read.
SEPARATE int gather_for_id(context *hook, const struct frontend *frontend, struct packet *packet)
{
	struct search *search = search_at_hand();
	if (!frontend || !packet || !search || !read_short_id(hook, frontend, packet))
		return 0;
	search->facts.has_id = true;
	if (search->state.sought == SOUGHT_FLOW && search->state.errand != SENT_TO_START)
		return 0;
	// No other owner is asked for an ambiguous key. It might have only one of the claims.
	bool may_go_on = look_up_id(search->state) != ID_IS_AMBIGUOUS && settings.hand_off;
#pragma nounroll
	for (__u32 age = 0; age < TABLES && may_go_on; age++)
		search->facts.owners[age] = owner_of_id(frontend, packet, age);
	search->facts.named_pods_node = as_peer(node_of_backend(frontend, packet->backend));
	return 0;
}
