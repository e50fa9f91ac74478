// SPDX-License-Identifier: BSD-2-Clause OR GPL-2.0-only
// How tc reads and resizes a frame. hook_xdp.h has the same functions, and says what each is for.
// The kernel keeps a VLAN tag beside the frame here, so the link header is always plain Ethernet.
#pragma once

#include "net/wrapping.h"

typedef struct __sk_buff context;

INLINE __u32 interface_of(context *skb)
{
	return read_once(skb->ifindex);
}

INLINE __u64 whole_length_of(context *skb)
{
	return skb->len;
}

INLINE bool sees_offloads(void)
{
	return true;
}

INLINE __u32 segment_size_of(context *skb)
{
	return skb->gso_size;
}

INLINE bool meets_unmarked_runs(void)
{
	return false;
}

SEPARATE int copy_block(context *skb, __u32 from, __u64 to, __u64 length)
{
	struct packet_copy *copy = element(&packet_copies, 0);
	if (!copy || !fits_copy(to, length))
		return -1;
	return bpf_skb_load_bytes(skb, from, copy->bytes + to, length);
}

INLINE int set_frame_length(context *skb, __u32 length)
{
	return bpf_skb_change_tail(skb, length, 0);
}

INLINE int set_ethertype(context *skb, __be16 ethertype)
{
	return bpf_skb_store_bytes(skb, offsetof(struct ethhdr, h_proto), &ethertype, sizeof(ethertype), 0);
}

SEPARATE int shift_link_header(context *skb, __u32 link_length, int bytes, __u32 ethertype)
{
	if (link_length != ETH_HLEN)
		return -1;
	// The kernel must learn that the outermost packet is now of the other family. Before Linux 6.3 only this helper
	// tells it, and it resizes the first header as it does so. A run keeps the family of its segments.
	if (skb->protocol != ethertype && (bytes < 0 || !skb->gso_size)) {
		int difference = sizeof(struct ipv6) - sizeof(struct ipv4);
		int room = bytes > 0 ? difference : 0;
		if ((room && bpf_skb_adjust_room(skb, room, BPF_ADJ_ROOM_MAC, 0)) || bpf_skb_change_proto(skb, ethertype, 0))
			return -1;
		bytes += (ethertype == net16(ETH_P_IPV6) ? -difference : difference) - room;
	}
	return bpf_skb_adjust_room(skb, bytes, BPF_ADJ_ROOM_MAC, BPF_F_ADJ_ROOM_FIXED_GSO) || set_ethertype(skb, ethertype);
}

// With these the kernel, or the card, can cut a run of segments apart and wrap each of them.
INLINE __u64 marks_of(struct wrapping wrapping)
{
	return BPF_F_ADJ_ROOM_FIXED_GSO | (wrapping.over_ipv6 ? BPF_F_ADJ_ROOM_ENCAP_L3_IPV6 : BPF_F_ADJ_ROOM_ENCAP_L3_IPV4) |
	       (wrapping.forwarding == FORWARDING_GRE ? BPF_F_ADJ_ROOM_ENCAP_L4_GRE :
		wrapping.forwarding == FORWARDING_GRE_IN_UDP ? BPF_F_ADJ_ROOM_ENCAP_L4_UDP : 0);
}

INLINE int make_room(context *skb, const struct packet *packet, __u32 link_length, struct wrapping wrapping)
{
	__u32 present = packet->network - link_length, wanted = overhead_of(wrapping);
	__be16 ethertype = outer_ethertype(wrapping, packet);
	if ((packet->redirect || packet->detour) && skb->vlan_present && bpf_skb_vlan_pop(skb))
		return -1;
	if (present == wanted && skb->protocol == ethertype)
		return 0;
	if (present && shift_link_header(skb, link_length, -present, ethertype_of(packet->ipv6)))
		return -1;
	if (!wanted)
		return 0;
	if (!wrapping.is_to_be_cut && !bpf_skb_adjust_room(skb, wanted, BPF_ADJ_ROOM_MAC, marks_of(wrapping)))
		return set_ethertype(skb, ethertype);
	// A packet is marked only once, and one that came over a virtual link still has its sender's marks.
	return shift_link_header(skb, link_length, wanted, ethertype);
}

// A run of segments can outgrow the field. Each segment gets its own length when it is cut off.
INLINE __u16 as_length_field(__u32 length)
{
	return length > 0xffff ? 0 : length;
}
