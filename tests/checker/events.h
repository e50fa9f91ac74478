// What can happen besides a packet. This is a model of the agents and the operator.
//
// Nothing here has a deadline. An agent that is away, a stalled watch and a late claim are all events that have not
// happened yet, so the checker meets any number of them, of any length.
#pragma once

#include "world.h"

enum event_kind {
	// The cluster's own work.
	PROGRAM,
	PROBE,
	NOTICE,
	SEND_CLAIMS,
	AGREE,
	SETTLE,
	EXPIRE_REFERRAL,
	MARK_NOT_READY,
	MEND_LINK,
	// These count against no bound but their own.
	CHANGE_TABLE,
	MAKE_KEY,
	// Faults.
	CUT_LINK,
	DELETE_POD,
	KILL_NODE,
	WIPE_NODE,
	FAIL_TO_PROGRAM,
	RESTART_AGENT,
	CLOSE_CONNECTION,
	// Only while a packet is between nodes.
	LOSE_PACKET,
	// See packets.h.
	SEND_PACKET,
};

struct event {
	unsigned short kind : 8, a : 2, b : 2, c : 4;
};

// A frontend lists all holders once it has had this many sets that were not settled.
#define TOO_MANY_UNCONFIRMED 2

static void see_view(struct node_state *node, int view)
{
	node->view = view;
	if (node->view >= node->newer_view)
		node->newer_view = node->newer_node = 0;
}

static void program(struct world *world, int number)
{
	struct node_state *node = &world->nodes[number];
	struct table_state old = table_of(world, number), new = world->tables[world->published];
	if (node->table == world->published)
		return;
	if (old.owner != new.owner || old.standby != new.standby) {
		node->oldest = node->oldest == NONE ? node->former : node->oldest;
		node->former = old.owner;
	}
	int unconfirmed = node->unconfirmed + world->published - node->table;
	node->unconfirmed = unconfirmed < TOO_MANY_UNCONFIRMED ? unconfirmed : TOO_MANY_UNCONFIRMED;
	node->is_settled = false;
	node->table = world->published;
	see_view(node, world->published);
}

static void change_table(struct world *world, int owner, int standby, int first_to_program)
{
	struct table_state last = world->tables[world->published];
	unsigned active = BIT(owner) | BIT(standby);
	if (world->published == bound.changes || active & world->gone_pods || first_to_program == world->dead ||
	    (last.owner == owner && last.standby == standby))
		return;
	world->tables[++world->published] = (struct table_state){ owner, standby, (last.listed | active) & ~world->gone_pods };
	program(world, first_to_program);
}

static void probe(struct world *world, int sender, int receiver)
{
	struct node_state *node = &world->nodes[receiver];
	int view = world->nodes[sender].view;
	if (view > node->view)
		node->newer_view = view, node->newer_node = sender;
}

// A claim that is no longer wanted stays until the service is settled, unless the agent that made it has restarted.
static void send_claims(struct world *world, int holder, int receiver)
{
	struct node_state *node = &world->nodes[receiver], *own = &world->nodes[holder];
	bool is_outranked = bound.protocol != TCP && bound.protocol != AFFINITY && node->claim != NONE && hears(world, receiver, node->claim);
	// An agent that opens a session may end claims early, so the receiver then forgets its notes.
	if (own->has_restarted && node->claim == holder)
		node->unclaimed = NEVER_SEEN;
	if (wants_claim(world, holder, receiver))
		node->claim = is_outranked ? node->claim : holder;
	else if (node->claim == holder && (!holds(world, holder) || own->is_settled || own->has_restarted))
		node->claim = NONE;
}

static void agree(struct world *world)
{
	each_node(node)
		if (node == world->dead ? is_ready(world, node) :
					  world->nodes[node].table != world->published || !has_delivered_claims(world, node))
			return;
	world->agreed = world->published;
	world->was_agreed_on = world->connection == OPEN && bound.protocol >= QUIC;
	world->lost_state = world->opened_apart = false;
	each_node(number) {
		struct node_state *node = &world->nodes[number];
		node->referral_may_expire = node->referral != NONE;
		node->unclaimed += node->unclaimed == SEEN;
		node->has_restarted = false;
	}
}

static void settle(struct world *world, struct node_state *node)
{
	if (world->agreed != node->table || node->view != node->table)
		return;
	node->is_settled = true;
	node->former = node->oldest = NONE;
	node->unconfirmed = 0;
	node->unclaimed += node->unclaimed == SEEN_BEFORE_AGREEMENT;
}

static void end_connection(struct world *world, enum connection how)
{
	world->connection = how;
	world->holder = how == ORPHAN ? world->holder : NONE;
	world->was_agreed_on = world->opened_apart = false;
	// A note is kept under the segment's acknowledgement number too, so another connection does not meet it.
	each_node(node)
		world->nodes[node].unclaimed = how == CLOSED ? NEVER_SEEN : world->nodes[node].unclaimed;
}

static void delete_pod(struct world *world, int node)
{
	world->gone_pods |= BIT(node);
	if (holds(world, node))
		end_connection(world, bound.protocol == TCP ? ORPHAN : CLOSED);
}

// Its new agent finds no pinned state.
static void wipe(struct world *world, int node)
{
	world->nodes[node] = (struct node_state){
		world->published, world->published, NONE, NONE, .unconfirmed = TOO_MANY_UNCONFIRMED, .claim = NONE, .referral = NONE,
	};
	world->agreed = NONE;
	world->lost_state = bound.protocol != TCP;
}

static void apply(struct world *world, struct event event)
{
	int a = event.a, b = event.b;
	struct node_state *node = &world->nodes[a];
	if (a == world->dead && event.kind != AGREE && event.kind != MARK_NOT_READY)
		return;
	switch ((enum event_kind)event.kind) {
	case PROGRAM:
		program(world, a);
		break;
	case PROBE:
		if (can_talk(world, a, b))
			probe(world, a, b);
		break;
	case NOTICE:
		node->silent = can_talk(world, a, b) ? node->silent & ~BIT(b) : node->silent | BIT(b);
		break;
	case SEND_CLAIMS:
		if (can_talk(world, a, b) && hears(world, a, b))
			send_claims(world, a, b);
		break;
	case AGREE:
		agree(world);
		break;
	case SETTLE:
		settle(world, node);
		break;
	case EXPIRE_REFERRAL:
		if (node->referral_may_expire)
			node->referral = NONE, node->referral_may_expire = false;
		break;
	case MARK_NOT_READY:
		world->dead_is_not_ready = world->dead != NONE;
		break;
	case MEND_LINK:
		world->cuts &= ~link_between(a, b);
		break;
	case CHANGE_TABLE:
		change_table(world, a, b, event.c);
		break;
	case MAKE_KEY:
		if (!world->has_connected && has_open_pod(world, a))
			world->connection = OPEN, world->holder = a, world->has_connected = true;
		break;
	case CUT_LINK:
		if (can_talk(world, a, b))
			world->cuts |= link_between(a, b), node->silent |= BIT(b);
		break;
	case DELETE_POD:
		if (world->tables[world->published].listed & BIT(a))
			delete_pod(world, a);
		break;
	case KILL_NODE:
		if (world->dead == NONE) {
			delete_pod(world, a);
			world->dead = a;
			*node = (struct node_state){ .claim = NONE, .referral = NONE };
		}
		break;
	case WIPE_NODE:
		if (world->holder != a)
			wipe(world, a);
		break;
	case FAIL_TO_PROGRAM:
		if (node->view != world->published)
			node->is_settled = false, see_view(node, world->published);
		break;
	case RESTART_AGENT:
		if (holds(world, a) && !node->is_settled)
			node->has_restarted = true, world->lost_state = bound.protocol != TCP;
		break;
	case CLOSE_CONNECTION:
		if (holds(world, a))
			end_connection(world, CLOSED);
		break;
	case LOSE_PACKET:
	case SEND_PACKET:
		break;
	}
}

static bool is_fault(struct event event)
{
	return event.kind >= CUT_LINK;
}

// Every event that the bound has room for, but for packets.
static int list_events(struct event *events)
{
	int count = 0;
	for (int kind = 0; kind < LOSE_PACKET; kind++) {
		bool has_node = kind != AGREE && kind != MARK_NOT_READY;
		bool is_between_two = kind == PROBE || kind == NOTICE || kind == SEND_CLAIMS || kind == MEND_LINK || kind == CUT_LINK;
		each_node(a) each_node(b) each_node(c) {
			bool fits = kind == CHANGE_TABLE || (!c && (is_between_two ? a != b : !b) && (has_node || !a));
			if (fits && (kind != MAKE_KEY || bound.protocol >= QUIC))
				events[count++] = (struct event){ kind, a, b, c };
		}
	}
	return count;
}
