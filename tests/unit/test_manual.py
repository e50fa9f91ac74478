"""The manual's links, paths and examples hold."""

import re
import subprocess
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md"), *ROOT.glob("tests/*/README.md")])
FOLDERS = "bench|charts|cli|core|devtools|docs|e2e|examples|kube|name-server|node-agent|operator|tests"


def prose(page):
    """A comment in a block of code would pass for a heading."""
    return re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def leads_somewhere(link, page):
    path, _, anchor = link.partition("#")
    target = page.parent / path if path else page
    return target.exists() and (not anchor or anchor in anchors(target))


def links(page):
    return re.findall(r"\]\((?!https?:)([^)]*)\)", prose(page))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_and_paths_lead_somewhere(page):
    broken = [link for link in links(page) if not leads_somewhere(link, page)]
    paths = re.findall(rf"`((?:{FOLDERS})/[\w./-]*)`", page.read_text())
    assert broken + [path for path in paths if not (ROOT / path).exists()] == []


def test_the_pages_that_source_and_chart_cite_exist():
    pattern = r"docs/[a-z0-9/-]+\.[a-z]+(#[a-z0-9-]+)?"
    found = subprocess.check_output(["git", "grep", "-IoE", pattern, "--", ":!*.md"], cwd=ROOT, text=True)
    citations = [line.split(":") for line in found.splitlines()]
    assert [(file, link) for file, link in citations if not leads_somewhere(link, ROOT / "README.md")] == []


def test_the_readme_leads_to_every_page():
    pages = {str(page.relative_to(ROOT)) for page in ROOT.glob("docs/*.md")}
    assert pages - set(links(ROOT / "README.md")) == set()


def test_the_librarys_example_runs():
    [example] = re.findall(r"```python\n(.*?)```", (ROOT / "docs/library.md").read_text(), re.DOTALL)
    exec(example, {})


def test_the_table_of_drops_has_every_reason_and_no_other():
    outcomes = (ROOT / "node-agent/bpf/state/outcomes.h").read_text()
    metrics = (ROOT / "node-agent/maglev_agent/report/metrics.py").read_text()
    reasons = set(re.findall(r"^\tDROP_(\w+)", outcomes, re.MULTILINE)) | set(
        re.findall(r'"drop", "(\w+)"', metrics)
    )
    table = (ROOT / "docs/troubleshooting.md").read_text().partition("## Packets are dropped")[2]
    listed = re.findall(
        r"`(\w+)`", "".join(re.findall(r"^\|[^|]*", table.partition("\n## ")[0], re.MULTILINE))
    )
    assert set(listed) == set(map(str.lower, reasons))
