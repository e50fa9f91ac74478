"""`python -m bench migration`: a node that holds many flows gets a larger flow table as it serves."""

import argparse
import time

from tests.lab.harness.flows import hold_flows
from tests.lab.harness.herd import Herd, Stream
from tests.lab.harness.lab import Lab


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(prog="python -m bench migration", description=__doc__)
    parser.add_argument("--flows", type=int, default=1_000_000)
    flows = parser.parse_args(arguments).flows
    with Lab(nodes=1, settings={"tcp_flows": flows + 1000}) as lab:
        (node,) = lab.start().nodes
        service = lab.add_service(lab.add_pods(3))
        spec = lab.operator.sets[service.key].spec
        assert spec is not None
        hold_flows(node, spec, flows)
        with Herd(lab, service.vips, 100, per_tick=5) as herd, Stream(lab, service.vip) as stream:
            node.stop_agent()
            began = time.monotonic()
            node.start_agent(tcp_flows=2 * flows)
            lab.wait_until(
                lambda: "migration of flows is over" in node.log_file.read_text(), "it has migrated"
            )
            print(f"{flows} flows have moved {time.monotonic() - began:.1f} s after the agent was started")
            lab.sync()
            print(
                f"meanwhile: {len(herd.broken())} of {len(herd.held)} connections broken, longest answer"
                f" {herd.longest_stall():.2f} s, {len(stream.lost())} of {stream.sent} datagrams lost"
            )
