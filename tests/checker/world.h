// The state of a small cluster, as far as one connection is concerned. Each node has one pod.
#pragma once

#include <string.h>

#include "search/facts.h"

#define MOST_NODES 4
#define MOST_CHANGES 3
// In a field of three bits that names a node.
#define NONE 7

// A QUIC connection's packets all come from new addresses. With QUIC_NEW_ID they share only the slice of its id.
// With AFFINITY, the connection is a client's key, and each packet is that client's SYN from a new port.
enum protocol { TCP, UDP, QUIC, QUIC_NEW_ID, AFFINITY };

struct bound {
	int protocol, nodes, changes, faults;
};

static struct bound bound;

// What a node has noted of a TCP flow that it has no claim for.
enum unclaimed { NEVER_SEEN, SEEN, SEEN_BEFORE_AGREEMENT, STAYED_UNCLAIMED };

struct node_state {
	// The backend set that it has programmed, and the one that its probes show. They differ while it is outdated.
	unsigned table : 2, view : 2;
	// The slot's owners in its former tables.
	unsigned former : 3, oldest : 3;
	unsigned is_settled : 1, unconfirmed : 2;
	unsigned newer_view : 2, newer_node : 2;
	// A bit for each node that it takes for silent.
	unsigned silent : 4;
	unsigned claim : 3, referral : 3, referral_may_expire : 1;
	unsigned unclaimed : 2;
	unsigned has_restarted : 1, unused : 1;
};

// A backend set. The pods of `owner` and `standby` are active, and the others that it lists are draining.
// With AFFINITY those are active too, but have other slots.
struct table_state {
	unsigned char owner : 2, standby : 2, listed : 4;
};

// An orphan is a TCP connection whose pod is gone, and whose client has not been told.
enum connection { CLOSED, OPEN, ORPHAN };

struct world {
	struct node_state nodes[MOST_NODES];
	struct table_state tables[MOST_CHANGES + 1];
	unsigned published : 2;
	// The last set under which the operator has seen that all nodes had delivered their claims.
	unsigned agreed : 3;
	// A bit for each link, and for each pod.
	unsigned cuts : 6, gone_pods : 4;
	unsigned dead : 3, dead_is_not_ready : 1;
	unsigned connection : 2, holder : 3;
	// The operator has seen all claims delivered since the connection opened.
	unsigned was_agreed_on : 1;
	// Since then, a node has lost its pinned state. Or the connection opened while a node was cut off.
	unsigned lost_state : 1, opened_apart : 1;
	unsigned faults : 3;
	// Only one key is ever made.
	unsigned has_connected : 1;
	unsigned unused : 1;
};

#define each_node(node) for (int node = 0; node < bound.nodes; node++)
#define BIT(number) (1U << (number))

static struct world first_world(void)
{
	struct world world;
	memset(&world, 0, sizeof(world));
	each_node(node)
		world.nodes[node] = (struct node_state){ .former = NONE, .oldest = NONE, .is_settled = 1, .claim = NONE, .referral = NONE };
	world.tables[0] = (struct table_state){ .owner = 0, .standby = 1, .listed = BIT(0) | BIT(1) };
	world.dead = world.holder = NONE;
	return world;
}

static bool is_same(const struct world *one, const struct world *other)
{
	return !memcmp(one, other, sizeof(*one));
}

static unsigned link_between(int one, int other)
{
	int low = one < other ? one : other, high = one + other - low;
	return BIT(high * (high - 1) / 2 + low);
}

static bool can_talk(const struct world *world, int one, int other)
{
	return one != world->dead && other != world->dead && !(world->cuts & link_between(one, other));
}

static bool hears(const struct world *world, int node, int other)
{
	return !(world->nodes[node].silent & BIT(other));
}

// Two nodes do not hear it. In a cluster of three, that is all of them.
static bool is_unheard(const struct world *world, int node)
{
	int deaf = 0;
	each_node(other)
		deaf += !hears(world, other, node);
	return deaf >= 2;
}

static bool hears_nobody(const struct world *world, int node)
{
	return (world->nodes[node].silent | BIT(node) | (world->dead_is_not_ready ? BIT(world->dead) : 0)) == BIT(bound.nodes) - 1;
}

// The links between live nodes that are cut, or that a node takes for cut.
static unsigned breaks(const struct world *world)
{
	unsigned links = world->cuts;
	each_node(node) each_node(other)
		links |= hears(world, node, other) || other == world->dead ? 0 : link_between(node, other);
	return links;
}

// A dead node counts as one.
static bool has_two_breaks(const struct world *world)
{
	return __builtin_popcount(breaks(world)) + (world->dead != NONE) >= 2;
}

static bool is_ready(const struct world *world, int node)
{
	return node != world->dead || !world->dead_is_not_ready;
}

static struct table_state table_of(const struct world *world, int node)
{
	return world->tables[world->nodes[node].table];
}

static bool has_open_pod(const struct world *world, int node)
{
	struct table_state table = table_of(world, node);
	unsigned active = bound.protocol == AFFINITY ? table.listed : BIT(table.owner) | BIT(table.standby);
	return active & ~world->gone_pods & BIT(node);
}

static bool holds(const struct world *world, int node)
{
	return world->connection == OPEN && world->holder == node;
}

// A holder that does not own the slot claims the flow at those of the owner and the standby that it hears.
static bool wants_claim(const struct world *world, int holder, int node)
{
	struct table_state table = table_of(world, holder);
	return holds(world, holder) && node != holder && table.owner != holder && (node == table.owner || node == table.standby) &&
	       hears(world, holder, node);
}

static bool has_delivered_claims(const struct world *world, int holder)
{
	each_node(node) {
		if (is_ready(world, node) && !hears(world, holder, node))
			return false;
		if (node != world->dead && wants_claim(world, holder, node) && world->nodes[node].claim != holder)
			return false;
		if (node != world->dead && world->nodes[node].claim == holder && !holds(world, holder))
			return false;
	}
	return true;
}
