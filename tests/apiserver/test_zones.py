"""The operator's part in steering by DNS, under the chart's RBAC. No name server runs here."""

import json

import pytest
import yaml

from devtools import tools
from devtools.process import run
from maglev.protocol.sites import NAME_SERVER, REPORTS_CONFIG_MAP, ZONES_CONFIG_MAP, AcceptedZones, OwnReports
from maglev_kube.resources import CONFIG_MAPS, DEPLOYMENTS, EVENTS, MAGLEV_SERVICES, SERVICES, ZONES
from tests.apiserver.harness import objects
from tests.apiserver.harness.server import NAMESPACE, PROJECT, eventually
from tests.unit.core.zones import DOMAIN, SITES, WWW, ZONE


@pytest.fixture
def zone(client):
    client.create(ZONES, {"metadata": {"name": "lb"}, "spec": ZONE})
    yield
    for each in client.list(ZONES):
        client.delete(ZONES, None, each["metadata"]["name"])


@pytest.fixture
def site(client, operator):
    options = (f"--namespace={NAMESPACE}", "--set=site=fra", "--show-only=templates/dns.yaml")
    rendered = yaml.safe_load_all(run(tools.path("helm"), "template", PROJECT / "charts/maglev", *options))
    for each in rendered:
        if each["kind"] in ("Service", "Deployment"):
            client.create_any(each)
    operator.restart(site="fra")
    yield
    operator.stop()
    client.delete(DEPLOYMENTS, NAMESPACE, NAME_SERVER)


def wait_for(client, kind, reason, name="lb"):
    def check():
        found = client.get(ZONES, None, name)
        [condition] = [
            each for each in found.get("status", {}).get("conditions", ()) if each["type"] == kind
        ] or [{}]
        assert (condition.get("reason"), condition.get("observedGeneration")) == (
            reason,
            found["metadata"]["generation"],
        )
        return condition["message"]

    return eventually(check)


def test_without_a_site_a_zone_says_what_to_set(client, operator, zone):
    assert "set the chart's value `site` to one of fra, nyc, sin" in wait_for(client, "Ready", "SiteNotSet")
    eventually(lambda: any(each["reason"] == "SiteNotSet" for each in client.list(EVENTS, "default")))


def test_zones_and_names_from_first_to_last(client, site, operator, new_tenant):
    def replicas():
        return client.get(DEPLOYMENTS, NAMESPACE, NAME_SERVER)["spec"]["replicas"]

    def report():
        return OwnReports.unpack(client.get(CONFIG_MAPS, NAMESPACE, REPORTS_CONFIG_MAP)).reports[DOMAIN]

    def offers():
        return [(each.namespace, each.healthy) for each in report().offers]

    eventually(lambda: replicas() == 0)
    thief, owner = new_tenant(), new_tenant()
    thief.add_service("web", thief.add_pods(1), type="LoadBalancer", loadBalancerClass="maglev.lb/maglev")
    (pod,) = owner.serve(1, dns={"name": WWW})
    owner.wait_for("Degraded", reason="NameOutsideZone")

    client.create(ZONES, {"metadata": {"name": "lb"}, "spec": ZONE})
    eventually(lambda: owner.status()["dns"]["state"] == "Serving" and replicas() == 2)
    assert "192.0.2.53" in wait_for(client, "Ready", "AddressNotInPool")
    eventually(lambda: offers() == [(owner.name, True)])

    # The older service does not get the name, and stays served.
    client.patch(
        SERVICES, thief.name, "web", metadata={"annotations": {"maglev.lb/dns": json.dumps({"name": WWW})}}
    )
    thief.wait_for("Degraded", reason="NameInUse")
    thief.wait_for("Ready")

    def told():
        events = client.list(EVENTS, thief.name)
        return {each["involvedObject"]["kind"] for each in events if each["reason"] == "NameInUse"}

    eventually(lambda: told() == {"Service", "MaglevService"})

    client.create(ZONES, {"metadata": {"name": "inner"}, "spec": ZONE | {"domain": f"in.{DOMAIN}"}})
    wait_for(client, "Accepted", "DomainInUse", "inner")
    client.delete(ZONES, None, "inner")
    client.patch(ZONES, None, "lb", spec={"sites": SITES[1:], "regions": []})
    assert "The last accepted spec stays in force" in wait_for(client, "Accepted", "SiteNotInZone")

    # Neither a new leader nor a deleted ConfigMap changes what is served.
    before = report()
    operator.restart(site="fra")
    owner.edit(algorithm="RingHash")
    owner.wait_for("Ready")
    for name in (REPORTS_CONFIG_MAP, ZONES_CONFIG_MAP):
        client.delete(CONFIG_MAPS, NAMESPACE, name)
        stored = eventually(lambda name=name: client.get(CONFIG_MAPS, NAMESPACE, name))
    assert report() == before
    assert len(AcceptedZones.unpack(stored).zones["lb"].sites) == 3
    assert stored["metadata"]["ownerReferences"][0]["name"] == NAME_SERVER

    ending = {"conditions": {"ready": False, "serving": True, "terminating": True}}
    owner.set_endpoints("web", [objects.endpoint_of(pod) | ending])
    owner.wait_for("BackendsAvailable", reason="AllTerminating")
    eventually(lambda: offers() == [(owner.name, False)])
    owner.set_pods("web", [pod])
    eventually(lambda: offers() == [(owner.name, True)])

    owner.set_pods("web", [])
    eventually(lambda: offers() == [(owner.name, False)])
    owner.edit(dns=None)
    eventually(lambda: offers() == [(thief.name, True)] and "dns" not in owner.status())

    # As in a rollback. The garbage collector must still find what the Service owned.
    client.delete(SERVICES, NAMESPACE, NAME_SERVER)
    client.patch(ZONES, None, "lb", spec=ZONE)
    wait_for(client, "Accepted", "Accepted")
    for name in (REPORTS_CONFIG_MAP, ZONES_CONFIG_MAP):
        assert client.get(CONFIG_MAPS, NAMESPACE, name)["metadata"].get("ownerReferences")

    client.delete(ZONES, None, "lb")
    eventually(lambda: replicas() == 0 and not client.get(MAGLEV_SERVICES, NAMESPACE, NAME_SERVER))
