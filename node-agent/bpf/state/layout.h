// SPDX-License-Identifier: BSD-2-Clause OR GPL-2.0-only
// The state in the maps. This is the only definition: the agent takes these structs and enums from the
// compiled object's BTF. Pinned maps outlive the agent, so a released field never moves, and a new one takes
// unused bytes, in which 0 must mean what it did. Any other change needs a new pin and a migration.
#pragma once

#include "kernel.h"

enum constant {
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
	LISTED_HOLDERS = 8,
	NEXT_SEARCHERS = 4,
	SLOW_PATH_SHARES = 1024,

	NODES = 1 << 13,
	THIS_NODE = 0,
	TARGETS = 1 << 16,
	TRACKING_WAYS = 4,
	LOAD_COUNTERS = 1 << 16,
	// The targets whose bytes each CPU counts for itself. Numbers are given out from the bottom.
	TARGETS_PER_CPU = 1 << 12,
	SOURCE_LISTS = 1 << 10,
	SOURCE_BOUNDS = 1 << 9,
	COMMANDS_PER_RUN = 43,
	OWN_MACS = 8,
	// The largest jumbo frame.
	COPY_BYTES = 9216,

	GRE_IN_UDP_PORT = 4754,
	// IEEE 802's first local experimental EtherType.
	PROBE_ETHERTYPE = 0x88b5,
	CANARIES = 64,
	FIRST_CANARY_PORT = 1024 - CANARIES,
	MASQUERADE_MARK = 0x20,
	// Asks the egress program to turn a frame of the agent's around, as if it had just arrived.
	INJECT_MARK = 0x6d676c00,
	// As such a frame's priority, and then as its mark: it is of no flow, and only tries the node's firewall.
	TRIAL_MARK = 0x1e,
	// In `steered_vips`, beside a node's number.
	STEER_TO_EXIT = 0x10000,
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
	__u8 unused[2];
	// Only between agents. See `superseded` in control/commands.h.
	__u8 is_notice;
};

struct settings {
	__u64 hash_key[2];
	__u64 token_key;
	__u64 index_key;
	__u64 probe_token;
	// All flows that were held at this time, on any node, have been claimed.
	__u64 all_claimed_at;
	// Until then, verdicts are written to `traces` and the capture hooks run.
	__u64 trace_until;
	// Only the agent and the programs of 0.1.0 use it.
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
	// While it is 0, a packet that has no frontend costs no second lookup.
	__u32 has_port_ranges;
	// Written by the data plane: bit n is set once a pod here has had a QUIC connection with an id of n bytes.
	__u32 quic_id_lengths;
	// Written by the data plane, once a client has dialled a pod's own address. Until then nothing reads `unbalanced`.
	__u32 has_unbalanced;
	// Whether other nodes may send their replies by this one.
	__u32 is_exit_node;
	// Bit n is set if the client's port of some connection in `inherited` is n modulo 32.
	__u32 inherited_ports;
	// The uplinks' MACs, ending at the first 0. With none, every frame counts as addressed to this node.
	__u64 own_macs[OWN_MACS];
};

struct key {
	__u64 hash[2];
	__u64 token, probe;
};

// The key that a node hashes and signs with is in its settings.
struct other_keys {
	// While one key replaces another, both. Zero otherwise.
	struct key accepted[2];
	// Only for reading former tables.
	__u64 former_hash[2];
};

// A view is everything that a node's tables are made from. If two digests differ, the higher version is the newer.
struct view_mark {
	__u64 digest, version;
};

struct view {
	struct view_mark own;
	// Written by the data plane: the version of a later view that a probe has shown, and who sent that.
	__u64 newer_version;
	__u32 newer_node;
	// A search that fails here goes on at the first of these that is live. It may reach a node that we cannot.
	__u16 next_searchers[NEXT_SEARCHERS];
	__u32 unused;
};

// A table lies in one chunk, at byte offsets. A size of 0 means that there is no table.
struct table {
	__u32 slots, size, backends;
	__u16 chunk, backend_count;
};

// A table with few backends and no slot's flag set is packed, and its packing lies just before its backends. Its
// struct table then has the size PACKED, which no prime is.
enum packed { PACKED = 1 };

struct packing {
	__u32 slots, size;
	// A slot has 1, 2, 4 or 8 bits.
	__u32 bits, mask;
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
	// Its tunnel runs in UDP to each node that takes that.
	FRONTEND_PREFERS_UDP = 32,
	// New flows go to the backends that its rotation lists, which are near this node.
	FRONTEND_PREFERS_NEAR = 64,
	// It takes no new flows only because of a migration. See control/pause.h.
	FRONTEND_PAUSED = 128,
};

// How a former table was read, where that differs from the current one.
enum hashing { HASHING_OTHER_FIELDS = 1, HASHING_FORMER_KEY = 2 };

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
	// Not 0 if it serves every port from `port` to this one.
	__be16 end_port;
	// The slice of a QUIC connection id, as quic/keys.h explains. A length of 0 means that the port is not marked.
	__u8 quic_offset, quic_length;
	__u64 source_ranges;
	// A hash of the service's name, by which a restarted agent recognises its frontends.
	__u64 service;
	// Other nodes that have its backends. The first `holders_to_ask` may hold flows that they have not claimed.
	__u16 holders[LISTED_HOLDERS];
	__u8 holders_to_ask;
	__u8 former_hashing[TABLES - 1];
	// Set while the agent has a later backend set that it cannot program.
	__u8 is_outdated;
	// 0 for a service without affinity.
	__u32 affinity_seconds;
};

struct frontend_index {
	__u16 records[INDEX_SIZE];
};

struct source_range {
	__u32 prefix_length;
	__u32 list[2];
	__u32 address[4];
};

// A list of source ranges, at the place that its name gives it. Ranges begin at even bounds and end before odd
// ones. A bound is an IPv4 address or the first half of an IPv6 one, and unused ones are the highest of those.
struct source_list {
	__u64 name, count;
	__u64 bounds[SOURCE_BOUNDS];
};

// One of the aligned blocks of ports that make up a range. It leads to the frontend's number.
struct port_block {
	__u32 prefix_length;
	__u32 address[4];
	__u8 protocol, unused;
	__be16 port;
};

enum node_flag {
	NODE_PRESENT = 1,
	NODE_ROUTABLE = 2,
	NODE_ON_LINK = 4,
	NODE_OUTSIDE = 8,
	// What the probes have found on the way there.
	NODE_BEYOND_GRE = 16,
	NODE_TAKES_UDP = 32,
};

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

// One CPU's part of the targets' bytes, which add to those in the target.
struct target_bytes {
	__u64 bytes[TARGETS_PER_CPU];
};

// For each target, by its number: how many TCP flows were started, and how many its pod accepted or refused.
struct handshakes {
	__u64 begun, answered, refused;
};

// Counts the targets by a hash of their address, and of their address and port, so that most of the node's other
// packets need no flow lookup.
struct pod_filter {
	__u16 targets[INDEX_SIZE];
};

struct reply {
	struct address vip;
	__be16 port, client_port;
	// Set by the one CPU that may replace an entry whose flow is gone.
	__u32 is_being_replaced;
};

enum flow_table { TABLE_TCP, TABLE_HALF_OPEN, TABLE_UDP, TABLE_BRIEF, FLOW_TABLES };
enum lasting_table { LASTING_TCP, LASTING_UDP, LASTING_TABLES };

// One for each frontend. A namespace's frontends all count in the record of one of them.
struct quota {
	// That frontend's number plus one, or 0 for no quota.
	__u32 account;
	// The data plane counts flows in, and stops at the ceiling that the agent sets after each sweep.
	__u32 admitted[LASTING_TABLES], ceiling[LASTING_TABLES];
	__u32 unused;
};

// A second quota, for the part of each table that has room for only a quarter of its flows. In a table that never
// evicts, that part is the hash maps. In one that evicts, it is the lines.
struct scarce_quota {
	__u32 admitted[FLOW_TABLES], ceiling[FLOW_TABLES];
};

struct claim {
	__u64 born;
	// The holder sends all its claims again in each new session. Those that keep an older session are then removed.
	__u32 session;
	__u16 node;
	// Set once another node has claimed it too.
	__u16 is_contested;
};

// Names a node that is about to start the flow. It serves until that node's agent has had time to claim the flow.
struct referral {
	__u32 node, expires;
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

// The map of datagrams also has entries of two other kinds, which these bits of the key's protocol mark.
enum fragment_key_kind { KEY_OF_SENDER = 1 << 8, KEY_AT_HOLDER = 1 << 9 };

struct fragment_key {
	struct address source, destination;
	__u32 id;
	// 0 for IPv6, whose ids do not depend on the protocol.
	__u32 protocol;
};

// What becomes of a datagram's fragments at the node that they reach from its client.
enum datagram_way {
	// None has come from there.
	WAY_UNKNOWN,
	// The agent has put it together, and is feeding it in again.
	WAY_RELEASED,
	WAY_KERNEL,
	// The agent gets copies, in case the rest reach another node.
	WAY_COPIED,
	WAY_AGENT,
};

// In place of the offset of the fragment that is due next, which is a multiple of 8.
enum datagram_progress { OUT_OF_ORDER = 1, ALL_CAME = 2 };

struct datagram {
	__be16 source_port, destination_port;
	__u8 protocol, way;
	__u16 next;
};

struct neighbour_key {
	struct address address;
	__u32 interface, unused;
};

// An uplink, or a port of a bond that is one.
struct device {
	__u32 uplink, is_native;
};

struct mac {
	__u8 bytes[6];
};
