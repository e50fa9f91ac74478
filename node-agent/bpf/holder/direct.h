// SPDX-License-Identifier: BSD-2-Clause OR GPL-2.0-only
// `delivery: Direct`: a flow's packets go from the uplink straight into its pod, and its replies from the pod's
// device straight to their link. The kernel does not route them, and so netfilter never sees them.
#pragma once

#include "holder/flows.h"
#include "net/link.h"
#include "net/routes.h"

// The way to a target's pod. It is pinned, so the rule of state/layout.h holds here too.
struct direct_path {
	// Older flows stay with the kernel. Conntrack knows their sequence numbers, and would call their packets
	// invalid if they came back to it after a time away.
	__u64 since;
	// The entry is valid only while this equals the target's serial. The agent writes it last.
	__u32 serial;
	// The node's end of the pod's veth, and the link that the kernel routes to the pod by: that, or its bridge.
	__u32 device, routed_device;
	// The pod's MAC, and then the routed device's.
	__u8 macs[2 * ETH_ALEN];
};

// By the target's number.
SHARED_ARRAY(direct_paths, struct direct_path, TARGETS);
SHARED_VALUE(any_path_is_direct, __u64);

INLINE const struct direct_path *direct_path_of(const struct flow *flow)
{
	const struct direct_path *path = element(&direct_paths, flow->target);
	return path && path->serial == flow->target_serial && birth_of(flow) >= path->since ? path : NULL;
}

// Readies a translated packet for the pod's end of the veth. Returns the node's end, or 0 for the kernel's way.
SEPARATE int address_to_pod(struct __sk_buff *skb, const struct flow *flow)
{
	const struct direct_path *path = flow ? direct_path_of(flow) : NULL;
	struct ethhdr *ethernet = header_at(frame_of(skb), 0, struct ethhdr);
	if (!path || !ethernet || (skb->vlan_present && settings.pass_tagged_frames))
		return 0;
	// On a bridge's port, the kernel marks a frame for the bridge as meant for another host. The pod would drop it.
	if (skb->pkt_type != FOR_THIS_HOST && (is_for_another_host(ethernet) || bpf_skb_change_type(skb, FOR_THIS_HOST)))
		return 0;
	if (bpf_skb_store_bytes(skb, 0, path->macs, sizeof(path->macs), 0))
		return 0;
	count(EVENT_DIRECT);
	return path->device;
}

// For a packet from a pod's device. It keeps the pod's address until the egress program of its link has it, like
// any reply. Returns a tc action.
SEPARATE int reply_directly(struct __sk_buff *skb, const struct packet *packet, const struct flow *flow)
{
	const struct direct_path *path = flow ? direct_path_of(flow) : NULL;
	if (!packet || !path || path->device != skb->ifindex)
		return TC_CONTINUE;
	__u32 headers = packet->transport - packet->network + (packet->tcp_header_length ?: sizeof(struct udp));
	struct bpf_fib_lookup route = {
		.ifindex = path->routed_device,
		.tot_len = skb->gso_size ? headers + skb->gso_size : packet->length,
	};
	struct flow_key pod_side = reversed(&packet->flow);
	// The kernel tells the pod of a reply that is too big, or has no route.
	if (!is_routed(route_reply(skb, &route, &pod_side, packet->ipv6)))
		return TC_CONTINUE;
	count(EVENT_DIRECT);
	return send_by(&route);
}
