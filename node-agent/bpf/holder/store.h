// SPDX-License-Identifier: BSD-2-Clause OR GPL-2.0-only
// Where the holder's flows are kept: in a line if one is free, and else in two hash maps, one for each direction.
#pragma once

#include "holder/lines.h"
#include "holder/quota.h"
#include "state/scratch.h"

INLINE void *find_in_tables(const struct flow_key *key, void *tcp, void *half_open, void *udp, void *brief)
{
	if (key->protocol == IPPROTO_TCP)
		return bpf_map_lookup_elem(tcp, key) ?: bpf_map_lookup_elem(half_open, key);
	return bpf_map_lookup_elem(udp, key) ?: bpf_map_lookup_elem(brief, key);
}

INLINE struct spilled_flow *find_stored(const struct flow_key *key)
{
	return find_in_tables(on_stack(key), &tcp_flows, &half_open_flows, &udp_flows, &brief_flows);
}

INLINE struct flow *find_flow_in(const struct bucket *bucket, const struct flow_key *key)
{
	struct line *line = find_line(bucket, key, SIDE_CLIENT);
	return likely(line) || !may_have_spilled(bucket) ? (struct flow *)line : (struct flow *)find_stored(key);
}

INLINE struct flow *find_flow(const struct flow_key *key)
{
	struct bucket bucket = bucket_for(key);
	return find_flow_in(&bucket, key);
}

// For a packet that has just arrived, whose line is in no cache yet.
INLINE struct flow *fetch_flow(const struct flow_key *key)
{
	struct bucket bucket = bucket_for(key);
	fetch_ahead(&bucket);
	return find_flow_in(&bucket, key);
}

// It writes in place, since a copy would take stack.
#define set_pod_side(side, key, flow, pod_address)          \
	({                                                  \
		*(side) = *(key);                           \
		(side)->server = pod_address;               \
		(side)->server_port = (flow)->pod_port;     \
		(side)->client_port = (flow)->client_port;  \
	})

// Fills in the scratch's reply entry, which leads from the pod's side of the flow back to its key.
INLINE void set_reply_entry(struct scratch *entries, const struct spilled_flow *stored)
{
	set_pod_side(&entries->pod_side, &entries->key, &stored->flow, stored->pod);
	entries->reply.vip = entries->key.server;
	entries->reply.port = entries->key.server_port;
	entries->reply.client_port = entries->key.client_port;
}

INLINE void turn_by_line(struct flow_key *key, const struct line *line)
{
	key->server = line->server;
	key->server_port = line->flow.server_port;
}

INLINE bool turn_by_reply(struct flow_key *key, const struct reply *reply)
{
	if (!reply)
		return false;
	key->server = reply->vip;
	key->server_port = reply->port;
	key->client_port = reply->client_port;
	return true;
}

// Turns the pod's side of a flow into its key, if it has a line or a reply entry. The flow itself may have been evicted.
SEPARATE int turn_to_client_side(struct flow_key *key)
{
	if (!key)
		return false;
	struct bucket bucket = bucket_for(key);
	struct line *line = find_line(&bucket, key, SIDE_POD);
	if (line) {
		turn_by_line(key, line);
		return true;
	}
	return may_have_spilled(&bucket) &&
	       turn_by_reply(key, find_in_tables(on_stack(key), &tcp_replies, &half_open_replies, &udp_replies, &brief_replies));
}

SEPARATE int mark_bucket(const struct flow_key *key, __u32 client_port)
{
	struct bucket bucket = key ? bucket_at(&key->client, client_port, key->protocol) : (struct bucket){};
	__u16 *mark = mark_of(&bucket);
	if (mark)
		*mark = 0x0101;
	return 0;
}

// Tells lookups from either side that they must try the hash maps.
INLINE void mark_spilled(const struct flow_key *key, __be16 port_at_pod)
{
	mark_bucket(key, key->client_port);
	if (port_at_pod != key->client_port)
		mark_bucket(key, port_at_pod);
}

// Another CPU may be storing the same flow, so neither overwrites the other's.
INLINE int put_into(void *flows, void *replies, const struct scratch *entries)
{
	if (!bpf_map_update_elem(replies, &entries->pod_side, &entries->reply, BPF_ANY)) {
		if (!bpf_map_update_elem(flows, &entries->key, &entries->record, BPF_NOEXIST) || bpf_map_lookup_elem(flows, &entries->key))
			return 0;
		bpf_map_delete_elem(replies, &entries->pod_side);
	}
	return -1;
}

// The scratch has the flow's key and its record.
SEPARATE int store_in_hash_maps(__u32 frontend_number, __u32 is_lasting)
{
	struct scratch *entries = element(&scratches, 0);
	if (!entries || (is_lasting && !take_scarce_room(frontend_number, table_of(entries->key.protocol, true))))
		return -1;
	set_reply_entry(entries, &entries->record);
	// The bucket is marked first, so that packets find the flow as soon as it is stored. It is marked again afterwards,
	// in case a sweep cleared the mark in between.
	mark_spilled(&entries->key, entries->record.flow.client_port);
	int failed = entries->key.protocol == IPPROTO_TCP ?
			     (is_lasting ? put_into(&tcp_flows, &tcp_replies, entries) : put_into(&half_open_flows, &half_open_replies, entries)) :
			     (is_lasting ? put_into(&udp_flows, &udp_replies, entries) : put_into(&brief_flows, &brief_replies, entries));
	mark_spilled(&entries->key, entries->record.flow.client_port);
	return failed;
}

enum placing { PLACED_IN_LINE, PLACED_NOWHERE, TO_BE_SPILLED };

SEPARATE int store_in_line(__u32 frontend_number, __u32 is_lasting)
{
	struct scratch *new = element(&scratches, 0);
	if (!new)
		return TO_BE_SPILLED;
	struct bucket bucket = bucket_for(&new->key);
	enum flow_table table = table_of(new->key.protocol, is_lasting);
	if (!has_lines_left(&bucket, table))
		return is_lasting ? PLACED_NOWHERE : TO_BE_SPILLED;
	// A flow whose port is remapped gets no line, since its replies would hash to another bucket.
	if (new->record.flow.client_port != new->key.client_port || (!is_lasting && !take_scarce_room(frontend_number, table)))
		return TO_BE_SPILLED;
	return add_line(&bucket, &new->key, &new->record.flow, is_lasting) || find_line(&bucket, &new->key, SIDE_CLIENT) ?
		       PLACED_IN_LINE : TO_BE_SPILLED;
}

// Stores the scratch's record under its key, in the protocol's lasting table or its evicting one.
INLINE bool store_flow(__u32 frontend_number, bool is_lasting)
{
	enum placing placing = store_in_line(frontend_number, is_lasting);
	return placing == TO_BE_SPILLED ? !store_in_hash_maps(frontend_number, is_lasting) : placing == PLACED_IN_LINE;
}

INLINE void remove_from(void *flows, void *replies, struct scratch *entries)
{
	struct spilled_flow *stored = bpf_map_lookup_elem(flows, &entries->key);
	if (!stored)
		return;
	set_reply_entry(entries, stored);
	bpf_map_delete_elem(replies, &entries->pod_side);
	bpf_map_delete_elem(flows, &entries->key);
}

INLINE void remove_evicting(struct scratch *entries)
{
	if (entries->key.protocol == IPPROTO_TCP)
		remove_from(&half_open_flows, &half_open_replies, entries);
	else
		remove_from(&brief_flows, &brief_replies, entries);
}

INLINE struct spilled_flow *find_evicting(const struct scratch *entries)
{
	if (entries->key.protocol == IPPROTO_TCP)
		return bpf_map_lookup_elem(&half_open_flows, &entries->key);
	return bpf_map_lookup_elem(&brief_flows, &entries->key);
}

SEPARATE int forget_flow(const struct flow_key *key)
{
	struct scratch *entries = element(&scratches, 0);
	if (!key || !entries)
		return 0;
	entries->key = *key;
	struct bucket bucket = bucket_for(key);
	remove_line(&bucket, key);
	if (!may_have_spilled(&bucket))
		return 0;
	if (key->protocol == IPPROTO_TCP)
		remove_from(&tcp_flows, &tcp_replies, entries);
	else
		remove_from(&udp_flows, &udp_replies, entries);
	remove_evicting(entries);
	return 0;
}

enum lasting { LASTING_NOW, LASTING_NO_ROOM, LASTING_ONCE_MOVED };

SEPARATE int make_line_lasting(const struct flow_key *key)
{
	if (!key)
		return LASTING_NO_ROOM;
	__u32 way;
	struct bucket bucket = bucket_for(key);
	if (!find_way(&bucket, key, SIDE_CLIENT, &way))
		return LASTING_ONCE_MOVED;
	return make_way_lasting(&bucket, way, key->protocol) ? LASTING_NOW : LASTING_NO_ROOM;
}

// Moves a flow from its evicting table to the lasting one. Returns false if that has no room.
INLINE bool make_lasting(__u32 frontend_number, const struct flow_key *key)
{
	enum lasting lasting = make_line_lasting(key);
	if (lasting == LASTING_NOW && key->protocol == IPPROTO_TCP)
		give_back_half_open_line(frontend_number);
	struct scratch *entries = lasting == LASTING_ONCE_MOVED ? element(&scratches, 0) : NULL;
	if (!entries)
		return lasting == LASTING_NOW;
	entries->key = *key;
	struct spilled_flow *stored = find_evicting(entries);
	if (!stored)
		return true;
	entries->record = *stored;
	if (!store_flow(frontend_number, true))
		return false;
	remove_evicting(entries);
	return true;
}

// A flow and its reply entry are evicted separately. This puts back the reply entry of a flow that is still there.
SEPARATE int restore_reply_entry(const struct flow_key *key)
{
	struct scratch *entries = element(&scratches, 0);
	if (!key || !entries)
		return 0;
	struct bucket bucket = bucket_for(key);
	entries->key = *key;
	struct spilled_flow *stored = may_have_spilled(&bucket) ? find_evicting(entries) : NULL;
	if (!stored)
		return 0;
	set_reply_entry(entries, stored);
	if (find_in_tables(&entries->pod_side, &tcp_replies, &half_open_replies, &udp_replies, &brief_replies))
		return 0;
	if (key->protocol == IPPROTO_TCP)
		return bpf_map_update_elem(&half_open_replies, &entries->pod_side, &entries->reply, BPF_NOEXIST);
	return bpf_map_update_elem(&brief_replies, &entries->pod_side, &entries->reply, BPF_NOEXIST);
}
