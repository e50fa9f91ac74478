"""The upgrade's hook and the plain manifest, on an API server of their own that starts with nothing."""

import json
import os
import sys

import pytest
import yaml

from devtools import artefacts, crds, tools
from devtools.process import CommandError, run
from devtools.released import checkout
from maglev_kube.resources import NAMESPACES
from tests.apiserver.harness.server import NAMESPACE, PROJECT, ApiServer

OURS = {f"{kind.plural}.{crds.GROUP}" for kind in crds.KINDS}
APPLY = ("apply", "--server-side", "--force-conflicts", "--field-manager=helm")


class EmptyServer(ApiServer):
    def _start(self, program, *arguments):
        # As every cluster's is; the agent's init container needs it.
        more = ("--allow-privileged",) if program == "kube-apiserver" else ()
        super()._start(program, *arguments, *more)

    def _install(self):
        pass


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    try:
        with EmptyServer(tmp_path_factory.mktemp("empty")) as started:
            yield started
    except tools.MissingToolError as error:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(str(error))


@pytest.fixture
def kubectl(server, tmp_path):
    def call(*arguments, stdin="", config=None):
        options = (
            f"--kubeconfig={config or server.kubeconfig('admin')}",
            f"--cache-dir={tmp_path / 'cache'}",
        )
        return run(tools.path("kubectl"), *options, f"--namespace={NAMESPACE}", *arguments, stdin=stdin)

    return call


def definitions(server):
    listed = json.loads(server.client.text("/apis/apiextensions.k8s.io/v1/customresourcedefinitions"))
    return {each["metadata"]["name"]: each["spec"]["versions"] for each in listed["items"]}


def foreign(plural, group):
    version = {
        "name": "v1",
        "served": True,
        "storage": True,
        "schema": {"openAPIV3Schema": {"type": "object"}},
    }
    names = {"plural": plural, "kind": plural.title()}
    return {
        "apiVersion": "apiextensions.k8s.io/v1",
        "kind": "CustomResourceDefinition",
        "metadata": {"name": f"{plural}.{group}"},
        "spec": {"group": group, "scope": "Cluster", "names": names, "versions": [version]},
    }


def test_the_manifest_installs_upgrades_and_is_removed_as_the_manual_says(server, kubectl, tmp_path):
    def images():
        listed = json.loads(kubectl("get", "deployments,daemonsets", "--output=json"))["items"]
        return {
            it["metadata"]["name"]: it["spec"]["template"]["spec"]["containers"][0]["image"] for it in listed
        }

    manifest = f"--filename={tmp_path / 'maglev.yaml'}"
    for repository in ("example.com/first", "example.com/second"):
        artefacts.write_all(repository, tmp_path)
        kubectl(*APPLY, manifest)
        image = f"{repository}:{artefacts.VERSION}"
        assert images() == dict.fromkeys(("maglev-operator", "maglev-agent", "maglev-speaker"), image)

    kubectl("delete", "--wait=false", manifest, "--selector=app.kubernetes.io/name=maglev")
    left = kubectl("get", manifest, "--ignore-not-found", "--output=name").split()
    assert {each.partition("/")[2] for each in left} == {NAMESPACE, *OURS}
    assert "deletionTimestamp" not in server.client.get(NAMESPACES, None, NAMESPACE)["metadata"]

    kubectl("apply", f"--filename={tmp_path / 'maglev-cleanup.yaml'}")
    assert images() == {"maglev-cleanup": image}
    kubectl("delete", f"--filename={tmp_path / 'maglev-cleanup.yaml'}")
    assert images() == {}


def test_the_hook_upgrades_the_last_releases_crds_and_can_touch_no_other(server, kubectl, tmp_path):
    server.client.create_unless_there(NAMESPACES, {"metadata": {"name": NAMESPACE}})
    kubectl("delete", "customresourcedefinitions", "--all")
    kubectl(*APPLY, f"--filename={checkout() / 'crds'}")
    # So that the hook also has one to create.
    kubectl("delete", "customresourcedefinition", max(OURS))
    theirs = foreign("widgets", "example.com")
    server.client.create_any(theirs)

    only = (f"--namespace={NAMESPACE}", "--show-only=templates/crds-upgrade.yaml")
    rendered = run(tools.path("helm"), "template", PROJECT / "charts/maglev", *only)
    kubectl("create", "--filename=-", stdin=rendered)
    hook = {each["kind"]: each for each in yaml.safe_load_all(rendered)}
    pod = hook["Job"]["spec"]["template"]["spec"]

    # In the kubelet's place: the account's token, the ConfigMap's files, and the container's command.
    config, settings = tmp_path / "config", json.loads(server.kubeconfig("admin").read_text())
    settings["users"][0]["user"]["token"] = kubectl("create", "token", pod["serviceAccountName"]).strip()
    config.write_text(json.dumps(settings))
    for name, text in hook["ConfigMap"]["data"].items():
        (tmp_path / name).write_text(text)
    _, *arguments, _ = pod["containers"][0]["command"]
    run(sys.executable, *arguments, tmp_path, env=os.environ | {"KUBECONFIG": str(config)})

    stored = definitions(server)
    for kind in crds.KINDS:
        [version] = yaml.safe_load(crds.path_of(kind).read_text())["spec"]["versions"]
        assert stored[f"{kind.plural}.{crds.GROUP}"][0]["schema"] == version["schema"]

    new = json.dumps(foreign("gadgets", "example.com"))
    for attempt, document in (
        ((*APPLY, "--validate=false", "--filename=-"), json.dumps(theirs)),
        (("create", "--validate=false", "--filename=-"), new),
        ((*APPLY, "--validate=false", "--filename=-"), new),
        (("delete", "crd", min(OURS)), ""),
    ):
        with pytest.raises(CommandError, match="is forbidden"):
            kubectl(*attempt, stdin=document, config=config)


def test_helm_upgrades_the_last_release_with_its_values_and_rolls_back(server, kubectl):
    def helm(*arguments):
        options = (f"--kubeconfig={server.kubeconfig('admin')}", "--namespace=reused", "--no-hooks")
        return run(tools.path("helm"), *arguments, *options)

    def upgrade(tree, *options):
        helm("upgrade", "maglev", tree / "charts/maglev", "--skip-crds", *options)

    def agents():
        return kubectl("get", "daemonset/maglev-agent", "--namespace=reused", "--output=jsonpath={.spec}")

    kubectl("delete", "clusterroles,clusterrolebindings", "--selector=app.kubernetes.io/name=maglev")
    upgrade(checkout(), "--install", "--create-namespace", "--set=site=fra")
    released = agents()
    upgrade(PROJECT, "--reuse-values")
    assert "STATE_VERSION" not in agents() and '"secretName":"maglev-metrics"' in agents()
    kubectl("get", "secret/maglev-metrics", "--namespace=reused")
    helm("rollback", "maglev")
    assert agents() == released

    upgrade(checkout(), "--set=agent.stateVersion=1")
    with pytest.raises(CommandError, match=r"agent\.stateVersion has gone.*add --set agent\.stateVersion=0"):
        upgrade(PROJECT, "--reuse-values")
    upgrade(PROJECT, "--reuse-values", "--set", "agent.stateVersion=0")
    helm("uninstall", "maglev")
