// SPDX-License-Identifier: BSD-2-Clause OR GPL-2.0-only
// Looks on other nodes for a flow that this one neither holds nor has a claim for. The packet itself is the
// question: it goes to one node after another, and each sends it back unless it knows the flow.
#pragma once

#include "holder/flows.h"
#include "state/scratch.h"
#include "tunnel/slow_path.h"

// What `tables_asked` says of a packet that is out asking, or back from it.
enum asking { NOT_ASKING, ASKING, ASKING_AGAIN, ASKING_LAST };

// A node whose search proves nothing hands the packet over, and the next node searches again. The packet's hops tell
// which hand-over brought it.
#define HANDED_OVER 2
#define LAST_HAND_OVER 3
// Bounds the packets that a flood of unknown flows adds between nodes.
#define WIDE_SEARCHES_PER_SECOND 50000

INLINE bool is_live_peer(__u32 number)
{
	struct node *node = element(&nodes, number);
	return number != THIS_NODE && node && (node->flags & (NODE_PRESENT | NODE_OUTSIDE)) == NODE_PRESENT && !node->down;
}

INLINE bool is_silent(__u32 number)
{
	struct node *node = element(&nodes, number);
	return node && node->flags & NODE_PRESENT && node->down == LIVENESS_SILENT;
}

// Another node's probe has shown a newer view of the cluster than this node forwards by.
INLINE bool knows_newer_view(void)
{
	return view.newer_version > view.own.version;
}

INLINE bool is_behind(const struct frontend *frontend)
{
	return frontend->is_outdated || knows_newer_view();
}

// A SYN opens a new connection, and a brief flow is over before it could be lost.
INLINE bool may_be_old_flow(const struct frontend *frontend, const struct packet *packet)
{
	return packet->flow.protocol == IPPROTO_TCP ? !is_syn(packet) : frontend->idle_timeout > BRIEF_SECONDS;
}

INLINE __u32 holders_to_ask(const struct frontend *frontend, const struct packet *packet)
{
	return packet->hops >= HANDED_OVER ? LISTED_HOLDERS : frontend->holders_to_ask;
}

// A former table is read with the hashed fields and the key that applied while it was current.
SEPARATE int owner_in_table(const struct frontend *frontend, const struct packet *packet, __u64 age)
{
	opaque(age);
	if (!frontend || !packet || age >= TABLES)
		return THIS_NODE;
	const struct table *table = &frontend->tables[age];
	__u8 hashing = age == 0 ? 0 : age == 1 ? read_once(frontend->former_hashing[0]) : read_once(frontend->former_hashing[1]);
	void *chunk = chunk_of(table);
	if (!chunk)
		return THIS_NODE;
	__u32 slot_hash = packet->slot_hash;
	if (unlikely(hashing)) {
		bool by_client = !(frontend->flags & FRONTEND_HASHES_CLIENT) != !(hashing & HASHING_OTHER_FIELDS);
		slot_hash = hash_under(hashing & HASHING_FORMER_KEY ? KEY_FORMER : KEY_OWN, &packet->flow, by_client);
	}
	return owner_of(chunk, table, slot_hash)->node;
}

SEPARATE int list_once(__u64 place, __u32 number)
{
	struct scratch *list = element(&scratches, 0);
	if (!list || !is_live_peer(number))
		return 0;
#pragma nounroll
	for (__u32 other = 0; other < MOST_TO_ASK; other++)
		if (list->to_ask[other] == number)
			return 0;
	opaque(place);
	list->to_ask[place & (MOST_TO_ASK - 1)] = number;
	return 1;
}

// Lists the nodes in the scratch, and returns their number. The first is the slot's owner in this node's table, which
// differs from the sender's choice while a change spreads. Next come the slot's former owners, whose claims may be on
// their way. A wide search adds the owner's fallback, and the holders that are late with their claims.
SEPARATE int list_nodes_to_ask(const struct frontend *frontend, struct packet *packet)
{
	struct scratch *list = element(&scratches, 0);
	if (!frontend || !packet || !list)
		return 0;
	__builtin_memset(list->to_ask, 0, sizeof(list->to_ask));
	__u32 backend = packet->backend;
	__u32 holders = holders_to_ask(frontend, packet);
	if (holders && !(may_be_old_flow(frontend, packet) &&
			 (within_rate_limit(RATE_LIMIT_WIDE_SEARCH, WIDE_SEARCHES_PER_SECOND) || within_own_share(packet, 0))))
		holders = 0;

	packet->node = THIS_NODE;
	choose_usable(frontend, packet);
	int listed = list_once(0, packet->node);
	listed += list_once(1, owner_in_table(frontend, packet, 1));
	listed += list_once(2, owner_in_table(frontend, packet, 2));
	listed += list_once(TABLES, holders && choose_avoiding(frontend, packet, packet->node) ? packet->node : THIS_NODE);
#pragma nounroll
	for (__u32 place = 0; place < LISTED_HOLDERS; place++)
		listed += list_once(TABLES + 1 + place, place < holders ? frontend->holders[place] : THIS_NODE);
	packet->backend = backend;
	return listed;
}

// The node that follows `asked` in the list, or the first if `asked` is THIS_NODE. Returns THIS_NODE at the end of
// the list, and -1 if `asked` is not in it.
SEPARATE int listed_after(__u32 asked)
{
	struct scratch *list = element(&scratches, 0);
	if (!list)
		return THIS_NODE;
	bool is_past = asked == THIS_NODE;
#pragma nounroll
	for (__u32 place = 0; place < MOST_TO_ASK; place++) {
		if (is_past && list->to_ask[place] != THIS_NODE)
			return list->to_ask[place];
		if (list->to_ask[place] == asked)
			is_past = true;
	}
	return is_past ? THIS_NODE : -1;
}

// Whether the flow may be on a node that does not answer this node's probes.
SEPARATE int has_silent_holder(const struct frontend *frontend, const struct packet *packet)
{
	if (!frontend || !packet || !may_be_old_flow(frontend, packet))
		return false;
#pragma nounroll
	for (__u32 age = 0; age < TABLES; age++)
		if (is_silent(owner_in_table(frontend, packet, age)))
			return true;
#pragma nounroll
	for (__u32 place = 0; place < LISTED_HOLDERS; place++)
		if (place < holders_to_ask(frontend, packet) && is_silent(frontend->holders[place]))
			return true;
	return false;
}

// The node that should search if this one fails. It has newer tables, or may reach a node that this one cannot.
// Returns THIS_NODE if no further search is needed, or no node can make it.
SEPARATE int next_searcher(const struct frontend *frontend, const struct packet *packet, __u32 holder_is_silent)
{
	if (!frontend || !packet || packet->hops >= LAST_HAND_OVER || frontend->forwarding == FORWARDING_NAT)
		return THIS_NODE;
	__u32 newer_node = view.newer_node;
	if (knows_newer_view() && is_live_peer(newer_node))
		return newer_node;
	if (!holder_is_silent && !is_behind(frontend))
		return THIS_NODE;
#pragma nounroll
	for (__u32 step = 0; step < NEXT_SEARCHERS; step++) {
		__u64 place = step;
		opaque(place);
		__u32 searcher = view.next_searchers[place & (NEXT_SEARCHERS - 1)];
		if (is_live_peer(searcher))
			return searcher;
	}
	return THIS_NODE;
}

INLINE void hand_over(struct packet *packet, __u32 searcher)
{
	packet->node = searcher;
	// If this node's tables are out of date, its failure to find the flow proves nothing. Let one more node search.
	packet->hops = packet->hops < HANDED_OVER ? HANDED_OVER : LAST_HAND_OVER + knows_newer_view();
	packet->tables_asked = NOT_ASKING;
	packet->purpose = PURPOSE_BALANCED;
}

INLINE bool ask(struct packet *packet, __u32 number, enum asking asking)
{
	packet->node = number;
	packet->tables_asked = asking;
	packet->purpose = PURPOSE_ASK;
	return true;
}

// Readies the packet for the search's next step, or returns false if the search is over.
SEPARATE int search_on(const struct frontend *frontend, struct packet *packet, __u32 holder_is_silent)
{
	struct scratch *list = element(&scratches, 0);
	if (!frontend || !packet || !list || packet->tables_asked == ASKING_LAST)
		return false;
	int listed = list_nodes_to_ask(frontend, packet);
	enum asking asking = packet->tables_asked ?: ASKING;
	int next = listed ? listed_after(packet->tables_asked ? packet->sender : THIS_NODE) : THIS_NODE;
	// The list has changed while the packet was out.
	if (next < 0 && asking++ == ASKING)
		next = listed_after(THIS_NODE);

	__u32 searcher = next_searcher(frontend, packet, holder_is_silent), owner = list->to_ask[0];
	// If the flow will start here, away from its slot, the slot's owner is asked last. It then keeps a referral to us.
	bool tells_owner = !searcher && owner && may_start_flow(packet) && find_target(frontend, packet->backend) >= 0;
	if (next > 0)
		return ask(packet, next, tells_owner && listed == 1 ? ASKING_LAST : asking);
	if (tells_owner)
		return ask(packet, owner, ASKING_LAST);
	if (searcher)
		hand_over(packet, searcher);
	return searcher != THIS_NODE;
}
