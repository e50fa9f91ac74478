// SPDX-License-Identifier: BSD-2-Clause OR GPL-2.0-only
// The flow table: one cache line a flow, found by the client's address and port, which a request and its
// reply share. It is exact and never evicts, and a lookup takes no lock. A flow that gets no line spills into the hash maps.
//
// One array holds, in this order: the plan, the counts, each bucket's tags, each bucket's mark, and the lines.
// dataplane/flows/lines.py lays it out.
#pragma once

#include "lookup/hash.h"

enum line_constant {
	LINE_PLAN = 0,
	LINE_COUNTS = 1,
	LINE_TAGS = 2,
	LINE_WAYS = 8,
	// A bucket has eight lines, called ways, and a tag byte for each. The tag of a free way is 0. Any other has seven
	// bits of the flow's hash, and this bit if the flow is in a table that never evicts.
	TAG_LASTING = 0x80,
};

struct line_plan {
	__u32 buckets, first_mark, first_line;
	// The most lines that the flows of each enum flow_table may take.
	__u32 limits[FLOW_TABLES];
};

#define REMOVAL_LOCKS 8

struct line_counts {
	__u32 taken[FLOW_TABLES];
	// Each is 1 while a CPU removes a flow from one of its buckets.
	__u32 removal_locks[REMOVAL_LOCKS];
};

#define EACH_BYTE 0x0101010101010101ULL
#define TAG_BITS (0x7f * EACH_BYTE)
#define HIGH_BITS (0x80 * EACH_BYTE)
#define TAGS_PER_LINE (sizeof(struct line) / sizeof(__u64))
#define MARKS_PER_LINE (sizeof(struct line) / sizeof(__u16))
// A compare-and-swap fails only when another CPU has changed the same bucket, so a few tries are enough.
#define TAG_TRIES 4
// Longer than a removal takes, unless its CPU is interrupted.
#define LOCK_TRIES 512

// Where a client's flows lie. `tags` is NULL until the agent has laid the array out.
struct bucket {
	const struct line_plan *plan;
	__u64 *tags;
	// A flow takes the first free way from `home` on.
	__u32 number, tag, home;
};

INLINE struct bucket bucket_at(const struct address *client, __be16 port, __u8 protocol)
{
	struct bucket bucket = { .plan = element(&flow_lines, LINE_PLAN) };
	if (unlikely(!bucket.plan || !bucket.plan->buckets))
		return bucket;
	__u64 mixed = mix_endpoint(client, port, protocol);
	bucket.number = scaled(mixed >> 32, bucket.plan->buckets);
	bucket.tag = 1 + scaled(mixed, 0x7f);
	bucket.home = (mixed >> 32) % LINE_WAYS;
	__u64 *tags = element(&flow_lines, LINE_TAGS + bucket.number / TAGS_PER_LINE), place = bucket.number;
	opaque(place);
	if (likely(tags))
		bucket.tags = tags + place % TAGS_PER_LINE;
	return bucket;
}

#define bucket_for(key) bucket_at(&(key)->client, (key)->client_port, (key)->protocol)

// The top bit of each byte that has this tag.
INLINE __u64 ways_with(__u64 tags, __u64 tag)
{
	return (HIGH_BITS - ((tags ^ tag * EACH_BYTE) & TAG_BITS)) & HIGH_BITS;
}

INLINE __u32 first_of(__u64 ways)
{
	return ((ways & -ways) >> 7) * 0x0001020304050607 >> 56;
}

INLINE struct line *line_at(const struct bucket *bucket, __u32 way)
{
	return element(&flow_lines, bucket->plan->first_line + bucket->number * LINE_WAYS + way);
}

INLINE bool is_of_client(const struct line *line, const struct flow_key *key)
{
	return read_once(line->flow.target_serial) && same_address(&line->client, &key->client) &&
	       line->flow.client_port == key->client_port && !(line->flow.flags & FLOW_IS_UDP) == (key->protocol == IPPROTO_TCP);
}

INLINE bool has_key(const struct line *line, const struct flow_key *key)
{
	return is_of_client(line, key) && same_address(&line->server, &key->server) && line->flow.server_port == key->server_port;
}

// NULL once the flow's pod has left the node.
#define target_of(flow)                                                      \
	({                                                                   \
		struct target *found = element(&targets, (flow)->target);    \
		likely(found && found->serial == (flow)->target_serial) ? found : NULL; \
	})

INLINE bool leads_to(const struct flow *flow, const struct flow_key *pod_side)
{
	struct target *target = flow->client_port == pod_side->client_port ? target_of(flow) : NULL;
	return target && same_address(&target->address, &pod_side->server) && flow->pod_port == pod_side->server_port;
}

INLINE bool has_pod_side(const struct line *line, const struct flow_key *pod_side)
{
	return is_of_client(line, pod_side) && leads_to(&line->flow, pod_side);
}

enum side { SIDE_CLIENT, SIDE_POD };

// Most flows are in their `home` way. Reading it early lets the CPU fetch the line and the tags at the same time.
INLINE void fetch_ahead(const struct bucket *bucket)
{
	struct line *likeliest = likely(bucket->tags) ? line_at(bucket, bucket->home) : NULL;
	if (likely(likeliest))
		(void)read_once(likeliest->flow.seen);
}

INLINE struct line *find_way(const struct bucket *bucket, const struct flow_key *key, enum side side, __u32 *way)
{
	__u64 ways = likely(bucket->tags) ? ways_with(read_once(*bucket->tags), bucket->tag) : 0;
#pragma nounroll
	for (int tried = 0; tried < LINE_WAYS && ways; tried++, ways &= ways - 1) {
		*way = first_of(ways);
		struct line *line = line_at(bucket, *way);
		if (likely(line && (side == SIDE_POD ? has_pod_side(line, key) : has_key(line, key))))
			return line;
	}
	return NULL;
}

INLINE struct line *find_line(const struct bucket *bucket, const struct flow_key *key, enum side side)
{
	__u32 way;
	return find_way(bucket, key, side, &way);
}

// Not 0 while a flow of this bucket may be in a hash map. A sweep clears its two bytes in turn.
INLINE __u16 *mark_of(const struct bucket *bucket)
{
	__u16 *marks = bucket->tags ? element(&flow_lines, bucket->plan->first_mark + bucket->number / MARKS_PER_LINE) : NULL;
	__u64 place = bucket->number;
	opaque(place);
	return marks ? marks + place % MARKS_PER_LINE : NULL;
}

INLINE bool may_have_spilled(const struct bucket *bucket)
{
	__u16 *mark = mark_of(bucket);
	return !mark || read_once(*mark);
}

INLINE enum flow_table table_of(__u8 protocol, bool is_lasting)
{
	return protocol == IPPROTO_TCP ? (is_lasting ? TABLE_TCP : TABLE_HALF_OPEN) : (is_lasting ? TABLE_UDP : TABLE_BRIEF);
}

// This test and the count are not one atomic step, so each CPU can pass the limit by one flow.
INLINE bool has_lines_left(const struct bucket *bucket, __u64 table)
{
	struct line_counts *counts = element(&flow_lines, LINE_COUNTS);
	opaque(table);
	table %= FLOW_TABLES;
	return bucket->tags && counts && (__s32)counts->taken[table] < (__s32)bucket->plan->limits[table];
}

INLINE void count_lines(__u64 table, int change)
{
	struct line_counts *counts = element(&flow_lines, LINE_COUNTS);
	opaque(table);
	if (counts)
		__sync_fetch_and_add(&counts->taken[table % FLOW_TABLES], change);
}

// How an attempt to store a flow has ended, or can go on.
enum placing {
	PLACE_IS_FREE,
	// By this CPU, or by another that had a packet of the same flow.
	PLACED,
	PLACED_NOWHERE,
	TO_BE_SPILLED,
	// Another connection reaches the same pod from the same client port.
	SIDE_IS_TAKEN,
	// Another CPU is at work on a flow that may be such a one.
	SIDE_IS_BUSY,
};

// Flows that could collide at a pod have the same bucket and tag. So what this finds is true until the tags change.
INLINE enum placing meet_lines(const struct bucket *bucket, __u64 tags, const struct flow_key *key, const struct flow_key *pod_side)
{
	__u64 ways = ways_with(tags, bucket->tag);
	enum placing found = PLACE_IS_FREE;
#pragma nounroll
	for (int tried = 0; tried < LINE_WAYS && ways; tried++, ways &= ways - 1) {
		struct line *line = line_at(bucket, first_of(ways));
		if (!line || !read_once(line->flow.target_serial))
			return SIDE_IS_BUSY;
		if (has_key(line, key))
			found = PLACED;
		else if (has_pod_side(line, pod_side))
			return SIDE_IS_TAKEN;
	}
	return found;
}

// Fails if the tags are no longer these, of which one must be free. No lookup finds the line until it is written.
INLINE bool take_way(const struct bucket *bucket, __u64 tags, bool is_lasting, __u32 *way)
{
	__u64 free = ways_with(tags, 0);
	*way = first_of(free >> 8 * bucket->home << 8 * bucket->home ?: free);
	__u64 taken = tags | (__u64)(bucket->tag | (is_lasting ? TAG_LASTING : 0)) << 8 * *way;
	return __sync_val_compare_and_swap(bucket->tags, tags, taken) == tags;
}

// Returns whether it was a lasting table's.
INLINE bool free_way(const struct bucket *bucket, __u32 way)
{
	return __sync_fetch_and_and(bucket->tags, ~(0xffULL << 8 * way)) >> 8 * way & TAG_LASTING;
}

INLINE void write_line(struct line *line, const struct flow_key *key, const struct flow *record)
{
	// All but the serial, which is the first field.
	__builtin_memcpy(&line->flow.seen, &record->seen, sizeof(*record) - sizeof(record->target_serial));
	line->flow.flags |= key->protocol == IPPROTO_UDP ? FLOW_IS_UDP : 0;
	line->flow.server_port = key->server_port;
	line->client = key->client;
	line->server = key->server;
	// The serial is written last, with a barrier, so that no other CPU uses a line that is half written.
	__sync_lock_test_and_set(&line->flow.target_serial, record->target_serial);
}

INLINE bool is_lasting_way(const struct bucket *bucket, __u32 way)
{
	return bucket->tags && read_once(*bucket->tags) >> 8 * way & TAG_LASTING;
}

// The line stays where it is, and counts for the other table.
INLINE bool make_way_lasting(const struct bucket *bucket, __u32 way, __u8 protocol)
{
	if (!bucket->tags || !has_lines_left(bucket, table_of(protocol, true)))
		return false;
#pragma nounroll
	for (int tried = 0; tried < TAG_TRIES; tried++) {
		__u64 tags = read_once(*bucket->tags);
		if ((tags >> 8 * way & 0xff) != bucket->tag)
			return true;
		if (__sync_val_compare_and_swap(bucket->tags, tags, tags | (__u64)TAG_LASTING << 8 * way) == tags) {
			count_lines(table_of(protocol, true), 1);
			count_lines(table_of(protocol, false), -1);
			return true;
		}
	}
	return false;
}

SEPARATE int try_to_lock(__u64 number)
{
	struct line_counts *counts = element(&flow_lines, LINE_COUNTS);
	opaque(number);
	__u32 *lock = counts ? &counts->removal_locks[number % REMOVAL_LOCKS] : NULL;
	return lock && !read_once(*lock) && !__sync_lock_test_and_set(lock, 1);
}

// A line changes hands only after a removal. So the CPU that has this lock removes the very flow that it looked at.
SEPARATE int lock_removals(__u32 bucket_number)
{
#pragma nounroll
	for (int tried = 0; tried < LOCK_TRIES; tried++)
		if (try_to_lock(bucket_number))
			return true;
	return false;
}

INLINE void unlock_removals(__u64 bucket_number)
{
	struct line_counts *counts = element(&flow_lines, LINE_COUNTS);
	opaque(bucket_number);
	if (counts)
		__sync_lock_test_and_set(&counts->removal_locks[bucket_number % REMOVAL_LOCKS], 0);
}

// The caller has the lock.
INLINE void remove_line(const struct bucket *bucket, const struct flow_key *key, __u32 born_low)
{
	__u32 way;
	struct line *line = find_way(bucket, key, SIDE_CLIENT, &way);
	// The programs of 0.1.0 take no lock, and leave the way to whoever swaps the serial out.
	if (!line || !bucket->tags || line->flow.born_low != born_low || !__sync_lock_test_and_set(&line->flow.target_serial, 0))
		return;
	count_lines(table_of(key->protocol, free_way(bucket, way)), -1);
}
