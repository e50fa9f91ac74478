// SPDX-License-Identifier: BSD-2-Clause OR GPL-2.0-only
// Reads a slot's backend, and falls back to another when that one cannot be reached.
#pragma once

#include "lookup/hash.h"
#include "state/maps.h"

INLINE void *chunk_of(const struct table *table)
{
	void *chunk = element(&chunks, table->chunk);
	return chunk && table->size ? element(chunk, 0) : NULL;
}

// The masks prove to the verifier that these stay inside the chunk; they never change an offset.
INLINE __u16 entry_at(void *chunk, __u32 list, __u32 position)
{
	return *(__u16 *)(chunk + ((list + position * sizeof(__u16)) & (CHUNK_BYTES - sizeof(__u16))));
}

INLINE struct backend *backend_at(void *chunk, const struct table *table, __u16 slot_value)
{
	__u64 offset = table->backends + (slot_value & SLOT_BACKEND) * sizeof(struct backend);
	return chunk + (offset & (CHUNK_BYTES - sizeof(struct backend)));
}

INLINE const struct packing *packing_of(void *chunk, const struct table *table)
{
	return chunk + ((table->backends - sizeof(struct packing)) & (CHUNK_BYTES - sizeof(struct packing)));
}

INLINE __u32 slot_number(void *chunk, const struct table *table, __u32 slot_hash)
{
	return scaled(slot_hash, table->size == PACKED ? packing_of(chunk, table)->size : table->size);
}

// A backend's place in the table, and the slot's flags. Nothing else reads a slot.
INLINE __u16 read_slot(void *chunk, const struct table *table, __u32 slot_hash)
{
	if (unlikely(table->size != PACKED))
		return entry_at(chunk, table->slots, scaled(slot_hash, table->size));
	const struct packing *packing = packing_of(chunk, table);
	__u32 bit = scaled(slot_hash, packing->size) * packing->bits;
	__u8 byte = *(__u8 *)(chunk + ((packing->slots + bit / 8) & (CHUNK_BYTES - 1)));
	return byte >> bit % 8 & packing->mask;
}

INLINE struct backend *owner_of(void *chunk, const struct table *table, __u32 slot_hash)
{
	return backend_at(chunk, table, read_slot(chunk, table, slot_hash));
}

INLINE bool node_is_up(__u32 number)
{
	struct node *node = element(&nodes, number);
	return node && node->flags & NODE_PRESENT && !node->down;
}

INLINE bool owns_slot(const struct frontend *frontend, __u32 slot_hash)
{
	void *chunk = chunk_of(&frontend->tables[0]);
	return chunk && owner_of(chunk, &frontend->tables[0], slot_hash)->node == THIS_NODE;
}

#define NO_TARGET -1

// The number of a backend's target, with the sign bit if that is closed to new flows, or else NO_TARGET.
SEPARATE int find_target(const struct frontend *frontend, __u32 backend)
{
	if (!frontend)
		return NO_TARGET;
	struct target_key key = {
		.vip = frontend->address, .port = frontend->port, .protocol = frontend->protocol, .backend = backend
	};
	__u32 *number = bpf_map_lookup_elem(&target_numbers, &key);
	struct target *target = number ? element(&targets, *number & (TARGETS - 1)) : NULL;
	return target && target->serial && node_is_up(target->node) ? (int)*number : NO_TARGET;
}

#define NO_NODE_AVOIDED NODES

INLINE bool is_usable(const struct frontend *frontend, const struct backend *backend, __u32 avoided)
{
	if (backend->node == avoided)
		return false;
	return backend->node == THIS_NODE ? find_target(frontend, backend->id) >= 0 : node_is_up(backend->node);
}

// Gives the packet the first usable backend in its slot's fallback order. All nodes share that order,
// and it moves only the slots of unusable backends. maglev/tables/handoff.py computes the same.
// If none is usable, this node's view is probably wrong, so the packet keeps the slot's owner.
SEPARATE int choose_avoiding(const struct frontend *frontend, struct packet *packet, __u32 avoided)
{
	if (!frontend || !packet)
		return false;
	const struct table *table = &frontend->tables[0];
	void *chunk = chunk_of(table);
	if (!chunk)
		return false;
	__u32 slot = slot_number(chunk, table, packet->slot_hash);
	struct backend *owner = owner_of(chunk, table, packet->slot_hash), *backend = owner;
	bool usable = is_usable(frontend, owner, avoided);
#pragma nounroll
	for (__u32 attempt = 1; attempt <= FALLBACK_TRIES && !usable; attempt++) {
		__u32 mixed = (slot * 16 + attempt) * 0x9e3779b1;
		backend = owner_of(chunk, table, (mixed ^ mixed >> 15) * 0x85ebca6b);
		usable = is_usable(frontend, backend, avoided);
	}
	if (!usable) {
		backend = backend_at(chunk, table, owner->spare);
		usable = is_usable(frontend, backend, avoided);
	}
	if (!usable)
		backend = owner;
	packet->backend = backend->id;
	packet->node = backend->node;
	return usable;
}

INLINE bool choose_usable(const struct frontend *frontend, struct packet *packet)
{
	return choose_avoiding(frontend, packet, NO_NODE_AVOIDED);
}
