// Carries a packet from node to node. Every step is taken by the data plane's own `decide`, and its state crosses
// each link in the data plane's own header.
#pragma once

#include "events.h"

// One that is taken out, or NO_RULE.
static int removed_rule;
#define applies(rule, condition) ((rule) != removed_rule && (condition))
#include "search/decide.h"

// The bound that docs/hand-off.md states.
#define MOST_HOPS 50

// A packet reaches node `entry`, naming that node's pod. Any route, algorithm and tracking entry comes to that.
// With `event.b`, the nodes have waited so long for all claims that they take every holder for late.
// `meanwhile` happens while it crosses its `race`th link, if that is not 0.
struct move {
	struct event event, meanwhile;
	unsigned char race;
};

enum ending { DELIVERED, STARTED, WAS_RESET, DROPPED, WAS_LOST, ENDLESS };

struct journey {
	int ending, hops;
	// Each node that had the packet, and the last rule that it applied.
	unsigned char nodes[MOST_HOPS + 1], rules[MOST_HOPS + 1];
};

// What holds for a packet's whole journey.
struct sending {
	bool opens, claims_are_overdue;
};

static peer as_seen_by(const struct world *world, int node, int other)
{
	if (other == node)
		return THIS_NODE;
	if (other == NONE)
		return NOBODY;
	if (!hears(world, node, other) && !is_ready(world, other))
		return LOST;
	return (other + 1) | (hears(world, node, other) ? 0 : SILENT);
}

// The first of the owner and the standby that can take new flows, as far as this node knows.
static peer usable_owner(const struct world *world, int node)
{
	struct table_state table = table_of(world, node);
	for (int choice = 0; choice < 2; choice++) {
		int other = choice ? table.standby : table.owner;
		if (other == node ? has_open_pod(world, node) : hears(world, node, other))
			return as_seen_by(world, node, other);
	}
	return NOBODY;
}

static void gather_for_id(const struct world *world, int node, struct search_state state, int pod, struct search_facts *facts)
{
	bool is_owner = state.sought == SOUGHT_ID && state.errand == ASKED && !state.question;
	bool tries_whole_id = !is_owner || state.round < TABLES;
	bool tries_partial_keys = is_owner ? state.round >= TABLES : state.errand == CLAIMED || state.errand == BACK;
	bool matches = tries_partial_keys || (tries_whole_id && bound.protocol != QUIC_NEW_ID);
	facts->holds_id = matches && holds(world, node) && state.errand != ARRIVED && (is_owner || state.errand != ASKED);
	facts->claimant = matches && is_owner ? as_seen_by(world, node, world->nodes[node].claim) : NOBODY;
	if (facts->owners[0] >= NODES)
		facts->owners[0] = facts->owner;
	facts->named_pods_node = table_of(world, node).listed & BIT(pod) ? as_seen_by(world, node, pod) : THIS_NODE;
}

// The counterpart of search/gather.h. tests/dataplane/test_stories.py holds the two together.
static struct search_facts gather(struct world *world, int node, struct search_state state, int pod, peer sender, struct sending sending)
{
	struct node_state *own = &world->nodes[node];
	struct table_state table = table_of(world, node);
	bool is_syn = bound.protocol == AFFINITY || (bound.protocol == TCP && sending.opens), has_key = bound.protocol >= QUIC;
	struct search_facts facts = {
		.may_start = bound.protocol != TCP || is_syn,
		.may_be_old = !is_syn,
		.may_be_reset = bound.protocol == TCP && !is_syn,
		.has_id = has_key,
		.sender = sender,
		.claimant = as_seen_by(world, node, is_syn || has_key ? NONE : own->claim),
		.referred = as_seen_by(world, node, is_syn ? NONE : own->referral),
		.pod_is_gone = world->connection == ORPHAN && world->holder == node,
		.owners = { as_seen_by(world, node, table.owner), as_seen_by(world, node, own->former), as_seen_by(world, node, own->oldest) },
		.owner = usable_owner(world, node),
		.starter = usable_owner(world, node),
		.may_ask_holders = true,
		.knows_newer_view = own->newer_view,
		.is_outdated = own->view != own->table,
		.newer_node = as_seen_by(world, node, own->newer_node),
		.next_searcher = NOBODY,
	};
	if (pod == node && table.listed & ~world->gone_pods & BIT(node))
		facts.named_pod = has_open_pod(world, node) ? POD_OPEN : POD_CLOSED;

	int listed = 0;
	each_node(other)
		if (other != node && table.listed & BIT(other))
			facts.holders[listed++] = as_seen_by(world, node, other);
	facts.late_holders = sending.claims_are_overdue || own->unconfirmed >= TOO_MANY_UNCONFIRMED ? listed : 0;
	for (int distance = bound.nodes - 1; distance; distance--) {
		int other = (node + distance) % bound.nodes;
		if (hears(world, node, other) && is_ready(world, other))
			facts.next_searcher = other + 1;
	}

	if (facts.may_be_reset && table.owner == node && facts.claimant >= NOBODY && world->connection != CLOSED) {
		facts.stayed_unclaimed = own->unclaimed == STAYED_UNCLAIMED && own->is_settled;
		own->unclaimed = own->unclaimed ?: SEEN;
	}
	if (has_key && (state.sought == SOUGHT_ID || state.errand == SENT_TO_START))
		gather_for_id(world, node, state, pod, &facts);
	return facts;
}

static struct decision decide_at(struct world *world, int node, struct packet *packet, struct sending sending)
{
	struct node_state *own = &world->nodes[node];
	struct decision decision = { .state = read_state(packet) };
	for (int step = 0; step < MOST_STEPS_ON_A_NODE; step++) {
		struct search_facts facts = gather(world, node, decision.state, packet->backend, packet->sender, sending);
		decision = decide(decision.state, &facts);
		if (decision.renaming)
			packet->backend = decision.renaming == NO_POD ? NONE : facts.starter == THIS_NODE ? node : facts.starter - 1;
		if (decision.refer_to != THIS_NODE)
			own->referral = decision.refer_to - 1, own->referral_may_expire = false;
		if (decision.action != GO_ON || decision.node != THIS_NODE)
			break;
	}
	return decision;
}

// Changes the world only by what the nodes note on the way.
static struct journey carry(struct world *world, struct move move)
{
	struct journey journey = { .nodes = { move.event.a } };
	struct packet packet = { .backend = move.event.a, .hops = 1 };
	struct sending sending = { world->connection == CLOSED, move.event.b };
	for (;;) {
		int node = journey.nodes[journey.hops];
		journey.rules[journey.hops] = NO_RULE;
		if (holds(world, node) && bound.protocol < QUIC)
			return journey.ending = DELIVERED, journey;
		struct decision decision = decide_at(world, node, &packet, sending);
		journey.rules[journey.hops] = decision.rule;
		if (decision.action != GO_ON)
			return journey.ending = decision.action == START_FLOW ? STARTED : decision.action == RESET_CLIENT ? WAS_RESET : DROPPED, journey;
		if (decision.node == THIS_NODE || journey.hops == MOST_HOPS)
			return journey.ending = ENDLESS, journey;

		write_state(&packet, decision.state);
		packet.sender = node + 1;
		bool is_raced = journey.hops + 1 == move.race;
		if (is_raced)
			apply(world, move.meanwhile);
		if (!can_talk(world, node, decision.node - 1) || (is_raced && move.meanwhile.kind == LOSE_PACKET))
			return journey.ending = WAS_LOST, journey;
		journey.nodes[++journey.hops] = decision.node - 1;
	}
}

// A node that loses its pinned state takes every other for live.
static bool sees_node_return(const struct world *world, struct move move)
{
	return move.race && (move.meanwhile.kind == NOTICE || (move.meanwhile.kind == WIPE_NODE && world->nodes[move.meanwhile.a].silent));
}

// What the end of its journey does to the connection.
static void conclude(struct world *world, struct move move, const struct journey *journey)
{
	if (journey->ending == STARTED && bound.protocol < QUIC) {
		world->connection = OPEN, world->holder = journey->nodes[journey->hops];
		world->opened_apart = bound.protocol == UDP && (has_two_breaks(world) || sees_node_return(world, move));
	}
	// The next packet comes from another address.
	each_node(node)
		world->nodes[node].referral = bound.protocol >= QUIC ? NONE : world->nodes[node].referral;
	if (journey->ending == WAS_RESET)
		end_connection(world, CLOSED);
}
