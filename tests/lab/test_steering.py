"""Steering by DNS between three sites, with their real operators, agents and name servers, and Unbound."""

import json
import re
import socket
import sys
import threading
import time
from contextlib import ExitStack
from functools import partial

import dns.rcode
import pytest

from devtools import tools
from devtools.process import run
from maglev.api.zone import ZoneSpec
from maglev.protocol.sites import REPORTS_PORT, RESOLVE_PATH, STATUS_PORT, VIEW_PATH
from maglev_cli.live.doctor.delegation import diagnose_delegation
from maglev_cli.live.doctor.zones import diagnose_status
from maglev_dns.settings import GDNSD_PORT
from tests.lab.conftest import FAILED
from tests.lab.harness.client import Connection, dial
from tests.lab.harness.kubernetes import NAMESPACE
from tests.lab.harness.sites import DOMAIN, KEY, WWW, Internet, addresses_in, query
from tests.lab.harness.waiting import wait_until
from tests.malformed_http import exchange, send_malformed_requests


@pytest.fixture(scope="module")
def _kept():
    with ExitStack() as stack:
        yield stack, []


@pytest.fixture
def internet(request, _kept):
    """Kept for the next test unless this one fails. Services and pods are put back as they were."""
    stack, kept = _kept
    made = kept.pop() if kept else stack.enter_context(Internet())
    yield made
    if request.node.stash[FAILED]:
        print(made.describe())
        stack.close()
        return
    for site, www in made.www.items():
        site.lab.services.clear()
        site.lab.services[www.key], www.spec, site.pod.ready = www, {"dns": {"name": WWW}}, True
    made.apply_zone()
    made.settle()
    kept.append(made)


def condition(status, kind):
    return next((each for each in status.conditions if each.type == kind), None)


def states(site):
    return {each.name: each.state for each in site.zone_status.sites}


def test_two_regions_behind_one_resolver_each_get_their_own_site(internet, family):
    resolver, kind = internet.resolver.addresses[family], ("A", "AAAA")[family]
    pods = {site: site.pod.server.accepted for site in internet.sites}
    ttls = []
    for _ in range(10):
        for client, site in ((internet.europe, internet.fra), (internet.america, internet.nyc)):
            _, ttl, _, _, address = client.dig(resolver, "+noall", "+answer", WWW, kind).split()
            assert address == internet.www[site].vips[family]
            assert client.get(address) == site.pod.name
            ttls.append(int(ttl))
        time.sleep(0.12)

    assert [site.pod.server.accepted - before for site, before in pods.items()] == [10, 10, 0]
    # They came from its cache.
    assert ttls[-1] < ttls[1] <= 20 and ttls[-2] < ttls[0]


def test_the_name_server_is_a_whole_one_on_udp_and_tcp(internet, family):
    server, client = internet.sin.name_servers[family], internet.europe
    for transport in ("+notcp", "+tcp"):
        assert client.dig(server, transport, "+short", WWW).split() == [internet.www[internet.fra].vip]
    assert sorted(client.dig(server, "+short", DOMAIN, "NS").split()) == [
        f"{it}.ns.{DOMAIN}." for it in internet.sites
    ]
    assert client.dig(server, "+short", f"nyc.ns.{DOMAIN}", "AAAA").split() == [internet.nyc.name_servers[1]]
    for name, kind, status in ((f"no.{DOMAIN}", "A", "NXDOMAIN"), (WWW, "MX", "NOERROR")):
        reply = client.dig(server, name, kind)
        assert re.search(rf"status: {status}.*\n;; flags: qr aa.*ANSWER: 0", reply)
        assert re.search(rf"{DOMAIN}\.\s+20\s+IN\s+SOA\s+fra.ns.{DOMAIN}.* 20\n", reply)
    assert "status: REFUSED" in client.dig(server, "example.org")
    assert "CLIENT-SUBNET: 198.18.2.0/24/24" in client.dig(server, "+subnet=198.18.2.0/24", WWW)


def test_weights_of_three_and_one_give_three_quarters(internet):
    for site, weight in zip(internet.sites, (3, 1, 0), strict=True):
        internet.www[site].spec["dns"]["weight"] = weight
    resolve = f"/v1/resolve?name={WWW}&client={internet.resolver.addresses[0]}"

    def shares():
        return {each["site"]: each["share"] for each in json.loads(internet.sin.page(resolve))["answers"]}

    wait_until(lambda: shares() == {"fra": 0.75, "nyc": 0.25}, "the third site has all three weights")
    # Three points are 3.1 standard deviations of 2,000 draws, and 5.4 of these.
    given = internet.given(internet.sin, internet.resolver, 6000)

    assert given.keys() == {internet.www[site].vip for site in (internet.fra, internet.nyc)}
    assert given[internet.www[internet.fra].vip] / 6000 == pytest.approx(0.75, abs=0.03)


def test_a_site_that_loses_its_last_pod_is_left_out_and_with_all_down_all_are_given(internet):
    fra, nyc, sin = internet.sites
    fra.pod.ready = False
    for site in internet.sites:
        internet.wait_for(site, internet.europe, nyc)
    wait_until(
        lambda: fra.lab.operator.status(internet.www[fra].key).dns.state == "Down", "its status says so"
    )

    nyc.pod.ready = False
    internet.wait_for(sin, internet.europe, sin)
    # The third is left out of that region.
    internet.wait_for(sin, internet.america, fra, nyc)

    sin.pod.ready = False
    for site in internet.sites:
        internet.wait_for(site, internet.europe, fra, nyc, sin)


def test_a_site_that_is_cut_off_is_left_out_and_goes_on_answering(internet):
    fra, nyc, sin = internet.sites
    with internet.cut_off(fra):
        for site in (nyc, sin):
            internet.wait_for(site, internet.europe, nyc)
        wait_until(lambda: states(nyc) == {"fra": "Down", "nyc": "Up", "sin": "Up"}, "the status says so")
        assert condition(nyc.zone_status, "Degraded").reason == "SiteDown"
        assert 'maglev_dns_site_state{site="fra",state="down",zone="lb.example.com"} 1.0' in nyc.page(
            "/metrics"
        )
        internet.wait_for(fra, fra.lab.client, fra)


def test_sites_that_cannot_hear_each_other_keep_their_answers_while_any_vip_answers(internet):
    # Not even the name servers' addresses answer a probe: only the services' do.
    with internet.deaf(f"{REPORTS_PORT}, 53"):
        deadline = time.monotonic() + 5
        while time.monotonic() < deadline or any(
            site.zone_status.summary != "1/3" for site in internet.sites
        ):
            assert time.monotonic() < deadline + 30
            for site in internet.sites:
                assert internet.given(site, internet.europe, 1).keys() == {internet.www[internet.fra].vip}
                assert internet.given(site, internet.america, 1).keys() == {internet.www[internet.nyc].vip}
            time.sleep(0.1)
        findings = [
            each.message
            for each in diagnose_status("lb", internet.fra.zone_status)
            if each.level == "problem"
        ]

    assert [each.partition(": ")[0] for each in findings] == [
        f"the site {name} of the zone lb answers, but is not heard" for name in ("nyc", "sin")
    ]


def test_a_new_replica_learns_of_silent_sites_from_its_sibling(internet):
    nyc = internet.nyc
    node = nyc.lab.nodes[0]
    pod = nyc.lab.add_pod(node, namespace=NAMESPACE)
    # As kube-proxy does for a client inside the cluster.
    node.nft(
        "table ip proxy { chain in { type nat hook prerouting priority dstnat;"
        f" ip saddr {pod.addresses[0]} ip daddr {nyc.name_servers[0]}"
        f" dnat to {nyc.name_server_pod.addresses[0]}; }}; }}"
    )

    def first_answer():
        return pod.host.run("ss", "-Hlnu", f"sport = {GDNSD_PORT}") and query(
            pod.host, "127.0.0.1", subnet=internet.europe.subnets[0], port=GDNSD_PORT
        )

    with internet.deaf():
        replica = nyc.spawn_name_server(pod)
        try:
            assert addresses_in(wait_until(first_answer, "it answers")) == (internet.www[internet.fra].vip,)
        finally:
            replica.kill()


def test_a_site_whose_pods_all_fail_their_health_check_is_left_out(internet):
    fra, nyc, sin = internet.sites
    internet.www[fra].spec["healthCheck"] = {"type": "HTTP", "path": "/healthz", "unhealthyThreshold": 1}
    fra.pod.server.health_status = 503
    internet.wait_for(sin, internet.europe, nyc)
    fra.pod.server.health_status = 200


def test_a_third_site_passes_on_what_two_cannot_tell_each_other(internet):
    fra, nyc, _ = internet.sites
    with internet.core.firewall("forward", "iifname { fra, nyc } oifname { fra, nyc } drop"):
        wait_until(lambda: nyc.zone_status.sites[0].message, "the direct way fails")
        fra.pod.ready = False
        internet.wait_for(nyc, internet.europe, nyc)
        fra.pod.ready = True
        internet.wait_for(nyc, internet.europe, fra)


def test_without_its_operator_and_api_server_a_site_stays_up_even_through_a_restart(internet):
    fra, nyc, _ = internet.sites
    fra.lab.operator.running = False
    away = fra.inputs_file.rename(fra.inputs_file.with_suffix(".away"))
    try:
        fra.kill_name_server()
        fra.start_name_server()
        deadline = time.monotonic() + 5
        while time.monotonic() < deadline:
            assert internet.given(nyc, internet.europe, 1).keys() == {internet.www[fra].vip}
            time.sleep(0.1)
        internet.wait_for(fra, internet.america, nyc)
        wait_until(lambda: states(nyc)["fra"] == "Up", "it is heard again")
    finally:
        away.rename(fra.inputs_file)
        fra.lab.operator.running = True


def test_one_field_drains_a_site_even_before_the_others_have_the_edit(internet):
    fra, nyc, sin = internet.sites
    fra.apply_zone(internet.zone(drained=(fra,)))
    for site in internet.sites:
        internet.wait_for(site, internet.europe, nyc)
    wait_until(
        lambda: condition(sin.zone_status, "Degraded").reason == "ZonesDiffer", "the difference is told"
    )
    assert "has another version" in [*diagnose_status("lb", sin.zone_status)][-1].message
    assert internet.europe.get(internet.www[fra].vip) == fra.pod.name


@pytest.mark.parametrize("capacity", [{"connections": 10}, {"bitsPerSecond": "1M"}], ids=["open", "traffic"])
def test_a_site_over_its_capacity_gives_answers_to_the_next_and_takes_them_back(internet, capacity):
    fra, nyc, sin = internet.sites
    internet.apply_zone(ttlSeconds=5)
    www = internet.www[fra]
    www.spec["dns"]["capacity"] = capacity
    with ExitStack() as held:
        connections = [held.enter_context(Connection(dial(internet.europe, www.vip, 80))) for _ in range(30)]

        def is_giving_up():
            for each in connections:
                each.ask("/download/10000")
            return fra.lab.operator.status(www.key).dns.given_up > 0

        wait_until(is_giving_up, "its status says that it gives answers up")
        internet.wait_for(sin, internet.europe, fra, nyc)
    wait_until(
        lambda: internet.given(sin, internet.europe, 300).keys() == {www.vip}, "it has all answers back"
    )


def test_no_query_is_lost_in_a_hundred_changes(internet):
    fra, nyc, _ = internet.sites
    replies, failures, done = [], [], threading.Event()

    def ask():
        while not done.wait(0.002):
            try:
                replies.append(addresses_in(query(internet.europe, fra.name_servers[len(replies) % 2])))
            except Exception as error:
                failures.append(error)

    asking = threading.Thread(target=ask)
    asking.start()
    try:
        for change in range(100):
            site = (nyc, fra)[change % 2]
            fra.apply_zone(internet.zone(drained=(fra,) * (site is nyc)))
            wait_until(
                lambda site=site: replies[-1:] == [(internet.www[site].vip,)], f"change {change} is served"
            )
    finally:
        done.set()
        asking.join()

    assert failures == []
    assert set(replies) == {(internet.www[site].vip,) for site in (fra, nyc)}
    assert len(replies) > 500


def test_a_name_that_is_not_a_services_to_take_is_refused_with_the_reason(internet):
    fra, nyc, _ = internet.sites
    only_in_fra = fra.serve(2, f"shop.{DOMAIN}")
    wait_until(
        lambda: internet.given(nyc, internet.europe, 1, f"shop.{DOMAIN}")[only_in_fra.vip], "it is served"
    )
    refused = {
        "NameOutsideZone": nyc.serve(3, "www.example.org"),
        "NameReserved": nyc.serve(4, f"fra.ns.{DOMAIN}"),
        "NameInUse": nyc.serve(5, f"shop.{DOMAIN}", namespace="other"),
    }
    nyc.lab.sync()
    for reason, service in refused.items():

        def says_why(reason=reason, service=service):
            status = nyc.lab.operator.status(service.key)
            return status.dns and (status.dns.state, condition(status, "Degraded").reason) == (
                "Refused",
                reason,
            )

        wait_until(says_why, f"the status has {reason}")
    # The lab's store checks nothing, so the operator meets what the API server would have refused.
    internet.www[nyc].spec["dns"]["name"] = f'x" }} {{ .{DOMAIN}'
    key = internet.www[nyc].key
    accepted = wait_until(
        lambda: (it := condition(nyc.lab.operator.status(key), "Accepted")).status == "False" and it,
        "it is refused",
    )

    assert accepted.message.startswith("spec.dns.name: must be a DNS name")
    assert internet.given(nyc, internet.america).keys() == {internet.www[nyc].vip}
    assert internet.given(nyc, internet.america, name=f"shop.{DOMAIN}").keys() == {only_in_fra.vip}
    assert (
        addresses_in(query(internet.europe, nyc.name_servers[0], f"fra.ns.{DOMAIN}")) == fra.name_servers[:1]
    )
    assert query(internet.europe, nyc.name_servers[0], "www.example.org").rcode() == dns.rcode.REFUSED


def test_a_site_with_another_key_is_not_believed(internet):
    fra, nyc, _ = internet.sites
    fra.use_key(b"another key than the one that the sites share")
    try:
        wait_until(lambda: states(nyc)["fra"] == "Silent", "it is no longer heard")
        assert "the signature is wrong" in nyc.zone_status.sites[0].message
        fra.pod.ready = False
        wait_until(
            lambda: internet.www[fra].vip not in internet.given(fra, internet.europe), "it knows itself"
        )
        assert internet.given(nyc, internet.europe).keys() == {internet.www[fra].vip}
    finally:
        fra.use_key(KEY)


def test_only_queries_and_reports_pass_the_vip_and_promtool_approves_of_the_metrics(internet):
    with pytest.raises((TimeoutError, ConnectionError)):
        dial(internet.europe, internet.fra.name_servers[0], STATUS_PORT, socket.SOCK_STREAM, timeout=0.3)
    run(tools.path("promtool"), "check", "metrics", stdin=internet.fra.page("/metrics"))


def test_a_name_server_tells_nothing_without_the_token_and_only_counts_malformed_requests(internet):
    fra = internet.fra

    def connect(port):
        return dial(fra.name_server_pod.host, "127.0.0.1", port)

    def get(path):
        request = f"GET {path} HTTP/1.0\r\n\r\n".encode()
        return exchange(connect(STATUS_PORT), request).partition(b"\r\n\r\n")[2]

    for path in ("/metrics", VIEW_PATH, f"{RESOLVE_PATH}?name={WWW}&client=192.0.2.1"):
        assert "lb.example.com" in fra.page(path)
        assert get(path) == b"this needs the metrics token\n"
    assert get("/healthz") == get("/readyz") == b"ok\n"

    sent = sum(send_malformed_requests(partial(connect, port)) for port in (STATUS_PORT, REPORTS_PORT))
    assert "Traceback" not in fra.log_file.read_text()
    assert int(re.search(r"\nmaglev_dns_malformed_requests_total (\d+)", fra.page("/metrics"))[1]) >= sent


def test_gdnsd_gives_neither_its_zone_nor_its_hosts_name(internet):
    def dig(*arguments):
        return internet.europe.dig(internet.fra.name_servers[0], *arguments)

    for name in ("version.bind", "hostname.bind", "id.server"):
        assert dig("+short", "CH", "TXT", name) == '"maglev"\n'
    assert "NSID" not in dig("+nsid", WWW)
    assert "Transfer failed" in dig("AXFR", DOMAIN)


def test_a_name_server_starts_where_the_kernel_has_no_ipv6(internet):
    fra = internet.fra
    pod = fra.lab.add_pod(fra.lab.nodes[0])
    process = fra.spawn_name_server(pod, sys.executable, "-m", "tests.lab.harness.without_ipv6")
    try:
        wait_until(lambda: pod.host.run("ss", "-Hlnu", f"sport = {GDNSD_PORT}"), "gdnsd listens")
        assert addresses_in(query(pod.host, "127.0.0.1", port=GDNSD_PORT))
        assert exchange(dial(pod.host, "127.0.0.1", STATUS_PORT), b"GET /healthz HTTP/1.0\r\n\r\n").endswith(
            b"ok\n"
        )
        assert pod.host.run("ss", "-Hlntu6", f"sport = {GDNSD_PORT} or sport = {STATUS_PORT}") == ""
    finally:
        process.kill()
        process.wait()


def test_the_doctor_compares_the_delegation_with_the_zone(internet):
    def findings(**changes):
        with internet.europe.entered():
            found = diagnose_delegation(
                ZoneSpec.parse(internet.zone(regions=[]) | changes), internet.resolver.addresses[0]
            )
        return [(each.level, each.message) for each in found]

    sites = internet.zone()["sites"]
    assert findings() == [("ok", f"example.com. delegates {DOMAIN} to every site")]
    assert findings(domain="new.example.com") == [
        ("problem", "example.com. does not delegate new.example.com")
    ]
    assert findings(sites=[*sites[:2], {"name": "syd", "addresses": ["203.0.113.9"]}]) == [
        ("warning", f"that of {DOMAIN} lacks addresses of syd"),
        (
            "problem",
            f"{DOMAIN} is delegated to 2001:db8:f::3:53, 203.0.113.245, which is no site's name server",
        ),
    ]
