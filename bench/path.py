"""`python -m bench path`: HTTP through a whole lab, beside kube-proxy's way: nftables DNAT with masquerade.

Each contender has a lab of its own, since attached programs would slow the others down too.
`node-with-maglev` is no load balancer's traffic: it is a node's own, which only passes our programs.
Needs root, wrk and nginx.
"""

import argparse
import itertools
import json
import os
import re
import shutil
import statistics
import subprocess
import tempfile
from collections import defaultdict
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from tests.lab.harness.direct import wait_until_direct
from tests.lab.harness.lab import Lab
from tests.lab.harness.pod import TARGET_PORT, Pod
from tests.lab.harness.waiting import wait_until

_VIP = "203.0.113.1"
_LARGE_BYTES = 8 << 20
_NGINX = """
daemon off; master_process off; user root; error_log stderr; pid {folder}/{name}.pid;
events {{ worker_connections 4096; }}
http {{
    access_log off; sendfile on; keepalive_requests 100000000; client_max_body_size 0;
    client_body_temp_path {folder}; proxy_temp_path {folder};
    fastcgi_temp_path {folder}; uwsgi_temp_path {folder}; scgi_temp_path {folder};
    server {{
        listen {port} backlog=4096;
        listen [::]:{port};
        location = /large {{ root {folder}; }}
        # Only a proxy reads the whole body before it answers.
        location = /upload {{
            client_body_buffer_size 16m; proxy_pass_request_body off; proxy_set_header Content-Length "";
            proxy_pass http://127.0.0.1:{port}/;
        }}
        location / {{ return 200 "ok\\n"; }}
    }}
}}
"""
_DNAT = """
table ip proxy {{
    chain services {{
        type nat hook prerouting priority dstnat
        ip daddr {vip} tcp dport 80 dnat to numgen random mod {count} map {{ {pods} }} : {port}
    }}
    chain masquerading {{
        type nat hook postrouting priority srcnat - 1
        ct status dnat masquerade fully-random
    }}
}}
"""
_REPORT = """
done = function(summary, latency)
    local errors, p99 = summary.errors, latency:percentile(99)
    local failed = errors.connect + errors.read + errors.write + errors.status
    print(string.format("result %d %d %d %d", summary.requests, summary.duration, p99, failed))
end
"""
_UPLOAD = f'wrk.method = "POST"; wrk.body = string.rep("x", {_LARGE_BYTES})'
_LOADS = ("requests", "connections", "download", "upload")
# Native XDP on a veth needs the other end to cut and sum each packet itself, so its peer gets that link too.
_PEERS = {
    "maglev": "nftables",
    "maglev-direct": "nftables",
    "maglev-generic": "nftables",
    "maglev-native": "nftables-no-offload",
    "node-with-maglev": "node-alone",
}
_MODES = {"maglev-generic": "generic", "maglev-native": "native"}

# By contender and figure, one value for each round.
Samples = dict[str, dict[str, list[float]]]


class Contender:
    def __init__(self, name: str, folder: Path, stack: ExitStack) -> None:
        self._folder = folder
        self._address = _VIP
        settings = {"xdp_mode": _MODES.get(name, "auto"), "tcp_flows": 2**20}
        self._lab = lab = stack.enter_context(Lab(settings=settings))
        pods = lab.add_pods(len(lab.nodes))
        for pod in pods:
            self._run_nginx(pod)
        for node in lab.nodes if name in ("maglev-native", "nftables-no-offload") else ():
            lab.router.run("ethtool", "--features", node.port.name, "tx", "off", "gro", "on")
        if name.startswith("node"):
            self._run_nginx(lab.add_pod(lab.nodes[0], host_network=True))
            self._address = f"{lab.nodes[0].addresses[0]}:{TARGET_PORT}"
        if name.startswith("nftables"):
            listed = ", ".join(f"{number} : {pod.addresses[0]}" for number, pod in enumerate(pods))
            for node in lab.nodes:
                # Pods' traffic goes straight between nodes, as the tunnel does.
                node.ip(
                    *(
                        f"route add {pod.addresses[0]} via {pod.node.addresses[0]}"
                        for pod in pods
                        if pod.node is not node
                    )
                )
                node.nft(_DNAT.format(vip=_VIP, count=len(pods), pods=listed, port=TARGET_PORT))
        if name in _PEERS:
            lab.start()
            service = lab.add_service(pods, delivery="Direct" if name == "maglev-direct" else "Routed")
            assert service.vip == _VIP
            if name == "maglev-direct":
                wait_until_direct(lab, service)
        else:
            lab.operator.running = False

    def _run_nginx(self, pod: Pod) -> None:
        pod.server.close()
        config = self._folder / f"{pod.host.pid}.conf"
        config.write_text(_NGINX.format(folder=self._folder, name=pod.host.pid, port=TARGET_PORT))
        pod.host.spawn("nginx", "-e", "stderr", "-c", config, stdin=subprocess.DEVNULL)
        wait_until((self._folder / f"{pod.host.pid}.pid").exists, "nginx listens")

    def _load(
        self, seconds: int, connections: int, path: str, *options: str, script: str = ""
    ) -> tuple[float, float]:
        """Returns requests a second, and their 99th percentile in microseconds."""
        (script_file := self._lab.directory / "load.lua").write_text(script + _REPORT)
        load = ("-t1", f"-c{connections}", f"-d{seconds}s", "-s", script_file, *options)
        output = self._lab.client.run("wrk", *load, f"http://{self._address}{path}")
        found = re.search(r"result (\d+) (\d+) (\d+) (\d+)", output)
        if not found or int(found[4]) or not int(found[1]):
            raise SystemExit(f"requests failed:\n{output}")
        return int(found[1]) * 1e6 / int(found[2]), float(found[3])

    def measure(self, load: str, seconds: int) -> dict[str, float]:
        gigabits = _LARGE_BYTES * 8 / 1e9
        if load == "requests":
            requests, latency = self._load(seconds, 32, "/")
            return {"requests_per_second": requests, "p99_microseconds": latency}
        if load == "connections":
            return {"connections_per_second": self._load(seconds, 32, "/", "-H", "Connection: close")[0]}
        path, script = ("/large", "") if load == "download" else ("/upload", _UPLOAD)
        return {f"{load}_gigabits": self._load(seconds, 12, path, script=script)[0] * gigabits}


def _take_turns(contenders: dict[str, Contender], loads: Sequence[str], rounds: int, seconds: int) -> Samples:
    """A machine's speed drifts, so the samples that are compared are taken one after the other."""
    samples: Samples = {name: defaultdict(list) for name in contenders}
    for load in loads:
        for number in range(rounds):
            # Each goes first as often as its peer, since a load leaves work behind for the next.
            for name, contender in reversed(contenders.items()) if number % 2 else contenders.items():
                for figure, value in contender.measure(load, seconds).items():
                    samples[name][figure].append(value)
    return samples


def _compete(contenders: dict[str, Contender], loads: Sequence[str], rounds: int, seconds: int) -> Samples:
    """Each runs beside its peer, on one core that the two share evenly, so both meet the same noise."""
    samples: Samples = {name: defaultdict(list) for name in contenders}
    pairs = [(name, _PEERS[name]) for name in contenders if name in _PEERS]
    with ThreadPoolExecutor(2) as threads:
        for load, pair, _ in itertools.product(loads, pairs, range(rounds)):
            running = {name: threads.submit(contenders[name].measure, load, seconds) for name in pair}
            for name, figures in running.items():
                for figure, value in figures.result().items():
                    samples[name][figure].append(value)
    return samples


def _print_table(samples: Samples) -> None:
    print("The median of the rounds. In brackets, the quartiles of its ratio to the peer in the same round.")
    print(" " * 24 + "".join(f"{name:>30}" for name in samples))
    for figure in next(iter(samples.values())):
        cells = []
        for name, figures in samples.items():
            cell = f"{statistics.median(figures[figure]):,.1f}"
            if peer := _PEERS.get(name):
                ratios = np.divide(figures[figure], samples[peer][figure])
                cell += " ({:.2f} {:.2f} {:.2f})".format(*np.quantile(ratios, (0.25, 0.5, 0.75)))
            cells.append(f"{cell:>30}")
        print(f"{figure.replace('_', ' '):24}" + "".join(cells))


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(prog="python -m bench path", description=__doc__)
    parser.add_argument("--json", action="store_true")
    parser.add_argument("--rounds", type=int, default=9)
    parser.add_argument("--seconds", type=int, default=2, help="of each load in each round")
    parser.add_argument("--only", nargs="+", choices=_PEERS, default=_PEERS, help="each comes with its peer")
    parser.add_argument("--loads", nargs="+", choices=_LOADS, default=_LOADS)
    parser.add_argument("--together", action="store_true", help="run each at once with its peer, on one core")
    options = parser.parse_args(arguments)
    if min(options.rounds, options.seconds) < 1:
        parser.error("--rounds and --seconds must be at least 1")
    if os.geteuid() or not all(map(shutil.which, ("wrk", "nginx"))):
        raise SystemExit("this benchmark needs root, wrk and nginx")
    if options.together:
        if len({_PEERS[name] for name in options.only}) < len(options.only):
            parser.error("--together needs --only with contenders that have different peers")
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})

    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        (folder / "large").write_bytes(bytes(_LARGE_BYTES))
        names = dict.fromkeys(name for ours in options.only for name in (_PEERS[ours], ours))
        contenders = {name: Contender(name, folder, stack) for name in names}
        samples = (_compete if options.together else _take_turns)(
            contenders, options.loads, options.rounds, options.seconds
        )

    if not options.json:
        _print_table(samples)
        return
    medians = {
        name: {figure: round(statistics.median(values), 1) for figure, values in figures.items()}
        for name, figures in samples.items()
    }
    print(json.dumps(medians))
