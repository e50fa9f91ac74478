// SPDX-License-Identifier: BSD-2-Clause OR GPL-2.0-only
// Finds a packet's frontend. The index is an open-addressed table in an array, because every packet
// that the node receives pays for this lookup and a hash map costs several times as much.
#pragma once

#include "lookup/hash.h"

// Ranges are remembered in runs of so many ports.
#define PORTS_PER_HINT 16

INLINE __u32 index_position(const struct flow_key *flow)
{
	return mix_endpoint(&flow->server, flow->server_port, flow->protocol) >> 48;
}

INLINE bool serves(const struct frontend *frontend, const struct flow_key *flow)
{
	return likely(frontend) && likely(same_address(&frontend->address, &flow->server)) &&
	       likely(frontend->port == flow->server_port) && likely(frontend->protocol == flow->protocol);
}

// A range is found by its first port.
INLINE struct frontend *find_by_own_port(const struct flow_key *flow)
{
	__u64 position = index_position(flow);
	// The first probe is nearly always the last. Outside the loop, it has no loop's state to keep across the lookup.
	__u16 record = read_once(frontend_index.records[position]);
	if (record == INDEX_EMPTY)
		return NULL;
	// INDEX_DELETED is past the array's end.
	struct frontend *frontend = element(&frontends, record);
	if (likely(serves(frontend, flow)))
		return frontend;
#pragma nounroll
	for (int probe = 1; probe < INDEX_PROBES; probe++) {
		opaque(position);
		record = read_once(frontend_index.records[++position & (INDEX_SIZE - 1)]);
		if (record == INDEX_EMPTY)
			return NULL;
		frontend = element(&frontends, record);
		if (serves(frontend, flow))
			return frontend;
	}
	return NULL;
}

// The blocks, the hints and the index do not change in one step, so a number is only a guess.
INLINE struct frontend *if_it_covers(__u64 number, const struct flow_key *flow)
{
	struct frontend *frontend = element(&frontends, read_once(frontend_index.records[number & (INDEX_SIZE - 1)]));
	bool covers = frontend && same_address(&frontend->address, &flow->server) && frontend->protocol == flow->protocol &&
		      net16(frontend->port) <= net16(flow->server_port) && net16(flow->server_port) <= net16(frontend->end_port);
	return likely(covers) ? frontend : NULL;
}

INLINE struct frontend *find_by_range(const struct flow_key *flow)
{
	__u16 *hint = &range_hints.records[mix_endpoint(&flow->server, net16(flow->server_port) / PORTS_PER_HINT, flow->protocol) >> 48];
	struct frontend *frontend = if_it_covers(read_once(*hint), flow);
	if (likely(frontend))
		return frontend;
	struct port_block key = { .prefix_length = 8 * (sizeof(key) - sizeof(key.prefix_length)),
				  .protocol = flow->protocol,
				  .port = flow->server_port };
	__builtin_memcpy(key.address, &flow->server, sizeof(key.address));
	__u32 *number = bpf_map_lookup_elem(&port_blocks, &key);
	if (!number)
		return NULL;
	*hint = *number;
	return if_it_covers(*number, flow);
}

INLINE struct frontend *find_frontend(const struct flow_key *flow)
{
	struct frontend *frontend = find_by_own_port(flow);
	return likely(frontend) || likely(!settings.has_port_ranges) ? frontend : find_by_range(flow);
}

INLINE bool is_vip(const struct address *address)
{
	return bpf_map_lookup_elem(&vips, on_stack(address));
}
