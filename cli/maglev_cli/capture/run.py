"""Runs a capture until its limit or a signal, and passes each packet to the chosen output."""

import contextlib
import math
import os
import signal
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from maglev.protocol.inspection import FlowFilter
from maglev_agent.bpf import layout
from maglev_agent.capture.compiler import CaptureError, import_bcc
from maglev_agent.capture.session import Captured, CaptureSession, capturing
from maglev_agent.dataplane.pinned.pins import Pins
from maglev_cli.capture.describe import Describer
from maglev_cli.capture.pcapng import PcapngWriter
from maglev_cli.output import CommandError, Format, print_document

# `kubectl debug node` mounts the node's root at /host.
PIN_PATHS = (Path("/sys/fs/bpf/maglev"), Path("/host/sys/fs/bpf/maglev"))
_VERDICTS = {
    name: number
    for number, name in layout.OUTCOMES.items()
    if not name.startswith("event") and name != "pass_not_ours"
}


class Limits(NamedTuple):
    packets: int | None
    seconds: float | None
    snap_length: int


def choose_outcomes(verdicts: list[str] | None) -> set[int]:
    """The nodes' probes of each other never stop, so they are shown only when named in full."""
    ordinary = {name: number for name, number in _VERDICTS.items() if "probe" not in name}
    chosen = set() if verdicts else set(ordinary.values())
    for verdict in verdicts or ():
        numbers = {number for name, number in ordinary.items() if name.partition("_")[0] == verdict}
        if not numbers and verdict not in _VERDICTS:
            raise CommandError(
                f"{verdict!r} is no verdict: use pass, forward, reply, agent, drop, "
                f"or one of {', '.join(_VERDICTS)}"
            )
        chosen |= numbers or {_VERDICTS[verdict]}
    return chosen


def run_capture(
    flows: FlowFilter,
    outcomes: set[int],
    limits: Limits,
    file: str | None,
    output: Format,
    pin_path: Path | None,
) -> None:
    if file == "-" and sys.stdout.isatty():
        raise CommandError("pcapng is not for a terminal: redirect it, and give kubectl no -t")
    try:
        import_bcc()
        with (
            capturing(_find_pins(pin_path), flows, outcomes, limits.snap_length) as session,
            _sink(Describer(session.plane), file, output, limits.snap_length) as emit,
        ):
            taken = _copy(session, emit, limits)
    except CaptureError as error:
        raise CommandError(str(error)) from None
    except BrokenPipeError:
        raise
    except OSError as error:
        raise CommandError(f"{error}{'' if os.geteuid() == 0 else '; capture needs root'}") from None
    print(f"{taken} packets captured, {session.lost} missed", file=sys.stderr)


def _find_pins(given: Path | None) -> Pins:
    roots = [given] if given else PIN_PATHS
    for pins in map(Pins, roots):
        if pins.state.exists():
            return pins
        if any(pins.root.glob("v*")):
            raise CaptureError(
                "this node's data plane is of another release: use the `maglev` of the agent's"
            )
    raise CaptureError(
        f"no data plane is pinned in {' or '.join(map(str, roots))}: run this on a node, as root"
    )


@contextlib.contextmanager
def _sink(
    describer: Describer, file: str | None, output: Format, snap_length: int
) -> Iterator[Callable[[list[Captured]], None]]:
    def show(packets: list[Captured]) -> None:
        for packet in packets:
            if output is Format.TEXT:
                print(describer.line(packet))
            else:
                # Lists of one add up to one YAML list.
                document = describer.document(packet)
                print_document([document] if output is Format.YAML else document, output)
        sys.stdout.flush()

    def record(packets: list[Captured]) -> None:
        for packet in packets:
            writer.write(packet, describer.interface(packet), describer.verdict(packet))
        stream.flush()

    if file is None:
        yield show
        return
    # Clients' traffic is for the owner's eyes only.
    flags = os.O_WRONLY | os.O_CREAT | os.O_TRUNC
    with os.fdopen(
        os.dup(sys.stdout.fileno()) if file == "-" else os.open(file, flags, 0o600), "wb"
    ) as stream:
        writer = PcapngWriter(stream, snap_length)
        yield record


def _copy(session: CaptureSession, emit: Callable[[list[Captured]], None], limits: Limits) -> int:
    deadline = time.monotonic() + (math.inf if limits.seconds is None else limits.seconds)

    # An exception raised inside bcc's callback would be lost, so a signal only moves the deadline.
    def stop(*_: object) -> None:
        nonlocal deadline
        deadline = 0

    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, stop)
    print("capturing; Ctrl-C stops", file=sys.stderr, flush=True)
    taken, is_last = 0, False
    while not is_last and taken != limits.packets:
        is_last = time.monotonic() >= deadline
        packets = session.read()[: limits.packets and limits.packets - taken]
        emit(packets)
        taken += len(packets)
    return taken
