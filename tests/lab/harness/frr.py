"""Real FRR on the lab's router."""

import os
from collections.abc import Sequence

from devtools import tools
from tests.lab.harness.bgp import ROUTER_ASN, Peering
from tests.lab.harness.lab import Lab

CONFIGS = {
    "zebra": "",
    "bfdd": "bfd\n profile fast\n  receive-interval 100\n  transmit-interval 100\n",
    "bgpd": """router bgp {asn}
 bgp router-id 172.18.0.1
 no bgp ebgp-requires-policy
 neighbor nodes peer-group
 neighbor nodes remote-as external
 neighbor nodes bfd profile fast
{neighbours}
 address-family ipv6 unicast
  neighbor nodes activate
""",
}
# FRR insists on its groups and directories. It gets them in the router's own mount namespace.
PREPARE = """
mount --bind "$0" /etc/group
mount -t tmpfs tmpfs /run
mkdir /run/frr
mount -t tmpfs tmpfs /var/tmp
"""


class Frr(Peering):
    def __init__(self, lab: Lab, neighbours: Sequence[str] = ()) -> None:
        """With no `neighbours`, each node's link has an unnumbered session, and the lab must be `routed`."""
        super().__init__(lab)
        self._neighbours = neighbours or [
            f"{node.port.name} interface peer-group nodes" for node in lab.nodes
        ]
        groups = lab.directory / "group"
        groups.write_text("root:x:0:\nfrrvty:x:0:\n")
        lab.router.run("sh", "-ec", PREPARE, groups)
        lab.cleanup.callback(lambda: print(self._log.read_text()[-3000:]))
        self._log = lab.directory / "router.log"
        for daemon in CONFIGS:
            self._start(daemon)
        for node in lab.nodes:
            self.start_speaker(node)

    def _start(self, daemon: str) -> None:
        lab, root = self._lab, tools.frr()
        neighbours = "\n".join(f" neighbor {each}" for each in self._neighbours)
        config = lab.directory / f"{daemon}.conf"
        config.write_text(CONFIGS[daemon].format(asn=ROUTER_ASN, neighbours=neighbours))
        libraries = (*root.glob("usr/lib/*-linux-*"), *root.glob("usr/lib/*-linux-*/frr"))
        with self._log.open("a") as log:
            lab.router.spawn(
                root / "usr/lib/frr" / daemon,
                *("--user=root", "--group=root", "--vty_port=0", "--log=stdout", f"--config_file={config}"),
                env=os.environ | {"LD_LIBRARY_PATH": os.pathsep.join(map(str, libraries))},
                stdout=log,
                stderr=log,
            )
        lab.wait_until(lab.router.path(f"/run/frr/{daemon}.vty").exists, f"{daemon} runs")
