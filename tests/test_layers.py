"""Imports run one way between all folders, also inside functions."""

import ast
import subprocess
import sys
from graphlib import TopologicalSorter

import pytest

from tests.helpers import ROOT

ORDER = {
    "price_data": "errors arrays time_units files tables calendar tariffs prices forecasts "
    "intraday",
    "agents": "planning markets portfolio strategies aggregator vehicle",
    "marketsim": "_version scenario mobility inputs system runs model ordering audit studies "
    "report api testing __init__ dashboard cli __main__",
}
"""The top level of each package. A part may import only from itself and from earlier parts."""
PARTS = [(package, part) for package, parts in ORDER.items() for part in parts.split()]


def file_of(module):
    path = ROOT / module.replace(".", "/")
    return next((it for it in (path / "__init__.py", path.with_suffix(".py")) if it.exists()), None)


def imported_modules(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            for alias in node.names:
                inner = f"{node.module}.{alias.name}"
                yield inner if node.module != "marketsim" and file_of(inner) else node.module


def place(path):
    """Such as `("agents", "planning", "problem")`."""
    return path.relative_to(ROOT).with_suffix("").parts


@pytest.fixture(scope="module")
def imports():
    return [
        (place(path), place(file_of(module)))
        for package in ORDER
        for path in (ROOT / package).rglob("*.py")
        for module in imported_modules(path)
        if module.split(".")[0] in ORDER
    ]


def test_each_part_imports_only_from_earlier_ones(imports):
    assert [(a, b) for a, b in imports if PARTS.index(b[:2]) > PARTS.index(a[:2])] == []


def test_no_files_or_folders_import_each_other_in_a_circle(imports):
    """Each import counts between the two entries of the innermost folder that holds both."""
    sorter = TopologicalSorter()
    for importer, imported in imports:
        pairs = enumerate(zip(importer, imported, strict=False), start=1)
        if depth := next((depth for depth, (a, b) in pairs if a != b), None):
            sorter.add(importer[:depth], imported[:depth])
    order = list(sorter.static_order())  # A circle raises an error that names it.
    assert order.index(("agents",)) < order.index(("marketsim",))


@pytest.mark.parametrize(
    ("folder", "banned", "allowed"),
    [
        (
            "agents/planning",
            ("mesa", "polars", "price_data"),
            ("price_data.arrays", "price_data.errors"),
        ),
        (
            "marketsim/audit",
            ("agents", "marketsim.inputs", "marketsim.model", "marketsim.runs", "marketsim.system"),
            (
                *(f"marketsim.runs.{it}" for it in ("reading", "results", "schemas", "measures")),
                "marketsim.system.parts",
            ),
        ),
        ("marketsim/report", ("agents", "marketsim.inputs", "marketsim.model"), ()),
        ("experiments", ("agents", "price_data", "marketsim."), ("marketsim.report",)),
    ],
)
def test_planner_audit_report_and_experiments_stay_independent(folder, banned, allowed):
    found = {
        (path.name, module)
        for path in (ROOT / folder).rglob("*.py")
        for module in imported_modules(path)
        if module.startswith(banned) and not module.startswith(allowed)
    }
    # The experiment on Link et al. times the solvers themselves, which the API does not offer.
    timed = {it for it in found if it[0].startswith("link") and "agents.planning" in it[1]}
    assert found - timed == set()


@pytest.mark.parametrize(
    ("modules", "heavy"),
    [
        ("marketsim.cli", "mesa numba numpy polars ortools pydantic"),
        ("marketsim.cli.terminal.results, marketsim.report.reports", "mesa numba ortools"),
        ("marketsim.runs.writer", "mesa"),
    ],
)
def test_commands_reports_and_inputs_load_without_the_heavy_libraries(modules, heavy):
    code = f"import sys, {modules}; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True, cwd=ROOT).split()
    assert set(heavy.split()).isdisjoint(loaded)


def test_audit_and_report_stay_functions_once_their_packages_are_loaded():
    code = (
        "import marketsim.audit.auditor, marketsim.report.reports, marketsim;"
        "print(callable(marketsim.audit), callable(marketsim.report))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == ["True"] * 2
