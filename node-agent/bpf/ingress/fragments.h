// SPDX-License-Identifier: BSD-2-Clause OR GPL-2.0-only
// Only a datagram's first fragment has its ports. Those that follow it to this node are balanced like any packet.
// The agents put together a datagram whose first fragment comes late, or reaches another node than the rest.
#pragma once

#include "lookup/frontends.h"
#include "net/fragments.h"
#include "tunnel/slow_path.h"

// After so many, the router is taken to send that client's later fragments elsewhere.
#define MOST_UNFINISHED 4

// What one client has sent to one VIP.
struct sender {
	// The datagrams that have begun here since one last came whole and in order.
	__u64 unfinished;
};

// Counts a datagram in or out. Returns the way for one that begins.
SEPARATE int note_datagram(const struct packet *packet, __u32 is_finished)
{
	if (!packet)
		return WAY_AGENT;
	struct fragment_key key = { packet->flow.client, packet->flow.server, .protocol = KEY_OF_SENDER };
	struct sender *sender = bpf_map_lookup_elem(&datagrams, &key);
	if (!sender) {
		bpf_map_update_elem(&datagrams, &key, &(struct sender){ !is_finished }, BPF_ANY);
		return WAY_COPIED;
	}
	__u64 before = sender->unfinished;
	sender->unfinished = is_finished ? 0 : before + 1;
	return !before ? WAY_KERNEL : before < MOST_UNFINISHED ? WAY_COPIED : WAY_AGENT;
}

// Gives the fragment its ports, if they are known, and returns its way.
SEPARATE int way_of_fragment(struct packet *packet)
{
	if (!packet)
		return WAY_AGENT;
	struct fragment_key key = fragment_key_of(packet);
	struct datagram *known = bpf_map_lookup_elem(&datagrams, &key), begun = { .way = WAY_AGENT, .next = OUT_OF_ORDER };
	if (known && known->way == WAY_RELEASED) {
		take_ports(packet, known);
		return WAY_KERNEL;
	}
	if (packet->fragment == FRAGMENT_FIRST) {
		bool is_overtaken = known && known->way == WAY_AGENT && known->next == OUT_OF_ORDER;
		__u8 way = is_overtaken || !has_known_extent(packet) ? WAY_AGENT : note_datagram(packet, false);
		begun = (struct datagram){ packet->flow.client_port, packet->flow.server_port, packet->flow.protocol, way, 0 };
		completes(&begun.next, packet);
	} else if (known && known->way != WAY_UNKNOWN && known->next != ALL_CAME) {
		take_ports(packet, known);
		bool is_whole = completes(&known->next, packet);
		// The pod must not get the datagram both from here and from the agent.
		if (known->way == WAY_COPIED && known->next == OUT_OF_ORDER)
			known->way = WAY_AGENT;
		__u8 way = known->way;
		if (is_whole)
			note_datagram(packet, true);
		return is_whole && way == WAY_COPIED ? WAY_KERNEL : way;
	} else if (known) {
		// The ports stay, for the fragments that come through the tunnel.
		begun = (struct datagram){ known->source_port, known->destination_port, known->protocol, WAY_AGENT, OUT_OF_ORDER };
	}
	bpf_map_update_elem(&datagrams, &key, &begun, BPF_ANY);
	return begun.way;
}

// For a fragment that is in no tunnel. Returns an outcome, or STEP_BALANCE.
SEPARATE int sort_fragment(context *hook, struct packet *packet)
{
	if (!packet || !is_vip(&packet->flow.server))
		return PASS_NOT_OURS;
	int way = way_of_fragment(packet);
	int given = way == WAY_KERNEL ? 0 : give_to_agent(hook, packet, AGENT_FRAGMENT);
	return way == WAY_AGENT ? given : STEP_BALANCE;
}
