// SPDX-License-Identifier: BSD-2-Clause OR GPL-2.0-only
// One packet on its way through the programs, and as the agent and a capture see it.
// `struct trace` lies in a pinned map, so the rule of layout.h holds here too.
#pragma once

#include "state/flow.h"
#include "state/outcomes.h"

enum packet_kind { PACKET_OTHER, PACKET_FLOW, PACKET_ICMP_ERROR, PACKET_MALFORMED };
enum fragment { FRAGMENT_NONE, FRAGMENT_FIRST, FRAGMENT_LATER };

// Why a node sends a packet to another.
enum purpose {
	// The sender's table or tracking names the backend.
	PURPOSE_BALANCED,
	// Do you know this flow? If not, send the packet back.
	PURPOSE_ASK,
	// You have claimed this flow.
	PURPOSE_CLAIMED,
	// Nobody knows this flow: start it.
	PURPOSE_START,
};

// Where a frame goes before it leaves for another node. See tunnel/label.h.
enum detour { NO_DETOUR, DETOUR_TO_RELAY, DETOUR_TO_LOOPBACK };

// A packet, parsed once, with what has been decided about it.
struct packet {
	// For an ICMP error, the flow of the quoted packet, seen from the error's sender.
	struct flow_key flow;
	__u64 hash;
	__u32 slot_hash;
	// From the IP header on.
	__u32 length;
	__u32 sequence, acknowledgement;
	__u32 fragment_id;
	// Offsets into the frame.
	__u16 network, transport, quoted_network, quoted_transport;
	__u8 kind, ipv6, fragment, may_fragment, traffic_class, tcp_flags, tcp_header_length;

	// The tunnel header's fields.
	__u8 purpose, question, hops;
	// The node that it goes to next, and the one that it came from.
	__u16 node, sender;
	__u16 outcome;
	__u32 backend;
	// The interface to leave by, if not the one that it arrived on.
	__u32 redirect;
	// For a SYN: this node has the record of another connection under its key.
	__u8 reuses_ports;
	__u8 detour;
	// In bytes, with MORE_FRAGMENTS in the lowest bit.
	__u16 fragment_offset;
};

// What the slow path gets: a packet from its IP header on, cut to its length.
struct packet_copy {
	struct packet packet;
	__u8 bytes[COPY_BYTES];
};

// What a capture hook reads.
struct trace {
	struct packet packet;
	// What the hook must return.
	__s32 action;
	__u32 unused;
};
