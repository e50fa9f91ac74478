// SPDX-License-Identifier: BSD-2-Clause OR GPL-2.0-only
// An exit node passes on the replies of nodes that have no link to a VIP's clients: see announce/exits.py. It does so
// past the kernel, whose rp_filter and conntrack would refuse a reply that follows no request.
#pragma once

#include "ingress/ingress.h"
#include "net/parse_skb.h"
#include "net/routes.h"

// Returns a tc action, which is TC_CONTINUE for any other packet.
SEPARATE int pass_reply_on(struct __sk_buff *skb)
{
	struct scratch *scratch = element(&scratches, 0);
	struct ethhdr *ethernet = header_at(frame_of(skb), 0, struct ethhdr);
	if (!scratch || !ethernet || is_for_another_host(ethernet) || (skb->vlan_present && settings.pass_tagged_frames))
		return TC_CONTINUE;
	if (!has_source_of_a_node(ethernet))
		return TC_CONTINUE;
	struct packet *packet = &scratch->packet;
	parse_any_skb(skb, packet, true);
	if (packet->kind != PACKET_FLOW && packet->kind != PACKET_ICMP_ERROR)
		return TC_CONTINUE;
	// One from a VIP to a VIP is forged, and would come back for ever.
	if (!is_vip(&packet->flow.client) || is_vip(&packet->flow.server))
		return TC_CONTINUE;
	struct flow_key request = reversed(&packet->flow);
	struct bpf_fib_lookup route = { .ifindex = read_once(skb->ifindex) };
	// Only to an uplink, so that nothing gets to a pod past its NetworkPolicy.
	if (!is_routed(route_reply(skb, &route, &request, packet->ipv6)) || !element(&devices, route.ifindex))
		return TC_CONTINUE;
	return skb->vlan_present && bpf_skb_vlan_pop(skb) ? TC_DROP : send_by(&route);
}

INLINE int act_as_exit(struct __sk_buff *skb)
{
	return unlikely(settings.is_exit_node) ? pass_reply_on(skb) : TC_CONTINUE;
}
