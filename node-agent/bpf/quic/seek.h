// SPDX-License-Identifier: BSD-2-Clause OR GPL-2.0-only
// Looks for the connection of a short header that no node has a flow for. The packet goes to its id's keeper in each
// table: the owner of the slice's slot, which has the claims for all of the id's keys. If none of them knows the id,
// the packet goes back, to start a flow like any other.
// All that this can lead to is a new flow, so whoever knows an id can do nothing to the flows that exist.
#pragma once

#include "holder/search.h"
#include "quic/keys.h"

// In place of a target's number.
#define ID_NOT_FOUND (-1)
#define ID_SOUGHT_ELSEWHERE (-2)
#define ID_IS_AMBIGUOUS (-3)

// A search counts its steps in the packet's hops. The keeper by each table has the step that is twice the table's age,
// and a claimant that it names has the next. After those come the two steps that look only for partial keys.
#define PARTIAL_KEEPER_STEP (2 * TABLES)
#define PARTIAL_CLAIMANT_STEP (PARTIAL_KEEPER_STEP + 1)

// It is an ASK that asks of no table.
INLINE bool asks_for_id(const struct packet *packet)
{
	return packet->purpose == PURPOSE_ASK && packet->tables_asked == NOT_ASKING;
}

// The holder has told the owner of the new flow's slot, at so many hops that no claim or referral was followed.
INLINE bool is_back_with_id(const struct packet *packet)
{
	return packet->purpose == PURPOSE_BALANCED && packet->tables_asked == ASKING_LAST && packet->hops == MAX_HOPS;
}

// Either way, the search for its flow is over.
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

// For a packet that a keeper has led here. Only a keeper can tell that no other node has the same partial key.
INLINE int look_up_own_keys(struct packet *packet)
{
	int found = look_up_whole_id(packet, false);
	return found == ID_NOT_FOUND ? look_up_partial_keys(packet, false) : found;
}

// The keeper of the scratch's id by the table of that age, or -1. All of an id's keys have the narrow one's slot.
SEPARATE int keeper_of_id(const struct frontend *frontend, struct packet *packet, __u64 age)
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

// Goes on from the step that brought the packet here, if any. Every keeper is asked for the whole id before any is
// asked for a partial key, since a new keeper may not yet have the claims which show that such a key is shared.
INLINE int ask_keepers(const struct frontend *frontend, struct packet *packet)
{
	int step = asks_for_id(packet) ? packet->hops : -1;
	int found = step > 0 && step & 1 ? look_up_own_keys(packet) : ID_NOT_FOUND;
	int last_keeper = -1, own_step = step == PARTIAL_KEEPER_STEP ? step : -1;
#pragma unroll
	for (int age = 0; age < TABLES; age++) {
		if (found != ID_NOT_FOUND)
			return found;
		int keeper = 2 * age == step ? THIS_NODE : keeper_of_id(frontend, packet, age);
		bool is_due = 2 * age >= step && keeper >= 0 && (keeper != last_keeper || 2 * age == step);
		last_keeper = keeper;
		if (!is_due)
			continue;
		if (keeper != THIS_NODE)
			return ask_for_id(packet, keeper, 2 * age);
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
	// A former keeper has no claims for connections that began under the current table.
	int keeper = found == ID_NOT_FOUND && own_step && own_step < PARTIAL_KEEPER_STEP ? keeper_of_id(frontend, packet, 0) : -1;
	return keeper > THIS_NODE ? ask_for_id(packet, keeper, PARTIAL_KEEPER_STEP) : found;
}

// For a packet that would start a flow. Returns the target of its connection, ID_NOT_FOUND or ID_SOUGHT_ELSEWHERE.
SEPARATE int seek_id(context *hook, const struct frontend *frontend, struct packet *packet)
{
	if (!frontend || !packet || !read_short_id(hook, frontend, packet))
		return ID_NOT_FOUND;
	bool is_asked = asks_for_id(packet), may_ask = settings.hand_off && (is_asked || packet->hops != MAX_HOPS);
	// A packet that comes back may start its flow on a closed target, so none is named in it.
	if (!is_asked && packet->purpose != PURPOSE_START && find_target(frontend, packet->backend) < 0)
		packet->backend = 0;
	int found = is_back_with_id(packet)                     ? look_up_own_keys(packet) :
		    may_ask && packet->purpose != PURPOSE_START ? ask_keepers(frontend, packet) :
								  ID_NOT_FOUND;
	// An id that is too new to have been claimed.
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
