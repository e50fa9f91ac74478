// SPDX-License-Identifier: BSD-2-Clause OR GPL-2.0-only
// A finished frame that cannot leave at once gets a label in place of its MACs, and tunnel/relay.h sends it:
// - XDP can neither cut a packet, nor send by a link that has no native XDP. The frame goes up to tc.
// - A batch of datagrams goes round by the loopback device, for which the kernel takes it apart. A virtual link would
//   carry it whole, and no kernel can take it apart once it has left a UDP tunnel.
#pragma once

#include "net/headers.h"
#include "state/maps.h"

struct label {
	// The offset of the client's own packet.
	__u16 inner, unused[2];
	__u32 secret;
	__u16 node;
} __attribute__((packed, aligned(2)));

// The lowest bit makes the source a group address, which no real frame comes from.
INLINE __u32 label_secret(void)
{
	return settings.index_key >> 32 | 1;
}

INLINE bool put_label(struct frame frame, const struct packet *packet)
{
	struct label *label = header_at(frame, 0, struct label);
	if (label)
		*label = (struct label){ .inner = packet->network, .secret = label_secret(), .node = packet->node };
	return label;
}

// A frame that the agent runs through a program seems to come by the loopback device. The agent sends it.
INLINE bool is_fed_in(__u32 interface)
{
	return interface == LOOPBACK;
}

// Returns only if the frame has no label.
INLINE void relay_if_labelled(struct __sk_buff *skb)
{
	struct label *label = header_at(frame_of(skb), 0, struct label);
	if (unlikely(label && label->secret == label_secret()))
		bpf_tail_call(skb, &tc_hook, TC_RELAY);
}
