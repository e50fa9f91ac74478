// SPDX-License-Identifier: BSD-2-Clause OR GPL-2.0-only
// Moves flows and claims out of maps of another version or size, while packets go on. A packet moves its own
// flow, and the agent has the idle ones moved. dataplane/migration.py leads this.
#pragma once

#include "holder/flows.h"

// A byte for each enum flow_table: the state version of its outgoing map, or 0 if it has none.
const volatile __u32 outgoing_versions SECTION(".rodata.outgoing_versions");

enum origin { FOUND_NOWHERE, FOUND_EVICTING, FOUND_LASTING };

INLINE bool take_from(void *flows, enum flow_table table, struct scratch *moved)
{
	__u8 version = outgoing_versions >> 8 * table;
	void *found = version ? bpf_map_lookup_elem(flows, &moved->key) : NULL;
	if (found)
		read_stored(&moved->record, found, version);
	return found;
}

// Fills the scratch's record, given its key.
SEPARATE int take_outgoing(void)
{
	struct scratch *moved = element(&scratches, 0);
	if (!moved)
		return FOUND_NOWHERE;
	__u32 way;
	struct bucket bucket = bucket_for(&outgoing_flow_lines, &moved->key);
	struct line *line = find_way(&bucket, &moved->key, SIDE_CLIENT, &way);
	if (line) {
		widen(&moved->record, &line->flow);
		struct target *target = target_of(&line->flow);
		moved->record.pod = target ? target->address : (struct address){};
		bool is_lasting = is_lasting_way(&bucket, way);
		// Another CPU has moved it meanwhile.
		return !moved->record.target_serial ? FOUND_NOWHERE : is_lasting ? FOUND_LASTING : FOUND_EVICTING;
	}
	if (moved->key.protocol == IPPROTO_TCP)
		return take_from(&outgoing_tcp_flows, TABLE_TCP, moved) ? FOUND_LASTING :
		       take_from(&outgoing_half_open_flows, TABLE_HALF_OPEN, moved) ? FOUND_EVICTING : FOUND_NOWHERE;
	return take_from(&outgoing_udp_flows, TABLE_UDP, moved) ? FOUND_LASTING :
	       take_from(&outgoing_brief_flows, TABLE_BRIEF, moved) ? FOUND_EVICTING : FOUND_NOWHERE;
}

SEPARATE int holds_flow(const struct flow_key *key)
{
	return key && find_flow(key);
}

SEPARATE int move_entries(const struct flow_key *key)
{
	struct scratch *moved = element(&scratches, 0);
	if (!key || !moved)
		return 0;
	moved->key = *key;
	enum origin origin = take_outgoing();
	// A flow with no room in the lasting table goes to the evicting one.
	if (origin != FOUND_NOWHERE && !holds_flow(key) && !(origin == FOUND_LASTING && store_flow(true)))
		store_flow(false);
	if (origin != FOUND_NOWHERE && migration == MIGRATION_MOVING) {
		set_pod_side(&moved->pod_side, &moved->key, &moved->record, moved->record.pod);
		if (key->protocol == IPPROTO_TCP)
			bpf_map_delete_elem(&outgoing_tcp_replies, &moved->pod_side);
		else
			bpf_map_delete_elem(&outgoing_udp_replies, &moved->pod_side);
		forget_outgoing();
	}

	struct claim *claim = bpf_map_lookup_elem(&outgoing_claims, &moved->key);
	if (claim) {
		bpf_map_update_elem(&claims, &moved->key, claim, BPF_NOEXIST);
		if (migration == MIGRATION_MOVING)
			bpf_map_delete_elem(&outgoing_claims, &moved->key);
	}
	return 0;
}

INLINE void put_reply_into(void *flows, void *replies, struct scratch *moved)
{
	stored_flow *stored = bpf_map_lookup_elem(flows, &moved->key);
	if (stored) {
		set_way_back(moved, stored);
		bpf_map_update_elem(replies, &moved->pod_side, &moved->reply, BPF_NOEXIST);
	}
}

// For a flow whose own map stays, while the one with its way back goes.
SEPARATE int move_reply(const struct flow_key *key)
{
	struct scratch *moved = element(&scratches, 0);
	if (!key || !moved)
		return 0;
	moved->key = *key;
	if (key->protocol == IPPROTO_TCP) {
		put_reply_into(&tcp_flows, &tcp_replies, moved);
		put_reply_into(&half_open_flows, &half_open_replies, moved);
	} else {
		put_reply_into(&udp_flows, &udp_replies, moved);
		put_reply_into(&brief_flows, &brief_replies, moved);
	}
	return 0;
}

// Call before the flow or its claim is looked up.
INLINE void migrate(const struct flow_key *key)
{
	if (is_migrating())
		move_entries(on_stack(key));
}
