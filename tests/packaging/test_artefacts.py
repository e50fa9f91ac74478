"""What a release publishes has one version, and names the published image."""

import re
import sys

import pytest
import yaml

from devtools import tools
from devtools.artefacts import ROOT, VERSION
from devtools.process import CommandError, run

REPOSITORY = "registry.example.com:5000/team/maglev"


def build(*arguments):
    run(sys.executable, "-m", "devtools.artefacts", *arguments, cwd=ROOT)


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    directory = tmp_path_factory.mktemp("release") / "dist"
    build(REPOSITORY, directory, f"--tag=v{VERSION}")
    return directory


def test_the_chart_and_the_manifests_run_the_image_of_the_packages_version(built):
    [chart] = built.glob("*.tgz")
    described = yaml.safe_load(run(tools.path("helm"), "show", "chart", chart))
    manifests = [(built / name).read_text() for name in ("maglev.yaml", "maglev-cleanup.yaml")]

    assert described["version"] == described["appVersion"] == VERSION
    for text in (run(tools.path("helm"), "template", chart), *manifests):
        assert set(re.findall(r' image: "(.*)"', text)) == {f"{REPOSITORY}:{VERSION}"}


def test_the_manual_builds_the_image_that_the_chart_runs():
    text = "".join(page.read_text() for page in (ROOT / "README.md", *ROOT.glob("docs/*.md")))
    assert set(re.findall(r"example\.com/maglev:([\w.]+)", text)) == {VERSION}


def test_the_manifest_has_no_secret_and_none_of_helms_hooks(built):
    text = (built / "maglev.yaml").read_text()
    by_kind = {each["kind"]: each for each in yaml.safe_load_all(text)}

    assert "Deployment" in by_kind and "Job" not in by_kind
    assert not by_kind["Secret"].keys() & {"data", "stringData"}
    assert "helm.sh/hook" not in text


@pytest.mark.parametrize(
    ("arguments", "said"), [((REPOSITORY, "--tag=v0.0.0"), f"needs v{VERSION}"), (("maglev:1",), "no tag")]
)
def test_another_version_is_refused(tmp_path, arguments, said):
    with pytest.raises(CommandError, match=said):
        build(*arguments, tmp_path)
    assert list(tmp_path.iterdir()) == []
