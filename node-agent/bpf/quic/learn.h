// SPDX-License-Identifier: BSD-2-Clause OR GPL-2.0-only
// The holder learns a connection's keys: the pod offers an id in a long header, and the client then uses it in a short
// one. So every key is of an id that a pod has accepted. Both steps run in tc, after take_datagram, and only for flows
// of a port that is marked `quic`.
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
	if (length > LONGEST_ID)
		length = LONGEST_ID;
	work->offer.slice = work->id.slice;
	work->offered = (struct quic_offered_id){ digest_of(&work->id, length), work->id.widening, length };
	return bpf_map_update_elem(&quic_offers, &work->offer, &work->offered, BPF_ANY);
}

// NULL unless the key leads to the pod that the scratch's packet is for.
INLINE struct quic_connection *find_on_same_pod(const struct quic_scratch *work, const struct flow_key *key)
{
	struct quic_connection *known = bpf_map_lookup_elem(&quic_keys, key);
	return known && known->target_serial == work->connection.target_serial ? known : NULL;
}

// Whether this client has used the key in this second already.
INLINE bool is_fresh(const struct quic_scratch *work, const struct quic_connection *known)
{
	return known->seen == work->connection.seen && known->client_port == work->flow.client_port &&
	       same_address(&known->client, &work->flow.client);
}

// In place of an id's length.
#define ID_IS_FRESH (-1)

// The length at which the scratch's id is a key of the packet's pod, ID_IS_FRESH, or 0 if it is none.
SEPARATE int length_of_known_id(void)
{
	struct quic_scratch *work = element(&quic_scratches, 0);
	__u32 lengths = settings.quic_id_lengths;
#pragma nounroll
	for (__u32 length = LONGEST_ID; work && length; length--) {
		struct quic_connection *known = lengths >> length & 1 ? find_on_same_pod(work, whole_key(work, length)) : NULL;
		if (known)
			return is_fresh(work, known) ? ID_IS_FRESH : length;
	}
	return 0;
}

// Renews the scratch's key. If the pod is known to have given it out, adds it, or else marks it as shared with the pod
// that had it first. Returns false if there is no room.
SEPARATE int keep_key(const struct frontend *frontend, __u32 is_from_pod)
{
	struct quic_scratch *work = element(&quic_scratches, 0);
	if (!frontend || !work)
		return false;
	struct quic_connection *known = find_connection(&work->key);
	if (known && known->target_serial == work->connection.target_serial) {
		known->seen = work->connection.seen;
		known->client = work->flow.client;
		known->client_port = work->flow.client_port;
	} else if (known && is_from_pod) {
		known->is_shared = true;
	} else if (is_from_pod) {
		work->connection.born = bpf_ktime_get_coarse_ns();
		work->connection.client = work->flow.client;
		work->connection.client_port = work->flow.client_port;
		if (!take_from_quota(frontend, LASTING_UDP) || bpf_map_update_elem(&quic_keys, &work->key, &work->connection, BPF_ANY)) {
			count(EVENT_QUIC_NO_ROOM);
			return false;
		}
		count(EVENT_QUIC_KEY_LEARNT);
	}
	return true;
}

// For a client's packet that is about to be delivered to a target.
SEPARATE int note_used_id(struct __sk_buff *skb, const struct frontend *frontend, __u32 target, __u32 serial)
{
	struct quic_scratch *work = element(&quic_scratches, 0);
	if (!frontend || !work || !load_short_id(work, skb, frontend))
		return 0;
	work->connection = (struct quic_connection){ .target = target, .target_serial = serial, .seen = now_seconds() };
	// A connection's keys are renewed together, once a second. The wide one is the cheapest to check.
	struct quic_connection *wide = find_on_same_pod(work, wide_key(work));
	if (likely(wide && is_fresh(work, wide)))
		return 0;
	int length = length_of_known_id();
	if (length == ID_IS_FRESH)
		return 0;

	// A client may have moved on to a later id already, which has only a part of the one that was offered.
	work->offer = (struct quic_offer){ work->flow, work->id.slice };
	struct quic_offered_id *offered = length ? NULL : bpf_map_lookup_elem(&quic_offers, &work->offer);
	if (offered && offered->digest == digest_of(&work->id, offered->length))
		length = offered->length;
	__u32 wide_length = offered && offered->widening == work->id.widening ? offered->length : (__u32)length;
	bool has_wide_key = wide || wide_length >= (__u32)frontend->quic_offset + frontend->quic_length + WIDENING_BYTES;

	// A partial key may be missing although the whole id is known, if it ended with another pod that shared it.
	narrow_key(work);
	if (!keep_key(frontend, length || offered || wide))
		return 0;
	wide_key(work);
	if (has_wide_key && !keep_key(frontend, true))
		return 0;
	if (length) {
		if (!(settings.quic_id_lengths >> length & 1))
			__sync_fetch_and_or(&settings.quic_id_lengths, 1 << length);
		whole_key(work, length);
		if (!keep_key(frontend, true))
			return 0;
	}
	if (offered)
		bpf_map_delete_elem(&quic_offers, &work->offer);
	return 0;
}
