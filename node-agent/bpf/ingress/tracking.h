// SPDX-License-Identifier: BSD-2-Clause OR GPL-2.0-only
// Ingress tracking: keeps a flow on its direct path after its slot has moved. It is only a shortcut,
// so it takes no locks and gives up when a bucket is full. A wrong or missing entry costs a detour.
#pragma once

#include "ingress/algorithms.h"
#include "state/scratch.h"

#define OPENING_SECONDS 10
#define CLOSING_SECONDS 30
#define BACKEND_ID_MASK 0xffffff
// For each CPU. More than this is a flood.
#define TRACKED_SYNS_PER_SECOND 100000

INLINE struct tracking_bucket *bucket_of(const struct packet *packet)
{
	return element(&tracking, scaled(packet->hash >> 32, tracking_size));
}

INLINE enum tracking_state state_of(const struct tracked *entry)
{
	return entry->backend >> 24;
}

INLINE bool tracks(const struct tracked *entry, const struct frontend *frontend, const struct packet *packet, __u32 now)
{
	return entry->slot_hash == packet->slot_hash && entry->frontend == frontend->number && entry->expires > now;
}

// The way that has the packet's hash, if only one has. This uses no branch, because the CPU could not predict it.
// The CPU can then go on to the next packet while the bucket is fetched from memory.
INLINE struct tracked *likeliest_way(struct tracking_bucket *bucket, const struct packet *packet)
{
	__u64 likeliest = 0;
#pragma unroll
	for (int way = 1; way < TRACKING_WAYS; way++) {
		__u64 negative_if_same = (__u64)(bucket->ways[way].slot_hash ^ packet->slot_hash) - 1;
		opaque(negative_if_same);
		likeliest |= negative_if_same >> 32 & way;
	}
	opaque(likeliest);
	return &bucket->ways[likeliest & (TRACKING_WAYS - 1)];
}

INLINE struct tracked *find_tracked(struct tracking_bucket *bucket, const struct frontend *frontend,
				    const struct packet *packet, __u32 now)
{
#pragma unroll
	for (int way = 0; way < TRACKING_WAYS; way++)
		if (tracks(&bucket->ways[way], frontend, packet, now))
			return &bucket->ways[way];
	return NULL;
}

// Only the entry of a closing flow gives way before its time, so a flood pushes no open flow out.
INLINE struct tracked *find_room(struct tracking_bucket *bucket, __u32 now)
{
	struct tracked *closing = NULL;
#pragma unroll
	for (int way = 0; way < TRACKING_WAYS; way++) {
		struct tracked *entry = &bucket->ways[way];
		if (entry->expires <= now)
			return entry;
		if (state_of(entry) == TRACKING_CLOSING)
			closing = entry;
	}
	return closing;
}

INLINE void refresh(struct tracked *entry, const struct frontend *frontend, const struct packet *packet, __u32 now)
{
	enum tracking_state state = state_of(entry);
	if (unlikely(packet->tcp_flags & (TCP_FIN | TCP_RST) && state != TRACKING_CLOSING)) {
		state = TRACKING_CLOSING;
		add_load(frontend, packet->backend, -1);
	} else if (state == TRACKING_OPENING && !is_syn(packet)) {
		state = TRACKING_OPEN;
	}
	entry->backend = packet->backend | state << 24;
	// An open flow's entry lasts an eighth longer than its timeout, so that most packets need not renew it.
	entry->expires = now + (state == TRACKING_OPEN ? frontend->idle_timeout + frontend->idle_timeout / 8 :
				state == TRACKING_OPENING ? OPENING_SECONDS : CLOSING_SECONDS);
}

// Whether the entry is an open flow's that agrees with the slot, and would be left as it is.
INLINE bool needs_nothing(const struct tracked *entry, const struct frontend *frontend, const struct packet *packet,
			  __u32 now)
{
	return !(packet->tcp_flags & (TCP_FIN | TCP_RST)) && tracks(entry, frontend, packet, now + frontend->idle_timeout - 1) &&
	       entry->backend == (packet->backend | TRACKING_OPEN << 24) && entry->node == packet->node;
}

// In a SYN flood, SYNs are not tracked, since they would fill the table. A real connection is tracked from its second
// packet on. That is safe only if the algorithm is a hash, which chooses the same backend again, and the backend is
// on a node, which can hand the flow off if the table has changed in between.
INLINE bool is_left_to_next_packet(const struct frontend *frontend, const struct packet *packet, __u32 now)
{
	struct scratch *own = unlikely(is_syn(packet)) && frontend->choice == CHOICE_HASH ? element(&scratches, 0) : NULL;
	if (!own || spend(&own->syns, TRACKED_SYNS_PER_SECOND, now))
		return false;
	struct node *node = element(&nodes, packet->node);
	return node && !(node->flags & NODE_OUTSIDE);
}

// A SYN for an open flow begins a new connection, or is spoofed. Hand-off would then still find the flow, so the entry
// stays only if nothing else leads to it.
INLINE bool gives_way_to_syn(const struct tracked *entry)
{
	if (state_of(entry) != TRACKING_OPEN)
		return state_of(entry) == TRACKING_CLOSING;
	struct node *node = element(&nodes, entry->node);
	return settings.hand_off && node && !(node->flags & NODE_OUTSIDE);
}

// The packet comes with its slot's backend, and leaves with its flow's.
// `choose` is NULL where the frontend is known to hash.
INLINE int track_with(int (*choose)(const struct frontend *, struct packet *), const struct frontend *frontend,
		      struct packet *packet, bool may_record)
{
	struct tracking_bucket *bucket = bucket_of(packet);
	__u32 now = now_seconds();
	if (!bucket || is_left_to_next_packet(frontend, packet, now))
		return 0;
	if (likely(needs_nothing(likeliest_way(bucket, packet), frontend, packet, now)))
		return 0;
	struct tracked *entry = find_tracked(bucket, frontend, packet, now);
	if (entry) {
		bool port_is_reused = unlikely(is_syn(packet)) && gives_way_to_syn(entry);
		if (likely(!port_is_reused && node_is_up(entry->node))) {
			packet->backend = entry->backend & BACKEND_ID_MASK;
			packet->node = entry->node;
			refresh(entry, frontend, packet, now);
			return 0;
		}
		if (state_of(entry) != TRACKING_CLOSING)
			add_load(frontend, entry->backend & BACKEND_ID_MASK, -1);
		entry->expires = 0;
	}
	if (!may_record || packet->kind != PACKET_FLOW || packet->tcp_flags & (TCP_FIN | TCP_RST))
		return 0;

	entry = find_room(bucket, now);
	if (!entry) {
		count(EVENT_TRACKING_FULL);
		return 0;
	}
	if (choose && frontend->choice != CHOICE_HASH && may_start_flow(packet))
		choose(frontend, packet);
	*entry = (struct tracked){ .slot_hash = packet->slot_hash, .node = packet->node, .frontend = frontend->number };
	refresh(entry, frontend, packet, now);
	add_load(frontend, packet->backend, 1);
	count(EVENT_TRACKED);
	return 0;
}

SEPARATE int track(const struct frontend *frontend, struct packet *packet, __u32 may_record)
{
	return frontend && packet ? track_with(choose_for_new_flow, frontend, packet, may_record) : 0;
}
