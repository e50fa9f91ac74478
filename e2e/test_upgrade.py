"""From the last release's own chart and image to these, and back."""

import sys
from pathlib import Path

from devtools.released import checkout
from e2e.testbed.release import Release
from e2e.testbed.waiting import eventually

MAGLEV = Path(sys.executable).with_name("maglev")


def agent_images(release):
    return {pod["spec"]["containers"][0]["image"] for pod in release.pods("agent")}


def test_an_upgrade_from_the_last_release_a_new_key_and_a_rollback_break_nothing(
    cluster, release, tenant, client, expose
):
    old, chart = Release(cluster), checkout() / "charts/maglev"
    old.image = cluster.engine.build("maglev", checkout())
    one_at_a_time = {"agent": {"maxUnavailable": 1}}
    try:
        release.uninstall()
        cluster.kubectl(
            "apply", "--server-side", "--force-conflicts", "--field-manager=helm", f"-f={chart}/crds/"
        )
        old.install(one_at_a_time, chart=chart)
        tenant.deploy("web", 3)
        tenant.service("web")
        vip = expose(3)

        with client.holding(vip, 200) as held:
            release.install(one_at_a_time)
            assert (agent_images(release), tenant.wait_until_serving(3)) == ({release.image}, [vip])
            tenant.scale(5)
            tenant.wait_until_serving(5)
            assert "Every node uses the new key" in cluster.engine.run(MAGLEV, "rotate-key")

            with release.zone("lb.example.com"):
                eventually(lambda: len(release.name_servers_objects()) == 7, "the name server is set up")
                release.helm("rollback", "maglev", "--wait")
                release.wait_for_agents()
                eventually(lambda: not release.name_servers_objects(), "the name server has gone")
            eventually(lambda: agent_images(release) == {old.image}, "the old agents are back")
            tenant.scale(6)
            assert tenant.wait_until_serving(6) == [vip]
            client.route(vip, cluster.nodes[:1])
        assert held.endings == {"alive": 200}
    finally:
        release.install()
