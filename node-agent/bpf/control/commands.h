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

INLINE enum command_result accept_claim(const struct command *command)
{
	const struct flow_key *key = &command->flow;
	// Nearly every claim is the flow's first, and takes one operation on the map.
	bool is_first = command->kind == COMMAND_CLAIM && !bpf_map_update_elem(&claims, key, &command->claim, BPF_NOEXIST);
	struct claim *rival = is_first ? NULL : bpf_map_lookup_elem(&claims, key);
	if (rival && rival->node != command->claim.node && node_is_up(rival->node)) {
		rival->is_contested = true;
		if (!prevails(key, command->claim.born, rival->born))
			return RESULT_OUTRANKED;
	}
	struct flow *own = find_flow(key);
	if (own && prevails(key, command->claim.born, birth_of(own)))
		forget_flow(key);
	if (is_first)
		return RESULT_ADDED;
	struct claim claim = command->claim;
	claim.is_contested = rival && rival->is_contested;
	return bpf_map_update_elem(&claims, key, &claim, BPF_EXIST) ? RESULT_NO_ROOM : RESULT_DONE;
}

SEPARATE int change_entry(const struct command *command)
{
	if (!command)
		return RESULT_NO_ROOM;
	command = on_stack(command);
	if (command->kind == COMMAND_CLAIM || command->kind == COMMAND_REPLACE_CLAIM)
		return accept_claim(command);
	if (command->kind == COMMAND_RELEASE) {
		struct claim *claim = bpf_map_lookup_elem(&claims, &command->flow);
		bool is_removed = claim && claim->node == command->claim.node && !bpf_map_delete_elem(&claims, &command->flow);
		return is_removed ? RESULT_REMOVED : RESULT_DONE;
	}
	struct flow *flow = find_flow(&command->flow);
	// Since the agent looked, the flow may have spoken, or made way for a new one with the same ports.
	if (flow && birth_of(flow) == birth_of(&command->record) && flow->seen == command->record.seen)
		forget_flow(&command->flow);
	return RESULT_DONE;
}

SEPARATE int mark_stored(const struct flow_key *key)
{
	struct flow *flow = key ? (struct flow *)find_stored(key) : NULL;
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
