// SPDX-License-Identifier: BSD-2-Clause OR GPL-2.0-only
// Changes that the agent makes in bulk. They run here because each must look at an entry before it
// writes it: from user space that takes several system calls a flow, and races with packets.
#pragma once

#include "control/copy.h"
#include "holder/flows.h"
#include "lookup/frontends.h"

enum command_kind {
	COMMAND_CLAIM,
	// As COMMAND_CLAIM, but only for a flow that has a claim already.
	COMMAND_REPLACE_CLAIM,
	COMMAND_RELEASE,
	COMMAND_FORGET,
	COMMAND_COPY_EVICTING,
	COMMAND_COPY_LASTING,
	COMMAND_PROMOTE,
	COMMAND_MARK_SPILLED,
	// Forgets a successor that is as the agent saw it.
	COMMAND_FORGET_SUCCESSOR,
	// For a TCP flow of this node's: if another node has claimed an earlier one with its key, that is superseded.
	COMMAND_SUPERSEDE,
	// Gives a flow the record's serial, which no target has. So it ends as if its pod were gone.
	COMMAND_END,
};

// The first three also travel between agents. The others say that the number of claims has changed.
enum command_result { RESULT_DONE, RESULT_OUTRANKED, RESULT_NO_ROOM, RESULT_ADDED, RESULT_REMOVED };

struct command {
	struct flow_key flow;
	union {
		struct claim claim;
		// The flow to forget or to copy, as the agent saw it.
		struct flow record;
	};
	__u32 kind, result;
};

// A UDP flow that two nodes hold was started a second time by mistake. A TCP flow was opened anew.
INLINE bool prevails(const struct flow_key *key, __u64 born, __u64 rival_born)
{
	return key->protocol == IPPROTO_UDP ? (__s64)(born - rival_born) < 0 : (__s64)(born - rival_born) > 0;
}

// TCP connections whose holders have yet to hear that a later one has their ports. The sweep sends each a notice,
// which travels as a claim whose key has `is_notice` set. `session` is here the second at which the entry was made.
EVICTING(superseded, struct flow_key, struct claim, 16384);

// A half-open flow claims a birth from longer ago than this. It ends by itself.
#define LONGEST_LIFE (1LL << 60)

// The scratch has the key.
SEPARATE int note_superseded(__u32 node, __u64 born, __u64 later_born)
{
	struct scratch *entries = element(&scratches, 0);
	__s64 gap = later_born - born;
	if (!entries || entries->key.protocol != IPPROTO_TCP || gap <= 0 || gap > LONGEST_LIFE)
		return 0;
	// Nodes know each other's births only roughly, so the notice has one that is far from both.
	struct claim notice = { .born = born + (__u64)gap / 2, .session = now_seconds(), .node = node };
	return bpf_map_update_elem(&superseded, &entries->key, &notice, BPF_ANY);
}

// Of this node's flow with the scratch's key and another node's, the one that does not prevail has to go.
INLINE void contest_own_flow(const struct scratch *entries, const struct claim *claim, bool is_notice)
{
	struct flow *own = find_by_scratch(&entries->key);
	if (own && prevails(&entries->key, claim->born, birth_of(own)))
		forget_flow(own->born_low, own->flags);
	else if (own && own->flags & FLOW_ESTABLISHED && !is_notice)
		note_superseded(claim->node, claim->born, birth_of(own));
}

// The scratch has the key.
SEPARATE int store_claim(const struct command *command)
{
	struct scratch *entries = element(&scratches, 0);
	if (!command || !entries)
		return RESULT_NO_ROOM;
	const struct flow_key *key = &entries->key;
	struct claim claim = command->claim;
	// Nearly every claim is the flow's first, and takes one operation on the map.
	if (command->kind == COMMAND_CLAIM && !bpf_map_update_elem(&claims, key, &claim, BPF_NOEXIST))
		return RESULT_ADDED;
	struct claim *rival = bpf_map_lookup_elem(&claims, key);
	if (rival && rival->node != claim.node && node_is_up(rival->node)) {
		rival->is_contested = true;
		if (!prevails(key, claim.born, rival->born)) {
			note_superseded(claim.node, claim.born, rival->born);
			return RESULT_OUTRANKED;
		}
		note_superseded(rival->node, rival->born, claim.born);
	}
	claim.is_contested = rival && rival->is_contested;
	return bpf_map_update_elem(&claims, key, &claim, BPF_EXIST) ? RESULT_NO_ROOM : RESULT_DONE;
}

SEPARATE int change_entry(const struct command *command)
{
	struct scratch *entries = element(&scratches, 0);
	if (!command || !entries)
		return RESULT_NO_ROOM;
	entries->key = command->flow;
	const struct flow_key *key = &entries->key;
	if (command->kind == COMMAND_CLAIM || command->kind == COMMAND_REPLACE_CLAIM) {
		entries->key.is_notice = false;
		enum command_result result = command->flow.is_notice ? RESULT_DONE : store_claim(command);
		if (result != RESULT_OUTRANKED)
			contest_own_flow(entries, &command->claim, command->flow.is_notice);
		return result;
	}
	if (command->kind == COMMAND_RELEASE) {
		struct claim *claim = bpf_map_lookup_elem(&claims, key);
		bool is_removed = claim && claim->node == command->claim.node && !bpf_map_delete_elem(&claims, key);
		return is_removed ? RESULT_REMOVED : RESULT_DONE;
	}
	if (command->kind == COMMAND_FORGET_SUCCESSOR) {
		struct flow *successor = bpf_map_lookup_elem(&successors, key);
		if (successor && successor->seen == command->record.seen)
			remove_successor();
		return RESULT_DONE;
	}
	struct flow *flow = find_by_scratch(key);
	if (command->kind == COMMAND_SUPERSEDE) {
		struct claim *claim = flow && flow->flags & FLOW_ESTABLISHED ? bpf_map_lookup_elem(&claims, key) : NULL;
		if (claim)
			note_superseded(claim->node, claim->born, birth_of(flow));
		return RESULT_DONE;
	}
	// Since the agent looked, the flow may have made way for a new one with the same ports, or have spoken.
	if (!flow || birth_of(flow) != birth_of(&command->record))
		return RESULT_DONE;
	if (command->kind == COMMAND_END)
		flow->target_serial = command->record.target_serial;
	else if (flow->seen == command->record.seen)
		forget_flow(flow->born_low, flow->flags);
	return RESULT_DONE;
}

SEPARATE int mark_stored(const struct flow_key *key)
{
	struct flow *flow = key ? (struct flow *)find_stored(key) : NULL;
	if (flow)
		mark_spilled(key, flow->client_port);
	flow = key && key->protocol == IPPROTO_TCP ? bpf_map_lookup_elem(&successors, on_stack(key)) : NULL;
	if (flow)
		mark_spilled(key, flow->client_port);
	return RESULT_DONE;
}

SEPARATE int apply_command(const struct command *command)
{
	if (!command)
		return RESULT_NO_ROOM;
	if (command->kind == COMMAND_COPY_EVICTING || command->kind == COMMAND_COPY_LASTING) {
		copy_flow(&command->flow, &command->record, command->kind == COMMAND_COPY_LASTING);
		return RESULT_DONE;
	}
	if (command->kind == COMMAND_MARK_SPILLED)
		return mark_stored(&command->flow);
	if (command->kind == COMMAND_PROMOTE) {
		struct frontend *frontend = find_frontend(&command->flow);
		if (frontend)
			promote(frontend, &command->flow);
		return RESULT_DONE;
	}
	return change_entry(command);
}
