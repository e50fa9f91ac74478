"""`maglev doctor` beside k3s's ServiceLB. No k3s runs: its DaemonSet is made as its source makes it."""

import json

import pytest
import typer

from maglev.planner.foreign import ENABLED_ANNOTATION
from maglev.planner.loadbalancer import LOAD_BALANCER_CLASS
from maglev_cli.live.doctor import show_findings
from maglev_cli.live.target import ClusterChoice
from maglev_cli.output import Format
from maglev_kube.resources import DAEMON_SETS, SERVICES
from tests.apiserver.harness.server import NAMESPACE


@pytest.fixture
def add(client, _agents):
    made = []

    def create(resource, namespace, name, spec, **metadata):
        client.create(
            resource, {"metadata": {"namespace": namespace, "name": name, **metadata}, "spec": spec}
        )
        made.append((resource, namespace, name))

    yield create
    for each in made:
        client.delete(*each)


def test_doctor_names_the_services_that_both_write_to(server, add, monkeypatch, capsys):
    def add_service(name, annotations=None, **spec):
        spec |= {"type": "LoadBalancer", "ports": [{"port": 80}]}
        add(SERVICES, "default", name, spec, annotations=annotations)

    def take_by_service_lb(name):
        labels = {
            "svccontroller.k3s.cattle.io/svcname": name,
            "svccontroller.k3s.cattle.io/svcnamespace": "default",
        }
        pod = {"metadata": {"labels": labels}, "spec": {"containers": [{"name": "lb", "image": "mirrored"}]}}
        spec = {"selector": {"matchLabels": labels}, "template": pod}
        add(DAEMON_SETS, "kube-system", f"svclb-{name}", spec, labels=labels)

    def findings():
        # These agents cannot be asked, which is a problem of its own.
        with pytest.raises(typer.Exit):
            ClusterChoice(None, None, None, NAMESPACE).run(lambda it: show_findings(it, None, Format.JSON))
        found = json.loads(capsys.readouterr().out)["findings"]
        return {each["level"]: each for each in found if each["check"] == "balancers"}

    monkeypatch.setenv("KUBECONFIG", str(server.kubeconfig("admin")))
    add_service("traefik")
    add_service("adopted", {ENABLED_ANNOTATION: "true"})
    add_service("classed", loadBalancerClass=LOAD_BALANCER_CLASS)
    assert findings() == {}

    take_by_service_lb("traefik")
    take_by_service_lb("adopted")
    found = findings()
    assert found["problem"]["message"].endswith("both write the status of default/adopted")
    assert "default/classed" in found["warning"]["message"]
    assert all("--disable=servicelb" in each["advice"] for each in found.values())
