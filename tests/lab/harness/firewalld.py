"""Debian's firewalld on a node, with a D-Bus of its own."""

import shlex

from devtools import tools
from tests.lab.harness.lab import Lab
from tests.lab.harness.node import Node

# All in the node's own mount namespace.
PREPARE = """
cp -r "$0/etc/firewalld" "$1"
mount --bind "$1" "$0/etc/firewalld"
mount --rbind /dev "$0/dev"
mount -t proc proc "$0/proc"
mount -t tmpfs tmpfs "$0/run"
mount -t tmpfs tmpfs "$0/var/log"
mkdir "$0/run/dbus"
"""
# The system's own configuration needs users and services that this root lacks.
BUS = """<busconfig>
  <listen>unix:path=/run/dbus/system_bus_socket</listen>
  <policy context="default"><allow own="*"/><allow send_destination="*"/><allow receive_sender="*"/></policy>
</busconfig>
"""


class Firewalld:
    """It has its default settings, and eth0 is in the zone `public`."""

    def __init__(self, lab: Lab, node: Node) -> None:
        self._node, self._root = node, tools.firewalld()
        node.run("sh", "-ec", PREPARE, self._root, lab.directory / f"{node.name}-firewalld")
        node.path(f"{self._root}/run/bus.conf").write_text(BUS)
        node.spawn("chroot", self._root, "dbus-daemon", "--config-file=/run/bus.conf", "--nofork")
        lab.wait_until(node.path(f"{self._root}/run/dbus/system_bus_socket").exists, "D-Bus runs")
        node.spawn("chroot", self._root, "/usr/sbin/firewalld", "--nofork", "--nopid")
        lab.wait_until(lambda: "filter_FORWARD_ZONES" in node.nft("list ruleset"), "firewalld has its rules")

    def run(self, commands: str) -> None:
        """Takes commands as a message gives them, joined by `&&`."""
        for command in commands.split("&&"):
            self._node.run("chroot", self._root, *shlex.split(command))
