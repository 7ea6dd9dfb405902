"""Write a sweep's `report.html`, from its folder alone."""

from pathlib import Path

from marketsim.report import wording
from marketsim.report.charts import Spec
from marketsim.report.report_file import write_report
from marketsim.report.shell import render
from marketsim.report.sweep_bars import case_bars
from marketsim.report.sweep_curves import curve_sections
from marketsim.report.sweep_figures import read_figures
from marketsim.report.sweep_ranking import rankings
from marketsim.report.sweep_remarks import Remarks
from marketsim.report.sweep_words import results_table
from marketsim.runs.results import scenario_of
from marketsim.studies.sweeps.folder import Sweep, damage_in

_MOST_RANKINGS = 40
_MOST_ROWS = 3000


def write_sweep_report(sweep: Sweep, with_figures: bool) -> Path:
    """A `figures.csv` in the folder of a sweep that has just run is that of an earlier one."""
    return write_report(
        sweep.folder, lambda: _render(sweep, with_figures), lambda: damage_in(sweep)
    )


def sweep_caveats(sweep: Sweep) -> list[str]:
    """What must be said wherever the figures appear."""
    return Remarks(sweep).caveats()


def leading_chart(sweep: Sweep) -> Spec | None:
    """The first curve, or else the ranking of countries, or else a bar for each case."""
    remarks = Remarks(sweep)
    shown = remarks.shown
    drawn = [curves.charts[0] for curves in curve_sections(shown)]
    drawn += [it.chart for it in rankings(shown.ranking, shown.keys) if it.chart]
    drawn += case_bars(shown)
    return remarks.finish(drawn[0]) if drawn else None


def _render(sweep: Sweep, with_figures: bool) -> str:
    remarks = Remarks(sweep)
    shown = remarks.shown
    keys, summary, labels = shown.keys, shown.summary, shown.labels
    first = sweep.load(summary["case"][0])
    headings, rows = results_table(shown)
    curves, ranked = curve_sections(shown), rankings(shown.ranking, keys)
    # A curve has no place for a case in which its key is not set.
    is_one_curve = len(keys) == 1 and curves and not summary[keys[0]].has_nulls()
    bars = [] if is_one_curve else case_bars(shown)
    return render(
        "sweep.html",
        title=sweep.info["title"] or "Cases side by side",
        lead=shown.lead,
        caveats=remarks.caveats(),
        finish=remarks.finish,
        failures=remarks.failures(labels),
        figures=read_figures(sweep.folder) if with_figures else None,
        rankings=ranked[:_MOST_RANKINGS],
        curves=curves,
        bars=bars[:1] if ranked else bars,
        basis=shown.basis,
        results=(headings, rows[:_MOST_ROWS]),
        is_cut=len(rows) > _MOST_ROWS or len(ranked) > _MOST_RANKINGS,
        remarks=remarks.notes(labels),
        first_case=labels[summary["case"][0]],
        first_title=wording.title(first),
        scenario=scenario_of(first),
        prices=remarks.price_source(),
        info=first.info,
    )
