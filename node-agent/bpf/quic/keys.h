// SPDX-License-Identifier: BSD-2-Clause OR GPL-2.0-only
// The keys by which a QUIC connection is found once its client's address has changed. Only what RFC 8999 promises of
// every version is read: the first bit, a long header's version and ids, and that a short header's id comes second.
#pragma once

#include "net/headers.h"
#include "state/maps.h"

#define LONG_HEADER 0x80
// What is read of an id, from the frontend's offset on. A real packet has at least 20 bytes after its id.
#define ID_BYTES_READ 16
#define WIDENING_BYTES 4

// A key is a struct flow_key, so that it is claimed as a flow is. Its client is a multicast address that begins with
// one of these. A narrow key is the frontend's slice of an id. A wide one has the next bytes too, and tells apart two
// connections that share the slice. dataplane/flows/quic.py makes the same keys.
enum quic_key_kind { QUIC_NARROW = 0x6e71ff, QUIC_WIDE = 0x7771ff };

struct quic_id {
	__u64 slice;
	__u32 widening;
	// For an offered id: 0 if it ends too soon.
	__u32 has_widening;
};

struct quic_connection {
	__u64 born;
	__u32 target, target_serial;
	__u32 seen;
	// Who last used the key, for `maglev flows`.
	__be16 client_port, unused;
	struct address client;
};

struct quic_offer {
	struct flow_key flow;
	__u64 slice;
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
	struct quic_connection connection;
};

// Ids that pods have sent and no client has used yet. A flood of spoofed handshakes gets no further.
EVICTING(quic_offers, struct quic_offer, struct quic_id, 32768);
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

INLINE void cut_id(struct quic_id *id, const struct frontend *frontend, const __u64 words[2])
{
	// From 8 to 64. Each shift is in two parts, since one by 64 would be none.
	__u32 bits = 8 * (((frontend->quic_length - 1) & 7) + 1);
	id->slice = words[0] & ~(~0ULL << (bits - 1) << 1);
	id->widening = words[0] >> (bits - 1) >> 1 | words[1] << (64 - bits);
}

// For an id that begins at this offset in the frame.
INLINE bool load_id(struct quic_scratch *work, struct __sk_buff *skb, const struct frontend *frontend, __u32 offset)
{
	__u64 words[2];
	offset += frontend->quic_offset;
	if (offset + ID_BYTES_READ > work->end || bpf_skb_load_bytes(skb, offset, words, ID_BYTES_READ))
		return false;
	cut_id(&work->id, frontend, words);
	return true;
}

INLINE bool load_short_id(struct quic_scratch *work, struct __sk_buff *skb, const struct frontend *frontend)
{
	__u8 first;
	return !bpf_skb_load_bytes(skb, work->payload, &first, sizeof(first)) && !(first & LONG_HEADER) &&
	       load_id(work, skb, frontend, work->payload + sizeof(first));
}

// Makes the scratch's key from its id.
INLINE struct flow_key *make_key(struct quic_scratch *work, bool wide)
{
	work->key = (struct flow_key){
		.client = { wide ? QUIC_WIDE | (__u64)work->id.widening << 32 : QUIC_NARROW, work->id.slice },
		.server = work->flow.server,
		.server_port = work->flow.server_port,
		.protocol = IPPROTO_UDP,
	};
	return &work->key;
}

// NULL also once its pod has left the node.
INLINE struct quic_connection *find_connection(const struct flow_key *key)
{
	struct quic_connection *connection = bpf_map_lookup_elem(&quic_keys, key);
	struct target *target = connection ? element(&targets, connection->target) : NULL;
	return target && target->serial == connection->target_serial ? connection : NULL;
}
