import asyncio
import contextlib
import dataclasses
import random
import ssl
import subprocess

import aiohttp
import pytest
from aiohttp import web

from maglev.api.backendset import Backend, BackendSet, BackendState, HealthCheck, Port
from maglev.protocol.keys import ClusterKeys
from maglev.protocol.roster import Roster, RosterNode
from maglev_agent.desired.wanted import LocalPod, PublishedSet, Wanted
from maglev_agent.health.checks import (
    Checks,
    Health,
    Probe,
    run_probe,
)
from maglev_agent.health.probe_plan import CHECKERS_PER_OUTSIDE_HOST, ProbePlan

LOOPBACK = "127.0.0.1"
TCP = HealthCheck(type="TCP")
PORTS = tuple(Port(port=53, protocol=protocol, idle_timeout_seconds=30) for protocol in ("UDP", "TCP"))
POD = Backend(id=1, addresses=(LOOPBACK,), ports=(5353, 5354), node="a", uid="u")


def view(*backends, check=TCP, nodes=("a",), services=("web",), namespace="shop"):
    spec = BackendSet(addresses=("203.0.113.1",), ports=PORTS, backends=backends, health_check=check)
    return Wanted(
        keys=ClusterKeys(bytes(32)),
        roster=Roster(nodes=tuple(RosterNode(name=name, addresses=()) for name in nodes)),
        sets={f"{namespace}/{name}": PublishedSet(namespace, name, name, 1, spec) for name in services},
        unreadable={},
        pods={"u": LocalPod("shop", "web-1", "u", (LOOPBACK,))},
    )


def plan_probes(wanted, node):
    plan = ProbePlan(node)
    plan.follow(wanted)
    return plan.backends


def test_a_plan_that_follows_changes_equals_one_made_afresh():
    chance, plan = random.Random(1), ProbePlan("a")
    host = Backend(id=2, addresses=("192.0.2.1",), ports=(53, 53))
    for _ in range(300):
        wanted = view(
            *chance.sample([POD, host], chance.randint(0, 2)),
            check=chance.choice([TCP, TCP, None]),
            nodes=chance.sample("abcdef", 4),
            services=chance.sample(["web", "api"], chance.randint(1, 2)),
        )
        for step in (wanted, dataclasses.replace(wanted, pods={})):
            plan.follow(step)
            assert plan.backends == plan_probes(step, "a")


def test_a_verdict_turns_only_after_enough_results_in_a_row():
    verdict = Health(HealthCheck(type="TCP", unhealthy_threshold=3, healthy_threshold=2), healthy=None)
    seen = ""
    for result in "++--+---+-++":
        verdict.record(result == "+")
        seen += {None: "?", True: "+", False: "-"}[verdict.healthy]
    assert seen == "?++++++----+"


def test_services_share_a_probe_of_the_first_tcp_target_port():
    probes = plan_probes(view(POD, services=("web", "api")), "a")
    assert probes == {Probe(LOOPBACK, 5354, TCP): {("shop/web", 1): POD, ("shop/api", 1): POD}}


@pytest.mark.parametrize(
    "change",
    [{"node": "b"}, {"uid": "other"}, {"addresses": ("127.0.0.2",)}, {"groups": ()}, {"ports": (53, 0)}],
)
def test_only_a_listed_pod_of_this_node_is_probed(change):
    assert plan_probes(view(POD.model_copy(update=change)), "a") == {}


def test_another_namespaces_pod_is_not_probed():
    assert plan_probes(view(POD, namespace="intruder"), "a") == {}


def test_an_endpoint_with_no_uid_is_probed_if_its_address_is_a_pod_of_the_namespace():
    written = POD.model_copy(update={"uid": None})
    assert len(plan_probes(view(written), "a")) == 1
    assert plan_probes(view(written, namespace="intruder"), "a") == {}


def test_a_few_nodes_check_each_outside_host_however_many_there_are():
    nodes = [f"node-{number}" for number in range(50)]
    hosts = [Backend(id=number, addresses=(f"192.0.2.{number}",), ports=(53, 53)) for number in range(1, 101)]
    wanted = view(*hosts, nodes=nodes)
    counts = [len(plan_probes(wanted, node)) for node in nodes]
    assert sum(counts) == CHECKERS_PER_OUTSIDE_HOST * len(hosts)
    assert max(counts) < 20


@contextlib.asynccontextmanager
async def serving(tls=None):
    """Yields its port and the requests so far. A path that is a number is answered as that status."""
    requests = []

    async def handle(request):
        requests.append(request)
        if request.path == "/silent":
            await asyncio.sleep(60)
        status = request.path.strip("/")
        return web.Response(status=int(status) if status.isdecimal() else 200, headers={"Location": "/500"})

    server = await asyncio.get_running_loop().create_server(web.Server(handle), LOOPBACK, 0, ssl=tls)
    with contextlib.closing(server):
        yield server.sockets[0].getsockname()[1], requests


def probe(tls=None, **check):
    async def once():
        async with serving(tls) as (port, requests), aiohttp.ClientSession() as session:
            return await run_probe(session, Probe(LOOPBACK, port, HealthCheck(**check))), requests

    return asyncio.run(once())


@pytest.mark.parametrize(
    ("path", "failure"),
    [("/204", None), ("/302", None), ("/404", "HTTP status 404"), ("/silent", "no answer in 1 s")],
)
def test_http_passes_from_200_to_399_and_follows_no_redirect(path, failure):
    result, requests = probe(type="HTTP", path=path)
    assert (result, len(requests)) == (failure, 1)


@pytest.mark.parametrize("path", ["/a?b=c&d=%2F", "//127.0.0.2/x", "/@127.0.0.2/", "/a/../%7Eb"])
def test_path_and_host_are_sent_as_they_were_written(path):
    result, (request,) = probe(type="HTTP", path=path, host="shop.example:8443")
    assert (result, request.raw_path, request.host) == (None, path, "shop.example:8443")


@pytest.mark.parametrize(("host", "name"), [(None, None), ("shop.example:8443", "shop.example")])
def test_https_accepts_a_self_signed_certificate_and_names_the_host(tmp_path, host, name):
    certificate = tmp_path / "both.pem"
    making = "openssl req -x509 -newkey ed25519 -nodes -subj /CN=other"
    subprocess.run(
        [*making.split(), "-keyout", certificate, "-out", certificate], check=True, capture_output=True
    )
    tls, names = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), []
    tls.load_cert_chain(certificate)
    tls.sni_callback = lambda _, asked, __: names.append(asked)

    assert probe(tls, type="HTTPS", host=host)[0] is None
    assert names == [name]


def test_https_fails_against_plain_http():
    assert probe(type="HTTPS")[0]


def test_a_restarted_agent_starts_from_the_published_state_and_forgets_removed_backends():
    async def scenario():
        health = {}
        checks = Checks("a", health)

        async def until(expected):
            async with asyncio.timeout(30):
                while health != expected:
                    await asyncio.sleep(0.01)

        async with serving() as (port, _), asyncio.TaskGroup() as tasks:
            running = tasks.create_task(checks.run())
            down = POD.model_copy(update={"state": BackendState.DOWN})
            checks.update(view(down, check=HealthCheck(type="TCP", port=port)))
            await until({("shop/web", 1): False})
            await until({("shop/web", 1): True})
            checks.update(view())
            await until({})
            running.cancel()

    asyncio.run(scenario())


def test_a_namespace_whose_pods_hang_does_not_hold_up_anothers_checks(monkeypatch):
    monkeypatch.setattr("maglev_agent.health.checks.MAX_CHECKS_AT_ONCE", 4)
    monkeypatch.setattr(random, "uniform", lambda *_: 0)

    async def scenario():
        health = {}
        checks = Checks("a", health)
        async with serving() as (port, requests), asyncio.TaskGroup() as tasks, asyncio.timeout(20):
            running, sets = tasks.create_task(checks.run()), {}
            for number in range(8):
                slow = HealthCheck(type="HTTP", port=port, path=f"/silent?{number}", timeout_seconds=50)
                sets |= view(POD, check=slow, services=(f"web-{number}",)).sets
            checks.update(dataclasses.replace(view(), sets=sets))
            while len(requests) < 3:
                await asyncio.sleep(0.01)

            host = Backend(id=2, addresses=(LOOPBACK,), ports=(port, port))
            other = view(
                host, check=HealthCheck(type="TCP", port=port, healthy_threshold=1), namespace="other"
            )
            checks.update(dataclasses.replace(other, sets=sets | dict(other.sets)))
            while not health:
                await asyncio.sleep(0.01)
            running.cancel()
        assert health == {("other/web", 2): True}

    asyncio.run(scenario())
