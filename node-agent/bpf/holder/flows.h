// SPDX-License-Identifier: BSD-2-Clause OR GPL-2.0-only
// Starts a held flow, and moves it to a table that never evicts once it is established.
#pragma once

#include "holder/affinity.h"
#include "holder/successors.h"
#include "lookup/tables.h"

// UDP flows that are kept no longer than this, such as DNS queries, stay out of the sessions' table.
enum brevity { BRIEF_SECONDS = 30 };

// A CPU that is at work on the same bucket is waited for, as long as these tries take. The rest are for other ports.
#define WAITING_TRIES 32
#define PLACING_TRIES (WAITING_TRIES + 8)
#define FIRST_REMAPPED_PORT 1024

// From here on the flow counts as a connection, and is claimed if it needs to be.
INLINE void note_established(const struct frontend *frontend, const struct packet *packet, struct target *target)
{
	__sync_fetch_and_add(&target->connections, 1);
	if (!owns_slot(frontend, packet->slot_hash))
		__sync_fetch_and_add(&settings.misplaced_flows, 1);
}

// A client may use one port for two VIPs of the same pod. The pod would see one connection, so the second flow gets
// another port. The scratch has the key and the record.
INLINE bool store_new_flow(__u32 frontend_number, struct scratch *new, __u32 how)
{
#pragma nounroll
	for (int tries = 0; tries < PLACING_TRIES; tries++) {
		enum placing placing = store_flow(frontend_number, how | STORE_NEW);
		if (likely(placing != SIDE_IS_TAKEN && placing != SIDE_IS_BUSY))
			return placing == PLACED;
		if (placing == SIDE_IS_TAKEN || tries >= WAITING_TRIES)
			new->record.flow.client_port = net16(FIRST_REMAPPED_PORT + scaled(bpf_get_prandom_u32(), 65536 - FIRST_REMAPPED_PORT));
	}
	return false;
}

SEPARATE int place_new_flow(__u32 frontend_number, __u32 how)
{
	struct scratch *new = element(&scratches, 0);
	if (!new || !store_new_flow(frontend_number, new, how))
		return false;
	if (new->record.flow.client_port != new->key.client_port)
		count(EVENT_PORT_REMAPPED);
	count(EVENT_FLOW_STARTED);
	return true;
}

// The scratch has the key and the record.
INLINE bool start_beside_old_record(void)
{
	enum meeting meeting = meet_old_record();
	return meeting == SERVED_BY_OLD_RECORD || place_new_flow(NO_QUOTA, meeting == NEEDS_SUCCESSOR ? STORE_SUCCESSOR : 0);
}

SEPARATE int start_flow(const struct frontend *frontend, struct packet *packet, __u32 target_number)
{
	struct target *target = element(&targets, target_number);
	struct scratch *new = element(&scratches, 0);
	__u32 serial = target ? read_once(target->serial) : 0;
	if (!frontend || !packet || !serial || !new)
		return DROP_NO_BACKEND;
	bool is_udp = packet->flow.protocol == IPPROTO_UDP;
	__u64 now = bpf_ktime_get_coarse_ns();
	new->record.pod = target->address;
	new->record.flow = (struct flow){
		.born_low = now >> BORN_SHIFT,
		.born_high = now >> BORN_SHIFT >> 32,
		.seen = now / NANOSECONDS,
		.pod_ack = packet->sequence + 1,
		.pod_port = frontend->end_port ? packet->flow.server_port : target->port,
		.client_port = packet->flow.client_port,
		.target = target_number,
		.target_serial = serial,
		.flags = !is_udp ? 0 : frontend->affinity_seconds ? FLOW_ESTABLISHED | FLOW_AWAITS_ANSWER : FLOW_ESTABLISHED,
	};
	new->key = packet->flow;
	if (unlikely(packet->reuses_ports))
		return start_beside_old_record() ? PASS_DELIVERED : DROP_NO_FLOW_ROOM;

	bool is_lasting = is_udp && frontend->idle_timeout > BRIEF_SECONDS && is_within_quota(frontend, LASTING_UDP);
	if (!is_lasting || !place_new_flow(frontend->number, STORE_LASTING)) {
		if (is_lasting)
			count(EVENT_FLOW_TABLE_FULL);
		if (!place_new_flow(frontend->number, 0))
			return DROP_NO_FLOW_ROOM;
	}
	struct handshakes *counts = element(&handshakes, target_number);
	if (is_udp)
		note_established(frontend, packet, target);
	else if (counts)
		__sync_fetch_and_add(&counts->begun, 1);
	return PASS_DELIVERED;
}

// Moves a flow whose handshake is complete to the table that never evicts. With no place there it stays, and
// works, until the agent has it promoted.
INLINE void establish(const struct frontend *frontend, const struct packet *packet, struct flow *flow, struct target *target)
{
	flow->flags |= FLOW_ESTABLISHED;
	if (unlikely(frontend->affinity_seconds) && take_datagram(&packet->flow, packet))
		remember_client(flow->target);
	if (is_within_quota(frontend, LASTING_TCP) && !make_lasting(frontend->number, &packet->flow))
		count(EVENT_FLOW_TABLE_FULL);
	note_established(frontend, packet, target);
}

SEPARATE int is_evictable(const struct flow_key *key)
{
	struct scratch *entries = element(&scratches, 0);
	if (!key || !entries)
		return false;
	__u32 way;
	struct bucket bucket = bucket_for(key);
	entries->key = *key;
	return find_way(&bucket, key, SIDE_CLIENT, &way) ? !is_lasting_way(&bucket, way) : find_evicting(entries) != NULL;
}

SEPARATE int promote(const struct frontend *frontend, const struct flow_key *key)
{
	return frontend && key && is_evictable(key) &&
	       take_from_quota(frontend, key->protocol == IPPROTO_TCP ? LASTING_TCP : LASTING_UDP) &&
	       make_lasting(frontend->number, key);
}
