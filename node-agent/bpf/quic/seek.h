// SPDX-License-Identifier: BSD-2-Clause OR GPL-2.0-only
// Looks for the connection of a short header that no node has a flow for. The packet goes to the owner of its key's
// slot in each table, which knows the key or has its claim. If none does, it goes back, to start a flow like any other.
// All that this can lead to is a new flow, so whoever knows an id can do nothing to the flows that exist.
#pragma once

#include "holder/search.h"
#include "quic/keys.h"

// In place of a target's number.
#define ID_NOT_FOUND (-1)
#define ID_SOUGHT_ELSEWHERE (-2)

// It is an ASK that asks of no table. Its hops count the steps: twice the table's age, and one more for a claimant.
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
	__u32 offset = work->payload + sizeof(*first) + frontend->quic_offset;
	if (!first || *first & LONG_HEADER || offset + ID_BYTES_READ > work->end)
		return false;
	__u64 *words = bytes_at(frame_of(hook), offset, ID_BYTES_READ);
	if (words)
		cut_id(&work->id, frontend, words);
	return words != NULL;
#endif
}

// Returns a target, ID_NOT_FOUND, or ID_SOUGHT_ELSEWHERE with the claimant as the packet's node. The older word holds.
SEPARATE int look_up_key(struct packet *packet, __u32 wide, __u32 heeds_claims)
{
	struct quic_scratch *work = element(&quic_scratches, 0);
	if (!packet || !work)
		return ID_NOT_FOUND;
	struct quic_connection *own = find_connection(make_key(work, wide));
	struct claim *claim = heeds_claims ? bpf_map_lookup_elem(&claims, &work->key) : NULL;
	if (claim && is_live_peer(claim->node) && (!own || (__s64)(claim->born - own->born) < 0)) {
		packet->node = claim->node;
		return ID_SOUGHT_ELSEWHERE;
	}
	return own ? (int)(own->target & (TARGETS - 1)) : ID_NOT_FOUND;
}

INLINE int look_up_id(struct packet *packet, bool heeds_claims)
{
	int found = look_up_key(packet, true, heeds_claims);
	return found == ID_NOT_FOUND ? look_up_key(packet, false, heeds_claims) : found;
}

// The node that has the claims for the scratch's id by the table of that age, or -1. Both keys have the narrow one's slot.
SEPARATE int keeper_of_id(const struct frontend *frontend, struct packet *packet, __u64 age)
{
	struct quic_scratch *work = element(&quic_scratches, 0);
	opaque(age);
	if (!frontend || !packet || !work || age >= TABLES)
		return -1;
	const struct table *table = &frontend->tables[age];
	__u8 hashing = age == 0 ? 0 : age == 1 ? read_once(frontend->former_hashing[0]) : read_once(frontend->former_hashing[1]);
	__u32 hash = hash_under(hashing & HASHING_FORMER_KEY ? KEY_FORMER : KEY_OWN, make_key(work, false), true);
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

// Goes on from the step that brought the packet here, if any.
INLINE int ask_keepers(const struct frontend *frontend, struct packet *packet)
{
	int done = asks_for_id(packet) ? packet->hops : -1;
	int found = done > 0 && done & 1 ? look_up_id(packet, false) : ID_NOT_FOUND;
	int last_keeper = -1;
#pragma unroll
	for (int age = 0; age < TABLES; age++) {
		if (found != ID_NOT_FOUND)
			break;
		int keeper = 2 * age == done ? THIS_NODE : keeper_of_id(frontend, packet, age);
		bool is_due = 2 * age >= done && keeper >= 0 && (keeper != last_keeper || 2 * age == done);
		last_keeper = keeper;
		if (is_due && keeper != THIS_NODE)
			return ask_for_id(packet, keeper, 2 * age);
		if (is_due && (found = look_up_id(packet, true)) == ID_SOUGHT_ELSEWHERE)
			return ask_for_id(packet, packet->node, 2 * age + 1);
	}
	return found;
}

// For a packet that would start a flow. Returns the target of its connection, ID_NOT_FOUND or ID_SOUGHT_ELSEWHERE.
SEPARATE int seek_id(context *hook, const struct frontend *frontend, struct packet *packet)
{
	if (!frontend || !packet || !read_short_id(hook, frontend, packet))
		return ID_NOT_FOUND;
	bool is_asked = asks_for_id(packet), may_ask = settings.hand_off && packet->hops != MAX_HOPS;
	// A packet that comes back may start its flow on a closed target, so none is named in it.
	if (!is_asked && packet->purpose != PURPOSE_START && find_target(frontend, packet->backend) < 0)
		packet->backend = 0;
	int found = may_ask && packet->purpose != PURPOSE_START ? ask_keepers(frontend, packet) : ID_NOT_FOUND;
	// A key that is too new to have been claimed.
	if (found == ID_NOT_FOUND)
		found = look_up_id(packet, false);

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
