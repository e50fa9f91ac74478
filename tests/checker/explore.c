// Visits every world within a bound, breadth first, so that the first counterexample is a shortest one.
// model.py calls the functions that are not static.

#include <stdlib.h>

#include "properties.h"

#define MOST_EVENTS 256
#define MOST_MOVES 4096

struct visit {
	struct world world;
	unsigned parent;
};

struct result {
	int finding, longest_search, length;
	long worlds, packets;
	struct move moves[MOST_MOVES];
};

static struct event events[MOST_EVENTS];
static int event_count;
// The worlds in the order that they were found, and a hash table of their places, plus one.
static struct visit *visits;
static unsigned *places;
static long room;

void prepare(struct bound wanted, int rule, int limit, struct world *first)
{
	bound = wanted, removed_rule = rule, removed_limit = limit;
	event_count = list_events(events);
	*first = first_world();
}

// Bit by bit, as judge_at_rest takes it.
static unsigned what_lasts(const struct world *world)
{
	unsigned lasting = ANYTHING | NOTHING;
	for (int index = 0; index < event_count && events[index].kind < CHANGE_TABLE && lasting; index++) {
		struct world next = *world;
		apply(&next, events[index]);
		if (!is_same(&next, world))
			lasting &= needs(world, events[index]);
	}
	return lasting;
}

static enum finding send_packet(struct world *world, struct move move, unsigned lasting, struct journey *journey)
{
	struct world before = *world;
	*journey = carry(world, move);
	// Claims are overdue in a world that rests with work left undone.
	bool is_at_rest = !move.race && (move.event.b || lasting & NOTHING);
	enum finding finding = judge(&before, world, move, journey) ?: is_at_rest ? judge_at_rest(&before, world, journey, lasting) : NOTHING_WRONG;
	conclude(world, move, journey);
	return finding;
}

// A race counts as a fault, and so does each event that is one.
static int faults_in(struct move move)
{
	if (move.event.kind != SEND_PACKET)
		return is_fault(move.event);
	return move.race ? 1 + (is_fault(move.meanwhile) && move.meanwhile.kind != LOSE_PACKET) : 0;
}

int make_move(struct world *world, struct move move, struct journey *journey)
{
	world->faults += faults_in(move);
	if (move.event.kind == SEND_PACKET)
		return send_packet(world, move, what_lasts(world), journey);
	apply(world, move.event);
	return NOTHING_WRONG;
}

// Tables have led packets to a node only if it has had a pod.
static bool may_be_reached(const struct world *world, int node)
{
	unsigned listed = 0;
	for (int version = 0; version <= world->published; version++)
		listed |= world->tables[version].listed;
	return node != world->dead && listed & BIT(node);
}

typedef bool visitor(const struct world *next, struct move move, enum finding finding, struct result *result);

static bool visit_packet(const struct world *world, struct move move, unsigned lasting, visitor *visit, struct result *result, int *hops)
{
	struct world next = *world;
	struct journey journey;
	if (next.faults + faults_in(move) > bound.faults)
		return false;
	next.faults += faults_in(move);
	enum finding finding = send_packet(&next, move, lasting, &journey);
	result->packets++;
	*hops = journey.hops + (journey.ending == WAS_LOST);
	if (*hops > result->longest_search)
		result->longest_search = *hops;
	return finding != BEYOND_THE_GUARANTEE && visit(&next, move, finding, result);
}

// Stops at the first move for which `visit` returns true.
static bool visit_moves(const struct world *world, visitor *visit, struct result *result)
{
	struct event possible[MOST_EVENTS] = { { .kind = LOSE_PACKET } };
	int count = 1;
	unsigned lasting = ANYTHING | NOTHING;
	for (int index = 0; index < event_count; index++) {
		struct event event = events[index];
		if (is_fault(event) && world->faults == bound.faults)
			break;
		if (event.kind == CHANGE_TABLE && world->published == bound.changes)
			continue;
		struct world next = *world;
		apply(&next, event);
		if (is_same(&next, world))
			continue;
		lasting &= needs(world, event);
		// A journey is far shorter than the margin by which agents distrust an agreement's time.
		if (event.kind != AGREE)
			possible[count++] = event;
		next.faults += is_fault(event);
		if (visit(&next, (struct move){ .event = event }, NOTHING_WRONG, result))
			return true;
	}
	for (int variant = 0; variant < 2 * bound.nodes; variant++) {
		int entry = variant % bound.nodes;
		struct move move = { .event = { .kind = SEND_PACKET, .a = entry, .b = variant / bound.nodes } };
		int hops = 0, ignored;
		if (may_be_reached(world, entry) && visit_packet(world, move, lasting, visit, result, &hops))
			return true;
		for (move.race = 1; move.race <= hops && world->faults < bound.faults; move.race++)
			for (int index = 0; index < count; index++)
				if (move.meanwhile = possible[index], visit_packet(world, move, 0, visit, result, &ignored))
					return true;
	}
	return false;
}

static bool list(const struct world *next __attribute__((unused)), struct move move, enum finding finding __attribute__((unused)),
		 struct result *result)
{
	result->moves[result->length++] = move;
	return result->length == MOST_MOVES;
}

void list_moves(const struct world *world, struct result *result)
{
	visit_moves(world, list, result);
}

static long current;

static bool add(const struct world *next, struct move move, enum finding finding, struct result *result)
{
	if (finding) {
		result->finding = finding;
		result->moves[result->length++] = move;
		return true;
	}
	if (is_same(next, &visits[current].world) && result->worlds)
		return false;
	unsigned long words[3], hash = 0;
	_Static_assert(sizeof(words) == sizeof(*next), "a world has no padding");
	memcpy(words, next, sizeof(words));
	for (int word = 0; word < 3; word++)
		hash = (hash ^ hash >> 29 ^ words[word]) * 0x9e3779b97f4a7c15;
	unsigned long place = (hash >> 32) * 2 * room >> 32;
	for (; places[place]; place = (place + 1) % (2 * room))
		if (is_same(next, &visits[places[place] - 1].world))
			return false;
	visits[result->worlds] = (struct visit){ *next, current };
	places[place] = ++result->worlds;
	return result->worlds == room;
}

// To save memory, a world does not keep the move that led to it. This finds that again.
static bool leads_to_current(const struct world *next, struct move move, enum finding finding, struct result *result)
{
	if (finding || !is_same(next, &visits[current].world))
		return false;
	result->moves[result->length++] = move;
	return true;
}

// The story is given backwards. Returns false if there are more than `most_worlds`.
bool explore(long most_worlds, struct result *result)
{
	room = most_worlds;
	visits = calloc(room, sizeof(*visits));
	places = calloc(2 * room, sizeof(*places));
	if (!visits || !places)
		abort();
	struct world first = first_world();
	current = 0;
	add(&first, (struct move){}, NOTHING_WRONG, result);
	while (current < result->worlds && !visit_moves(&visits[current].world, add, result))
		current++;
	for (; result->finding && current; current = visits[current].parent)
		visit_moves(&visits[visits[current].parent].world, leads_to_current, result);
	free(visits);
	free(places);
	return result->worlds < room;
}
