// SPDX-License-Identifier: BSD-2-Clause OR GPL-2.0-only
// What a node has on record about a flow that it does not hold: a claim, a referral, or that it found neither.
#pragma once

#include "search/facts.h"
#include "state/maps.h"

// As long as a handshake may take.
#define REFERRAL_SECONDS 30

INLINE __u32 all_claimed_at_seconds(void)
{
	return settings.all_claimed_at / NANOSECONDS;
}

SEPARATE int claimant_of(const struct packet *packet)
{
	struct claim *claim = packet ? bpf_map_lookup_elem(&claims, on_stack(&packet->flow)) : NULL;
	return claim ? claim->node : NOBODY;
}

// A referral outlasts its time until every node has delivered its claims since it was made.
SEPARATE int referred_node(const struct packet *packet)
{
	struct referral *referral = packet ? bpf_map_lookup_elem(&referrals, on_stack(&packet->flow)) : NULL;
	bool stands = referral && (referral->expires > now_seconds() || referral->expires - REFERRAL_SECONDS >= all_claimed_at_seconds());
	return stands ? referral->node : NOBODY;
}

SEPARATE int note_referral(const struct packet *packet, __u32 node)
{
	struct referral referral = { node, now_seconds() + REFERRAL_SECONDS };
	return packet ? bpf_map_update_elem(&referrals, on_stack(&packet->flow), &referral, BPF_ANY) : 0;
}

// Notes when this node first found no claim for the flow. Returns whether every node has delivered its claims since.
SEPARATE int note_unclaimed(const struct packet *packet)
{
	if (!packet)
		return false;
	// A client that hears nothing repeats its acknowledgement. A later connection with the same ports has another.
	struct flow_key key = packet->flow;
	__builtin_memcpy(key.unused, &packet->acknowledgement, sizeof(key.unused));
	__u64 *first_seen = bpf_map_lookup_elem(&unknown_flows, &key);
	if (first_seen)
		return *first_seen < settings.all_claimed_at;
	__u64 now = bpf_ktime_get_coarse_ns();
	bpf_map_update_elem(&unknown_flows, &key, &now, BPF_ANY);
	return false;
}
