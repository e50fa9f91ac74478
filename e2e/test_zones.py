"""One site that steers among its own VIPs, with the chart's name server."""

import json
from collections import Counter

from e2e.testbed.prometheus import Prometheus
from e2e.testbed.release import NAME_SERVERS, SITE, is_ready
from e2e.testbed.waiting import eventually, timeout_option

DOMAIN = "lb.example.com"
WWW = f"www.{DOMAIN}"


def test_a_zone_starts_the_name_server_which_steers_and_ends_with_it(
    cluster, release, tenant, client, expose, maglev
):
    def dig(*arguments, server=NAME_SERVERS[0]):
        return client.run("dig", f"@{server}", "+short", "+tries=1", "+time=2", *arguments).split()

    eventually(lambda: not release.pods("dns"), "nothing runs without a zone")
    with release.zone(DOMAIN):
        tenant.deploy("web", 1)
        tenant.service("web")
        vip = expose(1, dns={"name": WWW, "capacity": {"connections": 1000}})
        annotations = {"maglev.lb/pool": "static", "maglev.lb/dns": json.dumps({"name": WWW})}
        balancer = {
            "type": "LoadBalancer",
            "loadBalancerClass": "maglev.lb/maglev",
            "selector": {"app": "web"},
        }
        tenant.service("second", metadata={"annotations": annotations}, **balancer)
        second = tenant.wait_until_serving(1, "second")[0]
        cluster.kubectl("wait", "--for=condition=Ready", "maglevzone/lb", timeout_option(120))
        eventually(lambda: len([*filter(is_ready, release.pods("dns"))]) == 2, "both name servers are ready")
        for address in NAME_SERVERS:
            client.route(address, cluster.nodes)

        eventually(lambda: Counter(dig(*[WWW] * 30)).keys() == {vip, second}, "both services are given")
        tenant.kubectl(
            "annotate",
            "--overwrite",
            "service/second",
            f"maglev.lb/dns={json.dumps({'name': WWW, 'weight': 0})}",
        )
        eventually(lambda: dig(*[WWW] * 30) == [vip] * 30, "one is drained")
        for server in NAME_SERVERS:
            assert dig(WWW, server=server) == dig("+tcp", WWW, server=server) == [vip]
        assert client.requests(vip, 3).pods.total() == 3

        _, resolved = maglev("resolve", WWW, "--client", client.address())
        answer = {"site": SITE, "addresses": tenant.status()["addresses"], "share": 1.0}
        assert resolved == {"name": WWW, "region": None, "ttl": 20, "answers": [answer]}
        status, said = maglev("resolve", f"no.{DOMAIN}", "--client", client.address(), is_refused=True)
        assert (status, said) == (1, f"error: no.{DOMAIN} is no service's name in any site\n")
        [zone] = maglev("status", "-A")[1]["zones"]
        assert (zone["domain"], zone["status"]["summary"], zone["status"]["names"]) == (DOMAIN, "1/1", 1)

        with Prometheus.watching(release, SITE) as prometheus:
            # The client runs no resolver.
            findings = maglev("doctor", "--resolver", client.address())[1]["findings"]
            levels = {each["check"]: each["level"] for each in findings}
            assert (levels["zones"], levels["delegation"]) == ("ok", "warning")
            prometheus.assert_panels_have_data(tenant.namespace, lambda query: "maglev_dns_" in query)

    eventually(lambda: not release.pods("dns"), "nothing runs without a zone")
    assert "maglevservice.maglev.lb/maglev-dns" not in release.name_servers_objects()
    assert "is in no MaglevZone" in tenant.wait_for_reason("Degraded", "NameOutsideZone")
