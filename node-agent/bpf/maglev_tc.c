// SPDX-License-Identifier: BSD-2-Clause OR GPL-2.0-only
// The balancer for a link without native XDP. It does the work of both maglev_xdp and maglev_ingress.
// The other programs here use the same code for tc.

#define IN_TC

#include "holder/translate.h"
#include "ingress/canaries.h"
#include "ingress/exit.h"
#include "ingress/ingress.h"
#include "state/conclude.h"
#include "tunnel/relay.h"

#define CANARY (-4)

// Whether the frame may be ours, or else UNBALANCED or CANARY. If it may, its headers can now be read directly.
SEPARATE int admit(struct __sk_buff *skb)
{
	struct packet packet = {};
	parse_skb(skb, &packet);
	if (unlikely(take_canary(&packet.flow)))
		return CANARY;
	if (likely(packet.kind == PACKET_FLOW && !packet.fragment && !may_be_tunnel(&packet)) && !find_frontend(&packet.flow))
		return unlikely(may_be_unbalanced(&packet)) ? UNBALANCED : false;
	// The kernel has taken the outer tag off, and cannot resize a frame that has another.
	if (packet.network != ETH_HLEN || (skb->vlan_present && settings.pass_tagged_frames))
		return false;
	if (may_be_tunnel(&packet) || is_icmp(&packet))
		pull_headers(skb);
	struct ethhdr *ethernet = header_at(frame_of(skb), 0, struct ethhdr);
	return ethernet && (skb->pkt_type == FOR_THIS_HOST || !is_for_another_host(ethernet));
}

SEPARATE int deliver(struct __sk_buff *skb)
{
	return deliver_plain(skb);
}

INLINE int send(struct __sk_buff *skb, const struct packet *packet)
{
	if (likely(!packet->detour) || is_fed_in(interface_of(skb)))
		return bpf_redirect(packet->redirect ?: interface_of(skb), 0);
	if (!put_label(frame_of(skb), packet))
		return TC_DROP;
	return packet->detour == DETOUR_TO_LOOPBACK ? bpf_redirect(LOOPBACK, 0) : TC_CONTINUE;
}

SECTION("tc") int maglev_tc(struct __sk_buff *skb)
{
	int passed_on = act_as_exit(skb);
	if (unlikely(passed_on != TC_CONTINUE))
		return passed_on;
	int admitted = admit(skb);
	if (unlikely(admitted < 0))
		return admitted == CANARY ? TC_DROP : deliver_unbalanced(skb);
	struct packet *packet = admitted ? blank_packet() : NULL;
	if (!packet)
		return TC_CONTINUE;
	enum outcome outcome = handle_frame(skb, packet);
	if (outcome == PASS_NOT_OURS)
		return unlikely(may_be_unbalanced(packet)) ? deliver_unbalanced(skb) : pass_on(skb);
	enum verdict verdict = verdict_of(outcome);
	int action = verdict == VERDICT_PASS ? TC_CONTINUE : verdict == VERDICT_SEND ? send(skb, packet) : TC_DROP;
	// A capture does not come back here: it goes on to maglev_ingress.
	action = conclude(skb, &tc_hook, packet, outcome, action);
	if (action != TC_CONTINUE)
		return action;
	relay_if_labelled(skb);
	return finish_delivery(skb, deliver(skb));
}

// Such a link has none as a rule, but an IPsec interface leaves that of the link below.
INLINE int link_header_bytes(struct __sk_buff *skb)
{
	__be16 start[3];
	if (bpf_skb_load_bytes_relative(skb, 0, start, sizeof(start), BPF_HDR_START_NET))
		return -1;
	return skb->len - (skb->protocol == net16(ETH_P_IP) ? net16(start[1]) : sizeof(struct ipv6) + net16(start[2]));
}

// For a link with no Ethernet header that leads to other nodes, such as a VPN's. Only the tunnel is taken from it.
SECTION("tc") int maglev_ip_ingress(struct __sk_buff *skb)
{
	int present = link_header_bytes(skb);
	if (present != 0 && present != ETH_HLEN)
		return TC_CONTINUE;
	struct packet packet = { .network = present };
	pull_headers(skb);
	parse_frame(skb, &packet, skb->protocol);
	if (!may_be_tunnel(&packet) || packet.fragment)
		return TC_CONTINUE;
	// It comes back without that header, and without IPsec's note, for which no policy would let the inner packet by.
	if (present)
		return bpf_redirect(skb->ifindex, BPF_F_INGRESS);
	if (!bpf_skb_change_head(skb, ETH_HLEN, 0) && !set_ethertype(skb, skb->protocol))
		bpf_tail_call(skb, &tc_hook, TC_BALANCER);
	return TC_DROP;
}

SECTION("tc") int maglev_relay(struct __sk_buff *skb)
{
	return relay(skb);
}
