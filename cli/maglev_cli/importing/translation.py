"""From other balancers' documents to resources that the API server will accept."""

import json
from typing import TypeVar

from pydantic import TypeAdapter, ValidationError

from maglev.api.bgp import PeerSpec
from maglev.api.kinds import API_VERSION
from maglev.api.pool import PoolSpec
from maglev.base.problems import Refused
from maglev.base.schema import ObjectName, SpecModel
from maglev.planner.pools import Pools, overlaps_of
from maglev_cli.importing.cilium import read_cilium
from maglev_cli.importing.drafts import Draft, Drafts, Spec
from maglev_cli.importing.fields import Fields
from maglev_cli.importing.files import Documents
from maglev_cli.importing.kubevip import read_kube_vip
from maglev_cli.importing.kubevip.pools import holds_pools
from maglev_cli.importing.metallb import read_metallb
from maglev_cli.importing.metallb.configmap import bare_config, configs_in, holds_config
from maglev_cli.importing.objects import Objects
from maglev_cli.importing.passwords import Passwords
from maglev_cli.importing.report import Report
from maglev_cli.importing.services import check_services

M = TypeVar("M", bound=SpecModel)

_NAME = TypeAdapter[str](ObjectName)


def translate(documents: Documents, report: Report, system_namespace: str) -> list[Spec]:
    """The resources are of no use if the report has errors."""
    objects, passwords = Objects(documents, report), Passwords()
    metallb_configs, kube_vip_configs = _sort_configs(objects)
    pools, peers = _side_by_side(
        read_metallb(objects, metallb_configs, passwords),
        read_cilium(objects, passwords),
        read_kube_vip(objects, kube_vip_configs, passwords),
    )
    passwords.explain(report, system_namespace)

    # What follows from an error would only be told a second time, in our fields' names.
    if not report.errors:
        _validate(peers, "MaglevBGPPeer", PeerSpec)
        valid = _validate(pools, "MaglevPool", PoolSpec)
        _warn_of_overlaps(valid)
        check_services(objects, valid)
    objects.warn_of_unread()
    for messages in (report.errors, report.warnings, report.notes):
        messages[:] = dict.fromkeys(messages)

    resources = [
        {"apiVersion": API_VERSION, "kind": kind, "metadata": {"name": each.name}, "spec": each.spec}
        for kind, drafts in (("MaglevBGPPeer", peers), ("MaglevPool", pools))
        for each in drafts
    ]
    # Parts that are shared would be printed as YAML aliases.
    copied: list[Spec] = json.loads(json.dumps(resources))
    return copied


def _side_by_side(*balancers: Drafts) -> Drafts:
    """Keeps each balancer's pools from being announced to another balancer's routers."""
    peers = [peer for each in balancers for peer in each.peers]
    for balancer in (each for each in balancers if len(each.peers) < len(peers)):
        own = [peer.name for peer in balancer.peers]
        for pool in balancer.pools:
            for each in pool.spec.pop("announcements", ()):
                if each["type"] != "BGP" or "peers" in each:
                    pool.announce([each])
                elif own:
                    pool.announce([each | {"peers": own}])
                else:
                    pool.origin.warn("", "its balancer has no BGP peer, so its BGP announcement is left out")
    return Drafts([pool for each in balancers for pool in each.pools], peers)


def _sort_configs(objects: Objects) -> tuple[list[Fields], list[Fields]]:
    """MetalLB's and kube-vip's. They are told by their contents, since both can have any name."""
    metallb, kube_vip = [], []
    for source in objects.of_kind("ConfigMap"):
        source.body.ignore("immutable")
        data = source.body.child("data")
        if holds_config(data):
            metallb += configs_in(data)
        elif holds_pools(data):
            kube_vip.append(data)
        else:
            data.warn("", "has no pools or peers of MetalLB or kube-vip, and is not imported")
            data.ignore_the_rest()
    for document in objects.bare:
        if config := bare_config(document):
            metallb.append(config)
        else:
            document.warn("", "skipped a document that has no kind")
    return metallb, kube_vip


def _validate(drafts: list[Draft], kind: str, model: type[M]) -> list[tuple[Draft, M]]:
    valid = []
    by_name: dict[str, Draft] = {}
    for draft in drafts:
        failure = f"cannot become the {kind} {draft.name}"
        if (first := by_name.setdefault(draft.name, draft)) is not draft:
            draft.origin.fail("", f"{failure}: {first.origin.owner} gives one of that name")
        try:
            _NAME.validate_python(draft.name)
            valid.append((draft, model.parse(draft.spec)))
        except ValidationError:
            draft.origin.fail("", f"{failure}: a name has only lower-case letters, digits, `-` and `.`")
        except Refused as refusal:
            draft.origin.fail("", f"{failure}: {refusal}")
    return valid


def _warn_of_overlaps(pools: list[tuple[Draft, PoolSpec]]) -> None:
    specs = Pools({draft.name: spec for draft, spec in pools})
    for draft, _ in pools:
        for problem in overlaps_of(draft.name, specs):
            draft.origin.warn("", problem.message)
