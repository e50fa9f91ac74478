// SPDX-License-Identifier: BSD-2-Clause OR GPL-2.0-only
// Says what this node would do with a flow, by the code that does it, and changes nothing.
#pragma once

#include "holder/affinity.h"
#include "holder/store.h"
#include "ingress/tracking.h"
#include "lookup/frontends.h"

// The agent fills in the flow, and the program the rest.
struct explanation {
	struct flow_key flow;
	struct backend owner, chosen;
	struct tracked tracked;
	struct claim claim;
	struct flow held;
	__u32 slot;
	// With affinity, the id of the client's last pod, if that is here.
	__u32 last_pod;
	__u8 served, is_tracked, is_claimed, is_held;
};

SEPARATE int last_pod_of(const struct frontend *frontend, const struct flow_key *flow)
{
	struct quic_scratch *work = element(&quic_scratches, 0);
	if (!frontend || !flow || !work || !frontend->affinity_seconds)
		return 0;
	work->flow = *flow;
	struct quic_connection *known = find_client(work, frontend);
	struct target *target = known ? element(&targets, known->target) : NULL;
	return target ? target->key.backend : 0;
}

INLINE void explain_flow(struct explanation *answer)
{
	struct packet packet = { .flow = answer->flow };
	struct frontend *frontend = find_frontend(&packet.flow);
	if (!frontend)
		return;
	answer->served = true;
	answer->last_pod = last_pod_of(frontend, &packet.flow);
	packet.hash = hash_flow(&packet.flow, !is_ipv4(&packet.flow.server));
	packet.slot_hash = slot_hash_of(frontend, &packet);

	struct claim *claim = bpf_map_lookup_elem(&claims, &packet.flow);
	if (claim) {
		answer->claim = *claim;
		answer->is_claimed = true;
	}
	struct flow *flow = find_flow(&packet.flow);
	if (flow && target_of(flow)) {
		answer->held = *flow;
		answer->is_held = true;
	}

	const struct table *table = &frontend->tables[0];
	void *chunk = chunk_of(table);
	struct tracking_bucket *bucket = bucket_of(&packet);
	if (!chunk || !bucket)
		return;
	answer->slot = slot_number(chunk, table, packet.slot_hash);
	__u16 slot = read_slot(chunk, table, packet.slot_hash);
	answer->owner = *backend_at(chunk, table, slot);
	struct tracked *entry = find_tracked(bucket, frontend, &packet, now_seconds());
	if (entry && (slot & SLOT_LOOK_UP || frontend->flags & FRONTEND_TRACKS_ALL)) {
		answer->tracked = *entry;
		answer->is_tracked = true;
	}
	choose_usable(frontend, &packet);
	if (frontend->flags & FRONTEND_PREFERS_NEAR)
		choose_near(frontend, &packet);
	answer->chosen = (struct backend){ .id = packet.backend, .node = packet.node };
}
