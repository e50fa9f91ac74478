"""The doctor's rules: from every node's facts to findings, each with what to do about it."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

from maglev.api.status import SessionState
from maglev.base.listing import first_few
from maglev.protocol.inspection import Checkup, Path, Trial
from maglev_cli.live.doctor.findings import Finding, Level, fault, ok, warning
from maglev_cli.live.doctor.queues import check_queues
from maglev_kube.resources import Object

STALE_SECONDS = 60
NEARLY_FULL = 0.8
# The tables that refuse entries when full, with the chart value that sizes each. The others turn over.
_TABLE_VALUES = {"tcp": "tcpFlows", "udp": "udpFlows", "tracking": "trackedFlows", "claims": "claims"}
_ALLOW_UDP = "allow UDP port 4754 between all nodes, in both directions"
_RP_FILTER = {0: "off", 1: "strict", 2: "loose"}


def diagnose_operator(pods: Sequence[Object], namespace: str) -> Finding:
    conditions = (each for pod in pods for each in pod.get("status", {}).get("conditions", ()))
    ready = sum((each["type"], each["status"]) == ("Ready", "True") for each in conditions)
    if ready:
        return ok("operator", f"{ready} of {len(pods)} replicas are ready")
    return fault(
        "operator",
        "no replica is ready, so nodes forward to the backends that they last heard of",
        f"see `kubectl -n {namespace} describe deployment/maglev-operator` and its pods' logs",
    )


def diagnose(checkups: Mapping[str, Checkup], failures: Mapping[str, str], namespace: str) -> list[Finding]:
    findings = []
    if len(versions := sorted({each.report.version for each in checkups.values()})) > 1:
        advice = f"let `kubectl -n {namespace} rollout status daemonset/maglev-agent` finish"
        findings.append(fault("versions", f"agents run {first_few(versions)}", advice, Level.WARNING))
    # A node without the program answers no probe, and its own finding says why.
    detached = {
        node for node, each in checkups.items() if not any(one.mode for one in each.report.attachments)
    }
    # Of the nodes whose agents could not be asked, those whose data plane no other node reaches either.
    down = {node for node in failures if _is_unreached(node, checkups)}
    mtus = Counter(mtu for each in checkups.values() if (mtu := _tunnel_mtu(each)))
    usual_mtu = max(mtus, key=lambda mtu: (mtus[mtu], mtu), default=0)

    for node in sorted({*checkups, *failures}):
        if node in down:
            message = f"it seems to be down: {failures[node]}, and no other node's probes are answered"
            own = [
                fault("node", message, f"check its power and its link, and `kubectl describe node {node}`")
            ]
        elif node in failures:
            advice = f"see `kubectl -n {namespace} get pods -o wide`, then that pod's events and log"
            own = [fault("agent", failures[node], advice)]
        else:
            checkup = checkups[node]
            paths = [path for path in checkup.paths if path.node not in detached | down]
            own = [
                *_check_agent(checkup),
                _check_kernel(checkup),
                *_check_attachments(checkup),
                *_check_host(checkup),
                *_check_mtu(checkup, paths, usual_mtu),
                *_check_neighbours([path for path in checkup.paths if path.node not in down]),
                *_check_tunnel(checkup, [path for path in paths if path.mtu]),
                *check_queues(checkup),
                *map(_check_trial, checkup.trials),
                *_check_sessions(checkup),
                *_check_tables(checkup),
            ]
        findings += [finding.model_copy(update={"node": node}) for finding in own]
    return findings


def _is_unreached(node: str, checkups: Mapping[str, Checkup]) -> bool:
    paths = [path for each in checkups.values() for path in each.paths if path.node == node]
    return bool(paths) and not any(path.gre or path.gre_in_udp or path.agent_port_open for path in paths)


def _check_agent(checkup: Checkup) -> Iterator[Finding]:
    report = checkup.report
    if report.stale_seconds > STALE_SECONDS:
        message = (
            f"out of touch with the API server for {report.stale_seconds:.0f} s, so its tables may be old"
        )
        yield fault("agent", message, "check the node's way to the API server; the agent's log has the error")
    else:
        unversioned = "migrating its state" if checkup.loaded else "its programs are not loaded"
        state = f"state version {report.state_version}" if report.state_version else unversioned
        yield ok("agent", f"version {report.version}, {state}")
    for service, error in checkup.errors.items():
        advice = (
            "correct that service, or if its set cannot be read, bring agents and operator to one release"
        )
        yield fault("services", f"{service} is not programmed: {error}", advice)


def _check_kernel(checkup: Checkup) -> Finding:
    if checkup.loaded:
        return ok("kernel", f"Linux {checkup.kernel} has every BPF feature that the programs use")
    advice = "use Linux 6.1 or later, and mend this node's other problems"
    return fault("kernel", f"the programs are not loaded on Linux {checkup.kernel}", advice)


def _check_attachments(checkup: Checkup) -> Iterator[Finding]:
    for each in checkup.report.attachments:
        if each.mode is None:
            yield _reported("xdp", each.reason or f"not attached to {each.interface}")
        elif each.mode == "native":
            yield ok("xdp", f"native on {each.interface}")
        else:
            yield ok("xdp", f"{each.mode} on {each.interface}, which is slower than native: {each.reason}")


def _check_host(checkup: Checkup) -> Iterator[Finding]:
    shown = {each.reason for each in checkup.report.attachments}
    problems = [problem for problem in checkup.report.problems if problem not in shown]
    for problem in problems:
        yield _reported("rp_filter" if "rp_filter" in problem else "host", problem)
    for text in checkup.interceptions:
        yield _reported("xdp", text)
    for text in checkup.report.warnings:
        yield _reported("host", text).model_copy(update={"level": Level.WARNING})
    if checkup.interfaces and not any("rp_filter" in problem for problem in problems):
        modes = (f"{_RP_FILTER.get(each.rp_filter, 'loose')} on {each.name}" for each in checkup.interfaces)
        yield ok("rp_filter", ", ".join(modes))


def _reported(check: str, problem: str) -> Finding:
    """The agent writes its problems as "cause: cure"."""
    cause, _, cure = problem.partition(": ")
    if not cure or problem.startswith("cannot attach"):
        return fault(check, problem, "the agent keeps trying; if this lasts, see its log")
    return fault(check, cause, cure)


def _tunnel_mtu(checkup: Checkup) -> int | None:
    return min((path.mtu for path in checkup.paths if path.mtu), default=None)


def _check_mtu(checkup: Checkup, paths: Sequence[Path], usual: int) -> Iterator[Finding]:
    own = _tunnel_mtu(checkup)
    narrow = [path for path in paths if path.mtu and path.largest and path.largest < path.mtu]
    if narrow:
        sizes = first_few([f"{path.node} ({path.largest} of {path.mtu} bytes pass)" for path in narrow])
        used = checkup.report.path_mtu
        fits = used is not None and all(used <= (path.largest or 0) for path in narrow)
        effect = f"the tunnel is kept to {used}" if fits else "uploads stall"
        yield fault(
            "mtu",
            f"full-size packets are lost on the way to {sizes}, so {effect}",
            "give all nodes, and the switches between them, the same MTU, or set agent.tunnelMTU",
            Level.WARNING if fits else Level.PROBLEM,
        )
    if own and own < usual:
        yield fault(
            "mtu",
            f"its MTU toward other nodes is {own}, where theirs is {usual}",
            f"set its uplink's MTU to {usual}, or lower the others' to {own}",
            # Routers may bridge the difference, and only the other nodes' probes can tell.
            Level.WARNING,
        )
    elif checkup.interfaces and not narrow:
        yield ok("mtu", ", ".join(f"{each.mtu} on {each.name}" for each in checkup.interfaces))


def _check_neighbours(paths: Sequence[Path]) -> Iterator[Finding]:
    if unknown := [f"{path.node} ({path.address})" for path in paths if path.mtu is None]:
        yield fault(
            "neighbours",
            f"no next hop is known for {first_few(unknown)}",
            "check `ip route get ADDRESS` and `ip neighbour` here: it must lead out of an uplink",
        )
    elif paths:
        yield ok("neighbours", "the next hop to every other node is known")


def _check_tunnel(checkup: Checkup, paths: Sequence[Path]) -> Iterator[Finding]:
    faults = []
    if cut_off := [path.node for path in paths if not (path.gre or path.gre_in_udp)]:
        message = f"neither a UDP nor a GRE packet to {first_few(cut_off)} gets an answer"
        faults.append(fault("tunnel", message, f"{_ALLOW_UDP}; IPsec between them needs an interface"))
    no_udp = [path.node for path in paths if path.gre and not path.gre_in_udp]
    if no_udp and checkup.uses_gre_in_udp:
        faults.append(
            fault("tunnel", f"a GRE-in-UDP packet to {first_few(no_udp)} gets no answer", _ALLOW_UDP)
        )
    if closed := [path.node for path in paths if not path.agent_port_open]:
        faults.append(
            fault(
                "claims",
                f"the agent of {first_few(closed)} cannot be reached, so flows cannot be claimed there",
                f"check that it runs, and allow TCP and UDP port {checkup.agent_port} between all nodes",
            )
        )
    yield from faults
    if paths and not any(each.check == "tunnel" for each in faults):
        only_gre = f", but only in GRE from {first_few(no_udp)}" if no_udp else ""
        yield ok("tunnel", f"packets came back from {first_few([path.node for path in paths])}{only_gre}")


def _check_trial(trial: Trial) -> Finding:
    """A failure on the way in is only a warning: a NetworkPolicy may mean to refuse that client."""
    syn = f"a SYN from {trial.client} to {trial.vip} ({trial.service})"
    if trial.failed == "delivery":
        advice = (
            "let the node's forward chain pass clients' packets to pods, unless a NetworkPolicy is the cause"
        )
        return warning("delivery", f"{syn} was dropped on its way to the pod {trial.backend}", advice)
    if trial.failed == "pod":
        advice = "check the pod's firewall and routes, and whether a NetworkPolicy is the cause"
        return warning(
            "delivery", f"{syn} was passed to the pod {trial.backend}, which did not answer", advice
        )
    if trial.failed and trial.link:
        advice = "keep the CNI from translating or tunnelling pods' replies before they reach an uplink"
        return fault(
            "reply", f"the reply to {syn} left by {trial.link} with the source {trial.source}", advice
        )
    if trial.failed:
        advice = "let the node's forward chain pass pods' replies, and check its route to the clients"
        return fault(
            "reply", f"the pod {trial.backend} answered {syn}, but the reply never left the node", advice
        )
    return ok("delivery", f"{syn} reached {trial.backend}, whose reply left by {trial.link} as the VIP")


def _check_sessions(checkup: Checkup) -> Iterator[Finding]:
    for session in checkup.report.sessions:
        if session.state is SessionState.ESTABLISHED:
            yield ok("bgp", f"the session with {session.peer} is up; addresses sent: {session.routes}")
        else:
            yield fault(
                "bgp",
                f"the session with {session.peer} is down: {session.error or session.state}",
                f"compare `kubectl describe mgbp {session.peer}` with the router's AS numbers and password, "
                "and allow its BGP port",
            )


def _check_tables(checkup: Checkup) -> Iterator[Finding]:
    for table, value in _TABLE_VALUES.items():
        if (fill := checkup.fill.get(table, 0)) >= NEARLY_FULL:
            level = Level.PROBLEM if fill >= 1 and table != "tracking" else Level.WARNING
            yield fault(
                "tables", f"the {table} table is {fill:.0%} full", f"raise agent.tables.{value}", level
            )
