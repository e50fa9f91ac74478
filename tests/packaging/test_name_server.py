"""The chart's name server."""

import pytest

from devtools.process import CommandError
from maglev.protocol.sites import REPORTS_CONFIG_MAP, REPORTS_PORT, STATUS_PORT, ZONES_CONFIG_MAP
from maglev_dns.settings import GDNSD_PORT, NameServerSettings
from tests.packaging.test_chart import pods, render, rules, settings


def test_without_a_site_there_is_none_and_the_operator_may_scale_nothing():
    objects = render(monitoring={"podMonitors": True})
    assert "maglev-dns" not in {name for _, name in objects}
    assert "apps" not in {group for rule in rules(objects, "maglev-operator") for group in rule["apiGroups"]}


def test_it_has_the_programs_defaults_and_ports_and_leaves_its_replicas_to_the_operator():
    objects = render(site="123", dns={"replicas": 3})
    operator = settings(objects, "maglev-operator")
    [container] = pods(objects)["maglev-dns"]["spec"]["containers"]

    assert settings(objects, "maglev-dns") == NameServerSettings(site="123", namespace="lb")
    assert (operator.site, operator.dns_replicas) == ("123", 3)
    assert "replicas" not in objects["Deployment", "maglev-dns"]["spec"]
    assert {each["containerPort"] for each in container["ports"]} == {GDNSD_PORT, REPORTS_PORT, STATUS_PORT}
    assert [rule["resourceNames"] for rule in objects["Role", "maglev-dns"]["rules"]] == [
        [ZONES_CONFIG_MAP, REPORTS_CONFIG_MAP],
        [settings(objects, "maglev-dns").sites_secret],
    ]


def test_the_database_is_mounted_where_the_program_looks():
    volume = {"persistentVolumeClaim": {"claimName": "geoip"}}
    objects = render(site="fra", dns={"geoDatabase": {"volume": volume, "file": "a b.mmdb"}})
    spec = pods(objects)["maglev-dns"]["spec"]

    assert {"name": "geo", **volume} in spec["volumes"]
    assert (
        str(settings(objects, "maglev-dns").geo_database)
        == spec["containers"][0]["volumeMounts"][-1]["mountPath"] + "/a b.mmdb"
    )


def test_a_site_must_be_a_dns_label():
    with pytest.raises(CommandError, match=r"(?s)schema.*site"):
        render(site="Frankfurt am Main")
