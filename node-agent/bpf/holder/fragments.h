// SPDX-License-Identifier: BSD-2-Clause OR GPL-2.0-only
// The node's kernel keeps fragments until their datagram is whole: for 30 s, or 60 s with IPv6. Once it has 4 MiB of
// them, it drops every other. So each namespace may leave only so many there, and the agent gathers the rest.
#pragma once

#include "net/fragments.h"
#include "tunnel/slow_path.h"

#define LEAST_WAITING 16
// A datagram that has begun may go so far beyond, which the largest needs.
#define WAITING_TO_FINISH 128
// A fragment counts once more for each this many bytes.
#define BYTES_PER_BUFFER 2048

struct held_datagram {
	__u32 waiting;
	__u16 next, is_for_agent;
};

// The count starts anew after a little more than the kernel's timeout, so at most twice the limit is waiting.
INLINE struct spending *waiting_of(const struct packet *packet)
{
	__u32 *share = bpf_map_lookup_elem(&vips, on_stack(&packet->flow.server));
	if (!share)
		return NULL;
	__u64 number = *share, family = packet->ipv6;
	opaque(number);
	opaque(family);
	struct spending *waiting = &shares.waiting[number & (SLOW_PATH_SHARES - 1)][family & 1];
	__u32 period = now_seconds() >> (packet->ipv6 ? 6 : 5);
	if (waiting->second != period)
		*waiting = (struct spending){ .second = period };
	return waiting;
}

// Returns PASS_DELIVERED, AGENT_HELD_FRAGMENT or a drop.
SEPARATE int count_fragment(const struct packet *packet)
{
	struct spending *all = packet ? waiting_of(packet) : NULL;
	if (!all)
		return DROP_UNKNOWN_FRONTEND;
	__s32 limit = shares.size / 8 > LEAST_WAITING ? shares.size / 8 : LEAST_WAITING, over = (__s32)all->spent - limit;
	struct fragment_key key = fragment_key_of(packet);
	key.protocol |= KEY_AT_HOLDER;
	struct held_datagram begun = { .is_for_agent = over > 0 };
	if (packet->fragment == FRAGMENT_FIRST)
		bpf_map_update_elem(&datagrams, &key, &begun, BPF_ANY);
	struct held_datagram *held = bpf_map_lookup_elem(&datagrams, &key);
	if (!held)
		return DROP_UNKNOWN_FRAGMENT;
	if (held->is_for_agent)
		return AGENT_HELD_FRAGMENT;
	if (over > WAITING_TO_FINISH)
		return DROP_RATE_LIMITED;
	__s32 change = completes(&held->next, packet) ? -held->waiting : 1 + packet->length / BYTES_PER_BUFFER;
	held->waiting += change;
	__sync_fetch_and_add(&all->spent, change);
	return PASS_DELIVERED;
}

// For a fragment of a flow that this node holds. Returns an outcome.
INLINE int admit_fragment(context *hook, struct packet *packet)
{
	int outcome = count_fragment(packet);
	return outcome == AGENT_HELD_FRAGMENT ? give_to_agent(hook, packet, outcome) : outcome;
}
