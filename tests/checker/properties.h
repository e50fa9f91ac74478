// What must hold, and the limits of the guarantee, which excuse a packet that is given to another pod.
#pragma once

#include "packets.h"

enum finding {
	NOTHING_WRONG,
	SEARCH_DOES_NOT_END,
	LIVE_FLOW_IS_RESET,
	FLOW_REACHES_ANOTHER_POD,
	PACKET_DOES_NOT_ARRIVE,
	CLIENT_IS_NOT_RESET,
	NEW_FLOW_MISSES_ITS_POD,
	// Only as the result of a single move. What follows it is not explored.
	BEYOND_THE_GUARANTEE,
};

// docs/hand-off.md says each in words.
enum limit {
	HOLDER_IS_NOT_HEARD,
	NODE_RETURNS_IN_MID_SEARCH,
	OPENED_WHILE_CUT_OFF,
	CLAIMS_WERE_LOST,
	CHANGE_IS_NOT_KNOWN,
	ID_IS_NOT_CLAIMED,
	ID_MEETS_TWO_CHANGES,
	NO_LIMIT,
};

// One that is taken out, or NO_LIMIT.
static int removed_limit;

static bool is_past_limit(const struct world *world, enum limit limit, struct move move)
{
	bool claims_are_overdue = move.event.b;
	int owner = world->tables[world->published].owner;
	bool has_key = bound.protocol >= QUIC, tables_differ = false, is_cut_off = false, has_silence = false;
	bool is_claimed = owner == world->holder || world->nodes[owner].claim == world->holder;
	bool has_two_changes = false, is_unaware = false, is_outdated = false;
	each_node(number) {
		const struct node_state *node = &world->nodes[number];
		if (number == world->dead)
			continue;
		is_cut_off |= number != world->holder && hears_nobody(world, number);
		has_silence |= node->silent;
		is_claimed &= node->table == world->published;
		tables_differ |= node->table != world->published || node->former != world->nodes[owner].former ||
				 node->oldest != world->nodes[owner].oldest;
		has_two_changes |= (node->former != NONE) + (node->oldest != NONE) + world->published - node->table >= 2;
		is_outdated |= node->view != node->table;
		is_unaware |= node->view != world->published && !node->newer_view;
	}
	switch (limit) {
	case HOLDER_IS_NOT_HEARD:
		// The search for an id does not go round a silent node.
		return has_key ? has_silence : is_cut_off || is_unheard(world, world->holder);
	case NODE_RETURNS_IN_MID_SEARCH:
		return sees_node_return(world, move);
	case OPENED_WHILE_CUT_OFF:
		return world->opened_apart && !is_claimed && !claims_are_overdue;
	case CLAIMS_WERE_LOST:
		return world->lost_state && !is_claimed && (has_key || !claims_are_overdue);
	case CHANGE_IS_NOT_KNOWN:
		// Failing to program is a fault itself.
		return (is_unaware && world->faults) || (is_outdated && world->faults + world->published >= 3);
	case ID_IS_NOT_CLAIMED:
		return has_key && !is_claimed && !world->was_agreed_on;
	case ID_MEETS_TWO_CHANGES:
		return has_key && has_two_changes && (tables_differ || (bound.protocol == QUIC_NEW_ID && !is_claimed));
	case NO_LIMIT:
		break;
	}
	return false;
}

static bool is_beyond_the_guarantee(const struct world *world, struct move move)
{
	for (int limit = 0; limit < NO_LIMIT; limit++)
		if (limit != removed_limit && is_past_limit(world, limit, move))
			return true;
	return false;
}

// Of any packet, in any world.
static enum finding judge(const struct world *before, const struct world *world, struct move move, const struct journey *journey)
{
	if (journey->ending == ENDLESS)
		return SEARCH_DOES_NOT_END;
	if (world->connection != OPEN || before->connection != OPEN)
		return journey->ending == STARTED && before->connection == ORPHAN ? FLOW_REACHES_ANOTHER_POD : NOTHING_WRONG;
	if (journey->ending == WAS_RESET)
		return LIVE_FLOW_IS_RESET;
	// A search that fails may also leave a wrong referral in place of the right one, and then not start the flow.
	bool has_moved = journey->ending == STARTED && journey->nodes[journey->hops] != world->holder, misleads = false;
	each_node(node)
		misleads |= before->nodes[node].referral == world->holder && world->nodes[node].referral != world->holder;
	if ((has_moved || misleads) && (is_beyond_the_guarantee(before, move) || is_beyond_the_guarantee(world, move)))
		return BEYOND_THE_GUARANTEE;
	return has_moved ? FLOW_REACHES_ANOTHER_POD : NOTHING_WRONG;
}

// Who or what can hold an event back for as long as it likes: each node's agent, and then these.
enum { THE_OPERATOR = BIT(MOST_NODES), THE_NETWORK = BIT(MOST_NODES + 1), ANYTHING = BIT(MOST_NODES + 2) - 1, NOTHING = BIT(MOST_NODES + 2) };

static unsigned needs(const struct world *world, struct event event)
{
	switch (event.kind) {
	case PROBE:
		// Nodes with newer views take turns as `newer_node` for ever, so only the first probe is awaited.
		return world->nodes[event.b].newer_view ? ANYTHING | NOTHING : BIT(event.a);
	case SEND_CLAIMS:
		return BIT(event.a) | BIT(event.b);
	case AGREE:
		return THE_OPERATOR | (BIT(MOST_NODES) - 1);
	case SETTLE:
		return THE_OPERATOR | BIT(event.a);
	case EXPIRE_REFERRAL:
		return 0;
	case MARK_NOT_READY:
	case MEND_LINK:
		return THE_NETWORK;
	default:
		return event.kind < CHANGE_TABLE ? BIT(event.a) : ANYTHING | NOTHING;
	}
}

// Of a packet in a world that has come to rest. `lasting` has NOTHING set if all its work is done, and otherwise each
// of those whose absence alone explains the work that is left.
static enum finding judge_at_rest(const struct world *before, const struct world *after, const struct journey *journey, unsigned lasting)
{
	struct table_state table = before->tables[before->published];
	bool is_well = lasting & NOTHING;
	// An agent that is away keeps its last opinion of a link, which is as bad as a cut.
	unsigned cuts = breaks(before);
	bool has_one_fault = !has_two_breaks(before) && lasting & (before->dead == NONE ? ANYTHING : THE_NETWORK);
	if (!is_well && (!has_one_fault || bound.protocol >= QUIC))
		return NOTHING_WRONG;
	// The operator would publish another table.
	if (table.owner == before->dead && (table.standby == table.owner || before->connection == ORPHAN || bound.protocol >= QUIC))
		return NOTHING_WRONG;
	if (before->connection == ORPHAN) {
		// The first packet may only make the slot's owner take note.
		bool is_due = journey->nodes[0] == before->holder ? !cuts && (is_well || before->dead == NONE) : is_well && is_same(before, after);
		return is_due && journey->ending != WAS_RESET ? CLIENT_IS_NOT_RESET : NOTHING_WRONG;
	}
	if (before->connection == CLOSED && is_well && has_open_pod(before, journey->nodes[0]) && journey->nodes[journey->hops] != journey->nodes[0])
		return NEW_FLOW_MISSES_ITS_POD;
	// A new flow needs an active pod that its first node can reach. Across a cut, that pod's node must know of it.
	bool has_pod = !(before->gone_pods & ~BIT(before->dead)) && usable_owner(before, journey->nodes[0]) != NOBODY;
	each_node(node)
		has_pod &= !cuts || before->nodes[node].table == before->published;
	bool is_due = before->connection == OPEN || (is_well ? (BIT(table.owner) | BIT(table.standby)) & ~before->gone_pods : has_pod);
	return is_due && journey->ending != DELIVERED && journey->ending != STARTED ? PACKET_DOES_NOT_ARRIVE : NOTHING_WRONG;
}
