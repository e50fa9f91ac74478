"""CiliumBGPClusterConfig, with the changes that a CiliumBGPNodeConfigOverride makes for one node."""

from collections.abc import Iterator
from dataclasses import dataclass

from maglev.base.addresses import unicast
from maglev_cli.importing.cilium import sessions
from maglev_cli.importing.cilium.peer_config import PeerConfig, read_peer_configs
from maglev_cli.importing.cilium.routes import RouteReader, Session
from maglev_cli.importing.drafts import Draft, Spec, stated
from maglev_cli.importing.fields import Fields
from maglev_cli.importing.objects import Objects
from maglev_cli.importing.passwords import Passwords
from maglev_cli.importing.peers import PeerNames, note_internal, router_as
from maglev_cli.importing.selectors import HOSTNAME, narrowed, read_selector


@dataclass
class _Override:
    origin: Fields
    node: str
    instance: str
    # None for all of the instance's peers.
    peer: str | None
    settings: Spec
    is_used: bool = False


def read_cluster_configs(
    objects: Objects, reader: RouteReader, names: PeerNames, passwords: Passwords
) -> Iterator[Session]:
    configs, overrides = read_peer_configs(objects, reader), list(_read_overrides(objects))
    unused = dict(configs)
    for nodes, instance, entry in _listed_peers(objects):
        router, config_name = _read_router(entry), _read_reference(entry.child("peerConfigRef"))
        unused.pop(config_name, None)
        changes = _changes_by_node(overrides, instance.text("name"), entry.text("name"))
        if not (config := _usable_config(entry, config_name, configs)) or router is None:
            continue
        name = names.take(entry.text("name"))
        peer = router | stated(localASN=instance.number("localASN")) | config.settings
        peer |= sessions.read_password(name, config.origin, passwords)
        note_internal(entry, "", peer)
        if "localASN" in peer or not changes:
            instance.require("localASN")
            selector = narrowed(nodes, HOSTNAME, "NotIn", list(changes)) if changes else nodes
            yield Session(Draft(name, entry, peer | stated(nodeSelector=selector)), config.routes)
        for node, changed in changes.items():
            own = peer | changed | {"nodeSelector": narrowed(nodes, HOSTNAME, "In", [node])}
            yield Session(Draft(names.take(f"{name}-{node}"), entry, own), config.routes)

    for config in unused.values():
        config.origin.warn("", "no peer refers to it, so it is left out")
    for override in overrides:
        if not override.is_used:
            override.origin.warn("name", "is in no CiliumBGPClusterConfig, so this is left out")


def _listed_peers(objects: Objects) -> Iterator[tuple[Spec, Fields, Fields]]:
    """Each with the selector of its nodes, and its BGP instance."""
    for source in objects.of_kind("CiliumBGPClusterConfig"):
        spec = source.body.child("spec")
        spec.require("bgpInstances")
        nodes = read_selector(spec.child("nodeSelector"))
        for instance in spec.children("bgpInstances"):
            instance.require("name")
            instance.number("localASN")
            sessions.read_listening_port(instance)
            for entry in instance.children("peers"):
                entry.require("name")
                yield nodes, instance, entry


def _read_reference(reference: Fields) -> str:
    # They can name nothing but a CiliumBGPPeerConfig.
    reference.ignore("group", "kind")
    return reference.text("name")


def _usable_config(entry: Fields, name: str, configs: dict[str, PeerConfig]) -> PeerConfig | None:
    if name and name not in configs:
        entry.warn("peerConfigRef", f"there is no CiliumBGPPeerConfig {name}, so the peer is not imported")
    elif not name or not configs[name].routes:
        sessions.warn_of_idle_peer(entry)
    else:
        return configs[name]
    return None


def _read_router(entry: Fields) -> Spec | None:
    """None if there is no such way to find a router here."""
    discovery = entry.child("autoDiscovery")
    interface = entry.text("peerInterface") or discovery.child("unnumbered").text("interface")
    discovery.ignore("mode", "defaultGateway")
    written, _, zone = entry.text("peerAddress").strip().partition("%")
    asn = entry.number("peerASN")
    if discovery.values and not written and not interface:
        entry.warn(
            "autoDiscovery",
            "has no equal, so the peer is not imported: write one with the router's `address` or `interface`",
        )
        return None
    if not interface:
        entry.require("peerAddress")
    address = entry.convert("peerAddress", written, unicast) if written else None
    return stated(address=address, interface=interface or zone) | router_as(entry, "peerASN", asn)


def _read_overrides(objects: Objects) -> Iterator[_Override]:
    for source in objects.of_kind("CiliumBGPNodeConfigOverride"):
        for instance in source.body.child("spec").children("bgpInstances"):
            instance.require("name")
            instance.lose("routerID", "each node chooses its own router ID")
            sessions.read_listening_port(instance)
            if asn := instance.number("localASN"):
                yield _Override(instance, source.name, instance.text("name"), None, {"localASN": asn})
            for peer in instance.children("peers"):
                peer.require("name")
                peer.lose("localPort", "the kernel chooses the port to connect from")
                address = peer.parsed("localAddress", unicast)
                if settings := stated(sourceAddress=address, interface=peer.text("peerInterface")):
                    yield _Override(peer, source.name, instance.text("name"), peer.text("name"), settings)


def _changes_by_node(overrides: list[_Override], instance: str, peer: str) -> dict[str, Spec]:
    changes: dict[str, Spec] = {}
    for each in overrides:
        if each.instance == instance and each.peer in (None, peer):
            each.is_used = True
            each.origin.note("", f"becomes a peer for the node whose label {HOSTNAME} is {each.node}")
            changes[each.node] = changes.get(each.node, {}) | each.settings
    return changes
