"""Everything that the reconciler is told: by the cluster, and by the host."""

from collections.abc import Mapping
from dataclasses import dataclass

from maglev.api.backendset import BackendSet
from maglev.protocol.keys import ClusterKeys
from maglev.protocol.roster import Roster

NO_MAC = bytes(6)


@dataclass(frozen=True, slots=True)
class PublishedSet:
    namespace: str
    name: str
    uid: str
    # Negative for an interim set: see stand_in.py.
    generation: int
    spec: BackendSet


@dataclass(frozen=True, slots=True)
class LocalPod:
    """A pod of this node that has not finished. One that is terminating still counts."""

    namespace: str
    name: str
    uid: str
    addresses: tuple[str, ...]


@dataclass(frozen=True, slots=True)
class Wanted:
    """A complete view. None is made before every watch has listed once, so absence means deletion.

    `snapshots.changed_keys` tells how the mappings of two views differ.
    """

    keys: ClusterKeys
    roster: Roster
    # By "namespace/name". An unchanged set is the same object as in the view before.
    sets: Mapping[str, PublishedSet]
    # Sets that exist but cannot be read, with the reason. What is programmed for them stays.
    unreadable: Mapping[str, str]
    # By UID.
    pods: Mapping[str, LocalPod]
    # The API server's version at the last change of a set or of the keys.
    version: int = 0


@dataclass(frozen=True, slots=True)
class Uplink:
    """An Ethernet interface with an address, through which clients or other nodes reach this one."""

    name: str
    index: int
    mac: bytes
    mtu: int
    # The netlink link kind ("veth", "vlan", "bond", "bridge"), or "" for a physical device.
    kind: str
    # Whether VLAN devices sit on it: its tagged frames are then theirs to handle.
    carries_vlans: bool = False
    # The bridge that this device is the way out of. The MAC and the MTU are then the bridge's.
    bridge: str | None = None
    bridge_index: int | None = None
    # Whether one of its VLAN devices is an uplink too.
    carries_uplink: bool = False
    # If it is a bond, the name and index of each of its ports.
    ports: tuple[tuple[str, int], ...] = ()
    # True if no route of ours leads by it, though packets may come by it. Nothing is announced on it.
    incidental: bool = False
    # True if nothing but a layer 2 pool makes it an uplink.
    for_layer2: bool = False
    # True for a virtual machine's tap on the bridge.
    is_guest: bool = False

    @property
    def routed_name(self) -> str:
        """The device that routes, firewall rules and sysctls name."""
        return self.bridge or self.name


@dataclass(frozen=True, slots=True)
class ReplyLink:
    """A link that is no uplink, but that the route to a client may take."""

    name: str
    index: int
    # False if its packets have no link header.
    ethernet: bool
    # True if it has none, and other nodes may be behind it, as on a VPN.
    carries_tunnel: bool = False


@dataclass(frozen=True, slots=True)
class NextHop:
    """How a frame leaves for another node or an outside host."""

    interface_index: int
    source_mac: bytes
    destination_mac: bytes
    # The source address that the kernel would use.
    source_address: str
    mtu: int
    # False if the way leads through a router.
    on_link: bool

    @classmethod
    def without_link_header(cls, interface_index: int, source_address: str, mtu: int) -> "NextHop":
        """The kernel takes the frame's header off. Its MACs only tell one such link from another."""
        return cls(interface_index, interface_index.to_bytes(6), NO_MAC, source_address, mtu, on_link=False)
