"""The express path must do what the general one does. Tracing keeps packets off it."""

import pytest

from tests.dataplane.cluster import Cluster, pod
from tests.dataplane.packets import VIPS, answer, frame, tcp, udp
from tests.dataplane.paths import XDP_PASS, XDP_TX
from tests.dataplane.test_odd_packets import damaged, samples


@pytest.mark.parametrize("underlay", [0, 1], ids=["over IPv4", "over IPv6"])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"connection_tracking": "Full"},
        {"hash_on": "ClientIP"},
        {"source_ranges": ("198.51.100.0/28", "2001:db8:c::/48")},
        {"forwarding": "GRE"},
    ],
    ids=str,
)
def test_both_paths_give_the_same_frames_and_counts(underlay, options):
    general, express = clusters = Cluster(underlay=underlay), Cluster(underlay=underlay)
    backends = [pod(1, "a"), pod(2, "b"), pod(3, "c"), pod(4, "c", state="Warming")]
    plain = [frame(make(family, port=port)) for make in (tcp, udp) for family in (0, 1) for port in range(20)]
    for cluster in clusters:
        cluster.publish(*backends, **options)
    # Those that would use up a rate limit are left out: which ones it stops depends on the clock.
    frames = [each for each in damaged(plain + samples(general, VIPS), 5, 1000) if len(each) < 1000]
    forwarded = 0

    for change in (
        lambda _: None,
        lambda each: each.publish(*backends[1:3], **options),
        lambda each: each.mark("b", seen_by="a"),
    ):
        for cluster in clusters:
            change(cluster)
        for data in frames:
            expected = general["a"].run(data)
            assert express["a"].plane.programs["maglev_xdp"].run(data)[:2] == (
                expected.action,
                expected.frame,
            ), data.hex()
            forwarded += expected.action == XDP_TX

    assert forwarded > 300
    counted, expected = express["a"].plane.counters(), general["a"].plane.counters()
    assert (counted.pop("event_express") > 300, expected.pop("event_express")) == (True, 0)
    assert counted == expected


@pytest.mark.parametrize("underlay", [0, 1], ids=["over IPv4", "over IPv6"])
@pytest.mark.parametrize("forwarding", ["GRE", "GREInUDP"])
def test_both_paths_hold_the_same_packets(underlay, forwarding):
    general, express = clusters = Cluster(underlay=underlay), Cluster(underlay=underlay)
    for cluster in clusters:
        cluster.publish(pod(1, "a"), forwarding=forwarding)
        for family in (0, 1):
            cluster.connect("b", family, port=1)
            cluster.send("b", udp(family, port=1))
            cluster.leave("a", answer(cluster.connect("b", family, port=2).packet, "R"))
    bare = [frame(make(family, port=port)) for make in (tcp, udp) for family in (0, 1) for port in (1, 2)]
    plain = bare + [general["b"].run(each).frame for each in bare]

    express["a"].plane.settings["trace_until"] = 0

    def run_express(data):
        before = express["a"].plane.counters()["event_express"]
        run = express["a"].plane.programs["maglev_xdp"].run(data)
        return run[:2], express["a"].plane.counters()["event_express"] - before

    assert [run_express(each)[1] for each in plain] == [1, 0] * 4 + [1, 0, 1, 0, 1, 1, 1, 1]
    for each in plain:
        general["a"].run(each)
    delivered = 0
    for data in (each for each in damaged(plain, 6, 1500) if len(each) < 1000):
        expected, (result, is_express) = general["a"].run(data), run_express(data)
        assert result == (expected.action, expected.frame), data.hex()
        delivered += is_express and expected.action == XDP_PASS

    assert delivered > 100
