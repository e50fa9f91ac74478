// SPDX-License-Identifier: BSD-2-Clause OR GPL-2.0-only
// Looks for the connection of a short header that no node has a flow for. An id's slice hashes to a slot, and the
// node that owns that slot has the claims for all of the id's keys. The packet goes to that owner in each table. If
// none of them knows the id, the packet goes back, and starts a flow like any other.
// A search can only start a new flow, so whoever knows an id can do nothing to the flows that exist.
#pragma once

#include "holder/search.h"
#include "quic/keys.h"

// In place of a target's number.
#define ID_NOT_FOUND (-1)
#define ID_SOUGHT_ELSEWHERE (-2)
#define ID_IS_AMBIGUOUS (-3)

// A search counts its steps in the packet's hops. Steps 0, 2 and 4 ask the id's owner in each table, newest first.
// Steps 1, 3 and 5 ask a claimant that the owner has named. The last two steps look for partial keys.
#define PARTIAL_OWNER_STEP (2 * TABLES)
#define PARTIAL_CLAIMANT_STEP (PARTIAL_OWNER_STEP + 1)

// A search for an id travels as an ASK with no `tables_asked`, which a search for a flow always sets.
INLINE bool asks_for_id(const struct packet *packet)
{
	return packet->purpose == PURPOSE_ASK && packet->tables_asked == NOT_ASKING;
}

// The packet has been to the owner of the new flow's slot, to leave a referral, and is back at the holder. It went
// with MAX_HOPS, so that the owner followed no claim or referral.
INLINE bool is_back_with_id(const struct packet *packet)
{
	return packet->purpose == PURPOSE_BALANCED && packet->tables_asked == ASKING_LAST && packet->hops == MAX_HOPS;
}

// In both cases the search for the packet's flow has failed already, and is not repeated.
INLINE bool is_seeking_id(const struct frontend *frontend, const struct packet *packet)
{
	return unlikely(frontend->quic_length) && may_start_flow(packet) && (asks_for_id(packet) || is_back_with_id(packet));
}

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

// For the scratch's key. Returns a target or one of the ID_ values, with a claimant as the packet's node.
SEPARATE int look_up_key(struct packet *packet, __u32 heeds_claims)
{
	struct quic_scratch *work = element(&quic_scratches, 0);
	if (!packet || !work)
		return ID_NOT_FOUND;
	struct quic_connection *own = find_connection(&work->key);
	struct claim *claim = heeds_claims ? bpf_map_lookup_elem(&claims, &work->key) : NULL;
	if (claim && !is_live_peer(claim->node))
		claim = NULL;
	// A whole id stays with the older connection, or a client could take one away by having another pod repeat it.
	bool is_partial = (work->key.client.high & KIND_MASK) != QUIC_WHOLE;
	if (is_partial && (own ? own->is_shared || claim : claim && claim->is_contested))
		return ID_IS_AMBIGUOUS;
	if (claim && (!own || (__s64)(claim->born - own->born) < 0)) {
		packet->node = claim->node;
		return ID_SOUGHT_ELSEWHERE;
	}
	return own ? (int)(own->target & (TARGETS - 1)) : ID_NOT_FOUND;
}

SEPARATE int look_up_whole_id(struct packet *packet, __u32 heeds_claims)
{
	struct quic_scratch *work = element(&quic_scratches, 0);
	// Other nodes' pods may make ids of any length.
	__u32 lengths = heeds_claims ? ~0U : settings.quic_id_lengths;
#pragma nounroll
	for (__u32 length = LONGEST_ID; work && length; length--) {
		if (!(lengths >> length & 1))
			continue;
		whole_key(work, length);
		int found = look_up_key(packet, heeds_claims);
		if (found != ID_NOT_FOUND)
			return found;
	}
	return ID_NOT_FOUND;
}

SEPARATE int look_up_partial_keys(struct packet *packet, __u32 heeds_claims)
{
	struct quic_scratch *work = element(&quic_scratches, 0);
	if (!work)
		return ID_NOT_FOUND;
	wide_key(work);
	int found = look_up_key(packet, heeds_claims);
	if (found != ID_NOT_FOUND)
		return found;
	narrow_key(work);
	return look_up_key(packet, heeds_claims);
}

// For a packet that an owner has led here. Only an owner can tell that no other node has the same partial key.
INLINE int look_up_own_keys(struct packet *packet)
{
	int found = look_up_whole_id(packet, false);
	return found == ID_NOT_FOUND ? look_up_partial_keys(packet, false) : found;
}

// The owner of the scratch's id in the table of that age, or -1. All of an id's keys have the narrow one's slot.
SEPARATE int owner_of_id(const struct frontend *frontend, struct packet *packet, __u64 age)
{
	struct quic_scratch *work = element(&quic_scratches, 0);
	opaque(age);
	if (!frontend || !packet || !work || age >= TABLES)
		return -1;
	const struct table *table = &frontend->tables[age];
	__u8 hashing = age == 0 ? 0 : age == 1 ? read_once(frontend->former_hashing[0]) : read_once(frontend->former_hashing[1]);
	__u32 hash = hash_under(hashing & HASHING_FORMER_KEY ? KEY_FORMER : KEY_OWN, narrow_key(work), true);
	void *chunk = chunk_of(table);
	if (!chunk)
		return -1;
	__u32 node = owner_of(chunk, table, hash)->node;
	if (age == 0 && !node_is_up(node)) {
		__u32 slot_hash = packet->slot_hash, backend = packet->backend;
		packet->slot_hash = hash;
		choose_usable(frontend, packet);
		node = packet->node;
		packet->slot_hash = slot_hash;
		packet->backend = backend;
	}
	return node == THIS_NODE || is_live_peer(node) ? (int)node : -1;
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

INLINE int ask_for_id(struct packet *packet, __u32 node, __u32 step)
{
	ask(packet, node, NOT_ASKING);
	packet->hops = step;
	return ID_SOUGHT_ELSEWHERE;
}

// Goes on from the step that brought the packet here, if any. Every owner is asked for the whole id before any is
// asked for a partial key, since a new owner may not yet have the claims which show that such a key is shared.
INLINE int ask_owners(const struct frontend *frontend, struct packet *packet)
{
	int step = asks_for_id(packet) ? packet->hops : -1;
	int found = step > 0 && step & 1 ? look_up_own_keys(packet) : ID_NOT_FOUND;
	int last_owner = -1, own_step = step == PARTIAL_OWNER_STEP ? step : -1;
#pragma unroll
	for (int age = 0; age < TABLES; age++) {
		if (found != ID_NOT_FOUND)
			return found;
		int owner = 2 * age == step ? THIS_NODE : owner_of_id(frontend, packet, age);
		bool is_due = 2 * age >= step && owner >= 0 && (owner != last_owner || 2 * age == step);
		last_owner = owner;
		if (!is_due)
			continue;
		if (owner != THIS_NODE)
			return ask_for_id(packet, owner, 2 * age);
		own_step = 2 * age;
		found = look_up_whole_id(packet, true);
		if (found == ID_SOUGHT_ELSEWHERE)
			return ask_for_id(packet, packet->node, 2 * age + 1);
	}
	if (found != ID_NOT_FOUND || own_step < 0)
		return found;

	found = look_up_partial_keys(packet, true);
	if (found == ID_SOUGHT_ELSEWHERE)
		return ask_for_id(packet, packet->node, PARTIAL_CLAIMANT_STEP);
	// A former owner has no claims for connections that began under the current table.
	int owner = found == ID_NOT_FOUND && own_step && own_step < PARTIAL_OWNER_STEP ? owner_of_id(frontend, packet, 0) : -1;
	return owner > THIS_NODE ? ask_for_id(packet, owner, PARTIAL_OWNER_STEP) : found;
}

// For a packet that would start a flow. Returns the target of its connection, ID_NOT_FOUND or ID_SOUGHT_ELSEWHERE.
SEPARATE int seek_id(context *hook, const struct frontend *frontend, struct packet *packet)
{
	if (!frontend || !packet || !read_short_id(hook, frontend, packet))
		return ID_NOT_FOUND;
	bool is_asked = asks_for_id(packet), may_ask = settings.hand_off && (is_asked || packet->hops != MAX_HOPS);
	// If the search fails, the packet returns as a START, which may use a target that is closed to new flows. So it
	// must not name one.
	if (!is_asked && packet->purpose != PURPOSE_START && find_target(frontend, packet->backend) < 0)
		packet->backend = 0;
	int found = is_back_with_id(packet)                     ? look_up_own_keys(packet) :
		    may_ask && packet->purpose != PURPOSE_START ? ask_owners(frontend, packet) :
								  ID_NOT_FOUND;
	// This node may have an id that is too new to have been claimed.
	if (found == ID_NOT_FOUND || found == ID_IS_AMBIGUOUS)
		found = look_up_whole_id(packet, false);

	if (found >= 0 && may_ask) {
		// The slot's owner keeps a referral, so that the next packet finds the flow whatever its id.
		choose_usable(frontend, packet);
		if (is_live_peer(packet->node)) {
			ask(packet, packet->node, ASKING_LAST);
			packet->hops = MAX_HOPS;
			return ID_SOUGHT_ELSEWHERE;
		}
	}
	if (found >= 0) {
		count(EVENT_QUIC_FOLLOWED);
		packet->node = THIS_NODE;
	}
	if (found != ID_NOT_FOUND || !is_asked)
		return found;
	packet->purpose = PURPOSE_START;
	packet->hops = 1;
	packet->node = node_of_backend(frontend, packet->backend);
	return is_live_peer(packet->node) ? ID_SOUGHT_ELSEWHERE : ID_NOT_FOUND;
}
