"""kube-vip: the ConfigMap of its cloud provider has the pools, and its pods say how they are announced."""

from maglev_cli.importing.coverage import SERVICE_NAMESPACE, covered_pools
from maglev_cli.importing.drafts import Draft, Drafts, Spec, stated
from maglev_cli.importing.fields import Fields
from maglev_cli.importing.kubevip.bgp import read_peers
from maglev_cli.importing.kubevip.pools import read_pools
from maglev_cli.importing.kubevip.workloads import Workload, is_on, read_workloads
from maglev_cli.importing.objects import Objects
from maglev_cli.importing.passwords import Passwords
from maglev_cli.importing.peers import PeerNames
from maglev_cli.importing.selectors import fewest

# If several are on, older versions of kube-vip run in the first, and newer ones do not start.
_MODES = ("bgp_enable", "vip_arp", "vip_wireguard", "vip_routingtable")


def read_kube_vip(objects: Objects, configs: list[Fields], passwords: Passwords) -> Drafts:
    """`configs` are the contents of ConfigMaps."""
    read = [each for data in configs for each in read_pools(data)]
    pools, interfaces = [pool for pool, _ in read], {pool.name: interface for pool, interface in read}
    if not (workloads := read_workloads(objects)):
        for data in configs if pools else ():
            data.note(
                "", "does not say how kube-vip announces. Layer 2 is assumed: give its DaemonSet with -f"
            )
        for pool in pools:
            pool.announce([_layer2(interfaces[pool.name])])

    names, peers, by_bgp = PeerNames(), [], []
    for workload in workloads:
        settings, served = workload.settings, _served_pools(workload, pools)
        mode, *others = [key for key in _MODES if is_on(settings, key)] or [""]
        for other in others:
            settings.warn(other, f"is not imported: kube-vip runs in one mode, and {mode} is on too")
        if mode == "vip_arp":
            _announce_on_layer2(workload, served, interfaces)
        elif mode == "bgp_enable":
            own = read_peers(workload, names, passwords)
            peers += own
            by_bgp += [(pool, [each.name for each in own]) for pool in served if own]
        elif mode:
            settings.warn(mode, "has no equal: give the pools an announcement of type L2 or BGP")
        else:
            settings.warn("", f"announces nothing, since none of {', '.join(_MODES)} is true")
        settings.warn_of_unread()
    for pool, named in by_bgp:
        pool.announce([stated(type="BGP", peers=named if len(named) < len(peers) else None)])
    return Drafts(pools, peers)


def _served_pools(workload: Workload, pools: list[Draft]) -> list[Draft]:
    if not pools:
        workload.settings.warn("", "there is no ConfigMap of kube-vip's pools: write a MaglevPool yourself")
    if not (namespace := workload.settings.text("svc_namespace")):
        return pools
    selector = {"matchLabels": {SERVICE_NAMESPACE: namespace}}
    return covered_pools(pools, [selector], workload.settings, "svc_namespace")


def _announce_on_layer2(workload: Workload, pools: list[Draft], interfaces: dict[str, str]) -> None:
    """`interfaces` has those that the ConfigMap gives, by pool."""
    default = workload.settings.text("vip_servicesinterface") or workload.settings.text("vip_interface")
    for pool in pools:
        announcement = _layer2(interfaces[pool.name] or default)
        pool.announce([announcement | stated(nodeSelector=each) for each in fewest(workload.node_selectors)])


def _layer2(interface: str) -> Spec:
    # With `auto`, kube-vip takes the interface whose subnet has the address.
    return stated(type="L2", interfaces=[interface] if interface not in ("", "auto") else None)
