// SPDX-License-Identifier: BSD-2-Clause OR GPL-2.0-only
// The kernel routes a reply while its source is still the pod's. Where a routing rule names the VIP as a
// source, the route is chosen again once the reply has it. Where this node has no link to the VIP's clients,
// the reply goes to an exit node, which has.
#pragma once

#include "net/routes.h"
#include "state/maps.h"

INLINE int send_to_exit(struct __sk_buff *skb, const struct packet *packet, __u32 number)
{
	struct node *node = element(&nodes, number);
	__be16 ethertype = ethertype_of(packet->ipv6);
	if (!node || (!packet->network && bpf_skb_change_head(skb, ETH_HLEN, 0)) ||
	    bpf_skb_store_bytes(skb, 0, node->destination_mac, 2 * ETH_ALEN, 0) ||
	    bpf_skb_store_bytes(skb, 2 * ETH_ALEN, &ethertype, sizeof(ethertype), 0))
		return TC_DROP;
	return bpf_redirect(node->interface, 0);
}

// `packet->flow` is as the client sends it. Returns a tc action.
SEPARATE int steer_reply(struct __sk_buff *skb, const struct packet *packet)
{
	__u32 *way = packet ? bpf_map_lookup_elem(&steered_vips, on_stack(&packet->flow.server)) : NULL;
	if (!way)
		return TC_CONTINUE;
	if (*way & STEER_TO_EXIT)
		return send_to_exit(skb, packet, *way & ~STEER_TO_EXIT);
	struct bpf_fib_lookup route = { .ifindex = read_once(skb->ingress_ifindex) ?: read_once(skb->ifindex) };
	long found = route_reply(skb, &route, &packet->flow, packet->ipv6);
	if (found == BPF_FIB_LKUP_RET_BLACKHOLE || found == BPF_FIB_LKUP_RET_UNREACHABLE || found == BPF_FIB_LKUP_RET_PROHIBIT)
		return TC_DROP;
	if (!is_routed(found))
		return TC_CONTINUE;

	// The kernel expects a link header, which it then replaces.
	if (!packet->network && bpf_skb_change_head(skb, ETH_HLEN, 0))
		return TC_DROP;
	return send_by(&route);
}
