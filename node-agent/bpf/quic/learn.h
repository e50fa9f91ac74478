// SPDX-License-Identifier: BSD-2-Clause OR GPL-2.0-only
// The holder learns a connection's keys: the pod offers an id in a long header, and the client then uses it in a short
// one. So no key is a client's own choice. Both run in tc, after take_datagram, and only for flows of a port that is marked `quic`.
#pragma once

#include "holder/quota.h"
#include "lookup/frontends.h"
#include "quic/keys.h"

struct __attribute__((packed)) long_header {
	__u8 first;
	__be32 version;
	__u8 destination_length;
};

// For a pod's reply.
SEPARATE int note_offered_id(struct __sk_buff *skb)
{
	struct long_header header;
	struct quic_scratch *work = element(&quic_scratches, 0);
	// Version 0 is version negotiation, which repeats the id that the client chose.
	if (!work || bpf_skb_load_bytes(skb, work->payload, &header, sizeof(header)) ||
	    !(header.first & LONG_HEADER) || !header.version)
		return 0;
	__u8 length;
	__u32 offset = work->payload + sizeof(header) + header.destination_length;
	work->offer.flow = work->flow;
	struct frontend *frontend = find_frontend(&work->offer.flow);
	if (!frontend || !frontend->quic_length || bpf_skb_load_bytes(skb, offset, &length, sizeof(length)) ||
	    !load_id(work, skb, frontend, offset + sizeof(length)))
		return 0;
	if (length < frontend->quic_offset + frontend->quic_length) {
		count(EVENT_QUIC_ID_TOO_SHORT);
		return 0;
	}
	work->id.has_widening = length >= frontend->quic_offset + frontend->quic_length + WIDENING_BYTES;
	work->offer.slice = work->id.slice;
	return bpf_map_update_elem(&quic_offers, &work->offer, &work->id, BPF_ANY);
}

enum refreshing { KEY_UNKNOWN, KEY_REFRESHED, KEY_WAS_FRESH };

INLINE enum refreshing refresh_key(struct quic_scratch *work, bool wide)
{
	struct quic_connection *known = bpf_map_lookup_elem(&quic_keys, make_key(work, wide));
	if (!known || known->target_serial != work->connection.target_serial)
		return KEY_UNKNOWN;
	if (known->seen == work->connection.seen && known->client_port == work->flow.client_port &&
	    same_address(&known->client, &work->flow.client))
		return KEY_WAS_FRESH;
	known->seen = work->connection.seen;
	known->client = work->flow.client;
	known->client_port = work->flow.client_port;
	return KEY_REFRESHED;
}

// A key stays with the connection that had it first. Returns false if there is no room.
INLINE bool add_key(struct quic_scratch *work, const struct frontend *frontend, bool wide)
{
	if (find_connection(make_key(work, wide)))
		return true;
	if (!take_from_quota(frontend, LASTING_UDP) || bpf_map_update_elem(&quic_keys, &work->key, &work->connection, BPF_ANY)) {
		count(EVENT_QUIC_NO_ROOM);
		return false;
	}
	count(EVENT_QUIC_KEY_LEARNT);
	return true;
}

// For a client's packet that is about to be delivered to a target.
SEPARATE int note_used_id(struct __sk_buff *skb, const struct frontend *frontend, __u32 target, __u32 serial)
{
	struct quic_scratch *work = element(&quic_scratches, 0);
	if (!frontend || !work || !load_short_id(work, skb, frontend))
		return 0;
	work->connection = (struct quic_connection){ .target = target, .target_serial = serial, .seen = now_seconds() };
	enum refreshing wide = refresh_key(work, true);
	if (likely(wide == KEY_WAS_FRESH))
		return 0;
	// The narrow key may be missing for want of room, or have ended with another connection that shared it.
	enum refreshing narrow = refresh_key(work, false);
	if (wide && narrow)
		return 0;

	work->offer = (struct quic_offer){ work->flow, work->id.slice };
	struct quic_id *offered = bpf_map_lookup_elem(&quic_offers, &work->offer);
	if (!offered && !wide)
		return 0;
	bool widens = offered && offered->has_widening && offered->widening == work->id.widening;
	work->connection.born = bpf_ktime_get_coarse_ns();
	work->connection.client = work->flow.client;
	work->connection.client_port = work->flow.client_port;
	if (add_key(work, frontend, false) && (!widens || add_key(work, frontend, true)))
		bpf_map_delete_elem(&quic_offers, &work->offer);
	return 0;
}
