"""`maglev replay`: runs a capture through the real XDP program. Nothing is sent."""

from pathlib import Path
from typing import Annotated

import typer

from maglev_cli.output import (
    CommandError,
    Format,
    FormatOption,
    complain,
    endpoint,
    print_columns,
    print_document,
)
from maglev_cli.plan import FilesOption


def replay(
    files: FilesOption,
    pcap: Annotated[Path, typer.Option(metavar="IN", help="The capture to replay: pcap or pcapng.")],
    out: Annotated[Path | None, typer.Option(help="Write the frames that pass or leave, as pcap.")] = None,
    mtu: Annotated[int, typer.Option(min=1340, max=9216, help="The MTU between the nodes.")] = 1500,
    output: FormatOption = Format.TEXT,
) -> None:
    """Show what an ingress node that hosts no backend would do with each packet of a capture. Needs root."""
    from maglev_cli.captures import read_packets
    from maglev_cli.offline.manifests import read_manifests
    from maglev_cli.offline.planning import plan_manifests
    from maglev_cli.replay.frames import write_pcap
    from maglev_cli.replay.ingress import Ingress

    manifests = read_manifests(files)
    planned = plan_manifests(manifests)
    if planned.errors:
        raise CommandError(*planned.errors)
    packets = list(read_packets(pcap))
    if out and out.exists() and out.samefile(pcap):
        raise CommandError(f"{out}: --out would overwrite the capture")
    ingress = Ingress(manifests, planned.services, mtu)
    for warning in (*planned.warnings, *ingress.warnings):
        complain("warning", warning)

    results = ingress.replay(packets)
    if out:
        write_pcap(
            out,
            [
                (packet, frame)
                for packet, result in zip(packets, results, strict=True)
                for frame in result.frames
            ],
        )
    if output is not Format.TEXT:
        print_document({"packets": [result.document() for result in results]}, output)
        return
    rows = (
        (number, result.verdict, endpoint(*result.backend) if result.backend else "", result.reason or "")
        for number, result in enumerate(results, 1)
    )
    print_columns(("PACKET", "VERDICT", "BACKEND", "REASON"), rows)
