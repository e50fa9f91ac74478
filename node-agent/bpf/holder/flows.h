// SPDX-License-Identifier: BSD-2-Clause OR GPL-2.0-only
// Starts a held flow, and moves it to a table that never evicts once it is established.
#pragma once

#include "holder/store.h"
#include "lookup/tables.h"

// UDP flows that are kept no longer than this, such as DNS queries, stay out of the sessions' table.
enum brevity { BRIEF_SECONDS = 30 };

#define REMAP_TRIES 8
#define FIRST_REMAPPED_PORT 1024

INLINE bool is_closed(const struct flow *flow)
{
	return flow->flags & FLOW_POD_DONE && flow->flags & FLOW_CLIENT_DONE;
}

// Whether another flow already reaches the new flow's pod from the same client port. The caller has put that flow's
// key in the scratch's `pod_side`.
SEPARATE int leads_to_same_pod(void)
{
	struct scratch *new = element(&scratches, 0);
	struct flow *other = new ? find_flow(&new->pod_side) : NULL;
	struct target *target = other ? element(&targets, other->target) : NULL;
	return target && same_address(&target->address, &new->record.pod) && other->client_port == new->record.flow.client_port;
}

// A flow and its reply entry are evicted separately, so a reply entry alone does not prove that the port is taken.
INLINE bool pod_side_is_taken(const struct flow_key *key, struct scratch *new)
{
	struct flow_key *side = &new->pod_side;
	set_pod_side(side, key, &new->record.flow, new->record.pod);
	return unlikely(turn_to_client_side(side)) && leads_to_same_pod();
}

// From here on the flow counts as a connection, and is claimed if it needs to be.
INLINE void note_established(const struct frontend *frontend, const struct packet *packet, struct target *target)
{
	__sync_fetch_and_add(&target->connections, 1);
	if (!owns_slot(frontend, packet->slot_hash))
		__sync_fetch_and_add(&settings.misplaced_flows, 1);
}

INLINE bool store_new_flow(const struct frontend *frontend, bool is_udp)
{
	if (is_udp && frontend->idle_timeout > BRIEF_SECONDS && is_within_quota(frontend, LASTING_UDP)) {
		if (store_flow(frontend->number, true))
			return true;
		count(EVENT_FLOW_TABLE_FULL);
	}
	return store_flow(frontend->number, false);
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
		.pod_port = frontend->end_port ? packet->flow.server_port : target->port,
		.client_port = packet->flow.client_port,
		.target = target_number,
		.target_serial = serial,
		.flags = is_udp ? FLOW_ESTABLISHED : 0,
	};

	// A client may use one port for two VIPs of the same pod. The pod would see one connection, so the second flow
	// gets another port.
#pragma nounroll
	for (int tries = 0; pod_side_is_taken(&packet->flow, new); tries++) {
		if (tries == REMAP_TRIES)
			return DROP_NO_FLOW_ROOM;
		new->record.flow.client_port = net16(FIRST_REMAPPED_PORT + scaled(bpf_get_prandom_u32(), 65536 - FIRST_REMAPPED_PORT));
	}
	new->key = packet->flow;
	if (!store_new_flow(frontend, is_udp))
		return DROP_NO_FLOW_ROOM;
	if (new->record.flow.client_port != packet->flow.client_port)
		count(EVENT_PORT_REMAPPED);
	count(EVENT_FLOW_STARTED);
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
