import random

import pytest

from maglev.api.backendset import Port
from maglev.api.pool import PoolSpec
from maglev.api.service import ServiceSpec
from maglev.base.addresses import Family, parse_address
from maglev.base.problems import Refused
from maglev.planner.allocation import Allocator, Outsider, Request
from maglev.planner.pools import Pools, lies_in


def allocator(**pools):
    made = Allocator()
    made.pools.update({name: PoolSpec.parse(spec) for name, spec in pools.items()})
    return made


def choose(book, owner, port=80, former=(), labels=None, **spec):
    namespace, name = owner.split("/")
    ports = (Port(port=port, protocol="TCP", idle_timeout_seconds=1),)
    parsed = ServiceSpec.parse({"backends": [{"service": "web"}]} | spec)
    families, own_labels = (Family.IPV4,), {"name": namespace}
    return book.choose(
        Request(namespace, name, parsed, families, ports, own_labels, former, labels=labels or {})
    )


def grant(book, owner, **request):
    holding = choose(book, owner, **request)
    book.confirm(owner, holding)
    return holding.addresses[0]


def refusal(book, owner, **request):
    with pytest.raises(Refused) as caught:
        choose(book, owner, **request)
    return caught.value.reason


@pytest.fixture
def book():
    return allocator(
        main={"addresses": ["192.0.2.1-192.0.2.3"]},
        manual={"addresses": ["198.51.100.0/31"], "autoAssign": False},
        closed={"addresses": ["203.0.113.1"], "namespaceSelector": {"matchLabels": {"name": "vip"}}},
    )


def test_only_open_automatic_pools_are_drawn_from_unasked(book):
    assert [grant(book, f"x/{name}") for name in "abc"] == ["192.0.2.1", "192.0.2.2", "192.0.2.3"]
    assert refusal(book, "x/d") == "PoolExhausted"
    assert grant(book, "x/d", pool="manual") == "198.51.100.0"
    assert grant(book, "x/e", addresses=["198.51.100.1"]) == "198.51.100.1"
    assert grant(book, "vip/a") == "203.0.113.1"


@pytest.mark.parametrize(
    ("request_", "reason"),
    [
        ({"addresses": ["192.0.2.4"]}, "AddressNotInPool"),
        ({"addresses": ["192.0.2.1"], "pool": "manual"}, "AddressNotInPool"),
        ({"addresses": ["203.0.113.1"]}, "PoolNotAllowed"),
        ({"pool": "closed"}, "PoolNotAllowed"),
        ({"pool": "absent"}, "NoPool"),
        ({"pool": "absent", "addresses": ["192.0.2.1"]}, "NoPool"),
    ],
)
def test_an_address_must_come_from_a_pool_that_is_open(book, request_, reason):
    assert refusal(book, "x/a", **request_) == reason


def test_the_lowest_free_address_is_given_as_services_come_and_go():
    chance, book, held = random.Random(5), allocator(main={"addresses": ["192.0.2.0/26"]}), {}
    for _ in range(500):
        owner = f"shop/{chance.randrange(50)}"
        if held.pop(owner, None):
            book.confirm(owner, None)
        else:
            lowest = next(each for n in range(64) if (each := f"192.0.2.{n}") not in held.values())
            held[owner] = grant(book, owner)
            assert held[owner] == lowest
        assert book.usage(book.pools["main"]) == (len(held), 64 - len(held), len(held))


def test_an_address_is_kept_until_the_service_itself_asks_for_another(book):
    grant(book, "x/a", addresses=["192.0.2.3"])
    assert grant(book, "x/a") == "192.0.2.3"
    del book.pools["main"]
    assert grant(book, "x/a", pool="main") == grant(book, "x/a", addresses=["192.0.2.3"]) == "192.0.2.3"
    assert grant(book, "x/a", pool="manual") == "198.51.100.0"


def test_narrowing_a_named_pool_moves_nobody(book):
    assert grant(book, "x/a", pool="main") == "192.0.2.1"
    book.pools["main"] = PoolSpec.parse({"addresses": ["192.0.2.3"]})
    assert grant(book, "x/a", pool="main") == "192.0.2.1"


def test_a_former_address_is_given_back_only_if_it_could_be_asked_for(book):
    assert grant(book, "x/a", former=("192.0.2.2",)) == "192.0.2.2"
    assert grant(book, "x/b", former=("192.0.2.2", "203.0.113.1", "10.0.0.1")) == "192.0.2.1"


def test_both_addresses_are_held_until_a_move_is_confirmed(book):
    grant(book, "x/a")
    moved = choose(book, "x/a", addresses=["192.0.2.2"])
    book.reserve("x/a", moved)
    assert choose(book, "x/b").addresses == ("192.0.2.3",)
    assert book.confirm("x/a", moved)
    assert choose(book, "x/b").addresses == ("192.0.2.1",)


def test_sharing_takes_one_namespace_one_key_and_different_ports(book):
    shared = [grant(book, "x/a", sharingKey="k")]
    assert grant(book, "x/b", port=81, sharingKey="k") in shared
    assert grant(book, "x/c", port=81, sharingKey="k") not in shared
    assert refusal(book, "x/b", port=80, sharingKey="k") == "PortInUse"
    assert refusal(book, "x/d", port=82, addresses=shared) == "AddressInUse"
    assert refusal(book, "x/d", port=82, addresses=shared, sharingKey="other") == "AddressInUse"
    assert refusal(book, "y/d", port=82, addresses=shared, sharingKey="k") == "AddressInUse"
    assert grant(book, "x/a", sharingKey="new") == grant(book, "x/b", port=81, sharingKey="new") == shared[0]


def test_addresses_of_nodes_and_other_load_balancers_are_not_given_out(book):
    book.outsiders = {"192.0.2.1": Outsider("the node a"), "192.0.2.2": Outsider("a Service", "x")}
    assert choose(book, "x/a").addresses == ("192.0.2.3",)
    assert refusal(book, "x/a", addresses=["192.0.2.1"]) == "AddressInUse"
    assert refusal(book, "y/a", addresses=["192.0.2.2"]) == "AddressInUse"
    assert grant(book, "x/a", addresses=["192.0.2.2"]) == "192.0.2.2"


@pytest.mark.parametrize("seed", range(10))
def test_a_pool_gives_out_exactly_what_it_calls_available(seed):
    rng = random.Random(seed)
    bounds = [sorted(rng.sample(range(235, 275), 2)) for _ in range(3)]
    ranges = ["-".join(f"10.0.{number // 256}.{number % 256}" for number in pair) for pair in bounds]
    book = allocator(main={"addresses": ranges, "avoidEdgeAddresses": seed % 2 == 0})
    _, available, _ = book.usage(book.pools["main"])
    granted = {grant(book, f"x/s{number}") for number in range(available)}
    assert refusal(book, "x/last") == "PoolExhausted"
    assert book.usage(book.pools["main"]) == (len(granted), 0, available)
    assert seed % 2 or not granted & {"10.0.0.255", "10.0.1.0"}


def test_pools_are_drawn_from_in_order_of_priority_and_those_with_none_last():
    book = allocator(
        a={"addresses": ["192.0.2.1"]},
        b={"addresses": ["192.0.2.2"], "priority": 10},
        c={"addresses": ["192.0.2.3"], "priority": 0},
    )
    assert [grant(book, f"x/{name}") for name in "abc"] == ["192.0.2.3", "192.0.2.2", "192.0.2.1"]


def test_a_pool_for_selected_services_is_closed_to_others_however_they_ask():
    book = allocator(gold={"addresses": ["192.0.2.1"], "serviceSelector": {"matchLabels": {"tier": "gold"}}})
    assert refusal(book, "x/a") == "NoPool"
    for asked in ({"pool": "gold"}, {"addresses": ["192.0.2.1"]}):
        with pytest.raises(Refused, match="serviceSelector"):
            choose(book, "x/a", **asked)
    assert grant(book, "x/a", labels={"tier": "gold"}) == "192.0.2.1"
    assert grant(book, "x/a") == "192.0.2.1"


def test_a_namespace_holds_no_more_of_a_pool_than_its_limit():
    book = allocator(main={"addresses": ["192.0.2.0/28"], "maxAddressesPerNamespace": 2})
    assert refusal(book, "x/a", addresses=["192.0.2.1", "192.0.2.2", "192.0.2.3"]) == "AddressLimit"
    grant(book, "x/a", sharingKey="k")
    grant(book, "x/b")
    assert refusal(book, "x/c") == refusal(book, "x/c", addresses=["192.0.2.9"]) == "AddressLimit"
    assert grant(book, "x/c", sharingKey="k", port=81) == "192.0.2.0"
    assert grant(book, "x/b", addresses=["192.0.2.9"]) == "192.0.2.9"
    assert grant(book, "y/a") == "192.0.2.1"

    book.pools = allocator(
        main={"addresses": ["192.0.2.0/28"], "maxAddressesPerNamespace": 1},
        spare={"addresses": ["203.0.113.1"]},
    ).pools
    assert grant(book, "x/b") == "192.0.2.9"
    assert grant(book, "x/d") == "203.0.113.1"


def test_namespaces_share_an_address_only_where_the_pool_allows_it():
    book = allocator(main={"addresses": ["192.0.2.1"]})
    grant(book, "x/secret-name", sharingKey="k")
    book.outsiders["192.0.2.1"] = Outsider("a Service", "x")
    assert refusal(book, "y/b", sharingKey="k", port=81) == "PoolExhausted"

    book.pools = allocator(main={"addresses": ["192.0.2.1"], "sharing": "AcrossNamespaces"}).pools
    for wrong, reason in (
        ({"sharingKey": "k"}, "PortInUse"),
        ({"sharingKey": "j", "port": 81}, "AddressInUse"),
    ):
        with pytest.raises(Refused) as caught:
            choose(book, "y/b", addresses=["192.0.2.1"], **wrong)
        assert caught.value.reason == reason
        assert "secret-name" not in str(caught.value)
    assert grant(book, "y/b", sharingKey="k", port=81) == "192.0.2.1"

    book.pools = allocator(main={"addresses": ["192.0.2.1"]}).pools
    assert grant(book, "y/b", sharingKey="k", port=81) == "192.0.2.1"
    assert refusal(book, "z/c", addresses=["192.0.2.1"], sharingKey="k", port=82) == "AddressInUse"


def test_the_index_of_pools_finds_what_a_search_of_all_does_as_they_change():
    chance, pools = random.Random(1), Pools()
    for _ in range(200):
        name, prefix = f"p{chance.randrange(20)}", chance.choice(["192.0.2.", "2001:db8::"])
        if pools.pop(name, None) is None:
            ends = (sorted(chance.sample(range(1, 60), 2)) for _ in range(2))
            pools[name] = PoolSpec(addresses=tuple(f"{prefix}{a}-{prefix}{b}" for a, b in ends))
        address = parse_address(f"{prefix}{chance.randrange(1, 60)}")
        assert pools.having([address]) == sorted(each for each in pools if lies_in(address, pools[each]))
