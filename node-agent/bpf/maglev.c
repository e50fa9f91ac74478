// SPDX-License-Identifier: BSD-2-Clause OR GPL-2.0-only
// The programs, but for maglev_tc.c's. docs/architecture.md follows a packet through them.

#include "control/commands.h"
#include "control/explain.h"
#include "holder/steer.h"
#include "holder/translate.h"
#include "ingress/express.h"
#include "ingress/ingress.h"
#include "state/conclude.h"
#include "tunnel/relay.h"

// Puts the types that no map mentions into the BTF, where the agent reads them.
union exported {
	enum constant constant;
	enum forwarding forwarding;
	enum choice choice;
	enum frontend_flag frontend_flag;
	enum hashing hashing;
	enum rate_limit rate_limit;
	enum flow_table flow_table;
	enum migration_step migration_step;
	enum node_flag node_flag;
	enum node_path node_path;
	enum flow_flag flow_flag;
	enum lasting_table lasting_table;
	enum tracking_state tracking_state;
	enum command_kind command_kind;
	enum command_result command_result;
	enum liveness liveness;
	enum outcome outcome;
	enum packet_kind packet_kind;
	enum fragment fragment;
	enum purpose purpose;
	struct backend backend;
	struct probe probe;
	struct command command;
	struct explanation explanation;
	struct packing packing;
	enum packed packed;
} exported;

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
	if (unlikely(packet->redirect) && action == XDP_TX)
		action = leave_by_another_link(xdp, packet);
	return conclude(xdp, &xdp_frags_hook, packet, outcome, action);
}

// Runs after maglev_xdp.
SECTION("tc") int maglev_ingress(struct __sk_buff *skb)
{
	int action = relay(skb);
	return likely(action == TC_CONTINUE) ? deliver_to_pod(skb) : action;
}

INLINE int send_reply(struct __sk_buff *skb, struct packet *packet)
{
	enum outcome outcome = translate_to_client(skb, packet);
	if (outcome == PASS_NOT_OURS)
		return TC_CONTINUE;
	int action = outcome != PASS_REPLY ? TC_DROP : unlikely(any_vip_is_steered) ? steer_reply(skb, packet) : TC_CONTINUE;
	return conclude(skb, &egress_hook, packet, outcome, action);
}

SECTION("tc") int maglev_egress(struct __sk_buff *skb)
{
	struct packet packet = {};
	if (unlikely(skb->mark == INJECT_MARK)) {
		// Translated here, so that it is no longer a VIP's packet when the balancer sees it again.
		skb->mark = 0;
		if (translate_to_pod(skb, &packet) != PASS_DELIVERED)
			return TC_DROP;
		// Only an ingress hook can send into a pod, so that is left to maglev_from_pod.
		if (packet.redirect)
			skb->mark = INJECT_MARK;
		return bpf_redirect(packet.redirect ?: skb->ifindex, BPF_F_INGRESS);
	}
	parse_skb(skb, &packet);
	return send_reply(skb, &packet);
}

// For a link whose packets have no Ethernet header, such as WireGuard's.
SECTION("tc") int maglev_ip_egress(struct __sk_buff *skb)
{
	struct packet packet = {};
	parse_any_skb(skb, &packet, false);
	return send_reply(skb, &packet);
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

// The last two are never attached. The agent runs them on a buffer of structs.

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
