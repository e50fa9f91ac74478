// SPDX-License-Identifier: BSD-2-Clause OR GPL-2.0-only
// The choices that start a flow away from its slot: locality, and the algorithms that do not hash.
#pragma once

#include "lookup/tables.h"

// The connections that this ingress node has open to a backend. dataplane/tables/tracking.py corrects the drift.
INLINE __s64 *load_of(__u32 frontend_number, __u32 backend)
{
	return element(&loads, (backend + frontend_number * 40503) & (LOAD_COUNTERS - 1));
}

INLINE void add_load(const struct frontend *frontend, __u32 backend, __s64 change)
{
	__s64 *load = frontend->choice == CHOICE_LEAST_CONNECTIONS ? load_of(frontend->number, backend) : NULL;
	if (load)
		__sync_fetch_and_add(load, change);
}

INLINE struct backend *less_loaded(const struct frontend *frontend, struct backend *one, struct backend *other)
{
	__s64 *one_load = load_of(frontend->number, one->id), *other_load = load_of(frontend->number, other->id);
	if (!one_load || !other_load)
		return one;
	return *other_load * one->weight < *one_load * other->weight ? other : one;
}

INLINE struct backend *near_backend(void *chunk, const struct frontend *frontend, __u32 hash)
{
	return backend_at(chunk, &frontend->tables[0], entry_at(chunk, frontend->rotation, scaled(hash, frontend->rotation_length)));
}

// Leaves the packet with its slot's backend if the near ones cannot be reached.
SEPARATE int choose_near(const struct frontend *frontend, struct packet *packet)
{
	void *chunk = frontend ? chunk_of(&frontend->tables[0]) : NULL;
	if (!chunk || !packet)
		return 0;
	__u32 hash = packet->slot_hash;
#pragma nounroll
	for (__u32 attempt = 0; attempt < 4 * FALLBACK_TRIES; attempt++) {
		struct backend *backend = near_backend(chunk, frontend, hash);
		if (node_is_up(backend->node)) {
			packet->backend = backend->id;
			packet->node = backend->node;
			break;
		}
		hash = (hash ^ hash >> 15) * 0x85ebca6b + 1;
	}
	return 0;
}

// Slots are dealt out by weight, so a random slot is a weighted random backend.
INLINE struct backend *random_backend(void *chunk, const struct frontend *frontend)
{
	__u32 chance = bpf_get_prandom_u32();
	return frontend->flags & FRONTEND_PREFERS_NEAR ? near_backend(chunk, frontend, chance) : owner_of(chunk, &frontend->tables[0], chance);
}

// Leaves the packet's backend as the hash chose it if the algorithm's choice cannot be reached.
SEPARATE int choose_for_new_flow(const struct frontend *frontend, struct packet *packet)
{
	if (!frontend || !packet)
		return 0;
	const struct table *table = &frontend->tables[0];
	void *chunk = chunk_of(table);
	__u64 *turn = element(&turns, frontend->number);
	if (!chunk || !turn)
		return 0;

	struct backend *backend = random_backend(chunk, frontend);
	if (frontend->choice == CHOICE_LEAST_CONNECTIONS) {
		backend = less_loaded(frontend, backend, random_backend(chunk, frontend));
	} else if (frontend->choice == CHOICE_ROUND_ROBIN && frontend->rotation_length) {
		// Not atomic: two CPUs may take the same turn, which favours no backend.
		__u32 position = (*turn)++ % frontend->rotation_length;
		backend = backend_at(chunk, table, entry_at(chunk, frontend->rotation, position));
	}
	if (is_usable(frontend, backend, NO_NODE_AVOIDED)) {
		packet->backend = backend->id;
		packet->node = backend->node;
	}
	return 0;
}
