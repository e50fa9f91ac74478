"""What a large input costs. Work and bytes are counted, and nothing is timed."""

import json
import sys
import tracemalloc
from collections import Counter

import pytest
import yaml

from maglev_cli.offline.documents import parse_documents
from tests.unit.cli.importing import others
from tests.unit.cli.manifests import as_yaml, resource, web

TABLE_BYTES = 2 * 65_537


def lines_run(maglev, command, documents):
    """The result, and how often each line of ours ran."""
    lines = Counter()

    def count(frame, event, _):
        lines[frame.f_code.co_filename, frame.f_lineno] += event == "line"
        return count if frame.f_globals.get("__name__", "").startswith("maglev") else None

    content = json.dumps(documents).encode()
    sys.settrace(count)
    try:
        return maglev(command, "-f", "-", "-o", "json", stdin=content), lines
    finally:
        sys.settrace(None)


def peak_bytes(work):
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def pool(n, **spec):
    return resource("MaglevPool", f"p{n}", spec={"addresses": [f"10.0.{n}.0/24"]} | spec)


def balancer(n, annotations=None, labels=None, **spec):
    service = resource(
        "Service", "web", f"n{n}", spec={"type": "LoadBalancer", "ports": [{"port": 80}]} | spec
    )
    service["metadata"] |= {"annotations": annotations, "labels": labels}
    return service


def metallb_pool(n):
    return others.metallb("IPAddressPool", f"p{n}", {"site": f"s{n}"}, addresses=[f"10.0.{n}.0/24"])


# The command, and the objects that come with the nth pool.
ESTATES = {
    "named by a service": ("plan", lambda n: [pool(n), balancer(n, {"maglev.lb/pool": f"p{n}"})]),
    "found by an address": ("plan", lambda n: [pool(n), balancer(n, loadBalancerIP=f"10.0.{n}.1")]),
    "of a namespace": (
        "plan",
        lambda n: [pool(n, namespaceSelector=others.in_namespaces(f"n{n}")), balancer(n)],
    ),
    "of a service that could share": (
        "plan",
        lambda n: [
            pool(n, serviceSelector=others.labelled(app=f"a{n}")),
            balancer(n, {"maglev.lb/sharingKey": f"k{n}"}, labels={"app": f"a{n}"}),
        ],
    ),
    "all alike": ("plan", lambda n: [pool(n, addresses=["10.0.0.0/24"])]),
    "inside one other": ("plan", lambda n: [pool(n) if n else pool(n, addresses=["10.0.0.0/8"])]),
    "MetalLB's, by name": (
        "import",
        lambda n: [
            metallb_pool(n),
            others.metallb("L2Advertisement", f"a{n}", ipAddressPools=[f"p{n}"]),
            balancer(n) | {"status": {"loadBalancer": {"ingress": [{"ip": f"10.0.{n}.1"}]}}},
        ],
    ),
    "MetalLB's, by label": (
        "import",
        lambda n: [
            metallb_pool(n),
            others.metallb(
                "L2Advertisement", f"a{n}", ipAddressPoolSelectors=[others.labelled(site=f"s{n}")]
            ),
        ],
    ),
    "Cilium's": ("import", lambda n: [others.cilium_pool(f"p{n}", blocks=[{"cidr": f"10.0.{n}.0/24"}])]),
}


@pytest.mark.parametrize("estate", ESTATES)
def test_no_line_runs_for_every_pair_of_pools(maglev, estate):
    command, objects = ESTATES[estate]
    counts = []
    # The first run only imports the modules.
    for pools in (1, 32, 128):
        documents = [each for n in range(pools) for each in objects(n)]
        result, lines = lines_run(maglev, command, documents)
        assert result.status == 0, result.err
        counts.append(lines)
    _, few, many = counts
    # Four times the pools: a linear count grows 4 times, one with a logarithm 6, and a quadratic one 16.
    assert {line: count for line, count in many.items() if count > max(9 * few[line], 128)} == {}


@pytest.mark.parametrize(
    "holding",
    [
        lambda ranges: web(sourceRanges=ranges),
        lambda ranges: web(deniedSourceRanges=ranges),
        lambda ranges: [balancer(0, loadBalancerSourceRanges=ranges)],
        lambda ranges: [balancer(0, {"maglev.lb/deniedSourceRanges": ",".join(ranges)})],
        lambda ranges: [pool(0, addresses=ranges)],
    ],
    ids=["sourceRanges", "deniedSourceRanges", "a Service's field", "an annotation", "a pool's addresses"],
)
def test_a_list_past_its_limit_is_refused_before_its_entries_are_checked(maglev, holding):
    result, lines = lines_run(maglev, "plan", holding(["bad"] * 2000))
    [error] = [line for line in result.err.splitlines() if line.startswith("error")]
    assert "has 2000 entries; the limit is" in error
    assert sum(count for (file, _), count in lines.items() if file.endswith("base/addresses.py")) < 200


@pytest.mark.parametrize("options", [(), ("-o", "json"), ("--against", "same")], ids=str)
def test_the_tables_of_all_services_are_never_in_memory_together(maglev, tmp_path, monkeypatch, options):
    monkeypatch.chdir(tmp_path)
    # A read reserves this much and touches little of it, which would hide everything else.
    monkeypatch.setattr("maglev_cli.offline.documents.MAX_FILE_BYTES", 2**16)

    def peak(count):
        services = (web(1, 2, name=f"s{n}", addresses=[f"203.0.113.{n + 1}"]) for n in range(count))
        (tmp_path / "same").write_text(json.dumps(list(services)))
        results = []
        most = peak_bytes(lambda: results.append(maglev("plan", "-f", "same", *options)))
        assert results[0].out.count("10.244.1.2") == count, results[0].err
        return most

    # The first run only imports the modules.
    _, few, many = map(peak, (1, 10, 50))
    assert (many - few) / 40 < TABLE_BYTES / 3


def test_a_yaml_list_takes_no_more_memory_than_its_items_as_documents():
    items = [each for n in range(50) for each in web(1, 2, 3, name=f"s{n}")]
    apart, listed = as_yaml(items), yaml.safe_dump({"kind": "List", "items": items}).encode()
    assert peak_bytes(lambda: parse_documents(listed)) < 1.5 * peak_bytes(lambda: parse_documents(apart))
