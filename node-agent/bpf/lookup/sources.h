// SPDX-License-Identifier: BSD-2-Clause OR GPL-2.0-only
// Whether a frontend admits a client. Its list is `sourceRanges`, from which the operator has already cut
// `deniedSourceRanges`. The trie has every list. Most are in `source_lists` too, as sorted bounds, which cost
// a fraction to search.
#pragma once

#include "net/headers.h"
#include "state/maps.h"

enum source_verdict { SOURCE_REFUSED, SOURCE_ALLOWED, SOURCE_ONLY_IN_TRIE };

// All ones if `one` is less than `other`, and else 0. It has no branch, which clients would make unpredictable.
INLINE __u64 if_less(__u64 one, __u64 other, bool may_fill_the_word)
{
	__s64 borrow = one - other;
	if (may_fill_the_word) {
		__u64 differing = one ^ other;
		opaque(differing);
		borrow = (differing & other) | (~differing & borrow);
	}
	opaque(borrow);
	borrow >>= 63;
	opaque(borrow);
	return borrow;
}

INLINE enum source_verdict search_bounds(const struct frontend *frontend, const struct address *client, bool ipv6)
{
	__u64 name = frontend->source_ranges;
	struct source_list *list = element(&source_lists, name % SOURCE_LISTS);
	if (unlikely(!list || !name || read_once(list->name) != name))
		return SOURCE_ONLY_IN_TRIE;
	__u64 sought = ipv6 ? __builtin_bswap64(client->high) : net32(unmapped(client));
	__u64 last = list->count - 1, place = 0;
#pragma unroll
	for (__u64 step = SOURCE_BOUNDS / 2; step; step /= 2)
		if (step <= last) {
			__u64 tried = place + step;
			opaque(tried);
			place = tried + (if_less(sought, list->bounds[tried % SOURCE_BOUNDS], ipv6) & -step);
		}
	bool is_allowed = sought >= list->bounds[0] && (place < last ? place : last) % 2 == 0;
	asm volatile("" ::: "memory");
	// The agent may have given the place to another list meanwhile.
	return read_once(list->name) != name ? SOURCE_ONLY_IN_TRIE : is_allowed ? SOURCE_ALLOWED : SOURCE_REFUSED;
}

SEPARATE int source_is_allowed(const struct frontend *frontend, const struct packet *packet)
{
	if (!frontend || !packet)
		return false;
	enum source_verdict verdict = packet->ipv6 ? search_bounds(frontend, &packet->flow.client, true) :
						     search_bounds(frontend, &packet->flow.client, false);
	if (likely(verdict != SOURCE_ONLY_IN_TRIE))
		return verdict == SOURCE_ALLOWED;
	struct source_range key = { .prefix_length = 8 * (sizeof(key.list) + sizeof(key.address)) };
	__builtin_memcpy(key.list, &frontend->source_ranges, sizeof(key.list));
	__builtin_memcpy(key.address, &packet->flow.client, sizeof(key.address));
	return bpf_map_lookup_elem(&source_ranges, &key) != NULL;
}
