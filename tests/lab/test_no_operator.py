"""The API server is there, but no operator. The agents follow the pods by themselves."""

from datetime import UTC, datetime, timedelta

import pytest

from maglev.planner import WEIGHT_LABEL
from maglev_kube.resources import LEASES, OPERATOR_LEASE
from tests.lab.harness.herd import Herd
from tests.lab.harness.kubernetes import NAMESPACE
from tests.lab.harness.pod import names
from tests.lab.harness.sessions import Sessions


def renew_lease(lab, *, by_seconds):
    renewed = datetime.now(UTC) + timedelta(seconds=by_seconds)
    spec = {"holderIdentity": "lab", "leaseDurationSeconds": 15, "renewTime": renewed.isoformat()}
    lease = {"metadata": {"namespace": NAMESPACE, "name": OPERATOR_LEASE}, "spec": spec}
    lab.background.call(lambda: lab.kubernetes.api.put(LEASES, lease))


def stop_operator(lab):
    lab.operator.running = False
    renew_lease(lab, by_seconds=-60)


def wait_until_served_by(lab, service, pods):
    lab.background.call(lab.kubernetes.apply)
    for vip in service.vips:
        lab.wait_until(lambda vip=vip: lab.client.spread(vip, 80).keys() == names(pods), f"{pods} serve")


@pytest.mark.parametrize("options", [{"algorithm": "AnchorHash"}, {"forwarding": "NAT"}], ids=str)
def test_a_whole_rollout_is_served_and_the_operator_takes_over_with_nothing_broken(new_lab, options):
    lab = new_lab().start()
    service = lab.add_service(old := lab.add_pods(3), **options)
    with Herd(lab, service.vips, 60) as herd, Sessions(lab, service.vips, 20) as sessions:
        stop_operator(lab)
        generation = lab.operator.sets[service.key].generation

        service.pods.extend(new := lab.add_pods(3))
        for pod in old:
            pod.terminating = True
        wait_until_served_by(lab, service, new)
        herd.grow(60)
        sessions.grow(20)
        old[0].delete()
        new[0].labels = {WEIGHT_LABEL: "0"}
        wait_until_served_by(lab, service, new[1:])
        assert herd.broken() == sessions.moved() == []
        assert lab.operator.sets[service.key].generation == generation

        renew_lease(lab, by_seconds=3600)
        lab.operator.running = True
        lab.wait_until(lambda: lab.operator.sets.get(service.key), "it has read the sets")
        lab.sync()
        assert lab.client.spread(service.vip, 80).keys() == names(new[1:])
        assert herd.broken() == sessions.moved() == []


def test_agents_send_nothing_to_an_endpoint_that_the_operator_would_refuse(new_lab):
    lab = new_lab(nodes=1).start()
    foreign, own = lab.add_pod(lab.nodes[0], namespace="other"), lab.add_pods(2)
    services = [lab.add_service(own[:1], forwarding=mode) for mode in ("Auto", "NAT")]
    stop_operator(lab)

    for service in services:
        service.pods[:] = own[1:]
        service.written_endpoints[8080] = [{"addresses": [foreign.addresses[0]], "nodeName": "node-1"}]
        wait_until_served_by(lab, service, own[1:])

    assert foreign.server.accepted == 0
