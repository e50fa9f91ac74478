// SPDX-License-Identifier: BSD-2-Clause OR GPL-2.0-only
// The programs. docs/architecture.md follows a packet through them.

#include "commands.h"
#include "explain.h"
#include "express.h"
#include "ingress.h"
#include "translate.h"

char program_license[] SECTION("license") = "Dual BSD/GPL";

// Puts the types that no map mentions into the BTF, where the agent reads them.
union exported {
	enum constant constant;
	enum forwarding forwarding;
	enum choice choice;
	enum frontend_flag frontend_flag;
	enum node_flag node_flag;
	enum flow_flag flow_flag;
	enum lasting_room lasting_room;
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
} exported;

// Counts the outcome and returns the action, by way of the capture hook while one is set.
INLINE int conclude(void *context, void *hook, struct packet *packet, enum outcome outcome, int action)
{
	count(outcome);
	if (likely(!settings.trace_until))
		return action;
	// A capture that was killed must not keep packets off the express path.
	if (bpf_ktime_get_coarse_ns() > settings.trace_until) {
		settings.trace_until = 0;
		return action;
	}
	struct trace *trace = element(&traces, 0);
	if (trace) {
		packet->outcome = outcome;
		trace->packet = *packet;
		trace->action = action;
		bpf_tail_call(context, hook, 0);
	}
	return action;
}

SECTION("xdp") int maglev_xdp(struct xdp_md *xdp)
{
	int action = try_express(xdp);
	if (likely(action != NOT_EXPRESS))
		return action;

	// Not on the stack, of which the express path has taken its share.
	struct trace *scratch = element(&traces, 0);
	if (!scratch)
		return XDP_PASS;
	struct packet *packet = &scratch->packet;
	*packet = (struct packet){};
	enum outcome outcome = handle_frame(xdp, packet);
	if (outcome == PASS_NOT_OURS)
		return XDP_PASS;
	action = outcome < FORWARD_BALANCED ? XDP_PASS : outcome < AGENT_FRAGMENT ? XDP_TX : XDP_DROP;
	if (unlikely(packet->redirect) && action == XDP_TX)
		action = bpf_redirect(packet->redirect, 0);
	return conclude(xdp, &xdp_hook, packet, outcome, action);
}

SECTION("tc") int maglev_ingress(struct __sk_buff *skb)
{
	struct packet packet = {};
	if (translate_to_pod(skb, &packet) != DROP_TRANSLATION_FAILED)
		return TC_CONTINUE;
	count(DROP_TRANSLATION_FAILED);
	return TC_DROP;
}

SECTION("tc") int maglev_egress(struct __sk_buff *skb)
{
	struct packet packet = {};
	if (unlikely(skb->mark == INJECT_MARK)) {
		// Translated here, so that it is no longer a VIP's packet if generic XDP sees it again.
		skb->mark = 0;
		return translate_to_pod(skb, &packet) == PASS_DELIVERED ? bpf_redirect(skb->ifindex, BPF_F_INGRESS) : TC_DROP;
	}
	enum outcome outcome = translate_to_client(skb, &packet);
	if (outcome == PASS_NOT_OURS)
		return TC_CONTINUE;
	return conclude(skb, &egress_hook, &packet, outcome, outcome == PASS_REPLY ? TC_CONTINUE : TC_DROP);
}

// For the devices under a VLAN, bond or bridge. Any generic XDP program stops a device from merging
// segments (GRO), and a merged packet could not be cut apart again once it is in our tunnel.
SECTION("xdp") int maglev_no_gro(struct xdp_md *xdp __attribute__((unused)))
{
	return XDP_PASS;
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
