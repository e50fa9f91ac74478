"""`maglev simulate dns`: each site's load through a failure and a surge."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from maglev.api.naming import Policy
from maglev_cli.output import CommandError, Format, FormatOption, print_columns, print_document

if TYPE_CHECKING:
    from maglev.simulator.sites import Outcome, SitesScenario


def simulate_dns(
    sites: Annotated[int, typer.Option(help="Sites of equal capacity, each with a region of its own.")] = 3,
    policy: Annotated[
        Policy, typer.Option(case_sensitive=False, help="As spec.dns.policy.")
    ] = Policy.NEAREST,
    ttl: Annotated[int, typer.Option(help="As the zone's ttlSeconds.")] = 20,
    resolvers: Annotated[int, typer.Option(help="Resolvers in each region.")] = 20_000,
    spread: Annotated[
        float, typer.Option(help="How unequal they are: the sigma of a log-normal size.")
    ] = 1.5,
    stubborn: Annotated[float, typer.Option(help="The fraction that keep an answer for 2 to 10 TTLs.")] = 0.1,
    lifetime: Annotated[float, typer.Option(help="A connection's mean life, in seconds.")] = 10,
    load: Annotated[float, typer.Option(help="What each region usually offers, in capacities.")] = 0.4,
    surge: Annotated[float, typer.Option(help="What the first region offers in the surge.")] = 1.5,
    seed: Annotated[int, typer.Option(help="The same seed gives the same result.")] = 0,
    plot: Annotated[Path | None, typer.Option(metavar="FILE", help="Also draw a .svg, .png or .pdf.")] = None,
    output: FormatOption = Format.TEXT,
) -> None:
    """Simulate steering by DNS through a site's failure and a surge, behind resolvers that cache."""
    from maglev.base.problems import Refused
    from maglev.simulator.sites import SitesScenario, simulate_sites
    from maglev_cli.simulate.drawing import check_can_draw
    from maglev_cli.simulate.report import as_option_error

    if plot:
        check_can_draw(plot)
    options = {"sites": sites, "policy": policy, "ttl": ttl, "resolvers": resolvers, "spread": spread}
    options |= {"stubborn": stubborn, "lifetime": lifetime, "load": load, "surge": surge, "seed": seed}
    try:
        scenario = SitesScenario.parse(options)
    except Refused as refusal:
        raise CommandError(*map(as_option_error, refusal.problems)) from None
    outcome = simulate_sites(scenario)
    if output is Format.TEXT:
        _print(outcome)
    else:
        print_document(outcome.model_dump(mode="json"), output)
    if plot:
        _draw(outcome, scenario, plot)


def _print(outcome: "Outcome") -> None:
    def after(ttls: float | None) -> str:
        return "never" if ttls is None else f"{ttls:.1f} TTLs"

    first, last = outcome.sites[0].name, outcome.sites[-1].name
    rows = [
        ("Failure", f"{last} is sent under a tenth of its connections after", after(outcome.failover_ttls)),
        ("", "Connections that it is sent in vain, in TTLs' worth", f"{outcome.lost_ttls:.2f}"),
        ("Surge", f"Highest load of {first}", f"{outcome.peak_load:.0%}"),
        ("", "It stays below 110% of its capacity after", after(outcome.settling_ttls)),
        ("", "Its load from the tenth TTL on", f"{outcome.least_load:.0%} to {outcome.most_load:.0%}"),
        ("", "Afterwards it has all its answers back in", after(outcome.recovery_ttls)),
    ]
    print_columns(("EVENT", "MEASURE", "RESULT"), rows)


def _draw(outcome: "Outcome", scenario: "SitesScenario", path: Path) -> None:
    from matplotlib.figure import Figure
    from matplotlib.ticker import PercentFormatter

    from maglev.simulator.sites import FAILURE_TTLS, SURGE_TTLS
    from maglev_cli.simulate.drawing import save

    figure = Figure(figsize=(11, 3.8), layout="constrained")
    panel = figure.subplots()
    panel.set_title(
        f"{scenario.policy}, TTL {scenario.ttl} s. {scenario.resolvers:,} resolvers in each region,"
        f" {scenario.stubborn:.0%} of which ignore the TTL",
        fontsize=10,
    )
    events = (
        (FAILURE_TTLS, f"{outcome.sites[-1].name} is down"),
        (SURGE_TTLS, f"{outcome.sites[0].name}'s region offers {scenario.surge:.0%}"),
    )
    for (start, end), label in events:
        panel.axvspan(start * scenario.ttl, end * scenario.ttl, color="0.93")
        middle = (start + end) / 2 * scenario.ttl
        panel.text(middle, 0.96, label, transform=panel.get_xaxis_transform(), ha="center", va="top")
    panel.axhline(1, color="0.4", linestyle="--", linewidth=1)
    for site in outcome.sites:
        panel.plot(outcome.seconds, site.load, label=site.name, linewidth=1.3)
    top = 1.15 * max(1.1, *(max(site.load) for site in outcome.sites))
    panel.set(xlabel="Seconds", ylabel="Load, of capacity", xlim=(0, outcome.seconds[-1]), ylim=(0, top))
    panel.yaxis.set_major_formatter(PercentFormatter(1))
    panel.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside right center", frameon=False)
    save(figure, path)
