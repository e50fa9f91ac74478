"""The cluster's objects come back from a backup: as they were, or made anew by a backup tool."""

import asyncio
import itertools

import pytest

from maglev_agent.desired.source import ClusterSource
from maglev_agent.settings import AgentSettings
from maglev_kube.api import Api
from maglev_kube.resources import BACKEND_SETS, ENDPOINT_SLICES, MAGLEV_SERVICES, POOLS, SERVICES
from tests.apiserver.harness.server import NAMESPACE, eventually
from tests.apiserver.test_load_balancer_services import OURS, ingress

KINDS = (SERVICES, ENDPOINT_SLICES, MAGLEV_SERVICES, BACKEND_SETS)


@pytest.mark.long
def test_operator_and_agents_follow_when_etcd_goes_back(tenant, server, operator, monkeypatch):
    pods = tenant.serve(2)
    key, views = f"{tenant.name}/web", []

    def forwards_by(algorithm, backends):
        spec = views[-1].sets[key].spec if views else None
        return spec and (spec.algorithm, sum(each.state == "Active" for each in spec.backends)) == (
            algorithm,
            backends,
        )

    def scenario():
        backup = server.back_up()
        tenant.edit(algorithm="Random")
        tenant.apply("later")
        # So that the restored server's version stays far behind the one that everybody has seen.
        for number in range(300):
            tenant.client.patch(SERVICES, tenant.name, "web", metadata={"labels": {"turn": str(number)}})
        tenant.set_pods("web", pods[:1])
        eventually(lambda: forwards_by("Random", 1) and f"{tenant.name}/later" in views[-1].sets)

        server.restore(backup)
        eventually(lambda: forwards_by("Maglev", 2) and f"{tenant.name}/later" not in views[-1].sets)
        # The generation that was given to the edit that is now undone.
        tenant.edit(algorithm="RingHash")
        eventually(lambda: forwards_by("RingHash", 2))
        tenant.wait_for("Ready")

    async def watch():
        async with Api() as api:
            source = ClusterSource(api, AgentSettings(node_name="a", namespace=NAMESPACE))
            watching = asyncio.create_task(source.run(views.append))
            await asyncio.to_thread(scenario)
            watching.cancel()

    monkeypatch.setenv("KUBECONFIG", str(server.kubeconfig("agent")))
    asyncio.run(watch())


def as_restored(obj):
    """What Velero keeps of an object."""
    metadata = {name: obj["metadata"].get(name) for name in ("namespace", "name", "labels", "annotations")}
    restored = {name: value for name, value in obj.items() if name != "status"} | {"metadata": metadata}
    for assigned in ("clusterIP", "clusterIPs"):
        restored.get("spec", {}).pop(assigned, None)
    return restored


@pytest.mark.parametrize(
    "order",
    [KINDS, KINDS[::-1], KINDS[:3], KINDS[:2]],
    ids=["owners first", "owners last", "no backend sets", "only Services"],
)
def test_each_restored_service_gets_its_address_back_and_nothing_is_orphaned(tenant, client, operator, order):
    pods = tenant.add_pods(1)
    tenant.add_service("web", pods)
    # In the opposite order to their names', so that starting afresh would swap their addresses.
    for name in ("plain-2", "plain-1"):
        tenant.add_service(name, pods, **OURS)
        eventually(lambda name=name: ingress(tenant, name))
    own = ("own-2", "own-1") if MAGLEV_SERVICES in order else ()
    for name in own:
        tenant.apply(name)
        eventually(lambda name=name: tenant.addresses(name) and ingress(tenant, f"maglev-{name}"))
    before = {name: tenant.addresses(name) for name in ("plain-2", "plain-1", *own)}
    backup = {kind: [as_restored(each) for each in client.list(kind, tenant.name)] for kind in order}
    pool = as_restored(client.get(POOLS, None, tenant.name))

    operator.stop()
    client.delete(POOLS, None, tenant.name)
    for kind in KINDS:
        client.text(kind.path(tenant.name), "DELETE")
    tenant.add_pool(f"{tenant.name}-spare", [f"{tenant.vip(101)}-{tenant.vip(108)}"])
    operator.start()
    for kind, obj in itertools.chain.from_iterable([(kind, obj) for obj in backup[kind]] for kind in order):
        # As Velero does, it leaves what exists already.
        client.create_unless_there(kind, obj)
    client.create(POOLS, pool)

    def is_whole():
        assert {name: tenant.status(name).get("addresses") for name in before} == before
        assert [ingress(tenant, name) for name in ("plain-1", "plain-2")] == [
            before["plain-1"],
            before["plain-2"],
        ]
        assert all(ingress(tenant, f"maglev-{name}") == before[name] for name in own)
        everything = (each["metadata"] for kind in KINDS for each in client.list(kind, tenant.name))
        made = [each for each in everything if "app.kubernetes.io/managed-by" in each.get("labels", ())]
        assert [each["name"] for each in made if not each.get("ownerReferences")] == []
        return made

    eventually(is_whole)
