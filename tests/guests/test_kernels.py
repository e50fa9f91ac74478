import os
import resource

import pytest

from tests.guests.harness.checks import assert_works
from tests.guests.harness.hosts import node_in
from tests.lab.harness.node import Node


@pytest.mark.parametrize("mode", ["native", "tc"])
@pytest.mark.parametrize(
    ("kernel", "architecture"), [("6.1", "amd64"), ("6.12", "amd64"), ("newest", "amd64"), ("6.1", "arm64")]
)
def test_a_kernel_loads_the_programs_and_forwards(guests, new_lab, kernel, architecture, mode):
    [guest] = guests(kernel, architecture=architecture)
    print(guest.call(os.uname))
    lab = new_lab(nodes=[node_in(guest), Node])
    lab.nodes[0].settings["xdp_mode"] = mode

    assert_works(lab, lab.nodes[0], "eth0", {"eth0": mode})


@pytest.mark.parametrize(
    ("lockable_bytes", "cause"),
    [
        # Linux 5.10 still counts maps against this limit, and 64 KiB is its default.
        (65536, "Operation not permitted"),
        # The verifier's own words for a global function that takes a pointer.
        (resource.RLIM_INFINITY, "is not supported yet"),
    ],
)
def test_on_linux_5_10_the_agent_says_why_it_cannot_run(guests, new_lab, lockable_bytes, cause):
    [guest] = guests("5.10")
    guest.call(resource.setrlimit, resource.RLIMIT_MEMLOCK, (lockable_bytes, lockable_bytes))
    lab = new_lab(nodes=[node_in(guest)])
    [node] = lab.nodes
    node.start_agent()

    lab.wait_until(lambda: "cannot load" in lab.operator.failure(node), "the agent says that it cannot load")

    problem = lab.operator.failure(node)
    print(problem)
    assert "Linux 5.10" in problem and cause in problem and "Linux 6.1 or later" in problem
    assert node.http("/readyz") == (503, "not ready\n")
    assert "Traceback" not in node.log_file.read_text()
