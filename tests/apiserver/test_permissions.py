"""Tries every request with the token of each account that the chart makes, and with a tenant's."""

import itertools
import json

import pytest

from maglev_kube.resources import NAMESPACES, PODS
from tests.apiserver.harness.client import Client, Refusal
from tests.apiserver.harness.objects import add_pod, make_editor
from tests.apiserver.harness.server import NAMESPACE, eventually

OWN, OTHER = "permissions-own", "permissions-other"
SECRETS = ("maglev-keys", "maglev-metrics", "maglev-bgp", "maglev-dns-keys", "another")
# Kubernetes lets every user ask who it is and what it may do.
ABOUT_ONESELF = "selfsubject"


@pytest.fixture(scope="module")
def log_in(server):
    for name in (OWN, OTHER):
        server.client.create(NAMESPACES, {"metadata": {"name": name}})
    server.client.text(f"/api/v1/namespaces/{OWN}/serviceaccounts", "POST", {"metadata": {"name": "tenant"}})
    make_editor(server.client, OWN, f"system:serviceaccount:{OWN}:tenant")

    def log_in(account):
        path = f"/api/v1/namespaces/{OWN if account == 'tenant' else NAMESPACE}/serviceaccounts/{account}"
        token = json.loads(server.client.text(f"{path}/token", "POST", {"spec": {}}))["status"]["token"]
        return Client(f"https://{server.address}:{server.port}", token, server.certificate)

    return log_in


@pytest.fixture(scope="module")
def resources(server):
    """All that the API server has, subresources included, each with its group's path."""
    groups = json.loads(server.client.text("/apis"))["groups"]
    roots = ["/api/v1", *(f"/apis/{group['preferredVersion']['groupVersion']}" for group in groups)]
    return [
        (root, resource)
        for root in roots
        for resource in json.loads(server.client.text(root))["resources"]
        if not resource["name"].startswith(ABOUT_ONESELF)
    ]


@pytest.fixture(scope="module")
def names(server):
    """By resource, the names that any of the chart's roles singles out."""
    found = {}
    for kind in ("roles", "clusterroles"):
        for role in json.loads(server.client.text(f"/apis/rbac.authorization.k8s.io/v1/{kind}"))["items"]:
            for rule in role["rules"] if role["metadata"]["name"].startswith("maglev") else ():
                for resource in rule["resources"]:
                    found.setdefault(resource, set()).update(rule.get("resourceNames", ()))
    return found


def is_allowed(client, method, path):
    """The API server authorizes a request before it looks for the object or reads the body."""
    try:
        client.text(path if method == "GET" else f"{path}?dryRun=All", method)
    except Refusal as refusal:
        assert refusal.status not in (401, 429), refusal
        return not (refusal.status == 403 and " cannot " in str(refusal))
    return True


def writable(client, namespace, resources, names):
    """The resources, of that namespace or of the cluster, that the client can change in any way."""
    found = set()
    for root, resource in resources:
        plural, _, part = resource["name"].partition("/")
        everyone = f"{root}/namespaces/{namespace}/{plural}" if resource["namespaced"] else f"{root}/{plural}"
        each = [f"{everyone}/{name}/{part}" for name in {"another", *names.get(resource["name"], ())}]
        requests = {
            "create": ("POST", each if part else [everyone]),
            "update": ("PUT", each),
            "patch": ("PATCH", each),
            "delete": ("DELETE", each),
            "deletecollection": ("DELETE", [everyone]),
        }
        for method, paths in filter(None, map(requests.get, resource["verbs"])):
            if any(is_allowed(client, method, path.rstrip("/")) for path in paths):
                found.add(resource["name"])
    return found


@pytest.mark.parametrize("account", ["maglev-agent", "maglev-speaker", "maglev-dns"])
def test_agents_speakers_and_name_servers_can_write_nothing(log_in, resources, names, account):
    # Whatever a ClusterRole allows, it allows in this namespace too.
    assert writable(log_in(account), NAMESPACE, resources, names) == set()


def test_the_operator_writes_only_what_it_manages(log_in, resources, names):
    anywhere = {f"maglev{each}/status" for each in ("services", "pools", "bgppeers", "zones", "queries")}
    anywhere |= {"maglevservices", "maglevbackendsets", "maglevqueries"}
    anywhere |= {"services", "services/status", "endpointslices", "events", "pods/status"}
    at_home = {"configmaps", "secrets", "leases", "deployments/scale"}
    operator = log_in("maglev-operator")

    assert writable(operator, OTHER, resources, names) == anywhere
    assert writable(operator, NAMESPACE, resources, names) == anywhere | at_home


def test_the_operator_creates_no_secret_but_the_key(server, log_in):
    operator, of_an_account = log_in("maglev-operator"), "kubernetes.io/service-account-token"

    def is_admitted(client, name, kind):
        metadata = {"name": name, "annotations": {"kubernetes.io/service-account.name": "maglev-speaker"}}
        path = f"/api/v1/namespaces/{NAMESPACE}/secrets?dryRun=All"
        try:
            client.text(path, "POST", {"metadata": metadata, "type": kind})
        except Refusal as refusal:
            assert refusal.status == 409 or "may create only" in str(refusal), refusal
            return refusal.status == 409
        return True

    # The API server takes a moment to load a policy.
    eventually(lambda: not is_admitted(operator, "another", "Opaque"))
    attempts = list(itertools.product(SECRETS, ("Opaque", of_an_account)))
    assert [each for each in attempts if is_admitted(operator, *each)] == [("maglev-keys", "Opaque")]
    assert all(is_admitted(server.client, *each) for each in attempts)


def test_the_operator_changes_nothing_of_a_pod_but_its_gate(server, log_in):
    operator, ready = log_in("maglev-operator"), {"type": "Ready", "status": "False"}
    add_pod(server.client, OTHER, "pod", "a", "10.244.0.1", {"app": "web"})
    server.client.patch(PODS, OTHER, "pod", status={"conditions": [ready]})

    def is_admitted(patch):
        try:
            operator.text(PODS.path(OTHER, "pod", "status") + "?dryRun=All", "PATCH", patch)
        except Refusal as refusal:
            assert "may change only" in str(refusal), refusal
            return False
        return True

    eventually(lambda: not is_admitted({"metadata": {"labels": {"app": "db"}}}))
    assert not is_admitted({"metadata": {"labels": None}})
    assert not is_admitted({"status": {"podIP": "10.244.0.2", "podIPs": [{"ip": "10.244.0.2"}]}})
    assert not is_admitted({"status": {"conditions": [ready | {"status": "True"}]}})
    assert is_admitted({"status": {"conditions": [ready, {"type": "maglev.lb/serving", "status": "True"}]}})


def test_a_tenant_writes_only_its_own_services_and_queries(log_in, resources, names):
    tenant = log_in("tenant")

    assert writable(tenant, OWN, resources, names) == {"maglevservices", "maglevqueries"}
    assert writable(tenant, NAMESPACE, resources, names) == set()
    for plural in ("maglevqueries/another", "maglevbackendsets", "maglevservices"):
        assert is_allowed(tenant, "GET", f"/apis/maglev.lb/v1alpha1/namespaces/{OWN}/{plural}")
        assert not is_allowed(tenant, "GET", f"/apis/maglev.lb/v1alpha1/namespaces/{OTHER}/{plural}")


@pytest.mark.parametrize(
    ("account", "own"),
    [
        ("maglev-operator", {"maglev-keys", "maglev-metrics"}),
        ("maglev-agent", {"maglev-keys"}),
        ("maglev-speaker", {"maglev-bgp"}),
        ("maglev-dns", {"maglev-dns-keys"}),
        ("tenant", set()),
    ],
)
def test_each_account_reaches_only_its_own_secrets(log_in, account, own):
    client, reached = log_in(account), set()
    for namespace, name in itertools.product((NAMESPACE, OTHER), SECRETS):
        secrets = f"/api/v1/namespaces/{namespace}/secrets"
        requests = [(method, f"{secrets}/{name}") for method in ("GET", "PUT", "PATCH", "DELETE")]
        requests += [("GET", secrets), ("GET", f"{secrets}?fieldSelector=metadata.name={name}")]
        requests += [("GET", f"{secrets}?fieldSelector=metadata.name={name}&watch=1&timeoutSeconds=1")]
        if any(is_allowed(client, *request) for request in requests):
            reached.add((namespace, name))

    assert reached == {(NAMESPACE, name) for name in own}
