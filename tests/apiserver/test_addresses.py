from maglev_kube.resources import BACKEND_SETS, MAGLEV_SERVICES, NAMESPACES, POOLS
from tests.apiserver.harness.server import eventually


def test_a_pool_of_one_stays_with_its_holder_through_a_restart_then_goes_to_who_waits(tenant, operator):
    tenant.edit_pool(addresses=[tenant.vip(1)])
    tenant.add_service("web", tenant.add_pods(1))
    tenant.apply("z")
    assert tenant.addresses("z") == [tenant.vip(1)]
    tenant.apply("a")
    assert tenant.name in tenant.wait_for("Accepted", "False", "PoolExhausted", name="a")["message"]
    eventually(lambda: [tenant.pool_status()[field] for field in ("assigned", "available")] == [1, 0])

    operator.restart()
    tenant.edit("a", tableSize=1009)
    tenant.wait_for("Accepted", "False", "PoolExhausted", name="a")
    assert tenant.backend_set("z").addresses == (tenant.vip(1),)

    # Status is the record that a backup restores.
    assert operator.stop() == 0
    tenant.delete(BACKEND_SETS, "z")
    operator.start()
    assert eventually(lambda: tenant.backend_set("z")).addresses == (tenant.vip(1),)

    tenant.delete(MAGLEV_SERVICES, "z")
    assert tenant.addresses("a") == [tenant.vip(1)]


def test_services_made_at_once_get_different_addresses(tenant):
    tenant.add_service("web")
    for number in range(8):
        tenant.apply(f"web-{number}")
    assert {tenant.addresses(f"web-{number}")[0] for number in range(8)} == set(map(tenant.vip, range(1, 9)))


def test_a_tenant_can_take_neither_anothers_address_nor_a_closed_pools(tenant, new_tenant, client):
    other = new_tenant()
    tenant.serve(1, addresses=[tenant.vip(1)], sharingKey="key")
    other.apply(addresses=[tenant.vip(1)], sharingKey="key", ports=[{"port": 81}])
    other.wait_for("Accepted", "False", "PoolNotAllowed")
    tenant.edit_pool(namespaceSelector={"matchLabels": {"kubernetes.io/metadata.name": None, "team": "web"}})
    client.patch(NAMESPACES, None, other.name, metadata={"labels": {"team": "web"}})
    assert tenant.name not in other.wait_for("Accepted", "False", "AddressInUse")["message"]
    tenant.delete(MAGLEV_SERVICES)
    assert other.addresses() == [tenant.vip(1)]


def test_deleting_a_pool_takes_no_address_away(tenant, client):
    pods = tenant.serve(1)
    addresses = tenant.addresses()
    client.delete(POOLS, None, tenant.name)
    tenant.apply("late", addresses=[tenant.vip(7)], pool=tenant.name)
    tenant.apply("later")
    tenant.wait_for("Accepted", "False", "NoPool", name="later")
    tenant.edit(tableSize=1009)
    tenant.set_pods("web", pods + tenant.add_pods(1))
    tenant.wait_for_states("Active", "Active")
    assert tenant.addresses() == addresses


def test_tcp_and_udp_share_an_address_and_one_outlives_the_other(tenant):
    tenant.serve(1, sharingKey="dns", ports=[{"port": 53, "servicePort": "http"}])
    tenant.apply("udp", sharingKey="dns", ports=[{"port": 53, "protocol": "UDP"}])
    assert tenant.addresses("udp") == tenant.addresses()
    tenant.apply("clash", sharingKey="dns", ports=[{"port": 53}], addresses=tenant.addresses())
    tenant.wait_for("Accepted", "False", "PortInUse", name="clash")
    eventually(lambda: [tenant.pool_status()[field] for field in ("assigned", "services")] == [1, 2])
    before = tenant.get(BACKEND_SETS)
    tenant.delete(MAGLEV_SERVICES, "udp")
    eventually(lambda: tenant.pool_status()["services"] == 1)
    assert tenant.get(BACKEND_SETS) == before


def test_a_dual_stack_service_gets_an_address_of_each_family(tenant):
    tenant.add_service("web", ipFamilyPolicy="RequireDualStack")
    tenant.apply()
    assert "IPv6" in tenant.wait_for("Accepted", "False", "NoPool")["message"]
    tenant.add_pool(f"{tenant.name}-six", ["2001:DB8::10/124"])
    assert tenant.addresses() == [tenant.vip(1), "2001:db8::10"]


def test_a_refused_edit_of_a_pool_leaves_the_last_good_one_in_force(tenant):
    tenant.edit_pool(autoAssign=False)
    tenant.edit_pool(addresses=[f"{tenant.vip(9)}-{tenant.vip(1)}"])
    (accepted,) = (each for each in tenant.pool_status()["conditions"] if each["type"] == "Accepted")
    assert accepted["status"] == "False" and "ends before it starts" in accepted["message"]
    tenant.serve(1, pool=tenant.name)


def test_pools_that_overlap_say_so_and_count_no_address_twice(client, tenant):
    twin = f"{tenant.name}-twin"
    tenant.serve(1, addresses=[tenant.vip(8)])
    tenant.add_pool(twin, [f"{tenant.vip(7)}-{tenant.vip(10)}"])

    def shown(name):
        status = client.get(POOLS, None, name).get("status", {})
        causes = [
            each["message"] for each in status.get("conditions", ()) if each["reason"] == "PoolsOverlap"
        ]
        return status.get("assigned"), status.get("available"), any(twin in each for each in causes)

    eventually(lambda: (shown(tenant.name), shown(twin)) == ((1, 7, True), (0, 2, True)))
    client.delete(POOLS, None, tenant.name)
    eventually(lambda: shown(twin) == (1, 3, False))
    client.delete(POOLS, None, twin)
    assert f"the pool {twin} no longer has it" in tenant.wait_for("Degraded", reason="PoolGone")["message"]
    assert tenant.condition("Ready")["status"] == "True"


def test_services_with_one_sharing_key_and_two_addresses_are_told_so_unless_their_ports_clash(tenant):
    tenant.serve(1, sharingKey="key")
    tenant.apply("clashing", sharingKey="key")
    assert tenant.addresses("clashing") != tenant.addresses()
    tenant.wait_for("Degraded", "False", name="clashing")
    tenant.delete(MAGLEV_SERVICES, "clashing")

    tenant.apply(
        "second", sharingKey="key", addresses=[tenant.vip(5)], ports=[{"port": 81, "servicePort": 80}]
    )
    assert f"second has the same key, but has {tenant.vip(5)}" in tenant.wait_for("Degraded")["message"]
    tenant.wait_for("Degraded", "True", "AddressNotShared", "second")

    tenant.edit("second", addresses=tenant.addresses())
    for name in ("web", "second"):
        tenant.wait_for("Degraded", "False", name=name)
