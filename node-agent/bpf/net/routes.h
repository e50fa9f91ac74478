// SPDX-License-Identifier: BSD-2-Clause OR GPL-2.0-only
// Asks the kernel for a reply's route, and sends the reply by it.
#pragma once

#include "net/headers.h"

enum { FAMILY_IPV4 = 2, FAMILY_IPV6 = 10 };

// `flow` is as the client sends it. `route` has the link that the reply came by, and gets the answer.
INLINE long route_reply(struct __sk_buff *skb, struct bpf_fib_lookup *route, const struct flow_key *flow, bool ipv6)
{
	route->family = ipv6 ? FAMILY_IPV6 : FAMILY_IPV4;
	route->l4_protocol = flow->protocol;
	route->sport = flow->server_port;
	route->dport = flow->client_port;
	if (ipv6) {
		__builtin_memcpy(route->ipv6_src, &flow->server, sizeof(route->ipv6_src));
		__builtin_memcpy(route->ipv6_dst, &flow->client, sizeof(route->ipv6_dst));
	} else {
		route->ipv4_src = unmapped(&flow->server);
		route->ipv4_dst = unmapped(&flow->client);
	}
	return bpf_fib_lookup(skb, route, sizeof(*route), 0);
}

INLINE bool is_routed(long answer)
{
	return answer == BPF_FIB_LKUP_RET_SUCCESS || answer == BPF_FIB_LKUP_RET_NO_NEIGH;
}

// The kernel writes the link header, and so resolves the next hop and keeps confirming it. Returns a tc action.
INLINE int send_by(const struct bpf_fib_lookup *route)
{
	struct bpf_redir_neigh next_hop = { .nh_family = route->family };
	__builtin_memcpy(next_hop.ipv6_nh, route->ipv6_dst, sizeof(next_hop.ipv6_nh));
	return bpf_redirect_neigh(route->ifindex, &next_hop, sizeof(next_hop), 0);
}
