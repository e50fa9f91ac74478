// SPDX-License-Identifier: BSD-2-Clause OR GPL-2.0-only
// The keys by which a QUIC connection is found once its client's address has changed. Only what RFC 8999 promises of
// every version is read: the first bit, a long header's version and ids, and that a short header's id comes second.
#pragma once

#include "net/headers.h"
#include "state/maps.h"

#define LONG_HEADER 0x80
// A short header does not say how long its id is, so this much is always read. A real packet has that much after its id.
#define LONGEST_ID 20
#define WIDENING_BYTES 4

// A connection has up to three keys, which are tried in this order:
// - The whole id, which finds the connection whichever of its bytes are unique.
// - The wide key: the frontend's slice of the id, and the next four bytes.
// - The narrow key: the slice alone.
// The last two are partial. They find a connection under a later id, if its server keeps those bytes the same. Many
// connections may have one partial key, and it is used only while they are all on one pod.
//
// A key is a struct flow_key, so that it is claimed as a flow is. Its client is a multicast address that begins with
// its kind and ends with the slice. dataplane/flows/quic.py makes the same keys.
enum quic_key_kind { QUIC_NARROW = 0x6e71ff, QUIC_WIDE = 0x7771ff, QUIC_WHOLE = 0x6971ff };
#define KIND_MASK 0xffffffULL

struct quic_id {
	// The LONGEST_ID bytes from its start on. Zeros follow, so that the verifier allows a read at any slice.
	__u64 words[6];
	__u64 slice;
	__u32 widening;
};

struct quic_connection {
	__u64 born;
	__u32 target, target_serial;
	__u32 seen;
	// With `client`, who last used the key, for `maglev flows`.
	__be16 client_port;
	// Set once another pod of this node has had a connection with this key.
	__u16 is_shared;
	struct address client;
};

struct quic_offer {
	struct flow_key flow;
	__u64 slice;
};

struct quic_offered_id {
	__u64 digest;
	__u32 widening, length;
};

// The datagram at hand, and what the stack has no room for.
struct quic_scratch {
	// As the client sends it.
	struct flow_key flow;
	// Offsets into the frame, which may be padded after the end.
	__u32 payload, end;
	struct quic_id id;
	struct flow_key key;
	struct quic_offer offer;
	struct quic_offered_id offered;
	struct quic_connection connection;
};

// Ids that pods have sent and no client has used yet. A flood of spoofed handshakes gets no further.
EVICTING(quic_offers, struct quic_offer, struct quic_offered_id, 32768);
EXACT(quic_keys, struct flow_key, struct quic_connection, 1);
MAP(quic_scratches, PERCPU_ARRAY, __u32, struct quic_scratch, 1, 0);

// A copy, so that a caller whose packet lives in registers need not pass its address.
INLINE bool take_datagram(const struct flow_key *flow, const struct packet *packet)
{
	struct quic_scratch *work = element(&quic_scratches, 0);
	if (!work || packet->kind != PACKET_FLOW || packet->fragment == FRAGMENT_LATER)
		return false;
	work->flow = *flow;
	work->payload = packet->transport + sizeof(struct udp);
	work->end = packet->network + packet->length;
	return true;
}

INLINE void cut_slice(struct quic_id *id, const struct frontend *frontend)
{
	const __u64 *words = (void *)id->words + (frontend->quic_offset & 31);
	// From 8 to 64. Each shift is in two parts, since one by 64 would be none.
	__u32 bits = 8 * (((frontend->quic_length - 1) & 7) + 1);
	id->slice = words[0] & ~(~0ULL << (bits - 1) << 1);
	id->widening = words[0] >> (bits - 1) >> 1 | words[1] << (64 - bits);
}

// For an id that begins at this offset in the frame.
INLINE bool load_id(struct quic_scratch *work, struct __sk_buff *skb, const struct frontend *frontend, __u32 offset)
{
	if (offset + LONGEST_ID > work->end || bpf_skb_load_bytes(skb, offset, work->id.words, LONGEST_ID))
		return false;
	cut_slice(&work->id, frontend);
	return true;
}

INLINE bool load_short_id(struct quic_scratch *work, struct __sk_buff *skb, const struct frontend *frontend)
{
	__u8 first;
	return !bpf_skb_load_bytes(skb, work->payload, &first, sizeof(first)) && !(first & LONG_HEADER) &&
	       load_id(work, skb, frontend, work->payload + sizeof(first));
}

// Of the id's first `length` bytes. It needs no secret: whoever could aim at an id's digest could send the id itself.
INLINE __u64 digest_of(const struct quic_id *id, __u32 length)
{
	__u64 digest = length;
#pragma unroll
	for (__u32 start = 0; start < LONGEST_ID; start += 8) {
		__u64 mask = length >= start + 8 ? ~0ULL : length > start ? ~(~0ULL << 8 * (length - start)) : 0;
		digest = (digest ^ (id->words[start / 8] & mask)) * 0x9e3779b97f4a7c15;
		digest ^= digest >> 32;
	}
	return digest;
}

// Makes the scratch's key from its id.
INLINE struct flow_key *make_key(struct quic_scratch *work, __u64 first_word, __u16 port)
{
	work->key = (struct flow_key){
		.client = { first_word, work->id.slice },
		.server = work->flow.server,
		.client_port = port,
		.server_port = work->flow.server_port,
		.protocol = IPPROTO_UDP,
	};
	return &work->key;
}

INLINE struct flow_key *narrow_key(struct quic_scratch *work)
{
	return make_key(work, QUIC_NARROW, 0);
}

INLINE struct flow_key *wide_key(struct quic_scratch *work)
{
	return make_key(work, QUIC_WIDE | (__u64)work->id.widening << 32, 0);
}

// An id does not fit in a key, so 56 bits of its digest stand for it.
INLINE struct flow_key *whole_key(struct quic_scratch *work, __u32 length)
{
	__u64 digest = digest_of(&work->id, length);
	return make_key(work, QUIC_WHOLE | (digest & ~KIND_MASK), digest);
}

// NULL also once its pod has left the node.
INLINE struct quic_connection *find_connection(const struct flow_key *key)
{
	struct quic_connection *connection = bpf_map_lookup_elem(&quic_keys, key);
	struct target *target = connection ? element(&targets, connection->target) : NULL;
	return target && target->serial == connection->target_serial ? connection : NULL;
}
