// SPDX-License-Identifier: BSD-2-Clause OR GPL-2.0-only
// TCP connections that kube-proxy was serving when their frontend became ours. They stay with the kernel.
#pragma once

#include "net/headers.h"
#include "state/maps.h"

EXACT(inherited, struct flow_key, __u32, 65536);

// This spares most other flows a lookup.
INLINE bool may_be_inherited(const struct flow_key *flow)
{
	return unlikely(settings.inherited_ports) && settings.inherited_ports >> (net16(flow->client_port) & 31) & 1;
}

SEPARATE int is_inherited(const struct packet *packet)
{
	if (!packet || !bpf_map_lookup_elem(&inherited, on_stack(&packet->flow)))
		return false;
	if (is_syn(packet))
		bpf_map_delete_elem(&inherited, on_stack(&packet->flow));
	return !is_syn(packet);
}
