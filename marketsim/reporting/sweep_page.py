"""Write a sweep's `report.html`, from its folder alone."""

import re
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import polars as pl

from marketsim.reporting import wording
from marketsim.reporting.charts import Spec, finish
from marketsim.reporting.damage import blaming_damage
from marketsim.reporting.shell import render
from marketsim.reporting.sweep_curves import case_bars, curve_sections, shown_strategies
from marketsim.reporting.sweep_figures import read_figures
from marketsim.reporting.sweep_ranking import rankings
from marketsim.reporting.sweep_words import Shown, results_table
from marketsim.results import read_info, scenario_of
from marketsim.sweeps.results import Sweep, damage_in
from price_data.whole_files import write_whole

_MOST_RANKINGS = 40
_MOST_ROWS = 3000


def write_sweep_report(sweep: Sweep, with_figures: bool) -> Path:
    """A `figures.csv` in the folder of a sweep that has just run is that of an earlier one."""
    with blaming_damage(sweep.folder, lambda: damage_in(sweep)):
        page = _render(sweep, with_figures)
    write_whole(sweep.folder / "report.html", page)
    return sweep.folder / "report.html"


def sweep_caveats(sweep: Sweep) -> list[str]:
    """What must be said wherever the figures appear."""
    return _Remarks.of(sweep).caveats(sweep)


def leading_chart(sweep: Sweep) -> Spec | None:
    """The first curve, or else the ranking of countries, or else a bar for each case."""
    shown, finished = Shown.of(sweep), partial(_Remarks.of(sweep).finish, sweep)
    if curves := curve_sections(shown):
        return finished(curves[0].gain or curves[0].revenue)
    for ranking in rankings(shown.ranking, shown.keys):
        if ranking.chart:
            return finished(ranking.chart, ranking.title)
    return (bars := case_bars(shown)) and finished(bars)


def _render(sweep: Sweep, with_figures: bool) -> str:
    shown = Shown.of(sweep)
    keys, summary, cases, labels = shown.keys, shown.summary, shown.cases, shown.labels
    remarks, first = _Remarks.of(sweep), sweep.load(summary["case"][0])
    (headings, rows), count = results_table(shown), cases.height
    curves, ranked = curve_sections(shown), rankings(shown.ranking, keys)
    return render(
        "sweep.html",
        title=sweep.info["title"] or "Cases side by side",
        lead=f"{count} case{'s' * (count > 1)} over {', '.join(keys) or 'one scenario'}",
        caveats=remarks.caveats(sweep),
        finish=partial(remarks.finish, sweep),
        failures=[
            f"{labels[case]}: {_no_folders(cause)}" for case, cause in sweep.failures.items()
        ],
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
        prices=wording.price_source(list(remarks.files.values()), remarks.synthetic),
        info=first.info,
    )


def _has_curves_over_other_days(sweep: Sweep) -> bool:
    """A ranking keeps periods apart, but the curves of all zones share one chart."""
    done = sweep.cases.drop_nulls("folder")
    days = done.group_by("zone").agg(pl.format("{} {}", "first_day", "last_day").unique().sort())
    has_curves = any(done.schema[key].is_numeric() for key in sweep.info["varied"])
    return has_curves and len({tuple(periods) for _, periods in days.rows()}) > 1


def _no_folders(message: str) -> str:
    """A report is handed on, and its author's folders are nobody's business."""
    return re.sub(r"(?<![\w€])(?:[A-Za-z]:)?[/\\](?:[^/\\:,\n]+[/\\])+", "", message)


@dataclass
class _Remarks:
    """What the cases' `run.json` say, taken together."""

    synthetic: dict[str, Any] = field(default_factory=lambda: wording.joint_synthetic([]))
    files: dict[str, dict[str, str]] = field(default_factory=dict)
    cases_by_note: dict[str, list[str]] = field(default_factory=dict)
    infos: list[dict[str, Any]] = field(default_factory=list)

    @property
    def count(self) -> int:
        return len(self.infos)

    @classmethod
    def of(cls, sweep: Sweep) -> "_Remarks":
        remarks = cls()
        for case, folder in sweep.cases.drop_nulls("folder").select("case", "folder").rows():
            info = read_info(sweep.folder / folder)
            remarks.synthetic = wording.joint_synthetic([remarks.synthetic, info["synthetic"]])
            remarks.files |= {each["sha256"]: each for each in info["inputs"]}
            remarks.infos.append(info)
            for note in info["notes"]:
                remarks.cases_by_note.setdefault(note, []).append(case)
        return remarks

    def caveats(self, sweep: Sweep) -> list[str]:
        said = wording.origin_caveats(self.synthetic) + wording.preset_caveats(self.infos)
        short = sweep.summary.filter("extrapolated")["case"].n_unique()
        if short:
            some = "" if short == self.count else f" in {short} of {self.count} cases"
            said.append(f"Yearly figures are extrapolated from less than a year{some}.")
        traded = sweep.cases["markets_traded"].drop_nulls().unique(maintain_order=True)
        if len(traded) > 1 and "trading.markets" not in sweep.info["varied"]:
            said.append(
                f"The cases do not trade in the same markets ({'; '.join(traded)}), since each "
                "takes those that have prices. Set trading.markets to compare like with like."
            )
        if _has_curves_over_other_days(sweep):
            said.append(
                "The zones do not cover the same days. Set start and end to compare like with like."
            )
        if failed := len(sweep.failures):
            said.append(f"{failed} of {sweep.cases.height} cases failed, and are left out.")
        return said

    def finish(self, sweep: Sweep, chart: Spec, *more: str) -> Spec:
        caveats = [*more, wording.short_caveat(self.synthetic, self.infos)]
        caveats.append("Some figures are extrapolated" * sweep.summary["extrapolated"].any())
        caveats.append("Zones cover different days" * _has_curves_over_other_days(sweep))
        return finish(chart, ". ".join(filter(None, caveats)))

    def notes(self, labels: dict[str, str]) -> list[str]:
        notes = []
        for note, cases in self.cases_by_note.items():
            more = f" and {len(cases) - 2} more" * (len(cases) > 2)
            which = "; ".join(labels[case] for case in cases[:2]) + more
            notes.append(note if len(cases) == self.count else f"{which}: {note}")
        return notes
