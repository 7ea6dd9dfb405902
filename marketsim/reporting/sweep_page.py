"""Write a sweep's `report.html`, from its folder alone."""

from pathlib import Path

from marketsim.reporting import wording
from marketsim.reporting.charts import Spec
from marketsim.reporting.report_file import write_report
from marketsim.reporting.shell import render
from marketsim.reporting.sweep_curves import case_bars, curve_sections, shown_strategies
from marketsim.reporting.sweep_figures import read_figures
from marketsim.reporting.sweep_ranking import rankings
from marketsim.reporting.sweep_remarks import Remarks
from marketsim.reporting.sweep_words import Shown, results_table
from marketsim.results import scenario_of
from marketsim.sweeps.results import Sweep, damage_in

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
    shown, finished = Shown.of(sweep), Remarks(sweep).finish
    if curves := curve_sections(shown):
        return finished(curves[0].gain or curves[0].revenue)
    for ranking in rankings(shown.ranking, shown.keys):
        if ranking.chart:
            return finished(ranking.chart, ranking.title)
    return (bars := case_bars(shown)) and finished(bars)


def _render(sweep: Sweep, with_figures: bool) -> str:
    shown = Shown.of(sweep)
    keys, summary, labels = shown.keys, shown.summary, shown.labels
    remarks, first = Remarks(sweep), sweep.load(summary["case"][0])
    headings, rows = results_table(shown)
    curves, ranked = curve_sections(shown), rankings(shown.ranking, keys)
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
        bars=None if ranked or (len(keys) == 1 and curves) else case_bars(shown),
        results=(headings, rows[:_MOST_ROWS]),
        is_cut=len(rows) > _MOST_ROWS or len(ranked) > _MOST_RANKINGS,
        remarks=[*shown_strategies(summary), *remarks.notes(labels)],
        first_case=labels[summary["case"][0]],
        first_title=wording.title(first),
        scenario=scenario_of(first),
        prices=remarks.price_source(),
        info=first.info,
    )
