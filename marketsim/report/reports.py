"""The entry points of this folder: a report or a notebook's view, for any kind of results."""

from pathlib import Path

from marketsim.report.notebook import run_view, sweep_view
from marketsim.report.page import render_report, rewrite_report
from marketsim.report.pictures import save_charts
from marketsim.report.sweep_page import write_sweep_report
from marketsim.report.system_page import render_system, rewrite_system_report
from marketsim.report.system_sweep import write_system_sweep_report
from marketsim.runs.reading import read_info
from marketsim.runs.results import Results, SystemResults
from marketsim.studies.sweeps.folder import Sweep, is_of_systems, is_sweep


def write_first_report(results: Results | Sweep) -> None:
    """Write the `report.html` of a run or sweep that has just finished."""
    if isinstance(results, Sweep):
        _report_on_sweep(results, with_figures=False)
        return
    page = render_system(results) if isinstance(results, SystemResults) else render_report(results)
    (results.folder / "report.html").write_text(page, "utf-8")


def write_report_anew(folder: Path, charts: Path | None) -> Path:
    """Replace the `report.html` of a stored run or sweep, and save its charts in `charts`."""
    if is_sweep(folder):
        page = folder / _report_on_sweep(Sweep(folder), with_figures=True).name
    else:
        page = (rewrite_system_report if "system" in read_info(folder) else rewrite_report)(folder)
    if charts is not None:
        save_charts(page, charts)
    return page


def notebook_view(results: Results | Sweep) -> str | None:
    """Return the HTML that a notebook shows, or None if the folder is damaged or gone."""
    return sweep_view(results) if isinstance(results, Sweep) else run_view(results)


def _report_on_sweep(sweep: Sweep, with_figures: bool) -> Path:
    if is_of_systems(sweep):
        return write_system_sweep_report(sweep)
    return write_sweep_report(sweep, with_figures)
