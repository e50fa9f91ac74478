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

// The same for a key in the scratch, which needs no copy on the stack.
INLINE struct flow *find_by_scratch(const struct flow_key *key)
{
	struct bucket bucket = bucket_for(key);
	struct line *line = find_line(&bucket, key, SIDE_CLIENT);
	return line || !may_have_spilled(&bucket) ? (struct flow *)line :
						    find_in_tables(key, &tcp_flows, &half_open_flows, &udp_flows, &brief_flows);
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

// An unbalanced UDP flow keeps its side for as long after its last datagram as conntrack keeps the flow.
#define UNBALANCED_UDP_SECONDS 120

INLINE bool has_scratchs_key(const struct scratch *new)
{
	return same_address(&new->turned.server, &new->key.server) && new->turned.server_port == new->key.server_port &&
	       new->turned.client_port == new->key.client_port;
}

// Whether the scratch's pod side belongs to another flow, in the hash maps of a lasting table or an evicting one.
// A flow and its reply entry are evicted separately, so the entry alone proves nothing.
SEPARATE int has_rival_in(__u32 is_lasting)
{
	struct scratch *new = element(&scratches, 0);
	if (!new)
		return false;
	const struct flow_key *side = &new->pod_side;
	struct reply *entry = side->protocol == IPPROTO_TCP ?
				      (is_lasting ? bpf_map_lookup_elem(&tcp_replies, side) : bpf_map_lookup_elem(&half_open_replies, side)) :
				      (is_lasting ? bpf_map_lookup_elem(&udp_replies, side) : bpf_map_lookup_elem(&brief_replies, side));
	new->turned = new->key;
	if (!turn_by_reply(&new->turned, entry) || has_scratchs_key(new))
		return false;
	struct flow *other = find_by_scratch(&new->turned);
	if (other && leads_to(other, side))
		return true;
	other = bpf_map_lookup_elem(&successors, &new->turned);
	return other && leads_to(other, side);
}

// In the order in which a flow moves.
INLINE bool has_spilled_rival(void)
{
	return has_rival_in(false) || has_rival_in(true);
}

SEPARATE int has_unbalanced_rival(void)
{
	struct scratch *new = element(&scratches, 0);
	__u32 *seen = new ? bpf_map_lookup_elem(&unbalanced, &new->pod_side) : NULL;
	return seen && (new->pod_side.protocol == IPPROTO_TCP || now_seconds() - *seen <= UNBALANCED_UDP_SECONDS);
}

// For the scratch's key and pod side.
SEPARATE int meet_lines_of_side(void)
{
	struct scratch *new = element(&scratches, 0);
	if (!new)
		return PLACE_IS_FREE;
	struct bucket bucket = bucket_for(&new->pod_side);
	return bucket.tags ? meet_lines(&bucket, read_once(*bucket.tags), &new->key, &new->pod_side) : PLACE_IS_FREE;
}

// A new flow takes its pod's side in three steps. It looks for a rival, enters itself where rivals look, and looks
// again. So of two that race, at least one sees the other and gives way.
INLINE enum placing look_for_rival(void)
{
	enum placing found = meet_lines_of_side();
	if (found == SIDE_IS_TAKEN || found == SIDE_IS_BUSY)
		return found;
	return has_spilled_rival() || (settings.has_unbalanced && has_unbalanced_rival()) ? SIDE_IS_TAKEN : PLACE_IS_FREE;
}

// Deletes the scratch's reply entry, unless another flow's has taken its place.
INLINE void remove_reply_entry(void *replies, struct scratch *entries)
{
	if (turn_by_reply(&entries->turned, bpf_map_lookup_elem(replies, &entries->pod_side)) && has_scratchs_key(entries))
		bpf_map_delete_elem(replies, &entries->pod_side);
}

INLINE enum placing put_reply_entry(void *replies, struct scratch *new, bool is_new)
{
	if (!bpf_map_update_elem(replies, &new->pod_side, &new->reply, is_new ? BPF_NOEXIST : BPF_ANY))
		return PLACED;
	struct reply *entry = bpf_map_lookup_elem(replies, &new->pod_side);
	if (!entry)
		return PLACED_NOWHERE;
	if (has_spilled_rival() || __sync_lock_test_and_set(&entry->is_being_replaced, 1))
		return SIDE_IS_TAKEN;
	return bpf_map_update_elem(replies, &new->pod_side, &new->reply, BPF_ANY) ? PLACED_NOWHERE : PLACED;
}

// The record goes in first, since a rival ignores a reply entry that leads to none.
INLINE enum placing put_into(void *flows, void *replies, struct scratch *new, bool is_new)
{
	// Another CPU may be storing the same flow, so neither overwrites the other's.
	if (bpf_map_update_elem(flows, &new->key, &new->record, BPF_NOEXIST))
		return bpf_map_lookup_elem(flows, &new->key) ? PLACED : PLACED_NOWHERE;
	enum placing placing = put_reply_entry(replies, new, is_new);
	if (placing == PLACED && is_new)
		placing = look_for_rival() ?: PLACED;
	if (placing != PLACED) {
		remove_reply_entry(replies, new);
		bpf_map_delete_elem(flows, &new->key);
	}
	return placing;
}

// A flow is new, or else has its pod's side already and only moves to another table.
enum storing { STORE_LASTING = 1, STORE_NEW = 2, STORE_SUCCESSOR = 4 };

// The scratch has the flow's key and its record.
SEPARATE int store_in_hash_maps(__u32 frontend_number, __u32 how)
{
	struct scratch *new = element(&scratches, 0);
	if (!new)
		return PLACED_NOWHERE;
	set_reply_entry(new, &new->record);
	bool is_new = how & STORE_NEW;
	enum placing placing = is_new ? look_for_rival() : PLACE_IS_FREE;
	if (placing != PLACE_IS_FREE)
		return placing;
	if (how & STORE_LASTING && !take_scarce_room(frontend_number, table_of(new->key.protocol, true)))
		return PLACED_NOWHERE;
	// The bucket is marked first, so that packets find the flow as soon as it is stored. It is marked again afterwards,
	// in case a sweep cleared the mark in between.
	mark_spilled(&new->key, new->record.flow.client_port);
	if (how & STORE_SUCCESSOR)
		placing = put_into(&successors, &half_open_replies, new, is_new);
	else if (new->key.protocol == IPPROTO_TCP)
		placing = how & STORE_LASTING ? put_into(&tcp_flows, &tcp_replies, new, is_new) :
						put_into(&half_open_flows, &half_open_replies, new, is_new);
	else
		placing = how & STORE_LASTING ? put_into(&udp_flows, &udp_replies, new, is_new) :
						put_into(&brief_flows, &brief_replies, new, is_new);
	mark_spilled(&new->key, new->record.flow.client_port);
	return placing;
}

SEPARATE int store_in_line(__u32 frontend_number, __u32 how)
{
	struct scratch *new = element(&scratches, 0);
	if (!new)
		return TO_BE_SPILLED;
	bool is_lasting = how & STORE_LASTING, is_new = how & STORE_NEW;
	struct bucket bucket = bucket_for(&new->key);
	enum flow_table table = table_of(new->key.protocol, is_lasting);
	if (!has_lines_left(&bucket, table))
		return is_lasting ? PLACED_NOWHERE : TO_BE_SPILLED;
	// A flow whose port is remapped gets no line, since its replies would hash to another bucket.
	if (new->record.flow.client_port != new->key.client_port)
		return TO_BE_SPILLED;
	set_pod_side(&new->pod_side, &new->key, &new->record.flow, new->record.pod);
	__u64 tags = read_once(*bucket.tags);
	enum placing found = unlikely(ways_with(tags, bucket.tag)) ? meet_lines_of_side() : PLACE_IS_FREE;
	if (unlikely(found != PLACE_IS_FREE))
		return is_new || found == PLACED ? found : TO_BE_SPILLED;
	if (!ways_with(tags, 0) || (!is_lasting && !take_scarce_room(frontend_number, table)))
		return TO_BE_SPILLED;
	__u32 way;
	if (!take_way(&bucket, tags, is_lasting, &way))
		return is_new ? SIDE_IS_BUSY : TO_BE_SPILLED;
	struct line *line = line_at(&bucket, way);
	if (unlikely(!line || (is_new && ((may_have_spilled(&bucket) && has_spilled_rival()) ||
					  (settings.has_unbalanced && has_unbalanced_rival()))))) {
		free_way(&bucket, way);
		return SIDE_IS_TAKEN;
	}
	count_lines(table, 1);
	write_line(line, &new->key, &new->record.flow);
	return PLACED;
}

// Stores the scratch's record under its key. `how` is a set of enum storing.
INLINE enum placing store_flow(__u32 frontend_number, __u32 how)
{
	enum placing placing = how & STORE_SUCCESSOR ? TO_BE_SPILLED : store_in_line(frontend_number, how);
	return placing == TO_BE_SPILLED ? store_in_hash_maps(frontend_number, how) : placing;
}

INLINE void remove_from(void *flows, void *replies, struct scratch *entries, __u32 born_low)
{
	struct spilled_flow *stored = bpf_map_lookup_elem(flows, &entries->key);
	if (!stored || stored->flow.born_low != born_low)
		return;
	set_reply_entry(entries, stored);
	remove_reply_entry(replies, entries);
	bpf_map_delete_elem(flows, &entries->key);
}

INLINE void remove_evicting(struct scratch *entries, __u32 born_low)
{
	if (entries->key.protocol == IPPROTO_TCP)
		remove_from(&half_open_flows, &half_open_replies, entries, born_low);
	else
		remove_from(&brief_flows, &brief_replies, entries, born_low);
}

INLINE struct spilled_flow *find_evicting(const struct scratch *entries)
{
	if (entries->key.protocol == IPPROTO_TCP)
		return bpf_map_lookup_elem(&half_open_flows, &entries->key);
	return bpf_map_lookup_elem(&brief_flows, &entries->key);
}

// Removes the flow with the scratch's key and this birth, and so spares one that has taken its place. Returns false
// if another CPU kept the lock too long.
SEPARATE int remove_flow(__u32 born_low)
{
	struct scratch *entries = element(&scratches, 0);
	if (!entries)
		return false;
	const struct flow_key *key = &entries->key;
	struct bucket bucket = bucket_for(key);
	if (!lock_removals(bucket.number))
		return false;
	remove_line(&bucket, key, born_low);
	if (may_have_spilled(&bucket)) {
		if (key->protocol == IPPROTO_TCP)
			remove_from(&tcp_flows, &tcp_replies, entries, born_low);
		else
			remove_from(&udp_flows, &udp_replies, entries, born_low);
		remove_evicting(entries, born_low);
	}
	unlock_removals(bucket.number);
	return true;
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
	if (store_flow(frontend_number, STORE_LASTING) != PLACED)
		return false;
	remove_evicting(entries, entries->record.flow.born_low);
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
