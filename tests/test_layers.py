"""Imports run one way: marketsim, then agents, then price_data."""

import ast
import subprocess
import sys

import pytest

from tests.helpers import ROOT


def imports(folder):
    for path in (ROOT / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from ((path.name, alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield path.name, node.module


@pytest.mark.parametrize(
    ("folder", "banned", "allowed"),
    [
        ("price_data", ("agents", "marketsim", "mesa"), ()),
        ("agents", ("marketsim", "polars"), ()),
        (
            "agents/planning",
            ("agents", "mesa", "price_data", "pathlib", "datetime"),
            ("agents.planning", "agents.compiled", "price_data.arrays", "price_data.errors"),
        ),
        ("marketsim/auditing", ("agents", "marketsim.model", "marketsim.outputs"), ()),
        ("marketsim/reporting", ("agents", "marketsim.inputs"), ()),
        ("experiments", ("agents", "price_data", "marketsim."), ()),
    ],
)
def test_imports_run_one_way(folder, banned, allowed):
    wrong = [(file, name) for file, name in imports(folder) if name.startswith(banned)]
    assert [(file, name) for file, name in wrong if not name.startswith(allowed)] == []


def test_the_command_line_starts_without_the_heavy_libraries():
    code = "import sys, marketsim.cli; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True, cwd=ROOT).split()
    assert {"mesa", "numba", "numpy", "polars", "ortools", "pydantic"}.isdisjoint(loaded)
