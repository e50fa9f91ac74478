// SPDX-License-Identifier: BSD-2-Clause OR GPL-2.0-only
// The holder's part of the express path: a plain packet in the middle of an open flow. See ingress/express.h.
#pragma once

#include "holder/flows.h"
#include "tunnel/decapsulate.h"

#define NOT_EXPRESS (-1)

INLINE void count_express(enum outcome outcome)
{
	struct counters *all = element(&counters, 0);
	if (likely(all)) {
		all->packets[outcome]++;
		all->packets[EVENT_EXPRESS]++;
	}
}

INLINE bool changes_flow_state(const struct packet *packet)
{
	return packet->tcp_flags & (TCP_SYN | TCP_FIN | TCP_RST);
}

// Whether the flow exists and is open, and no packet's numbers could change that. If so, it is marked as seen.
INLINE bool hold_express(struct flow *flow)
{
	if (unlikely(!flow || (flow->flags & (FLOW_ESTABLISHED | FLOW_SHARES_KEY | FLOW_POD_WAITS)) != FLOW_ESTABLISHED ||
		     (flow->flags & FLOW_DONE) == FLOW_DONE || !target_of(flow)))
		return false;
	flow->seen = now_seconds();
	return true;
}

// `inner` begins one link header before the inner packet.
INLINE bool admit_express(struct xdp_md *xdp, struct frame inner, struct gre_fields fields, bool ipv6)
{
	struct packet packet = { .network = ETH_HLEN };
	if (unlikely(!parse_plain(inner, &packet, ipv6) || changes_flow_state(&packet)))
		return false;
	// The packet may go on in another buffer.
	if (unlikely(length_of(inner) < ETH_HLEN + packet.length) &&
	    whole_length_of(xdp) - length_of(frame_of(xdp)) + length_of(inner) < ETH_HLEN + packet.length)
		return false;
	// The hash is computed while the line is fetched from memory.
	struct bucket bucket = bucket_for(&packet.flow);
	fetch_ahead(&bucket);
	packet.hash = hash_flow(&packet.flow, ipv6);
	return likely(fields.token == tunnel_token(&packet, net32(fields.key))) && likely(find_frontend(&packet.flow)) &&
	       hold_express(find_flow_in(&bucket, &packet.flow));
}

// `outer_bytes` are those of the IP and UDP headers in front of GRE's.
INLINE int receive_express(struct xdp_md *xdp, __u64 outer_bytes)
{
	struct frame frame = frame_of(xdp);
	__u64 overhead = outer_bytes + sizeof(struct gre) + sizeof(struct gre_fields);
	struct {
		struct gre gre;
		struct gre_fields fields;
	} *tunnel = frame.start + ETH_HLEN + outer_bytes;
	if (unlikely((void *)(tunnel + 1) > frame.end || tunnel->gre.flags != net16(GRE_KEY_AND_SEQUENCE) || settings.trace_until))
		return NOT_EXPRESS;
	struct frame inner = { (void *)(tunnel + 1) - ETH_HLEN, frame.end };
	__be16 ethertype = tunnel->gre.ethertype;
	if (likely(ethertype == net16(ETH_P_IP)) ? !admit_express(xdp, inner, tunnel->fields, false) :
						   ethertype != net16(ETH_P_IPV6) || !admit_express(xdp, inner, tunnel->fields, true))
		return NOT_EXPRESS;

	frame = frame_of(xdp);
	__u32 *macs = frame.start, *moved = frame.start + overhead;
	if (unlikely((void *)(macs + 3) > frame.end || (void *)moved + ETH_HLEN > frame.end))
		return NOT_EXPRESS;
	__builtin_memcpy(moved, macs, 2 * ETH_ALEN);
	((__be16 *)moved)[ETH_ALEN] = ethertype;
	if (unlikely(bpf_xdp_adjust_head(xdp, overhead))) {
		count(DROP_MALFORMED);
		return XDP_DROP;
	}
	count_express(PASS_DELIVERED);
	return XDP_PASS;
}
