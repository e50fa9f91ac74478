"""The ports and families that a service wants, and the Service ports that stand behind them."""

from collections.abc import Iterator, Mapping, Sequence

from maglev.api.backendset import BackendSet, Port, QuicSlice
from maglev.api.limits import MAX_PORTS_PER_SERVICE
from maglev.api.options import Protocol
from maglev.api.service import PortSpec, ServiceSpec
from maglev.base.addresses import Family, family_of
from maglev.base.listing import first_few
from maglev.base.problems import Problem, Refused
from maglev.planner.inputs import KubeObject

# Outlasts TCP keep-alive's two hours and its retries.
TCP_IDLE_SECONDS = 7800
UDP_IDLE_SECONDS = 300
DNS_IDLE_SECONDS = 30
DNS_PORT = 53


def wanted_families(spec: ServiceSpec, services: Mapping[str, KubeObject]) -> tuple[Family, ...]:
    if spec.ip_families:
        return spec.ip_families
    if spec.addresses or not spec.service_names:
        return tuple(dict.fromkeys(map(family_of, spec.addresses or [entry.name for entry in spec.backends])))
    first = services.get(spec.service_names[0], {})
    return families_of(first) or (family_of((first.get("spec") or {}).get("clusterIP") or ""),)


def families_of(service: KubeObject) -> tuple[Family, ...]:
    """Empty for a file's Service that leaves them to the cluster."""
    spec = service.get("spec") or {}
    required = Family if spec.get("ipFamilyPolicy") == "RequireDualStack" else ()
    return tuple(dict.fromkeys((*map(Family, spec.get("ipFamilies") or ()), *required)))


def wanted_ports(
    spec: ServiceSpec, services: Mapping[str, KubeObject], previous: BackendSet | None = None
) -> tuple[Port, ...]:
    return tuple(map(publish_port, port_specs(spec, services, previous)))


def publish_port(port: PortSpec) -> Port:
    udp_idle = DNS_IDLE_SECONDS if (port.port, port.end_port) == (DNS_PORT, None) else UDP_IDLE_SECONDS
    idle = port.idle_timeout_seconds or (TCP_IDLE_SECONDS if port.protocol is Protocol.TCP else udp_idle)
    quic = QuicSlice(id_offset=port.quic.id_offset, id_length=port.quic.id_length) if port.quic else None
    return Port(
        port=port.port, protocol=port.protocol, idle_timeout_seconds=idle, end_port=port.end_port, quic=quic
    )


def port_specs(
    spec: ServiceSpec, services: Mapping[str, KubeObject], previous: BackendSet | None
) -> Sequence[PortSpec]:
    """`spec.ports`, or else the first Service's."""
    if spec.ports:
        return spec.ports
    name = spec.service_names[0]
    if name not in services:
        if previous is None:
            message = f"is empty, and Service {name} does not exist to take the ports from: create it"
            raise Refused(Problem("ServiceNotFound", message, "spec.ports"))
        # Deleting a Service does not end the connections to its pods.
        return [
            PortSpec(port=port.port, end_port=port.end_port, protocol=port.protocol)
            for port in previous.ports
        ]

    found = dict.fromkeys((port["port"], protocol_of(port)) for port in ports_of(services[name]))
    ports = [
        PortSpec(port=number, protocol=Protocol(kind)) for number, kind in found if kind in tuple(Protocol)
    ]
    if not ports:
        raise Refused(
            Problem("NoPorts", f"is empty, and Service {name} has no TCP or UDP port", "spec.ports")
        )
    if len(ports) > MAX_PORTS_PER_SERVICE:
        message = (
            f"Service {name} has {len(ports)} ports; the limit is {MAX_PORTS_PER_SERVICE}:"
            " list those to serve"
        )
        raise Refused(Problem("LimitExceeded", message, "spec.ports"))
    return ports


def ports_of(service: KubeObject) -> Sequence[KubeObject]:
    return (service.get("spec") or {}).get("ports") or ()


def unserved_ports_of(service: KubeObject) -> str:
    """Names its SCTP ports; empty if it has none."""
    others = [port for port in ports_of(service) if protocol_of(port) not in tuple(Protocol)]
    return first_few([f"{port['port']}/{protocol_of(port)}" for port in others], 8)


def warn_of_unserved_ports(spec: ServiceSpec, services: Mapping[str, KubeObject]) -> Iterator[Problem]:
    """A spec that lists no port would seem to serve all of its Service's."""
    if not spec.ports and (ports := unserved_ports_of(services.get(spec.service_names[0], {}))):
        message = (
            f"{ports} is not served, as only TCP and UDP are balanced: list the ports to serve, "
            "or use a Service of type LoadBalancer, which leaves SCTP to kube-proxy"
        )
        yield Problem("PortNotServed", message, "spec.ports")


def protocol_of(port: KubeObject) -> str:
    return port.get("protocol") or Protocol.TCP


def slice_port_name(port: PortSpec, service: KubeObject) -> str | None:
    """The name under which the Service's slices list this port; None if the Service lacks it."""
    wanted = port.service_port or port.port
    for candidate in ports_of(service):
        if protocol_of(candidate) == port.protocol and str(wanted) in (
            str(candidate["port"]),
            candidate.get("name"),
        ):
            return candidate.get("name") or ""
    return None
