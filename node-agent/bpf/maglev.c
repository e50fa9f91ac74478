// SPDX-License-Identifier: BSD-2-Clause OR GPL-2.0-only
// The programs, but for maglev_tc.c's. docs/architecture.md follows a packet through them.

#include "control/commands.h"
#include "control/explain.h"
#include "control/pause.h"
#include "holder/steer.h"
#include "holder/translate.h"
#include "ingress/exit.h"
#include "ingress/express.h"
#include "ingress/ingress.h"
#include "state/conclude.h"
#include "tunnel/label.h"

// Puts the types that no map mentions into the BTF, where the agent reads them.
union exported {
	enum constant constant;
	enum forwarding forwarding;
	enum choice choice;
	enum frontend_flag frontend_flag;
	enum hashing hashing;
	enum rate_limit rate_limit;
	enum flow_table flow_table;
	enum node_flag node_flag;
	enum flow_flag flow_flag;
	enum lasting_table lasting_table;
	enum tracking_state tracking_state;
	enum command_kind command_kind;
	enum command_result command_result;
	enum liveness liveness;
	enum outcome outcome;
	enum packet_kind packet_kind;
	enum fragment fragment;
	enum quic_key_kind quic_key_kind;
	enum client_key client_key;
	enum purpose purpose;
	enum birth birth;
	enum brevity brevity;
	enum line_constant line_constant;
	struct line_plan line_plan;
	struct line_counts line_counts;
	struct backend backend;
	struct probe probe;
	struct command command;
	struct explanation explanation;
	struct packing packing;
	enum packed packed;
	enum datagram_way datagram_way;
	enum datagram_progress datagram_progress;
	enum detour detour;
	enum tc_program tc_program;
} exported;

INLINE int leave_by_another_way(struct xdp_md *xdp, const struct packet *packet)
{
	struct device *way_out = element(&devices, packet->redirect);
	if (is_fed_in(interface_of(xdp)) || (way_out && way_out->is_native && !packet->detour))
		return packet->redirect ? bpf_redirect(packet->redirect, 0) : XDP_TX;
	return put_label(frame_of(xdp), packet) ? XDP_PASS : XDP_DROP;
}

SECTION("xdp") int maglev_xdp(struct xdp_md *xdp)
{
	int action = try_express(xdp);
	if (likely(action != NOT_EXPRESS))
		return action;

	struct packet *packet = blank_packet();
	if (!packet)
		return XDP_PASS;
	enum outcome outcome = handle_frame(xdp, packet);
	if (outcome == PASS_NOT_OURS)
		return XDP_PASS;
	enum verdict verdict = verdict_of(outcome);
	action = verdict == VERDICT_PASS ? XDP_PASS : verdict == VERDICT_SEND ? XDP_TX : XDP_DROP;
	if (unlikely(packet->redirect || packet->detour) && action == XDP_TX)
		action = leave_by_another_way(xdp, packet);
	return conclude(xdp, &xdp_frags_hook, packet, outcome, action);
}

// Runs after maglev_xdp.
SECTION("tc") int maglev_ingress(struct __sk_buff *skb)
{
	relay_if_labelled(skb);
	int action = act_as_exit(skb);
	return unlikely(action != TC_CONTINUE) ? action : finish_delivery(skb, deliver_plain(skb));
}

// It only reads, since the kernel copies a shared packet for a program that may write.
SECTION("tc") int maglev_loopback(struct __sk_buff *skb)
{
	relay_if_labelled(skb);
	return TC_CONTINUE;
}

SEPARATE int translate_any_reply(struct __sk_buff *skb, struct packet *packet, __u32 has_link_header)
{
	if (!packet)
		return PASS_NOT_OURS;
	parse_any_skb(skb, packet, has_link_header);
	return translate_to_client(skb, packet, false);
}

INLINE int send_reply(struct __sk_buff *skb, bool has_link_header)
{
	struct packet *packet = blank_packet();
	enum outcome outcome = packet ? translate_any_reply(skb, packet, has_link_header) : PASS_NOT_OURS;
	if (outcome == PASS_NOT_OURS)
		return TC_CONTINUE;
	int action = outcome != PASS_REPLY ? TC_DROP : unlikely(any_vip_is_steered) ? steer_reply(skb, packet) : TC_CONTINUE;
	return conclude(skb, &egress_hook, packet, outcome, action);
}

INLINE int send_plain_reply(struct __sk_buff *skb, struct packet *packet)
{
	enum outcome outcome = translate_to_client(skb, packet, true);
	if (outcome != PASS_NOT_OURS)
		count(outcome);
	return unlikely(outcome > PASS_REPLY) ? TC_DROP : TC_CONTINUE;
}

// Translated here, so that it is no longer a VIP's packet when the balancer sees it again.
SEPARATE int turn_around(struct __sk_buff *skb)
{
	if (skb->priority == TRIAL_MARK) {
		skb->mark = TRIAL_MARK;
		return bpf_redirect(skb->ifindex, BPF_F_INGRESS);
	}
	struct packet *packet = blank_packet();
	skb->mark = 0;
	if (!packet)
		return TC_DROP;
	parse_any_skb(skb, packet, true);
	if (translate_to_pod(skb, packet, false) != PASS_DELIVERED)
		return TC_DROP;
	// Only an ingress hook can send into a pod, so that is left to maglev_from_pod.
	if (packet->redirect)
		skb->mark = INJECT_MARK;
	return bpf_redirect(packet->redirect ?: skb->ifindex, BPF_F_INGRESS);
}

SECTION("tc") int maglev_egress(struct __sk_buff *skb)
{
	if (unlikely(skb->mark == INJECT_MARK))
		return turn_around(skb);
	struct packet ipv4, ipv6;
	if (likely(!settings.trace_until && !any_vip_is_steered)) {
		if (likely(parse_plain_skb(skb, &ipv4, false)))
			return send_plain_reply(skb, &ipv4);
		if (parse_plain_skb(skb, &ipv6, true))
			return send_plain_reply(skb, &ipv6);
	}
	return send_reply(skb, true);
}

// For a link whose packets have no Ethernet header, such as WireGuard's.
SECTION("tc") int maglev_ip_egress(struct __sk_buff *skb)
{
	return send_reply(skb, false);
}

// On the node's end of the veth of a pod with Direct delivery. A pod's own marks do not cross a veth.
SECTION("tc") int maglev_from_pod(struct __sk_buff *skb)
{
	if (unlikely(skb->mark == INJECT_MARK)) {
		skb->mark = 0;
		bpf_skb_change_type(skb, FOR_THIS_HOST);
		return bpf_redirect_peer(skb->ifindex, 0);
	}
	struct packet packet = {};
	parse_skb(skb, &packet);
	return reply_directly(skb, &packet, flow_of_reply(&packet));
}

// The last three are never attached. The agent runs them, two of them on a buffer of structs.

SECTION("xdp") int maglev_pause(struct xdp_md *xdp __attribute__((unused)))
{
	return restart_pause_timer();
}

SECTION("xdp") int maglev_commands(struct xdp_md *xdp)
{
#pragma nounroll
	for (__u32 index = 0; index < COMMANDS_PER_RUN; index++) {
		struct command *listed = header_at(frame_of(xdp), index * sizeof(*listed), struct command);
		if (!listed)
			break;
		struct command command = *listed;
		listed->result = apply_command(&command);
	}
	return XDP_PASS;
}

SECTION("xdp") int maglev_explain(struct xdp_md *xdp)
{
	struct explanation *answer = header_at(frame_of(xdp), 0, struct explanation);
	if (answer)
		explain_flow(answer);
	return XDP_PASS;
}
