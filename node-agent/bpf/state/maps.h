// SPDX-License-Identifier: BSD-2-Clause OR GPL-2.0-only
// The maps. Those with one entry here get their size from the agent's settings.
#pragma once

#include "state/packet.h"

// libbpf reads a map's definition from the types of these fields.
#define NUMBER(name, value) int(*name)[value]
#define MAP(name, kind, key_type, value_type, entries, flags) \
	struct {                                              \
		NUMBER(type, BPF_MAP_TYPE_##kind);            \
		NUMBER(max_entries, entries);                 \
		NUMBER(map_flags, flags);                     \
		key_type *key;                                \
		value_type *value;                            \
	} name SECTION(".maps")
// The agent maps these into its memory, so that a change costs one store and no system call.
#define SHARED_ARRAY(name, value_type, entries) MAP(name, ARRAY, __u32, value_type, entries, BPF_F_MMAPABLE)
// The same with one entry, which the programs read with no lookup. It starts as zeros.
#define SHARED_VALUE(name, value_type) value_type name SECTION(".data." #name)
// Never evicts, and takes memory only for the entries that it has.
#define EXACT(name, key_type, value_type, entries) MAP(name, HASH, key_type, value_type, entries, BPF_F_NO_PREALLOC)
// Has all its memory from the start, so a flood only turns it over.
#define EVICTING(name, key_type, value_type, entries) MAP(name, LRU_HASH, key_type, value_type, entries, 0)

SHARED_VALUE(settings, struct settings);
SHARED_VALUE(other_keys, struct other_keys);
SHARED_VALUE(view, struct view);
SHARED_VALUE(frontend_index, struct frontend_index);
SHARED_VALUE(pod_filter, struct pod_filter);
SHARED_ARRAY(frontends, struct frontend, FRONTEND_RECORDS);
SHARED_ARRAY(nodes, struct node, NODES);
SHARED_ARRAY(targets, struct target, TARGETS);
SHARED_ARRAY(bytes_by_cpu, struct target_bytes, 1);
SHARED_ARRAY(handshakes, struct handshakes, TARGETS);
SHARED_ARRAY(tracking, struct tracking_bucket, 1);
// It is not pinned, since the last agent's programs may still be using a table of another size.
SHARED_VALUE(tracking_size, __u64);
SHARED_ARRAY(loads, __s64, LOAD_COUNTERS);
SHARED_ARRAY(turns, __u64, INDEX_SIZE);
SHARED_ARRAY(quotas, struct quota, INDEX_SIZE);
SHARED_ARRAY(scarce_quotas, struct scarce_quota, INDEX_SIZE);

// Tables are packed into chunks, which are added as needed. One inner map for each table would make
// every change wait for an RCU grace period.
struct chunk_map {
	NUMBER(type, BPF_MAP_TYPE_ARRAY);
	NUMBER(max_entries, 1);
	NUMBER(map_flags, BPF_F_MMAPABLE);
	NUMBER(key_size, sizeof(__u32));
	NUMBER(value_size, CHUNK_BYTES);
};

struct {
	NUMBER(type, BPF_MAP_TYPE_ARRAY_OF_MAPS);
	NUMBER(max_entries, CHUNKS);
	NUMBER(key_size, sizeof(__u32));
	struct chunk_map *values[];
} chunks SECTION(".maps");

// With the number of their namespace's share of the slow path.
EXACT(vips, struct address, __u32, INDEX_SIZE / 4);
EXACT(node_numbers, struct address, __u32, 2 * NODES);
EXACT(node_macs, struct mac, __u32, 2 * NODES);
EXACT(target_numbers, struct target_key, __u32, TARGETS);
// The addresses for which this node answers ARP and NDP.
EXACT(neighbours, struct neighbour_key, struct mac, INDEX_SIZE / 4);
// By interface index.
EXACT(devices, __u32, struct device, 4096);
// The VIPs that a routing rule names as a source, each with 1, and those whose replies leave by an exit node.
EXACT(steered_vips, struct address, __u32, INDEX_SIZE / 4);
SHARED_VALUE(any_vip_is_steered, __u64);
MAP(source_ranges, LPM_TRIE, struct source_range, __u32, 1 << 21, BPF_F_NO_PREALLOC);
SHARED_ARRAY(source_lists, struct source_list, SOURCE_LISTS);
MAP(port_blocks, LPM_TRIE, struct port_block, __u32, 1 << 19, BPF_F_NO_PREALLOC);
// The numbers of the frontends that the trie gave last, which saves asking it. It is not pinned.
SHARED_VALUE(range_hints, struct frontend_index);

// Most flows, of all four tables.
SHARED_ARRAY(flow_lines, struct line, 1);
// The rest of each table. A flood of SYNs or datagrams cannot reach into `tcp_flows`.
EXACT(tcp_flows, struct flow_key, struct spilled_flow, 1);
EXACT(udp_flows, struct flow_key, struct spilled_flow, 1);
EVICTING(half_open_flows, struct flow_key, struct spilled_flow, 1);
EVICTING(brief_flows, struct flow_key, struct spilled_flow, 1);
// The reply entries of those flows. Each leads from the pod's side of a flow to its key.
EXACT(tcp_replies, struct flow_key, struct reply, 1);
EXACT(udp_replies, struct flow_key, struct reply, 1);
EVICTING(half_open_replies, struct flow_key, struct reply, 1);
EVICTING(brief_replies, struct flow_key, struct reply, 1);
// The handshakes whose key an older record still has. Their reply entries are with the other half-open flows'.
EVICTING(successors, struct flow_key, struct spilled_flow, 16384);
// The pods' sides that are in use by clients who dialled the pod itself, and the second at which that was last seen.
EVICTING(unbalanced, struct flow_key, __u32, 16384);

EXACT(claims, struct flow_key, struct claim, 1);
EVICTING(referrals, struct flow_key, struct referral, 1);
// When this node first saw each TCP flow that no node knows. The macro keeps the name that the map is pinned under.
#define unknown_flows strangers
EVICTING(unknown_flows, struct flow_key, __u64, 16384);
// The ports of fragmented datagrams.
EVICTING(datagrams, struct fragment_key, struct datagram, 8192);

struct canaries {
	bool arrived[CANARIES];
};

SHARED_VALUE(canaries, struct canaries);

enum rate_limit {
	RATE_LIMIT_TOO_BIG,
	RATE_LIMIT_RESET,
	RATE_LIMIT_SLOW_PATH,
	RATE_LIMIT_WIDE_SEARCH,
	// The first of the SLOW_PATH_SHARES.
	RATE_LIMIT_SHARE,
	RATE_LIMITS = RATE_LIMIT_SHARE + SLOW_PATH_SHARES,
};

struct spending {
	__u32 second, spent;
};

MAP(rate_limits, ARRAY, __u32, struct spending, RATE_LIMITS, 0);

struct shares {
	// The packets a second that each namespace has to itself.
	__u64 size;
	// The fragments that each has waiting in this node's kernel, by family. See holder/fragments.h.
	struct spending waiting[SLOW_PATH_SHARES][2];
};

SHARED_VALUE(shares, struct shares);
SHARED_VALUE(last_tick, __u64);
MAP(counters, PERCPU_ARRAY, __u32, struct counters, 1, 0);
MAP(traces, PERCPU_ARRAY, __u32, struct trace, 1, 0);
MAP(xdp_frags_hook, PROG_ARRAY, __u32, __u32, 1, 0);
// The tc programs that others go on to. capture/hook.c names the first two.
enum tc_program { TC_CAPTURE, TC_INGRESS, TC_RELAY, TC_BALANCER, TC_PROGRAMS };
MAP(tc_hook, PROG_ARRAY, __u32, __u32, TC_PROGRAMS, 0);
MAP(egress_hook, PROG_ARRAY, __u32, __u32, 1, 0);
MAP(packet_copies, PERCPU_ARRAY, __u32, struct packet_copy, 1, 0);

struct {
	NUMBER(type, BPF_MAP_TYPE_RINGBUF);
	NUMBER(max_entries, 1 << 21);
} to_agent SECTION(".maps");

INLINE void *element(void *array, __u32 index)
{
	return bpf_map_lookup_elem(array, &index);
}

#define COPY_BLOCK 256

// A macro, so that the verifier learns the bounds of the caller's own variables. The length, 1 to COPY_BLOCK, is
// masked: the compiler would compare a copy of it, which tells Linux 6.1 nothing.
#define fits_copy(to, length) \
	({ \
		(length)--; opaque(length); \
		(length) &= COPY_BLOCK - 1; opaque(length); \
		(length)++; opaque(to); \
		(to) <= COPY_BYTES - COPY_BLOCK; \
	})

// Linux 6.1 takes no key or value that lies behind a SEPARATE function's argument, so these are copied.
#define on_stack(pointer) ((typeof(*(pointer))[1]){ *(pointer) })

// Reading the clock costs a call and a division, but reading jiffies is only a load. So the clock is read once a tick.
// The reading and its tick share one word, so that several CPUs can safely write it at once.
INLINE __u32 now_seconds(void)
{
	__u32 tick = bpf_jiffies64();
	__u64 reading = read_once(last_tick);
	if (unlikely((__u32)reading != tick))
		last_tick = reading = bpf_ktime_get_coarse_ns() / NANOSECONDS << 32 | tick;
	return reading >> 32;
}

INLINE void count(__u64 outcome)
{
	struct counters *all = element(&counters, 0);
	if (!__builtin_constant_p(outcome))
		opaque(outcome);
	if (likely(all))
		all->packets[outcome & (OUTCOMES - 1)]++;
}

INLINE bool spend(struct spending *spending, __u32 per_second, __u32 now)
{
	if (!spending)
		return false;
	if (spending->second != now)
		*spending = (struct spending){ .second = now };
	if (spending->spent >= per_second)
		return false;
	spending->spent++;
	return true;
}

// CPUs race on the count, so the limit is approximate.
INLINE bool within_rate_limit(enum rate_limit limit, __u32 per_second)
{
	return spend(element(&rate_limits, limit), per_second, now_seconds());
}
