"""The entry points of this folder: a report or a notebook's view, for any kind of results."""

from collections.abc import Callable, Iterable
from pathlib import Path

import polars as pl

from marketsim.audit.auditor import audit_folder
from marketsim.audit.system import audit_system
from marketsim.report.document import Report
from marketsim.report.rendering import render_notebook, render_page, save_charts
from marketsim.report.run import run_report
from marketsim.report.sweep import sweep_report
from marketsim.report.system import system_report
from marketsim.report.system_sweep import system_sweep_report
from marketsim.runs.migration import with_yearly_bills
from marketsim.runs.reading import read_info
from marketsim.runs.results import Results, SystemResults
from marketsim.studies.sweeps.folder import Sweep, find_damage, is_sweep, is_system_sweep
from price_data.errors import InputError
from price_data.files.writing import write_whole

_PAGE = "report.html"


def write_first_report(results: Results | Sweep) -> None:
    """Write the `report.html` of a run or sweep that has just finished."""
    if isinstance(results, Sweep):
        # Any `figures.csv` in the folder belongs to an earlier sweep.
        _write_sweep_page(results, with_figures=False)
        return
    report = system_report(results) if isinstance(results, SystemResults) else run_report(results)
    (results.folder / _PAGE).write_text(render_page(report), "utf-8")


def write_report_anew(folder: Path, charts: Path | None) -> Path:
    """Replace the `report.html` of a stored run or sweep, and save its charts in `charts`."""
    if is_sweep(folder):
        report = _write_sweep_page(Sweep(folder), with_figures=True)
    elif "system" in read_info(folder):
        report = _write_page(
            folder,
            lambda: system_report(SystemResults(folder)),
            lambda: audit_system(folder).messages.values(),
        )
    else:
        results = with_yearly_bills(Results(folder))
        if results.summary.is_empty():
            raise InputError(f"{folder}: its tables are damaged. summary.parquet has no rows.")
        report = _write_page(
            folder, lambda: run_report(results), lambda: audit_folder(folder).messages.values()
        )
    if charts is not None:
        if not any(report.charts()):
            raise InputError(f"{folder / _PAGE}: this report has no chart to save.")
        save_charts(report, charts)
    return folder / _PAGE


def notebook_view(results: Results | Sweep) -> str | None:
    """Return the HTML that a notebook shows, or None if the folder is damaged or gone."""
    try:
        if isinstance(results, Sweep):
            build = system_sweep_report if is_system_sweep(results) else sweep_report
            report = build(results, for_notebook=True)
        elif isinstance(results, SystemResults):
            report = system_report(results, for_notebook=True)
        else:
            report = run_report(with_yearly_bills(results), for_notebook=True)
    except InputError:
        return None
    return render_notebook(report, _frame_names(results), results.folder)


def _write_sweep_page(sweep: Sweep, with_figures: bool) -> Report:
    def build() -> Report:
        if is_system_sweep(sweep):
            return system_sweep_report(sweep)
        return sweep_report(sweep, with_figures=with_figures)

    return _write_page(sweep.folder, build, lambda: find_damage(sweep))


def _write_page(
    folder: Path, build: Callable[[], Report], find_damage: Callable[[], Iterable[str]]
) -> Report:
    """Replace the page once the new one is whole. Blame a failure on tables only if damaged."""
    try:
        report = build()
        page = render_page(report)
    except (InputError, MemoryError):
        raise
    except Exception:
        for finding in find_damage():
            raise InputError(f"{folder}: its tables are damaged. {finding}") from None
        raise
    write_whole(folder / _PAGE, page)
    return report


def _frame_names(results: Results | Sweep) -> list[str]:
    """Return the names of the tables, without reading those that wait for their first use."""
    if isinstance(results, Sweep):
        return [name for name, value in vars(results).items() if isinstance(value, pl.DataFrame)]
    return [name for name in dir(results) if name[0] != "_" and name not in ("folder", "info")]
