// SPDX-License-Identifier: BSD-2-Clause OR GPL-2.0-only
// All that a node's next step in a search depends on, besides the packet's state. gather.h reads it from the maps.
#pragma once

#include "state/layout.h"

// A node as this one sees it: THIS_NODE, a live node's number, a number with SILENT set, NOBODY, or LOST,
// which is a node that has left or that Kubernetes has given up on.
typedef __u16 peer;
enum peer_mark { SILENT = NODES, NOBODY = 2 * NODES, LOST = 4 * NODES };

INLINE bool is_other_node(peer node)
{
	return node != THIS_NODE && node < NODES;
}

// The backend that the packet names. A closed one is a pod of this node that takes no new flows.
enum named_pod { POD_ELSEWHERE, POD_OPEN, POD_CLOSED };

struct search_facts {
	// The packet is a SYN or a datagram.
	bool may_start;
	// It is no SYN, and not of a UDP flow that is over before it could be lost.
	bool may_be_old;
	// It is a TCP segment that a reset may answer.
	bool may_be_reset;
	// It has a QUIC short header, on a port that is marked `quic`. Or the service has affinity, and its client is the id.
	bool has_id;
	// The node that asked, or that sent the packet back.
	peer sender;

	// The nodes that a claim and a referral name for what is sought.
	peer claimant, referred;
	// This node held the flow, and its pod has left.
	bool pod_is_gone;
	// A pod of this node has the id.
	bool holds_id;
	// This node had no claim for the flow before every node last delivered its claims, and the service is settled.
	bool stayed_unclaimed;

	// The owner of the slot in each table, newest first. While an id is sought, that is the id's slot.
	peer owners[TABLES];
	// The node that stands in for the slot's owner if that is silent or has no open pod, or else the owner itself.
	peer owner;
	// Where a flow should start if the named pod cannot take it. That is `owner`, unless it is an outside host.
	peer starter;
	// Other nodes that have the service's pods. The first `late_holders` may have flows that they have not claimed.
	peer holders[LISTED_HOLDERS];
	__u8 late_holders;
	// Asking those is within its rate limit.
	bool may_ask_holders;

	// Another node's probe has shown a newer view. That node is `newer_node`.
	bool knows_newer_view;
	// The agent has a later backend set that it cannot program.
	bool is_outdated;
	peer newer_node;
	// The next live node in a ring of all nodes.
	peer next_searcher;

	__u8 named_pod;
	// Filled in while an id is sought.
	peer named_pods_node;
};
