"""From the last release's own chart and image to these, and back."""

import sys
from pathlib import Path

import pytest

from devtools.released import checkout
from e2e.testbed.release import Release
from e2e.testbed.waiting import eventually

MAGLEV = Path(sys.executable).with_name("maglev")
HELD = 200


def agent_images(release):
    return {pod["spec"]["containers"][0]["image"] for pod in release.pods("agent")}


@pytest.fixture
def wait_for_state_version(cluster, maglev):
    def reported():
        return [each["message"] for each in maglev("doctor")[1]["findings"] if each["check"] == "agent"]

    def wait(version):
        eventually(
            lambda: (
                sum(each.endswith(f"state version {version}") for each in reported()) == len(cluster.nodes)
            ),
            f"every node has state version {version}",
        )

    return wait


@pytest.fixture
def old_release(cluster, release, version):
    """The last release in this one's place, with its state in that version."""
    old, chart = Release(cluster), checkout() / "charts/maglev"
    old.image = cluster.engine.build("maglev", checkout())
    try:
        release.uninstall()
        cluster.kubectl(
            "apply", "--server-side", "--force-conflicts", "--field-manager=helm", f"-f={chart}/crds/"
        )
        old.install({"agent": {"maxUnavailable": 1, "stateVersion": version}}, chart=chart)
        yield old
    finally:
        release.install()


@pytest.mark.parametrize("version", [*(pytest.param(each, marks=pytest.mark.long) for each in (1, 2)), 3])
def test_an_upgrade_from_the_last_release_a_new_key_and_a_rollback_break_nothing(
    cluster, release, old_release, tenant, client, vip, version, wait_for_state_version
):
    wait_for_state_version(version)

    with client.holding(vip, HELD) as held:
        # The table now names another pod for half of the flows, so only the nodes' state keeps them.
        tenant.scale(6)
        tenant.wait_until_serving(6)
        release.install({"agent": {"maxUnavailable": 1}})
        assert (agent_images(release), tenant.wait_until_serving(6)) == ({release.image}, [vip])
        wait_for_state_version(3)
        assert "Every node uses the new key" in cluster.engine.run(MAGLEV, "rotate-key")

        release.helm("rollback", "maglev", "--wait")
        release.wait_for_agents()
        eventually(lambda: agent_images(release) == {old_release.image}, "the old agents are back")
        wait_for_state_version(version)
        tenant.scale(7)
        assert tenant.wait_until_serving(7) == [vip]
        client.route(vip, cluster.nodes[:1])

    assert held.endings == {"alive": HELD}
