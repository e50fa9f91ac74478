"""The chart, as real Helm renders it."""

import subprocess
import tomllib
from pathlib import Path

import pytest
import yaml

from devtools import tools
from devtools.process import CommandError, run
from maglev.api.bgp import PeerSpec
from maglev.api.pool import PoolSpec
from maglev_agent.settings import AgentSettings
from maglev_agent.speaker.settings import SpeakerSettings
from maglev_dns.settings import NameServerSettings
from maglev_kube.settings import variable
from maglev_operator.settings import OperatorSettings
from tests.environment import read_settings

ROOT = Path(__file__).parents[2]
CHART = ROOT / "charts/maglev"
PROGRAMS = {
    "maglev-agent": AgentSettings,
    "maglev-speaker": SpeakerSettings,
    "maglev-operator": OperatorSettings,
    "maglev-dns": NameServerSettings,
}


def template(**values):
    options = ("--namespace=lb", "--include-crds", "--values=-")
    return run(tools.path("helm"), "template", "release", CHART, *options, stdin=yaml.safe_dump(values))


def render(**values):
    return {
        (each["kind"], each["metadata"]["name"]): each
        for each in yaml.safe_load_all(template(**values))
        if each
    }


def pods(objects):
    return {
        name: each["spec"]["template"]
        for (_, name), each in objects.items()
        if "template" in each.get("spec", {})
    }


def settings(objects, name):
    """From the variables that the kubelet would set, each of which the program must know."""
    [container] = pods(objects)[name]["spec"]["containers"]
    given = {each["name"]: each.get("value", "from-the-pod").replace("$$", "$") for each in container["env"]}
    assert given.keys() <= set(map(variable, PROGRAMS[name].model_fields))
    return read_settings(PROGRAMS[name], given)


def rules(objects, name):
    return [rule for kind in ("Role", "ClusterRole") for rule in objects[kind, name]["rules"]]


def test_helm_finds_nothing_to_complain_of():
    assert "0 chart(s) failed" in run(tools.path("helm"), "lint", "--strict", CHART)


def test_rendering_twice_gives_the_same_bytes_and_no_secret():
    assert template() == template()
    [secret] = (each for (kind, _), each in render().items() if kind == "Secret")
    assert not secret.keys() & {"data", "stringData"}


def test_the_chart_has_the_projects_version():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    chart = yaml.safe_load((CHART / "Chart.yaml").read_text())
    assert chart["version"] == chart["appVersion"] == version


def test_the_chart_needs_nothing_outside_its_folder():
    """Flux follows no link out of a chart."""
    assert [path for path in CHART.rglob("*") if path.is_symlink()] == []


def test_the_charts_crds_are_the_projects():
    ours, theirs = ({path.name: path.read_text() for path in top.glob("crds/*")} for top in (CHART, ROOT))
    assert ours and ours == theirs, "run python -m devtools.crds"


def test_a_packaged_chart_holds_every_crd_and_upgrades_each(tmp_path):
    run(tools.path("helm"), "package", CHART, f"--destination={tmp_path}")
    [package] = tmp_path.iterdir()
    expected = {yaml.safe_load(path.read_text())["metadata"]["name"] for path in (ROOT / "crds").iterdir()}

    shipped = yaml.safe_load_all(run(tools.path("helm"), "show", "crds", package))

    assert {each["metadata"]["name"] for each in shipped if each} == expected
    assert set(render()["ConfigMap", "maglev-crds"]["data"]) == expected


def test_the_default_values_are_the_programs_own_defaults():
    objects = render()
    agent = settings(objects, "maglev-agent")
    operator = settings(objects, "maglev-operator")

    assert agent == AgentSettings(node_name="from-the-pod", namespace="lb")
    assert operator == OperatorSettings(namespace="lb", pod_name="from-the-pod")
    assert settings(objects, "maglev-speaker") == SpeakerSettings(namespace="lb")


def test_a_null_value_takes_the_programs_default():
    objects = render(agent={"tables": {"namespacePercent": None}})

    assert settings(objects, "maglev-agent").namespace_percent == 90


def test_values_reach_the_programs_as_they_were_written():
    objects = render(
        keysSecret="123",
        agent={
            "port": 19471,
            "interfaces": ["eth0", 'a"$(HOME)'],
            "handOff": False,
            "xdpMode": "tc",
            "tunnelMTU": 1400,
            "tables": {"tcpFlows": 100_000_000, "namespacePercent": 25},
        },
        operator={"statusIntervalSeconds": 2.5},
    )
    agent = settings(objects, "maglev-agent")
    operator = settings(objects, "maglev-operator")

    assert (agent.interfaces, agent.hand_off, agent.tcp_flows) == (("eth0", 'a"$(HOME)'), False, 100_000_000)
    assert (agent.namespace_percent, agent.xdp_mode, agent.tunnel_mtu) == (25, "tc", 1400)
    assert agent.agent_port == operator.agent_port == 19471
    assert agent.keys_secret == operator.keys_secret == "123"
    assert operator.status_interval_seconds == 2.5


@pytest.mark.parametrize(
    ("values", "named"),
    [
        ({"agnet": {}}, "agnet"),
        ({"agent": {"xdpMode": "fast"}}, "xdpMode"),
        ({"agent": {"tunnelMTU": 1000}}, "tunnelMTU"),
        ({"agent": {"port": 70000}}, "port"),
        ({"agent": {"maxUnavailable": 0}}, "maxUnavailable"),
        ({"pools": [{"addresses": ["192.0.2.0/28"]}]}, "name"),
        ({"pools": [{"name": "a", "addresses": ["192.0.2.0/28"], "autoAsign": True}]}, "autoAsign"),
        ({"pools": [{"name": "a", "addresses": ["192.0.2.1"], "announcements": [{"type": "l2"}]}]}, "type"),
        ({"pools": [{"name": "a", "addresses": ["192.0.2.1"], "namespaceSelector": {"team": "a"}}]}, "team"),
        *(({part: {"resources": {"limit": {}}}}, "limit") for part in ("agent", "operator", "speaker")),
        ({"agent": {"tolerations": [{"efect": "NoSchedule"}]}}, "efect"),
    ],
)
def test_a_bad_value_is_refused_by_name(values, named):
    with pytest.raises(CommandError, match=f"(?s)schema.*{named}"):
        template(**values)


def test_a_peer_takes_every_field_and_speakers_read_only_the_named_secrets():
    optional = {"sourceAddress": "192.0.2.2", "keepaliveSeconds": 1, "bfd": {}}
    given = {
        "address": "192.0.2.1",
        "asn": 1,
        "localASN": 4_200_000_000,
        "passwordSecretRef": {"name": "md5"},
    }
    fields = PeerSpec.parse(given | optional).model_dump(mode="json", exclude_none=True)
    objects = render(bgpPeers=[{"name": "router", **fields}])

    assert objects["MaglevBGPPeer", "router"]["spec"] == fields
    assert [rule["resourceNames"] for rule in objects["Role", "maglev-speaker"]["rules"]] == [
        ["maglev-bgp", "md5"]
    ]
    assert ("Role", "maglev-speaker") not in render(speaker={"passwordSecrets": []})


def test_a_pool_takes_every_field_of_the_resource():
    spec = PoolSpec.parse({"addresses": ["192.0.2.0/28"], "announcements": [{"type": "L2"}]})
    fields = spec.model_dump(mode="json", by_alias=True, exclude_none=True)

    assert render(pools=[{"name": "public", **fields}])["MaglevPool", "public"]["spec"] == fields


@pytest.mark.parametrize(
    ("image", "expected"),
    [
        ({"tag": "1.0"}, "example.com/lb:1.0"),
        ({"tag": "1.0", "digest": "sha256:" + 64 * "a"}, "example.com/lb@sha256:" + 64 * "a"),
    ],
)
def test_every_container_runs_the_named_image(image, expected):
    for pod in pods(render(image={"repository": "example.com/lb", **image})).values():
        containers = pod["spec"]["containers"] + pod["spec"].get("initContainers", [])
        assert {container["image"] for container in containers} == {expected}


def test_no_running_container_is_privileged():
    for name, pod in pods(render()).items():
        for container in pod["spec"]["containers"]:
            context = container["securityContext"]
            assert not context.get("privileged") and not context["allowPrivilegeEscalation"], name
            assert context["capabilities"]["drop"] == ["ALL"], name
            assert "SYS_ADMIN" not in context["capabilities"].get("add", ()), name
    assert "privileged" not in template(agent={"mountBPFFilesystem": False})


def test_the_operator_has_no_privilege_on_its_node():
    pod = pods(render())["maglev-operator"]["spec"]
    assert [field for field in pod if field.startswith("host")] == []
    assert [volume for volume in pod["volumes"] if "hostPath" in volume] == []
    for container in (*pod["containers"], *pod.get("initContainers", ())):
        context = container["securityContext"]
        assert context["runAsNonRoot"] and context["capabilities"] == {"drop": ["ALL"]}
        assert not context.get("privileged") and context["allowPrivilegeEscalation"] is False


def test_every_pod_has_an_account_of_the_charts_that_openshift_can_grant_privileges_to():
    objects = render()
    accounts = {name for kind, name in objects if kind == "ServiceAccount"}
    assert {pod["spec"].get("serviceAccountName") for pod in pods(objects).values()} == accounts


@pytest.mark.parametrize("writes_slices", [True, False])
def test_an_operator_that_writes_slices_may_list_pods_in_them_on_openshift(writes_slices):
    granted = rules(render(operator={"inClusterServices": writes_slices}), "maglev-operator")
    assert any("endpointslices/restricted" in rule["resources"] for rule in granted) == writes_slices


def test_the_agent_can_only_read():
    assert {verb for rule in rules(render(), "maglev-agent") for verb in rule["verbs"]} == {
        "get",
        "list",
        "watch",
    }


@pytest.mark.parametrize(
    ("program", "verbs"),
    # The operator takes the key through the steps of a rotation.
    [("maglev-agent", {"list", "watch"}), ("maglev-operator", {"get", "list", "watch", "patch"})],
)
def test_with_a_secret_of_the_users_no_other_can_be_touched(program, verbs):
    objects = render(keysSecret="mine", monitoring={"tokenSecret": "my-token"})
    on_secrets = [rule for rule in rules(objects, program) if "secrets" in rule["resources"]]

    assert [rule.get("resourceNames") for rule in on_secrets] == [["mine"]]
    assert set(on_secrets[0]["verbs"]) == verbs


def test_a_users_labels_cannot_displace_the_selector():
    labels = {"team": "network", "app.kubernetes.io/component": "other"}
    daemon_set = render(agent={"podLabels": labels})["DaemonSet", "maglev-agent"]["spec"]

    wanted = daemon_set["selector"]["matchLabels"] | {"team": "network"}
    assert wanted.items() <= daemon_set["template"]["metadata"]["labels"].items()


def test_the_github_workflows_are_valid():
    result = subprocess.run([tools.path("actionlint")], cwd=ROOT, capture_output=True, text=True)
    assert (result.returncode, result.stdout) == (0, "")
