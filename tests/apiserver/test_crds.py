"""The API server must judge a spec as the models do."""

import json
from pathlib import Path

import pytest
import yaml

from devtools import crds, tools
from devtools.process import run
from maglev.api import limits
from maglev.api.backendset import BackendSet
from maglev.api.pool import PoolSpec
from maglev.api.service import ServiceSpec
from maglev.api.zone import ZoneSpec
from maglev_kube.resources import BACKEND_SETS, MAGLEV_SERVICES, POOLS, ZONES
from tests.apiserver.harness.client import Refusal
from tests.apiserver.harness.server import eventually
from tests.unit.core import specs, zones
from tests.unit.core.objects import endpoint, endpoint_slice, plan

EXAMPLES = Path(__file__).parents[2] / "examples"
MODELS = {MAGLEV_SERVICES: ServiceSpec, POOLS: PoolSpec, ZONES: ZoneSpec}


def try_out(client, resource, spec):
    """Returns the spec that would be stored. Fields are checked strictly, as kubectl asks."""
    path = (
        resource.path("default" if resource is MAGLEV_SERVICES else None)
        + "?dryRun=All&fieldValidation=Strict"
    )
    body = {
        "apiVersion": resource.api_version,
        "kind": resource.kind,
        "metadata": {"name": "x"},
        "spec": spec,
    }
    return json.loads(client.text(path, "POST", body))["spec"]


@pytest.mark.parametrize(
    ("resource", "spec"),
    [(MAGLEV_SERVICES, spec) for spec in specs.GOOD_SERVICES]
    + [(POOLS, spec) for spec in specs.GOOD_POOLS]
    + [(ZONES, spec) for spec in zones.GOOD_ZONES],
)
def test_a_good_spec_is_taken_and_gets_the_models_defaults(client, resource, spec):
    parsed = MODELS[resource].parse(spec)
    assert MODELS[resource].parse(try_out(client, resource, spec)) == parsed
    # As the operator writes it for a Service of type LoadBalancer.
    complete = parsed.model_dump(mode="json", exclude_none=True)
    assert try_out(client, resource, complete) == complete


@pytest.mark.parametrize(
    ("resource", "spec"),
    [(MAGLEV_SERVICES, case[0]) for case in specs.BAD_SERVICES]
    + [(POOLS, case[0]) for case in specs.BAD_POOLS]
    + [(ZONES, case[0]) for case in zones.BAD_ZONES],
)
def test_a_bad_spec_is_refused_when_applied(client, resource, spec):
    with pytest.raises(Refusal) as refusal:
        try_out(client, resource, spec)
    assert refusal.value.status in (400, 422)
    # These would mean that a rule broke, and not that it said no.
    assert "evaluating rule" not in str(refusal.value)
    assert "cost" not in str(refusal.value)


def test_defaults_are_filled_in(client):
    stored = try_out(client, MAGLEV_SERVICES, specs.WEB | {"ports": [{"port": 80}]})
    assert stored.items() >= {"algorithm": "Maglev", "tableSize": 65537}.items()
    # After a rollback, the last release would refuse a stored Auto.
    assert "forwarding" not in stored
    assert stored["ports"] == [{"port": 80, "protocol": "TCP"}]


def test_the_largest_backend_set_is_stored_whole(client):
    pods = (endpoint(n, targetRef={"name": f"{n:x>63}", "uid": f"{n:036}"}) for n in range(7600))
    planned = plan([endpoint_slice(*pods)], {"algorithm": "AnchorHash"}).backend_set
    spec = planned.as_spec()
    assert len(json.dumps(spec, separators=(",", ":"))) > 0.98 * limits.MAX_BACKEND_SET_BYTES

    stored = client.create(
        BACKEND_SETS, {"metadata": {"namespace": "default", "name": "large"}, "spec": spec}
    )
    try:
        client.delete(BACKEND_SETS, "default", "large")
    except Refusal as refusal:
        # An operator that earlier tests started may have removed the orphan first.
        assert refusal.status == 404
    assert stored["spec"] == spec
    assert BackendSet.model_validate(stored["spec"]) == planned


def test_kubectl_takes_the_examples_and_explains_the_fields(server, tmp_path):
    kubectl = (tools.path("kubectl"), "--kubeconfig", server.kubeconfig("admin"), "--cache-dir", tmp_path)
    applied = run(*kubectl, "apply", "--dry-run=server", "-f", EXAMPLES)
    documents = [each for path in EXAMPLES.glob("*.yaml") for each in yaml.safe_load_all(path.read_text())]
    assert applied.count("created (server dry run)") == len(documents)

    eventually(lambda: f"apis/{crds.GROUP}" in server.client.text("/openapi/v3"))
    assert "0 drains" in " ".join(run(*kubectl, "explain", "mgs.spec.backends.weight").split())
    assert "uid: The pod's UID" in " ".join(run(*kubectl, "explain", "mgbs.spec.backends").split())
