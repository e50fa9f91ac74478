// SPDX-License-Identifier: BSD-2-Clause OR GPL-2.0-only
// Everything that the agent and the programs both read. This is the only definition: the agent takes
// these structs and enums from the compiled object's BTF. Pinned maps outlive the agent, so any change
// here needs a new LAYOUT_VERSION and a migration (see dataplane/pins.py).
#pragma once

#include "kernel.h"

enum constant {
	LAYOUT_VERSION = 1,

	INDEX_SIZE = 1 << 16,
	INDEX_PROBES = 16,
	INDEX_EMPTY = 0,
	INDEX_DELETED = 0xffff,
	FRONTEND_RECORDS = 1 << 15,

	CHUNK_BYTES = 1 << 22,
	CHUNKS = 512,
	// The current table, the one before it, and the last one for which all claims were settled.
	TABLES = 3,
	SLOT_BACKEND = 0x3fff,
	SLOT_LOOK_UP = 0x4000,
	SLOT_RECORD = 0x8000,
	FALLBACK_TRIES = 12,

	NODES = 1 << 13,
	THIS_NODE = 0,
	TARGETS = 1 << 16,
	TRACKING_WAYS = 4,
	LOAD_COUNTERS = 1 << 16,
	COMMANDS_PER_RUN = 48,
	OWN_MACS = 8,
	// The largest jumbo frame.
	PARCEL_BYTES = 9216,

	GRE_IN_UDP_PORT = 4754,
	// IEEE 802's first local experimental EtherType.
	PROBE_ETHERTYPE = 0x88b5,
	MASQUERADE_MARK = 0x20,
	// Asks the egress program to turn a frame of the agent's around, as if it had just arrived.
	INJECT_MARK = 0x6d676c00,
};

// IPv4 addresses are kept as ::ffff:a.b.c.d.
struct address {
	__u64 high, low;
};

struct flow_key {
	struct address client;
	// The VIP, or in a reply table the pod.
	struct address server;
	__be16 client_port, server_port;
	__u8 protocol;
	__u8 unused[3];
};

struct settings {
	__u64 hash_key[2];
	__u64 token_key;
	__u64 index_key;
	__u64 probe_token;
	// Every flow that any node held at this time has been claimed.
	__u64 certain_at;
	// Until then, verdicts are written to `traces` and the capture hooks run.
	__u64 trace_until;
	__u32 tracking_buckets;
	// Chosen when the maps are made. Other nodes see it in probe answers and so notice lost claims.
	__u32 epoch;
	// The largest packet that fits a tunnel to any node.
	__u16 tunnel_mtu;
	__u8 pass_tagged_frames;
	__u8 hand_off;
	// Counts flows that began away from their slot's node, which the agent must claim.
	__u32 misplaced_flows;
	// Set for generic XDP, which meets packets that a device has yet to segment and sum.
	__u32 sees_offloads;
	__u32 unused[5];
	// The uplinks' MACs, ending at the first 0. With none, every frame counts as addressed to this node.
	__u64 own_macs[OWN_MACS];
};

// A table lies in one chunk, at byte offsets. A size of 0 means that there is no table.
struct table {
	__u32 slots, size, backends;
	__u16 chunk, backend_count;
};

struct backend {
	__u32 id;
	__u16 node;
	// A backend on another node, for when every fallback slot is dead too.
	__u16 spare;
	// Relative to the heaviest backend, for LeastConnections.
	__u32 weight;
	__u32 unused;
};

enum forwarding { FORWARDING_GRE, FORWARDING_GRE_IN_UDP, FORWARDING_IPIP, FORWARDING_L2, FORWARDING_NAT };
enum choice { CHOICE_HASH, CHOICE_ROUND_ROBIN, CHOICE_LEAST_CONNECTIONS, CHOICE_RANDOM };

enum frontend_flag {
	FRONTEND_TRACKS_ALL = 1,
	FRONTEND_HASHES_CLIENT = 2,
	FRONTEND_FILTERS_SOURCES = 4,
	FRONTEND_TAKES_NO_NEW_FLOWS = 8,
	// Every node has this table and has claimed its flows under it.
	FRONTEND_SETTLED = 16,
};

// Never changed in place: the agent writes a new record, then points the index at it with one store.
struct frontend {
	struct address address;
	__be16 port;
	__u8 protocol, forwarding, choice, flags;
	// Its position in the index, which is the same for the frontend's life.
	__u16 number;
	struct table tables[TABLES];
	__u32 rotation, rotation_length;
	__u32 idle_timeout;
	__u32 unused;
	__u64 source_ranges;
	// A hash of the service's name, by which a restarted agent recognises its frontends.
	__u64 service;
	__u64 padding[3];
};

struct frontend_index {
	__u16 records[INDEX_SIZE];
};

struct source_range {
	__u32 prefix_length;
	__u32 list[2];
	__u32 address[4];
};

enum node_flag { NODE_PRESENT = 1, NODE_ROUTABLE = 2, NODE_ON_LINK = 4, NODE_OUTSIDE = 8 };

enum liveness {
	LIVENESS_UP,
	// It does not answer probes.
	LIVENESS_SILENT,
	// Kubernetes has given up on it too, so its claims no longer count.
	LIVENESS_LOST,
};

// Another node, or a host outside the cluster.
struct node {
	struct address address, source;
	__u8 destination_mac[6], source_mac[6];
	__u32 interface;
	__u16 mtu;
	__u8 flags;
	// An enum liveness. This one byte repoints all of the node's slots.
	__u8 down;
	// Written by the data plane, from the node's last answer to a probe.
	__u32 epoch;
	__u64 answered;
};

struct probe {
	__u64 token, stamp;
	__u32 node, epoch;
};

struct target_key {
	struct address vip;
	__be16 port;
	__u8 protocol, unused;
	__u32 backend;
};

// A backend that this node delivers to, for one frontend. It lasts as long as the pod.
struct target {
	struct target_key key;
	struct address address;
	__be16 port;
	// Where the pod runs, if that is elsewhere: only with NAT forwarding.
	__u16 node;
	// Never used twice, so a flow can tell that its pod is gone. 0 marks a free entry.
	__u32 serial;
	__u64 connections, bytes;
	// A hash of the pod's UID.
	__u64 pod;
};

// Counts the targets by a hash of their address, so that most outgoing packets need no flow lookup.
struct pod_filter {
	__u16 targets[INDEX_SIZE];
};

enum flow_flag { FLOW_ESTABLISHED = 1, FLOW_ANSWERED = 2, FLOW_POD_DONE = 4, FLOW_CLIENT_DONE = 8 };

struct flow {
	struct address pod;
	__u64 born;
	__be16 pod_port;
	// The client's port as the pod sees it, which differs only after a collision.
	__be16 client_port;
	__u32 target, target_serial;
	// Both are kept so that the agent finds the flow's slot whatever `hashOn` becomes.
	__u32 flow_hash, client_hash;
	__u32 seen;
	// TCP sequence numbers from the pod's own packets, the only ones that can be trusted.
	__u32 pod_first, pod_next, pod_ack;
	__u32 flags;
};

struct reply {
	struct address vip;
	__be16 port, client_port;
	__u32 unused;
};

enum lasting_room { LASTING_TCP, LASTING_UDP, LASTING_ROOMS };

// One for each frontend. A namespace's frontends all count in the record of one of them.
struct quota {
	// That frontend's number plus one, or 0 for no quota.
	__u32 account;
	// The data plane counts flows in, and stops at the ceiling that the agent sets after each sweep.
	__u32 admitted[LASTING_ROOMS], ceiling[LASTING_ROOMS];
	__u32 unused;
};

struct claim {
	__u64 born;
	// Tells claims that the holder has repeated from those that it no longer makes.
	__u32 session;
	__u16 node, unused;
};

enum tracking_state { TRACKING_OPENING, TRACKING_OPEN, TRACKING_CLOSING };

struct tracked {
	__u32 slot_hash;
	// The backend's id, with an enum tracking_state in the top byte.
	__u32 backend;
	__u16 node, frontend;
	__u32 expires;
};

// One cache line.
struct tracking_bucket {
	struct tracked ways[TRACKING_WAYS];
};

struct fragment_key {
	struct address source, destination;
	__u32 id;
	// 0 for IPv6, whose ids do not depend on the protocol.
	__u32 protocol;
};

struct datagram {
	__be16 source_port, destination_port;
	__u8 protocol;
	// Set by the agent while it feeds this datagram's fragments in, in order.
	__u8 released;
	__u16 unused;
};

struct neighbour_key {
	struct address address;
	__u32 interface, unused;
};

struct mac {
	__u8 bytes[6];
};

enum command_kind { COMMAND_CLAIM, COMMAND_RELEASE, COMMAND_FORGET };
enum command_result { RESULT_DONE, RESULT_OUTRANKED, RESULT_NO_ROOM };

struct command {
	struct flow_key flow;
	struct claim claim;
	// With `claim.born`, the flow to forget, as the agent saw it.
	__u32 seen;
	__u32 kind, result, unused;
};

// What became of a packet. Each is a counter; the prefix is the verdict.
enum outcome {
	PASS_NOT_OURS,
	PASS_DELIVERED,
	PASS_REPLY,

	FORWARD_BALANCED,
	FORWARD_TO_CLAIMANT,
	FORWARD_TO_ASK,
	FORWARD_BACK,
	FORWARD_TO_START,

	REPLY_TOO_BIG,
	REPLY_PING,
	REPLY_NEIGHBOUR,
	REPLY_PROBE,

	AGENT_FRAGMENT,
	AGENT_OVERSIZE,
	AGENT_RESET,
	AGENT_PROBE_ANSWER,

	DROP_MALFORMED,
	DROP_SOURCE_NOT_ALLOWED,
	DROP_NO_BACKEND,
	DROP_NO_NEXT_HOP,
	DROP_NO_HEADROOM,
	DROP_TOO_BIG,
	DROP_FORGED_TUNNEL,
	DROP_UNKNOWN_FRONTEND,
	DROP_UNKNOWN_FLOW,
	DROP_HOLDER_SILENT,
	DROP_UNKNOWN_FRAGMENT,
	DROP_TOO_MANY_HOPS,
	DROP_NO_FLOW_ROOM,
	DROP_RATE_LIMITED,
	DROP_AGENT_AWAY,
	DROP_TRANSLATION_FAILED,

	// These are counted beside a packet's verdict.
	EVENT_TRACKED,
	EVENT_TRACKING_FULL,
	EVENT_FLOW_STARTED,
	EVENT_FLOW_TABLE_FULL,
	EVENT_PORT_REMAPPED,
	EVENT_FLOW_QUOTA_REACHED,

	OUTCOMES = 64,
};

struct counters {
	__u64 packets[OUTCOMES];
};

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
	__u8 purpose, tables_asked, hops;
	// The node that it goes to next, and the one that it came from.
	__u16 node, sender;
	__u16 outcome;
	__u32 backend;
	// The interface to leave by, if not the one that it arrived on.
	__u32 redirect;
};

// What the slow path gets: a packet from its IP header on, cut to its length.
struct parcel {
	struct packet packet;
	__u8 bytes[PARCEL_BYTES];
};

// For `explain`: the agent fills in the flow, and the program the rest.
struct explanation {
	struct flow_key flow;
	struct backend owner, chosen;
	struct tracked tracked;
	struct claim claim;
	struct flow held;
	__u32 slot;
	__u8 served, is_tracked, is_claimed, is_held;
};

// What a capture hook reads.
struct trace {
	struct packet packet;
	// What the hook must return.
	__s32 action;
	__u32 unused;
};

// Puts the types that no map mentions into the BTF.
union exported {
	enum constant constant;
	enum forwarding forwarding;
	enum choice choice;
	enum frontend_flag frontend_flag;
	enum node_flag node_flag;
	enum flow_flag flow_flag;
	enum lasting_room lasting_room;
	enum tracking_state tracking_state;
	enum command_kind command_kind;
	enum command_result command_result;
	enum liveness liveness;
	enum outcome outcome;
	enum packet_kind packet_kind;
	enum fragment fragment;
	enum purpose purpose;
	struct backend backend;
	struct probe probe;
	struct command command;
	struct explanation explanation;
};
