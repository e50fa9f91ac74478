// SPDX-License-Identifier: BSD-2-Clause OR GPL-2.0-only
// A SYN with a new sequence number begins a new connection, though a record has its addresses and ports. But anyone can
// send such a SYN, so the old record stays. The new one is its successor, and takes its place only when the client
// acknowledges the pod's answer. Meanwhile both have FLOW_SHARES_KEY, and a packet's numbers tell whose it is.
//
// A successor with no target says that the SYN came by, and may have started its flow on another node.
#pragma once

#include "holder/store.h"
#include "holder/tcp_state.h"

// How much the client may send by way of this node, before the other node's claim has removed the old record.
#define SUCCESSOR_RANGE (1 << 24)
// A target's serial is odd, or 0 while it is free.
#define SERIAL_OF_NO_TARGET 2

// For the scratch's key.
SEPARATE int remove_successor(void)
{
	struct scratch *entries = element(&scratches, 0);
	struct spilled_flow *successor = entries ? bpf_map_lookup_elem(&successors, &entries->key) : NULL;
	if (!successor)
		return 0;
	set_reply_entry(entries, successor);
	// Two records that lead to the same pod share a reply entry.
	struct flow *other = bpf_map_lookup_elem(&half_open_flows, &entries->key);
	if (!other || !leads_to(other, &entries->pod_side))
		remove_reply_entry(&half_open_replies, entries);
	return bpf_map_delete_elem(&successors, &entries->key);
}

// Ends the flow with the scratch's key and this birth, and gives its place to its successor if it has one.
SEPARATE int forget_flow(__u32 born_low, __u32 flags)
{
	struct scratch *entries = element(&scratches, 0);
	if (!entries || !remove_flow(born_low) || !(flags & FLOW_SHARES_KEY))
		return 0;
	struct spilled_flow *successor = bpf_map_lookup_elem(&successors, &entries->key);
	if (successor && target_of(&successor->flow)) {
		entries->record = *successor;
		entries->record.flow.flags &= ~FLOW_SHARES_KEY;
		// The pod's answer will now be counted.
		struct handshakes *counts = element(&handshakes, entries->record.flow.target);
		if (counts && !(entries->record.flow.flags & (FLOW_ANSWERED | FLOW_POD_DONE)))
			__sync_fetch_and_add(&counts->begun, 1);
		store_flow(NO_QUOTA, 0);
	}
	return remove_successor();
}

// For a SYN with a new sequence number, before it is known where its flow will start. A half-open record needs no
// such note, since it takes nothing but its own handshake.
SEPARATE int expect_successor(const struct packet *packet)
{
	struct scratch *new = element(&scratches, 0);
	if (!packet || !new)
		return 0;
	new->key = packet->flow;
	remove_successor();
	new->record = (struct spilled_flow){
		.flow = { .target_serial = SERIAL_OF_NO_TARGET, .seen = now_seconds(), .pod_ack = packet->sequence + 1 },
	};
	return bpf_map_update_elem(&successors, &new->key, &new->record, BPF_ANY);
}

enum meeting { NEEDS_SUCCESSOR, SERVED_BY_OLD_RECORD, OLD_RECORD_IS_GONE };

// Readies the scratch's record, which is new, to be stored beside the one that has its key.
SEPARATE int meet_old_record(void)
{
	struct scratch *new = element(&scratches, 0);
	if (!new)
		return OLD_RECORD_IS_GONE;
	remove_successor();
	struct flow *old = find_by_scratch(&new->key), *flow = &new->record.flow;
	if (!old)
		return OLD_RECORD_IS_GONE;
	// The pod decides between two handshakes. So a flood that repeats its ports makes no successors.
	if (!(old->flags & FLOW_ESTABLISHED) && old->target_serial == flow->target_serial && old->pod_port == flow->pod_port) {
		old->seen = flow->seen;
		old->born_low = flow->born_low;
		old->born_high = flow->born_high;
		return SERVED_BY_OLD_RECORD;
	}
	old->flags |= FLOW_SHARES_KEY;
	flow->flags |= FLOW_SHARES_KEY;
	return NEEDS_SUCCESSOR;
}

// Its reply entry may have been evicted, or left behind by a migration.
INLINE void renew_successor(struct scratch *entries, struct spilled_flow *successor)
{
	successor->flow.seen = now_seconds();
	set_reply_entry(entries, successor);
	mark_spilled(&entries->key, successor->flow.client_port);
	bpf_map_update_elem(&half_open_replies, &entries->pod_side, &entries->reply, BPF_NOEXIST);
}

enum addressee { FOR_OLD_RECORD, FOR_SUCCESSOR, ESTABLISHES_SUCCESSOR, FOR_ANOTHER_NODE };

// For a client's packet, whose record shares its key.
SEPARATE int find_addressee(const struct packet *packet)
{
	struct scratch *entries = element(&scratches, 0);
	if (!packet || !entries)
		return FOR_OLD_RECORD;
	entries->key = packet->flow;
	struct flow *old = find_by_scratch(&entries->key), *successor = bpf_map_lookup_elem(&successors, &entries->key);
	if (old && !successor)
		old->flags &= ~FLOW_SHARES_KEY;
	if (!old || !successor || !packet->tcp_header_length)
		return FOR_OLD_RECORD;
	if (target_of(successor)) {
		if (repeats_syn(successor, packet))
			renew_successor(entries, (struct spilled_flow *)successor);
		return completes_handshake(successor, packet) ? ESTABLISHES_SUCCESSOR :
		       is_of_handshake(successor, packet)     ? FOR_SUCCESSOR : FOR_OLD_RECORD;
	}
	if (is_syn(packet))
		return FOR_OLD_RECORD;
	// The client is still on its old connection, so the SYN was not its own.
	if (is_plausible(old, packet)) {
		remove_successor();
		return FOR_OLD_RECORD;
	}
	return packet->sequence - successor->pod_ack < SUCCESSOR_RANGE ? FOR_ANOTHER_NODE : FOR_OLD_RECORD;
}

// The record by which a packet that has been admitted is translated.
INLINE struct flow *record_of_request(struct flow *old, const struct packet *packet)
{
	struct scratch *scratch = element(&scratches, 0);
	if (!scratch)
		return old;
	scratch->turned = packet->flow;
	struct flow *successor = bpf_map_lookup_elem(&successors, &scratch->turned);
	return successor && target_of(successor) && is_of_handshake(successor, packet) ? successor : old;
}

// The same for a pod's packet. The scratch has its `pod_side`, and the key in `turned`. If both records lead to this
// pod, its packets are the old connection's until it answers the SYN.
INLINE struct flow *record_of_reply(struct flow *old, const struct scratch *scratch, const struct packet *packet)
{
	struct flow *successor = bpf_map_lookup_elem(&successors, &scratch->turned);
	if (!successor || !leads_to(successor, &scratch->pod_side))
		return old;
	bool answers_syn = packet->tcp_flags & (TCP_SYN | TCP_RST) && packet->acknowledgement - successor->pod_ack <= 0xffff;
	return answers_syn || successor->flags & FLOW_ANSWERED || !leads_to(old, &scratch->pod_side) ? successor : old;
}
