"""The choice of announcers, which every agent must make alike."""

from collections import Counter

from maglev.protocol.announcing import Announcers, merge_origins
from maglev.protocol.roster import AnnouncedRanges, ClientLink, Roster, RosterNode, Rule

ADDRESSES = [f"198.18.{high}.{low}" for high in range(4) for low in range(250)]
NODES = tuple(RosterNode(name=name, addresses=()) for name in "abcde")
POOL = AnnouncedRanges(addresses=("198.18.0.0/16",), rules=(Rule(type="L2"),))


def owners(down=frozenset(), nodes=NODES):
    announcers = Announcers(Roster(nodes=nodes, announced=(POOL,)))
    return {address: announcers.owner(address, None, down).name for address in ADDRESSES}


def test_addresses_spread_evenly_in_any_order_of_nodes():
    assert all(160 < count < 240 for count in Counter(owners().values()).values())
    assert owners(nodes=NODES[::-1]) == owners()


def test_losing_a_node_moves_only_its_addresses():
    before, after = owners(), owners({"c"})
    assert {before[address] for address in ADDRESSES if before[address] != after[address]} == {"c"}
    assert set(after.values()) == set("abde")


def test_each_node_finds_the_owner_that_status_names():
    announcers = Announcers(Roster(nodes=NODES, announced=(POOL,)))
    for address, owner in owners().items():
        assert [node.name for node in NODES if announcers.owns(node, address, None, set())] == [owner]


HOME, ELSEWHERE = ClientLink(name="eth1", subnets=("198.18.0.0/16",)), ClientLink(name="eth0")
CUT = HOME.model_copy(update={"down": True})


def linked(**links):
    return tuple(node.model_copy(update={"links": links.get(node.name, (ELSEWHERE,))}) for node in NODES)


def test_only_nodes_with_a_working_link_in_the_subnet_own_an_address():
    nodes = linked(a=(ELSEWHERE, HOME), b=(HOME,), c=(ELSEWHERE, CUT))
    assert owners(nodes=nodes) == owners(down=set("cde"))
    assert Announcers(Roster(nodes=nodes, announced=(POOL,))).owner(ADDRESSES[0], None, set("ab")) is None


def test_links_move_no_address_where_all_nodes_are_alike():
    assert owners(nodes=linked()) == owners(nodes=linked(**dict.fromkeys("abcde", (HOME,)))) == owners()


def test_links_do_not_count_beside_a_working_agent_that_knows_nothing_of_them():
    *nodes, old = linked(a=(HOME,), e=None)
    assert owners(nodes=(*nodes, old)) == owners()
    assert set(owners(nodes=(*nodes, old.model_copy(update={"impaired": True}))).values()) == {"a"}


def test_a_shared_address_is_announced_wherever_one_of_its_services_would_be():
    local = [{"x": frozenset("a"), "y": frozenset("a")}, {"x": frozenset("b"), "y": None}]
    assert merge_origins(local) == {"x": frozenset("ab"), "y": None}
