// SPDX-License-Identifier: BSD-2-Clause OR GPL-2.0-only
// Answers other nodes' probes and notes their answers. Probes travel in the tunnel, as traffic does,
// and need no agent at the far end, so a restarting agent does not look like a dead node.
#pragma once

#include "tunnel/tunnel.h"

enum { PROBE_QUESTION, PROBE_ANSWER };

// This is on the wire, so agents one release apart must agree on it. The sender's struct view_mark follows.
struct probe {
	__u64 token, stamp;
	__u32 node, epoch;
};

INLINE bool is_probe_token(__u64 token)
{
	return token == settings.probe_token ||
	       (token && (token == other_keys.accepted[0].probe || token == other_keys.accepted[1].probe));
}

// From this a node learns that its tables are out of date, even if its agent is down or cut off from the API server.
INLINE void compare_views(const struct view_mark *theirs, const struct address *sender)
{
	bool is_same = theirs->digest == view.own.digest;
	if (!theirs->version || (is_same ? !view.newer_version : theirs->version <= view.own.version))
		return;
	__u32 *number = bpf_map_lookup_elem(&node_numbers, on_stack(sender));
	if (!number)
		return;
	if (!is_same) {
		view.newer_node = *number;
		view.newer_version = theirs->version;
	} else if (theirs->version >= view.newer_version || *number == view.newer_node) {
		view.newer_version = 0;
	}
}

SEPARATE int handle_probe(context *hook, const struct packet *packet, __u32 fields_offset)
{
	if (!packet)
		return PASS_NOT_OURS;
	struct frame frame = frame_of(hook);
	struct ethhdr *ethernet = header_at(frame, 0, struct ethhdr);
	struct gre_fields *gre = header_at(frame, fields_offset, struct gre_fields);
	struct probe *probe = header_at(frame, fields_offset + sizeof(*gre), struct probe);
	if (!ethernet || !gre || !probe || !is_probe_token(probe->token))
		return DROP_FORGED_TUNNEL;

	if (gre->key == net32(PROBE_ANSWER)) {
		struct node *node = element(&nodes, probe->node);
		if (node) {
			node->epoch = probe->epoch;
			node->answered = probe->stamp;
		}
		return AGENT_PROBE_ANSWER;
	}

	struct view_mark *theirs = header_at(frame, fields_offset + sizeof(*gre) + sizeof(*probe), struct view_mark);
	if (theirs)
		compare_views(theirs, &packet->flow.client);

	gre->key = net32(PROBE_ANSWER);
	probe->epoch = settings.epoch;
	swap_macs(ethernet);
	if (packet->ipv6) {
		struct ipv6 *ip = header_at(frame, packet->network, struct ipv6);
		if (!ip)
			return DROP_MALFORMED;
		write_ipv6(ip, &packet->flow.server, &packet->flow.client, ip->protocol, net16(ip->payload_length), 0);
	} else {
		struct ipv4 *ip = header_at(frame, packet->network, struct ipv4);
		if (!ip)
			return DROP_MALFORMED;
		write_ipv4(ip, ip->destination, ip->source, ip->protocol, packet->length, 0);
	}
	// An unfinished checksum covers only the addresses, and holds when they are swapped.
	if (packet->flow.protocol != IPPROTO_UDP || (sees_offloads() && checksum_is_unfinished(hook, packet)))
		return REPLY_PROBE;

	struct udp *udp = header_at(frame, packet->transport, struct udp);
	if (!udp)
		return DROP_MALFORMED;
	udp->checksum = 0;
	return REPLY_PROBE;
}
