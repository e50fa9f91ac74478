import codecs
import copy
import json
import sys
from pathlib import Path

import pytest
import yaml
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from devtools.process import run
from maglev_cli.offline.documents import parse_documents
from tests.unit.cli.manifests import EXAMPLES, as_yaml, resource, web

DOCUMENTS = web(1, 2, addresses=["203.0.113.10", "2001:0:1:2:3:4:5:6", "2001:db8::a"])
CLEAN = as_yaml(DOCUMENTS).decode()
LISTED = {"apiVersion": "v1", "kind": "List", "items": DOCUMENTS}
TYPED_LIST = {
    "apiVersion": "v1",
    "kind": "ServiceList",
    "items": [{key: DOCUMENTS[1][key] for key in ("metadata", "spec")}],
}
OTHER_KINDS = [
    resource("Deployment", "web"),
    resource("Kustomization", "web") | {"apiVersion": "kustomize.toolkit.fluxcd.io/v1"},
    resource("Service", "web") | {"apiVersion": "serving.knative.dev/v1"},
]
ANCHORED = CLEAN.replace("  name: web\n", "  <<: {name: &name web}\n", 1).replace(
    "service: web", "service: *name"
)
ANCHORED_LIST = (
    as_yaml([LISTED])
    .decode()
    .replace("  metadata:\n    name: web\n", "  metadata: &m {name: web}\n", 1)
    .replace("  metadata:\n    name: web\n", "  metadata: {<<: [*m]}\n", 1)
)
ALIAS_BOMB = "a0: &a0 [x, x]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(40))

SAME = {
    "crlf": CLEAN.replace("\n", "\r\n").encode(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "joined files with marks": codecs.BOM_UTF8 + CLEAN.replace("---\n", "---\n\ufeff").encode(),
    "utf-16 from PowerShell": CLEAN.encode("utf-16"),
    "comments and empty documents": (
        "# é\n---\n---\n" + CLEAN.replace("---", "--- # next\n---") + "---\n"
    ).encode(),
    "address in capitals": CLEAN.replace("2001:db8::a", "2001:0DB8:0::A").encode(),
    "address like a base-60 number": CLEAN.replace("'", "").encode(),
    "anchors": ANCHORED.encode(),
    "anchors across a list's items": ANCHORED_LIST.encode(),
    "80.0": CLEAN.replace("port: 80\n", "port: 80.0\n").encode(),
    "flow style": yaml.safe_dump_all(DOCUMENTS, default_flow_style=True).encode(),
    "list": as_yaml([LISTED]),
    "typed list": as_yaml([DOCUMENTS[0], TYPED_LIST, DOCUMENTS[2]]),
    "json with tabs": json.dumps(LISTED, indent="\t").encode("utf-8-sig"),
    "json in utf-16": json.dumps(LISTED).encode("utf-16"),
    "json stream": "\n".join(map(json.dumps, DOCUMENTS)).encode(),
    "json array": json.dumps(DOCUMENTS).encode(),
    "reversed": as_yaml(DOCUMENTS[::-1]),
    "other kinds": as_yaml([*DOCUMENTS, *OTHER_KINDS]),
    "an older copy first": as_yaml([*web(9), *DOCUMENTS]),
}

REFUSED = {
    "line 3, column 1: invalid YAML": b"kind: Service\nspec:\n\tports: []\n",
    "no-break space": "kind: Service\nspec:\xa0\n  a: b\n".encode(),
    "Markdown fence": b"```yaml\n" + CLEAN.encode(),
    "line 1, column 20: invalid JSON": b'{"kind": "Service" "spec": {}}',
    "JSON has none": b"// exported\n" + json.dumps(LISTED, indent=2).encode(),
    "is a `---` missing?": CLEAN.replace("---\n", "").encode(),
    "the key 'kind' is given twice": b'{"kind": "Pod", "kind": "Node"}',
    "line 2: is not text": b"\n# caf\xe9\n",
    "save the file as UTF-8": CLEAN.encode("utf-16-le"),
    "is not a Kubernetes object": b"just words",
    "object web: kind: is required": CLEAN.replace("kind: MaglevService", "knid: MaglevService").encode(),
    "default/web: sepc: unknown field; did you mean spec?": CLEAN.replace("spec:", "sepc:", 1).encode(),
    "metadata.namepsace: unknown field": CLEAN.replace("metadata:", "metadata:\n  namepsace: a", 1).encode(),
    "apiVersion: must be maglev.lb/v1alpha1": CLEAN.replace("v1alpha1", "v1").encode(),
    "EndpointSlice default/web: ports[0].port: must be a whole number": CLEAN.replace(
        "8080", "http"
    ).encode(),
    "aliases add over": ALIAS_BOMB.encode(),
    "line 1: aliases": b"&a [*a]",
    "nesting depth": b"a: " + b"[" * 100_000,
    "nested too deeply": b"[" * 100_000,
    "could not determine a constructor": b"!!python/object/apply:os.getpid []",
}


@pytest.mark.parametrize("form", SAME)
def test_files_as_people_save_them_plan_like_clean_ones(maglev, form):
    clean, other = (
        maglev("plan", "-f", "-", "-o", "json", stdin=each) for each in (CLEAN.encode(), SAME[form])
    )
    assert len(clean.json["services"][0]["frontends"]) == 3
    assert other == clean


@pytest.mark.parametrize("words", REFUSED)
def test_an_unreadable_file_is_named_with_the_cause(maglev, tmp_path, words):
    path = tmp_path / "web.yaml"
    path.write_bytes(REFUSED[words])
    result = maglev("plan", "-f", path)
    assert (result.status, result.out) == (1, "")
    assert result.err.startswith(f"error: {path}: ")
    assert words in result.err


def test_a_later_anchor_replaces_an_earlier_one_of_the_same_name(maglev):
    ports = "[{name: a, port: &port 80, targetPort: *port}, {name: b, port: &port 443, targetPort: *port}]"
    text = f"kind: Service\nmetadata: {{name: web}}\nspec: {{type: LoadBalancer, ports: {ports}}}"
    [service] = maglev("plan", "-f", "-", "-o", "json", stdin=text.encode()).json["services"]
    assert [each["port"] for each in service["frontends"]] == [80, 443]
    assert parse_documents(b"[&a 1, *a, &a [&a 2], *a]") == [[1, 1, [2], 2]]


@pytest.mark.parametrize("command", ["plan", "import"])
@pytest.mark.parametrize(
    ("given", "to_render"),
    [("base", "base"), ("base/kustomization.yaml", "base"), (".", "overlays/live"), ("-", ".")],
)
def test_a_kustomize_tree_is_to_be_rendered_first(maglev, tmp_path, monkeypatch, command, given, to_render):
    monkeypatch.chdir(tmp_path)
    for folder in ("base", "overlays/live"):
        (tmp_path / folder).mkdir(parents=True)
        (tmp_path / folder / "kustomization.yaml").write_text("namespace: shop\nresources: [web.yaml]\n")
        (tmp_path / folder / "web.yaml").write_text(CLEAN)
    piped = b"apiVersion: kustomize.config.k8s.io/v1beta1\nkind: Kustomization\n"
    result = maglev(command, "-f", given, stdin=piped)
    assert (result.status, result.out) == (1, "")
    assert f"pipe in the output of `kubectl kustomize {to_render}`" in result.err


def test_a_missing_file_is_named(maglev, tmp_path):
    assert maglev("plan", "-f", tmp_path / "x").err == f"error: {tmp_path / 'x'}: No such file or directory\n"


def test_a_misspelt_kind_of_ours_is_pointed_out(maglev):
    result = maglev("plan", "-f", "-", stdin=CLEAN.replace("MaglevService", "MaglevServce").encode())
    assert "did you mean MaglevService?" in result.err


def places(node):
    if isinstance(node, dict | list):
        for key in list(node) if isinstance(node, dict) else range(len(node)):
            yield node, key
            yield from places(node[key])


EXAMPLE_DOCUMENTS = [
    each for path in sorted(EXAMPLES.rglob("*.yaml")) for each in yaml.safe_load_all(path.read_text())
]
WRONG = st.sampled_from(
    [None, "", "x", "\x1b[2J", -1, 2**70, 1.5, True, [], [None], ["x"], [[]], {}, {"x": None}]
)


@settings(
    derandomize=True, database=None, deadline=None, max_examples=100, suppress_health_check=list(HealthCheck)
)
@given(st.randoms(use_true_random=True), WRONG)
def test_no_wrong_value_anywhere_gives_a_traceback(maglev, random, value):
    documents = copy.deepcopy(EXAMPLE_DOCUMENTS)
    parent, key = random.choice(list(places(documents)))
    parent[key] = value
    result = maglev("plan", "-f", "-", stdin=json.dumps(documents).encode())
    assert result.status == ("error: standard input: " in result.err)
    assert "\x1b" not in result.out + result.err


def test_a_name_that_the_locale_cannot_print_is_escaped():
    program = Path(sys.executable).with_name("maglev")
    text = CLEAN.replace("nodeName: a", "nodeName: caf\xe9")
    assert "caf\\xe9" in run(program, "plan", "-f", "-", stdin=text, env={"PYTHONIOENCODING": "ascii"})
