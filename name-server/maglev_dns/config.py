"""gdnsd's files. All text in them has passed the models' checks: DNS names, addresses, prefixes and codes.

Its geoip plug-in finds a client's region, and its weighted plug-in draws one of that region's answers.
It monitors nothing itself: whenever the answers change, it gets new files.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import get_args

from maglev.api.zone import Continent, Region, ZoneSpec
from maglev.base.addresses import Family, is_ipv6
from maglev.steering.answers import Answer, Candidate, answers_for
from maglev.steering.regions import deciding_prefixes

_MAX_WEIGHT = 2**20 - 1
_NAME_SERVER_TTL_SECONDS = 3600
_STANZAS = {Family.IPV4: "addrs_v4", Family.IPV6: "addrs_v6"}
# The clients that are in no region.
_ELSEWHERE = "elsewhere"


@dataclass(frozen=True)
class Files:
    # The `plugins` stanza.
    plugins: str
    # By domain.
    zones: Mapping[str, str]


class ZoneWriter:
    """Writes one zone, and keeps what has not changed. `zone` may become one with the same regions."""

    def __init__(self, zone: ZoneSpec, geo_database: Path | None) -> None:
        self.zone = zone
        self.geo_database = geo_database
        # gdnsd calls a class of clients a datacenter. Regions with the same sites share one, so that a
        # resolver can cache their answers for a wider subnet.
        firsts = {region.sites: region for region in reversed(zone.regions)}
        self._datacenters: dict[str, Region | None] = {_ELSEWHERE: None}
        self._datacenters |= {f"r{index}": region for index, region in enumerate(firsts.values())}
        self._datacenter_of = {region.sites: name for name, region in self._datacenters.items() if region}
        self._written: dict[str, tuple[Sequence[Candidate], dict[str, str]]] = {}
        self.map = self._write_map()

    def choices(self, names: Mapping[str, Sequence[Candidate]]) -> dict[str, dict[str, str]]:
        """For each name and each datacenter that gets an answer, a resource of the weighted plug-in."""
        before = self._written
        self._written = {
            name: before[name] if name in before and before[name][0] == each else (each, self._choose(each))
            for name, each in names.items()
        }
        return {name: choices for name, (_, choices) in self._written.items() if choices}

    def head(self) -> list[str]:
        zone = self.zone
        primary, ttl = zone.name_server_of(zone.sites[0]), zone.ttl_seconds
        lines = [f"@ {ttl} SOA {primary}. hostmaster 1 3600 600 604800 {ttl}"]
        for site in zone.sites:
            name = f"{zone.name_server_of(site)}."
            lines.append(f"@ {_NAME_SERVER_TTL_SECONDS} NS {name}")
            for address in site.addresses:
                lines.append(
                    f"{name} {_NAME_SERVER_TTL_SECONDS} {'AAAA' if is_ipv6(address) else 'A'} {address}"
                )
        return lines

    def _choose(self, candidates: Sequence[Candidate]) -> dict[str, str]:
        answers = {name: answers_for(candidates, region) for name, region in self._datacenters.items()}
        return {name: _weighted(each) for name, each in answers.items() if each}

    def _write_map(self) -> str:
        nets = {
            net: self._datacenter_of[region.sites] for net, region in deciding_prefixes(self.zone).items()
        }
        places = []
        if self.geo_database and self.zone.needs_geography:
            regions = [(region, self._datacenter_of[region.sites]) for region in self.zone.regions]
            # gdnsd looks for a country under its continent, which the zone does not say.
            countries = {code: name for region, name in regions for code in region.countries}
            continents = {code: name for region, name in regions for code in region.continents}
            listed = " ".join(f"{code} => [{name}]" for code, name in countries.items())
            for code in get_args(Continent):
                places.append(f"{code} => {{ default => [{continents.get(code, _ELSEWHERE)}] {listed} }}")
        lines = [f"datacenters => [{' '.join(self._datacenters)}]"]
        if places:
            lines.append(f"geoip2_db => {quoted(self.geo_database)}")
            lines += ["map => {", f"default => [{_ELSEWHERE}]", *places, "}"]
        lines += ["nets => {", *(f'"{net}" => {name}' for net, name in nets.items()), "}"]
        return "\n".join(lines)


def write_files(zones: Sequence[tuple[ZoneWriter, Mapping[str, Sequence[Candidate]]]]) -> Files:
    """Takes each zone with what `gather` found for it."""
    maps, zone_files = [], {}
    resources: list[str] = []
    # Numbered, since gdnsd finds each by comparing it with all the others.
    weighted: dict[str, int] = {}
    for number, (writer, names) in enumerate(zones):
        maps.append(f"z{number} => {{\n{writer.map}\n}}")
        records = writer.head()
        for name, choices in sorted(writer.choices(names).items()):
            listed = " ".join(
                f"{datacenter} => %weighted!{weighted.setdefault(text, len(weighted))}"
                for datacenter, text in choices.items()
            )
            ttl = writer.zone.ttl_seconds
            records.append(f"{name}. {ttl}/{ttl} DYNA geoip!{len(resources)}")
            resources.append(f"{len(resources)} => {{ map => z{number}, dcmap => {{ {listed} }} }}")
        zone_files[writer.zone.domain] = "\n".join([*records, ""])
    if not resources:
        return Files("", zone_files)
    lines = ["geoip => {", "undefined_datacenters_ok => true", "maps => {", *maps, "}"]
    lines += ["resources => {", *resources, "}", "}"]
    lines += ["weighted => {", *(f"{number} => {{ {text} }}" for text, number in weighted.items()), "}"]
    return Files("\n".join(["plugins => {", *lines, "}", ""]), zone_files)


def quoted(path: object) -> str:
    escaped = re.sub(rb"[^\w./-]", lambda found: b"\\%03d" % found[0][0], str(path).encode())
    return f'"{escaped.decode()}"'


def _weighted(answers: Mapping[Family, Sequence[Answer]]) -> str:
    """gdnsd draws a group by the sum of its weights, and gives all of its addresses if those are equal."""

    def group(answer: Answer) -> str:
        weight = max(1, round(answer.share * _MAX_WEIGHT / len(answer.addresses)))
        return " ".join(f'a{index} => ["{each}", {weight}]' for index, each in enumerate(answer.addresses))

    def groups(own: Sequence[Answer]) -> str:
        return " ".join(f"g{index} => {{ {group(each)} }}" for index, each in enumerate(own))

    return " ".join(f"{_STANZAS[family]} => {{ {groups(own)} }}" for family, own in answers.items())
