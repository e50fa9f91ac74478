"""Ten minutes with no API server. Too long for `make test`, so run it by name."""

import re
import time

import pytest

from e2e.test_announcing import serve
from e2e.testbed.cluster import resource

OUTAGE_SECONDS = 600


@pytest.mark.timeout(OUTAGE_SECONDS + 600, func_only=True)
def test_forwarding_and_announcing_outlast_it(cluster, release, tenant, client, apply):
    apply(
        resource("MaglevPool", "link", addresses=[cluster.spare_addresses()], announcements=[{"type": "L2"}])
    )
    vip = serve(tenant, "link")
    node_address = release.pods("agent")[0]["status"]["hostIP"]
    token = release.secret("maglev-metrics", "token")

    def containers():
        pods = (pod for component in ("agent", "speaker", "operator") for pod in release.pods(component))
        return {each["containerID"] for pod in pods for each in pod["status"]["containerStatuses"]}

    before = containers()
    with cluster.api_server_stopped():
        ends = time.monotonic() + OUTAGE_SECONDS
        while time.monotonic() < ends:
            client.run("ip", "neighbour", "flush", "to", vip)
            assert len(client.requests(vip, 60).pods) == 3
            time.sleep(max(0, min(20, ends - time.monotonic())))
        metrics = client.run("curl", "-sS", "--oauth2-bearer", token, f"http://{node_address}:9471/metrics")

    assert (
        float(re.search(r"^maglev_agent_api_stale_seconds (\S+)", metrics, re.MULTILINE)[1])
        > 0.9 * OUTAGE_SECONDS
    )
    tenant.scale(4)
    tenant.wait_until_serving(4)
    assert containers() == before
