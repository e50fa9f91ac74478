// SPDX-License-Identifier: BSD-2-Clause OR GPL-2.0-only
// SipHash-1-3 under the cluster's key: a client can neither aim at a backend nor compute a tunnel token.
#pragma once

#include "net/headers.h"
#include "state/maps.h"

struct sip {
	__u64 a, b, c, d;
};

INLINE __u64 rotated(__u64 word, int bits)
{
	return word << bits | word >> (64 - bits);
}

INLINE void sip_round(struct sip *sip)
{
	sip->a += sip->b;
	sip->c += sip->d;
	sip->b = rotated(sip->b, 13) ^ sip->a;
	sip->d = rotated(sip->d, 16) ^ sip->c;
	sip->a = rotated(sip->a, 32) + sip->d;
	sip->c += sip->b;
	sip->b = rotated(sip->b, 17) ^ sip->c;
	sip->d = rotated(sip->d, 21) ^ sip->a;
	sip->c = rotated(sip->c, 32);
}

INLINE struct sip sip_start(const __u64 key[2])
{
	__u64 first = key[0], second = key[1];
	return (struct sip){ first ^ 0x736f6d6570736575, second ^ 0x646f72616e646f6d, first ^ 0x6c7967656e657261,
			     second ^ 0x7465646279746573 };
}

INLINE void sip_add(struct sip *sip, __u64 word)
{
	sip->d ^= word;
	sip_round(sip);
	sip->a ^= word;
}

INLINE __u64 sip_finish(struct sip *sip, __u64 last_bytes, __u64 length)
{
	sip_add(sip, last_bytes | length << 56);
	sip->c ^= 0xff;
	sip_round(sip);
	sip_round(sip);
	sip_round(sip);
	return sip->a ^ sip->b ^ sip->c ^ sip->d;
}

// Of the two addresses, the two ports and the protocol, as they are on the wire.
// The low half picks the slot. The high half picks the tracking bucket and makes the token.
INLINE __u64 hash_flow_with(const __u64 key[2], const struct flow_key *flow, bool ipv6)
{
	struct sip sip = sip_start(key);
	__u64 length = 13;
	if (ipv6) {
		sip_add(&sip, flow->client.high);
		sip_add(&sip, flow->client.low);
		sip_add(&sip, flow->server.high);
		sip_add(&sip, flow->server.low);
		length = 37;
	} else {
		sip_add(&sip, unmapped(&flow->client) | (__u64)unmapped(&flow->server) << 32);
	}
	return sip_finish(&sip, flow->client_port | (__u64)flow->server_port << 16 | (__u64)flow->protocol << 32, length);
}

INLINE __u64 hash_flow(const struct flow_key *flow, bool ipv6)
{
	return hash_flow_with(settings.hash_key, flow, ipv6);
}

INLINE __u32 hash_client_with(const __u64 key[2], const struct address *client)
{
	struct sip sip = sip_start(key);
	sip_add(&sip, client->high);
	sip_add(&sip, client->low);
	return sip_finish(&sip, 0, sizeof(*client));
}

SEPARATE __u32 hash_client(const struct address *client)
{
	return client ? hash_client_with(settings.hash_key, client) : 0;
}

enum which_key { KEY_FIRST_ACCEPTED, KEY_SECOND_ACCEPTED, KEY_FORMER, KEY_OWN };

// For the rare packet that needs another hash than the one that it has.
SEPARATE __u64 hash_under(__u32 which, const struct flow_key *flow, __u32 by_client)
{
	if (!flow)
		return 0;
	const __u64 *key = which == KEY_OWN ? settings.hash_key :
			   which == KEY_FORMER ? other_keys.former_hash :
			   which == KEY_FIRST_ACCEPTED ? other_keys.accepted[0].hash : other_keys.accepted[1].hash;
	return by_client ? hash_client_with(key, &flow->client) : hash_flow_with(key, flow, !is_ipv4(&flow->server));
}

INLINE __u32 slot_hash_of(const struct frontend *frontend, const struct packet *packet)
{
	return unlikely(frontend->flags & FRONTEND_HASHES_CLIENT) ? hash_client(&packet->flow.client) : packet->hash;
}

// For this node's own tables, where a collision costs only time. dataplane/tables/frontends.py computes the same.
INLINE __u64 mix_endpoint(const struct address *address, __be16 port, __u8 protocol)
{
	__u64 key = settings.index_key, mixed = address->high * key + address->low;
	mixed = (mixed ^ mixed >> 32) * key + (port | (__u32)protocol << 16);
	return (mixed ^ mixed >> 32) * key;
}

// Maps a hash onto 0..size-1 with no division.
INLINE __u32 scaled(__u32 hash, __u32 size)
{
	return (__u64)hash * size >> 32;
}
