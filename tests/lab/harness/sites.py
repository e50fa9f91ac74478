"""Three sites, each a lab of one node with a real name server, on a small internet of their own.

The internet has a client in each of two regions, Unbound as their resolver, and the zone's parent.
"""

import asyncio
import base64
import os
import signal
import socket
import subprocess
import sys
from collections import Counter
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, Self

import dns.edns
import dns.exception
import dns.message
import dns.query

from devtools import tools
from maglev.api.status import ZoneStatus
from maglev.protocol.sites import NAME_SERVER, REPORTS_PORT, SITES_SECRET, STATUS_PORT, Offer, OwnReports
from maglev_dns.inputs import ClusterSource, Inputs
from maglev_dns.settings import GDNSD_PORT, NameServerSettings
from maglev_kube import resources
from maglev_kube.resources import Object, Resource
from tests.lab.harness.client import Connection, dial
from tests.lab.harness.kubernetes import NAMESPACE
from tests.lab.harness.lab import Lab
from tests.lab.harness.namespace import Namespace, family_of
from tests.lab.harness.node import PROJECT
from tests.lab.harness.pod import Pod
from tests.lab.harness.router import FORWARDING
from tests.lab.harness.service import Service
from tests.lab.harness.waiting import wait_until
from tests.metrics_token import TOKEN_FILE

DOMAIN = "lb.example.com"
WWW = f"www.{DOMAIN}"
KEY = b"the sites' key, which guards nothing"
SITE_NAMES = ("fra", "nyc", "sin")
_PORTS = [
    ("dns", 53, "UDP", GDNSD_PORT),
    ("tcp", 53, "TCP", GDNSD_PORT),
    ("reports", REPORTS_PORT, "TCP", REPORTS_PORT),
]
_UNBOUND = """
server:
    interface: {0}
    interface: {1}
    access-control: 0.0.0.0/0 allow
    access-control: ::/0 allow
    module-config: "subnetcache iterator"
    client-subnet-zone: "{domain}"
    username: ""
    chroot: ""
    directory: ""
    pidfile: ""
    use-syslog: no
stub-zone:
    name: "example.com"
    stub-addr: {parent}
"""


def query(
    host: Namespace,
    server: str,
    name: str = WWW,
    kind: str = "A",
    *,
    subnet: str | None = None,
    port: int = 53,
) -> dns.message.Message:
    """One datagram, with no second try."""
    options = [dns.edns.ECSOption.from_text(subnet)] if subnet else []
    question = dns.message.make_query(name, kind, use_edns=0, options=options)
    with host.socket(family_of(server), socket.SOCK_DGRAM) as asking:
        asking.setblocking(False)
        return dns.query.udp(question, server, timeout=5, port=port, sock=asking)


def addresses_in(reply: dns.message.Message) -> tuple[str, ...]:
    return tuple(sorted(record.address for records in reply.answer for record in records))


class Host(Namespace):
    """A host of the internet, on the subnets 198.18.N.0/24 and 2001:db8:N::/64."""

    def __init__(self, name: str, internet: Namespace, number: int) -> None:
        super().__init__(name)
        self.connect_to(internet, name, 1500)
        self.addresses = _wire(self, "eth0", internet, name, number)
        self.subnets = (f"198.18.{number}.0/24", f"2001:db8:{number}::/48")

    def dig(self, server: str, *arguments: str) -> str:
        return self.run("dig", f"@{server}", "+tries=1", *arguments)

    def get(self, address: str) -> str:
        """The name of the pod that answers."""
        with Connection(dial(self, address, 80)) as connection:
            return connection.ask().pod


def _wire(host: Namespace, device: str, internet: Namespace, port: str, number: int) -> tuple[str, str]:
    v4, v6 = f"198.18.{number}.", f"2001:db8:{number}::"
    internet.ip(f"address add {v4}1/24 dev {port}", f"address add {v6}1/64 dev {port} nodad")
    host.ip(
        f"link set {device} up",
        f"address add {v4}2/24 dev {device}",
        f"address add {v6}2/64 dev {device} nodad",
        *(f"route add default via {each}1" for each in (v4, v6)),
    )
    return f"{v4}2", f"{v6}2"


def _vip_ranges(number: int) -> tuple[str, str]:
    return f"203.0.113.{64 * number}/26", f"2001:db8:f::{number}:0/112"


class Site:
    def __init__(self, name: str, number: int, lab: Lab, internet: Namespace) -> None:
        self.name, self.number, self.lab = name, number, lab
        self.name_servers = self.vips(53)
        # Added to the operator's next report.
        self.more_offers: tuple[Offer, ...] = ()
        internet.ip(f"link add {name} up type veth peer name uplink netns {lab.router.pid}")
        own = _wire(lab.router, "uplink", internet, name, 10 + number)
        internet.ip(
            *(f"route add {prefix} via {via}" for prefix, via in zip(_vip_ranges(number), own, strict=True))
        )
        for other in {1, 2, 3} - {number}:
            gateways = (each[:-1] + "1" for each in own)
            lab.router.ip(
                *(f"route add {to} via {via}" for to, via in zip(_vip_ranges(other), gateways, strict=True))
            )
        lab.router.nft(
            "table inet edge { chain out { type nat hook postrouting priority srcnat;"
            " oifname uplink ip saddr 172.18.0.0/16 masquerade;"
            " oifname uplink ip6 saddr fd00:18::/64 masquerade; }; }"
        )
        self.pod = lab.add_pod(lab.nodes[0])
        self.name_server_pod = lab.add_pod(lab.nodes[0], namespace=NAMESPACE)
        self.process: subprocess.Popen[bytes] | None = None
        self.inputs_file, self.log_file = lab.directory / "inputs.json", lab.directory / "dns.log"
        self._settings = NameServerSettings(site=name, namespace=NAMESPACE, metrics_token_file=TOKEN_FILE)
        self.use_key(KEY)
        self._add_name_servers_service()
        source = ClusterSource(lab.kubernetes.api, self._settings)
        asyncio.run_coroutine_threadsafe(source.run(self._write_inputs), lab.background.loop)

    def __repr__(self) -> str:
        return self.name

    def vips(self, host: int) -> tuple[str, str]:
        return f"203.0.113.{64 * self.number + host}", f"2001:db8:f::{self.number}:{host}"

    def put(self, resource: Resource, obj: Object) -> None:
        api = self.lab.kubernetes.api
        self.lab.background.call(
            lambda: api.put(resource, api.objects[resource].get(resources.key_of(obj), {}) | obj)
        )

    def use_key(self, key: bytes) -> None:
        metadata = {"namespace": NAMESPACE, "name": SITES_SECRET}
        self.put(resources.SECRETS, {"metadata": metadata, "data": {"key": base64.b64encode(key).decode()}})

    def apply_zone(self, spec: Object) -> None:
        self.put(resources.ZONES, {"metadata": {"name": "lb"}, "spec": spec})

    @property
    def zone_status(self) -> ZoneStatus:
        return ZoneStatus.model_validate(
            self.lab.kubernetes.api.objects[resources.ZONES]["lb"].get("status", {})
        )

    def serve(self, host: int, name: str = WWW, *, namespace: str = "default", **dns: Any) -> Service:
        """A service at `vips(host)`. The keywords are the other fields of its `dns`."""
        own = f"web-{host}"
        pods = [self.pod] if namespace == self.pod.namespace else []
        service = Service(
            own, *self.vips(host), {own: pods}, spec={"dns": {"name": name, **dns}}, namespace=namespace
        )
        self.lab.services[service.key] = service
        return service

    def publish(self) -> None:
        self.lab.background.call(self.lab.operator.publish)

    def start_name_server(self) -> None:
        self.process = self.spawn_name_server(self.name_server_pod)

    def spawn_name_server(self, pod: Pod, *wrapper: str) -> "subprocess.Popen[bytes]":
        settings = self._settings.model_copy(update={"work_path": self.lab.directory / pod.name})
        settings.work_path.mkdir(exist_ok=True)
        variables = {f"MAGLEV_{name.upper()}": str(value) for name, value in settings if value is not None}
        variables |= {"PATH": f"{tools.server('gdnsd')}:{os.environ['PATH']}", "PYTHONPATH": str(PROJECT)}
        with self.log_file.open("a") as log:
            # As in a container, gdnsd ends with the process that started it.
            return pod.host.spawn(
                *wrapper,
                *("unshare", "--pid", "--kill-child", "setpriv", "--bounding-set=-all", "--inh-caps=-all"),
                *(sys.executable, "-m", "tests.lab.harness.name_server_entry", self.inputs_file),
                env=os.environ | variables,
                stdout=log,
                stderr=log,
            )

    def kill_name_server(self) -> None:
        assert self.process
        self.process.send_signal(signal.SIGKILL)
        self.process.wait()
        wait_until(
            lambda: not self.name_server_pod.host.run("ss", "-Hlnu", f"sport = {GDNSD_PORT}"),
            "gdnsd has ended",
        )

    def page(self, path: str) -> str:
        """What the name server serves on its own address, fetched as `maglev resolve` does."""
        url = f"http://127.0.0.1:{STATUS_PORT}{path}"
        token_file = f"MAGLEV_METRICS_TOKEN_FILE={TOKEN_FILE}"
        return self.name_server_pod.host.run("env", token_file, sys.executable, "-m", "maglev_dns.ask", url)

    def _write_inputs(self, inputs: Inputs) -> None:
        reports = {
            domain: each.model_copy(update={"offers": each.offers + self.more_offers})
            for domain, each in inputs.own.reports.items()
        }
        inputs = inputs.model_copy(update={"own": OwnReports(reports=reports)})
        draft = self.inputs_file.with_suffix(".draft")
        draft.write_text(inputs.model_dump_json(exclude_defaults=True))
        draft.replace(self.inputs_file)

    def _add_name_servers_service(self) -> None:
        """As the chart and Kubernetes would. Its MaglevService is the operator's to make."""
        metadata = {"namespace": NAMESPACE, "name": NAME_SERVER}
        ports = [{"name": name, "port": port, "protocol": protocol} for name, port, protocol, _ in _PORTS]
        self.put(
            resources.SERVICES,
            {"metadata": metadata, "spec": {"ports": ports, "ipFamilies": ["IPv4", "IPv6"]}},
        )
        for family, address in zip(("IPv4", "IPv6"), self.name_server_pod.addresses, strict=True):
            labels = {"kubernetes.io/service-name": NAME_SERVER}
            listing = {
                "metadata": metadata | {"name": f"dns-{family.lower()}", "labels": labels},
                "addressType": family,
                "endpoints": [self.name_server_pod.as_endpoint(address)],
                "ports": [
                    {"name": name, "port": to, "protocol": protocol} for name, _, protocol, to in _PORTS
                ],
            }
            self.put(resources.ENDPOINT_SLICES, listing)


class Internet:
    """Use as `with Internet() as internet`. Each site starts with a service `www` that has the name WWW."""

    def __enter__(self) -> Self:
        # Prefixes that the two regions get by turns.
        self.more_clients: list[str] = []
        with ExitStack() as stack:

            def closing(host: Any) -> Any:
                stack.callback(host.close)
                return host

            self.core = closing(Namespace("internet"))
            self.core.sysctl(FORWARDING)
            names = enumerate(("europe", "america", "resolver", "parent"), start=1)
            self.europe, self.america, self.resolver, self.parent = (
                closing(Host(n, self.core, i)) for i, n in names
            )
            labs = [
                stack.enter_context(Lab(nodes=1, operator_settings={"site": name})) for name in SITE_NAMES
            ]
            self.sites = [Site(name, n + 1, labs[n], self.core) for n, name in enumerate(SITE_NAMES)]
            self.fra, self.nyc, self.sin = self.sites
            self.www = {site: site.serve(1) for site in self.sites}
            for site in self.sites:
                site.lab.nodes[0].start_agent()
                site.start_name_server()
            self.apply_zone()
            self._start_parent_and_resolver(labs[0].directory)
            try:
                self.settle()
            except AssertionError as error:
                raise AssertionError(f"{error}\n{self.describe()}") from None
            self._cleanup = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    def zone(self, *, drained: tuple[Site, ...] = (), **fields: Any) -> Object:
        sites = [
            {"name": it.name, "addresses": list(it.name_servers), "drain": it in drained} for it in self.sites
        ]
        regions = [
            {
                "name": "europe",
                "clients": [*self.europe.subnets, *self.more_clients[::2]],
                "sites": ["fra", "nyc", "sin"],
            },
            {
                "name": "america",
                "clients": [*self.america.subnets, *self.more_clients[1::2]],
                "sites": ["nyc", "fra"],
            },
        ]
        return {"domain": DOMAIN, "ttlSeconds": 20, "sites": sites, "regions": regions} | fields

    def apply_zone(self, **fields: Any) -> None:
        for site in self.sites:
            site.apply_zone(self.zone(**fields))

    def settle(self) -> None:
        """Waits until every site hears all, and gives every site's `www`."""
        for site in self.sites:
            site.lab.sync()
        for site in self.sites:

            def is_well(site: Site = site) -> bool:
                status = site.zone_status
                faults = [it for it in status.conditions if (it.status == "True") == (it.type == "Degraded")]
                return status.summary == "3/3" and not faults

            wait_until(is_well, f"{site} is ready and hears all")
            self.wait_for(site, self.resolver, *self.sites)

    def given(self, by: Site, client: Host, count: int = 40, name: str = WWW) -> Counter[str]:
        """How often each address is the answer when the client asks that name server itself."""
        replies = (query(client, by.name_servers[0], name) for _ in range(count))
        return Counter(" ".join(addresses_in(each)) for each in replies)

    def wait_for(self, by: Site, client: Host, *sites: Site) -> None:
        """Until that name server gives the client these sites' `www`, and no other."""

        def is_so() -> bool:
            with suppress(dns.exception.Timeout, ConnectionError):
                return self.given(by, client, 30).keys() == {self.www[each].vip for each in sites}
            return False

        wait_until(is_so, f"{by} gives {client} just {sites}")

    @contextmanager
    def cut_off(self, site: Site) -> Iterator[None]:
        with self.core.firewall("forward", f"iifname {site.name} drop; oifname {site.name} drop"):
            yield

    def deaf(self, ports: str = str(REPORTS_PORT)) -> AbstractContextManager[object]:
        """No site reaches these TCP ports of another."""
        return self.core.firewall("forward", f"tcp dport {{ {ports} }} drop")

    def describe(self) -> str:
        parts = (
            f"=== {it}\n{it.zone_status}\n{it.log_file.read_text()[-3000:]}\n{it.lab.logs()}"
            for it in self.sites
        )
        return "\n".join(parts)

    def _start_parent_and_resolver(self, directory: Path) -> None:
        lines = ["@ SOA a hostmaster 1 3600 600 604800 60", "@ NS a", f"a A {self.parent.addresses[0]}"]
        for site in self.sites:
            host = f"{site.name}.ns.lb"
            lines += [
                f"lb NS {host}",
                f"{host} A {site.name_servers[0]}",
                f"{host} AAAA {site.name_servers[1]}",
            ]
        (directory / "parent/zones").mkdir(parents=True)
        (directory / "parent/zones/example.com").write_text("\n".join([*lines, ""]))
        (directory / "parent/config").write_text(
            f"options => {{ run_dir => {directory}/run, state_dir => {directory}/state }}"
        )
        (directory / "unbound.conf").write_text(
            _UNBOUND.format(*self.resolver.addresses, domain=DOMAIN, parent=self.parent.addresses[0])
        )
        self.parent.spawn(
            tools.server("gdnsd") / "gdnsd", "-c", directory / "parent", "start", stderr=subprocess.DEVNULL
        )
        self.resolver.spawn(tools.server("unbound") / "unbound", "-d", "-c", directory / "unbound.conf")
