// SPDX-License-Identifier: BSD-2-Clause OR GPL-2.0-only
// With affinity, the holder keeps a key for each client, which leads to that client's last pod. It is stored, claimed
// and sought as a QUIC id is. Only a completed handshake or an answered datagram makes one.
#pragma once

#include "holder/quota.h"
#include "lookup/frontends.h"
#include "lookup/tables.h"
#include "quic/keys.h"

// Added to the protocol of a client's key. So it is no flow's key, and of two claims for it the later prevails.
enum client_key { KEY_OF_CLIENT = 0x80 };

// The functions here are for the client of the scratch's flow.
INLINE struct flow_key *client_key(struct quic_scratch *work, const struct frontend *frontend)
{
	work->key = (struct flow_key){
		.client = work->flow.client,
		.server = frontend->address,
		.server_port = frontend->port,
		.protocol = frontend->protocol | KEY_OF_CLIENT,
	};
	return &work->key;
}

// NULL if the client has been silent for too long, or its pod takes no new flows.
INLINE struct quic_connection *find_client(struct quic_scratch *work, const struct frontend *frontend)
{
	struct quic_connection *known = find_connection(client_key(work, frontend));
	if (!known || (__s32)(now_seconds() - known->seen) > (__s32)frontend->affinity_seconds)
		return NULL;
	struct target *target = element(&targets, known->target);
	__u32 *number = target ? bpf_map_lookup_elem(&target_numbers, &target->key) : NULL;
	return number && *number == known->target && node_is_up(target->node) ? known : NULL;
}

SEPARATE int remember_client(__u32 target_number)
{
	struct quic_scratch *work = element(&quic_scratches, 0);
	struct frontend *frontend = work ? find_frontend(&work->flow) : NULL;
	struct target *target = element(&targets, target_number);
	if (!frontend || !target || !frontend->affinity_seconds || find_client(work, frontend))
		return 0;
	work->connection = (struct quic_connection){
		.born = bpf_ktime_get_coarse_ns(), .target = target_number, .target_serial = target->serial, .seen = now_seconds()
	};
	bool has_room = bpf_map_lookup_elem(&quic_keys, &work->key) || take_from_quota(frontend, LASTING_UDP);
	if (!has_room || bpf_map_update_elem(&quic_keys, &work->key, &work->connection, BPF_ANY)) {
		count(EVENT_AFFINITY_NO_ROOM);
		return 0;
	}
	count(EVENT_AFFINITY_BEGUN);
	if (!owns_slot(frontend, hash_client_with(settings.hash_key, &work->flow.client)))
		__sync_fetch_and_add(&settings.misplaced_flows, 1);
	return 0;
}

// For each packet that the client sends to a target. Its older flows to other pods do not count.
SEPARATE int renew_client(const struct frontend *frontend, __u32 target_serial)
{
	struct quic_scratch *work = element(&quic_scratches, 0);
	struct quic_connection *known = frontend && work ? bpf_map_lookup_elem(&quic_keys, client_key(work, frontend)) : NULL;
	__u32 now = now_seconds();
	if (known && known->target_serial == target_serial && known->seen != now)
		known->seen = now;
	return 0;
}
