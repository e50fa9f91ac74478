import json
import re
from pathlib import Path

import pytest

from maglev.api import limits
from maglev.api.backendset import Group, Port
from maglev.base.problems import Refused
from maglev.planner.quota import Ledger
from tests.unit.core.objects import backend, backend_set, endpoint, endpoint_slice, plan

LARGEST_TABLE = backend_set([backend(1)], table_size=limits.MAX_TABLE_SIZE)


def long_named_pods(count, name_length):
    return endpoint_slice(
        *(
            endpoint(
                n,
                nodeName="ip-10-100-100-100.eu-central-1.compute.internal",
                targetRef={"name": f"{n:x>{name_length}}", "uid": f"{n:036}"},
            )
            for n in range(count)
        )
    )


def fill(ledger, namespace, each):
    """Admits services until one is refused. Returns how many fitted, and the refusal."""
    for count in range(10_000):
        try:
            ledger.admit(namespace, f"service-{count}", each)
        except Refused as refusal:
            return count, str(refusal)
    raise AssertionError("no limit was reached")


def test_five_thousand_backends_with_long_names_fit_one_object():
    published = plan([long_named_pods(5000, 63)]).backend_set.as_spec()
    assert len(json.dumps(published, separators=(",", ":"))) < limits.MAX_BACKEND_SET_BYTES


def test_a_set_too_large_for_the_api_server_is_refused():
    with pytest.raises(Refused, match="bytes to publish"):
        plan([long_named_pods(5000, 253)])


def test_too_many_backends_are_refused():
    with pytest.raises(Refused, match="8001 backends; the limit is 8000"):
        plan([endpoint_slice(*range(8001))])


def test_a_table_too_small_for_even_shares_is_pointed_out():
    assert plan([endpoint_slice(1, 2)], {"tableSize": 251}).warnings == ()
    (warning,) = plan([endpoint_slice(1, 2, 3)], {"tableSize": 251}).warnings
    assert (
        str(warning)
        == "spec.tableSize: with 251 slots for 3 backends, imbalance may pass 1%: raise it to 307"
    )


@pytest.mark.parametrize(
    ("each", "fitting", "resource"),
    [
        (LARGEST_TABLE, 192, "table slots"),
        (backend_set([backend(1)]), 3071, "table slots"),
        (
            backend_set([], ports=[Port(port=n, protocol="TCP", idle_timeout_seconds=1) for n in range(256)]),
            12,
            "frontends",
        ),
        (backend_set(backend(n, node=f"node-{n % 10}") for n in range(1, 8001)), 4, "backends"),
        (backend_set(backend(n, node="one") for n in range(1, 8001)), 2, r"targets .* on node one"),
        (backend_set(map(backend, range(1, 8001)), forwarding="NAT"), 2, "targets .* on every node"),
        (backend_set([], groups=[Group(name=f"192.0.2.{n}") for n in range(128)]), 4, "outside hosts"),
        (backend_set([], source_ranges=[f"10.0.{n}.0/24" for n in range(256)]), 64, "source ranges"),
    ],
)
def test_one_namespace_cannot_use_up_a_node(each, fitting, resource):
    ledger = Ledger()
    count, refusal = fill(ledger, "greedy", each)
    assert count == fitting
    assert re.search(rf"namespace greedy would have \d+ {resource}", refusal)
    assert fill(ledger, "other", each)[0] == fitting


def test_a_nat_services_targets_count_on_each_node_and_are_given_back():
    ledger, pods = Ledger(), [backend(n, node="one") for n in range(1, 8001)]
    for name in "ab":
        ledger.admit("shop", name, backend_set(pods))
    with pytest.raises(Refused, match=r"24000 targets .* on node one"):
        ledger.admit("shop", "c", backend_set(pods, forwarding="NAT"))

    ledger.admit("shop", "b", backend_set(pods, forwarding="NAT"))
    ledger.release("shop", "a")
    ledger.admit("shop", "c", backend_set(pods, forwarding="NAT"))


def test_ten_thousand_services_of_five_backends_fit_three_nodes():
    ledger, each = Ledger(), backend_set(backend(n, node=f"node-{n % 3}") for n in range(1, 6))
    for number in range(10_000):
        ledger.admit(f"tenant-{number % 4}", f"service-{number}", each)

    assert fill(ledger, "late", each)[0] == 12_287 - 10_000


def test_the_cluster_has_a_limit_too():
    ledger = Ledger()
    assert [fill(ledger, name, LARGEST_TABLE)[0] for name in "abcd"] == [192] * 4
    assert "the cluster would have" in fill(ledger, "e", LARGEST_TABLE)[1]


def test_a_full_namespace_can_still_change_and_shrink():
    ledger = Ledger()
    count, _ = fill(ledger, "full", LARGEST_TABLE)
    assert fill(ledger, "full", LARGEST_TABLE)[0] == count
    ledger.release("full", "service-0")
    ledger.admit("full", "newcomer", LARGEST_TABLE)
    assert fill(ledger, "full", LARGEST_TABLE)[0] == 0


def test_the_manual_states_every_limit():
    page = (Path(__file__).parents[3] / "docs/limits.md").read_text()
    stated = {name: value for name, value in vars(limits).items() if name.startswith("MAX_")}
    assert [name for name, value in stated.items() if f"{value:,}" not in page] == ["MAX_BACKEND_ID"]
