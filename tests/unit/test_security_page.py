"""Whatever SECURITY.md says that someone cannot do, it names a test that tries."""

import ast
import re

import pytest

from tests.unit.test_manual import ROOT

PAGE = (ROOT / "SECURITY.md").read_text()
TABLE = re.compile(r"^\| Cannot \| Tests that try \|\n\|---\|---\|\n((?:\|.*\n)+)", re.MULTILINE)
ROWS = [row.strip("|").split("|") for table in TABLE.findall(PAGE) for row in table.splitlines()]


def marks_by_test(path):
    tree = ast.parse((ROOT / path).read_text())
    return {
        each.name: " ".join(map(ast.unparse, each.decorator_list))
        for each in tree.body
        if isinstance(each, ast.FunctionDef)
    }


def test_every_promise_stands_in_a_table_of_tests():
    assert ROWS
    assert re.findall(r"(?i).*\b(?:cannot|can't|can no|never|no one|nobody)\b.*", TABLE.sub("", PAGE)) == []


@pytest.mark.parametrize(("promise", "cited"), ROWS, ids=[promise.strip()[:50] for promise, _ in ROWS])
def test_each_promise_names_tests_that_exist_and_one_that_make_test_runs(promise, cited):
    """A link's text is the name of its test, with spaces."""
    links = re.findall(r"\[([^]]*)\]\(([^)]*)\)", cited)
    marks = [marks_by_test(path)["test_" + text.replace(" ", "_")] for text, path in links]

    assert any(not re.search(r"mark\.(long|skip|xfail)", each) for each in marks)
