"""What must be said beside a sweep's figures, from the `run.json` of all its cases."""

import re
from functools import cached_property

import polars as pl

from marketsim.report import wording
from marketsim.report.charts import Spec, finish
from marketsim.report.sweep_curves import Drawn
from marketsim.report.sweep_words import Shown
from marketsim.runs.reading import read_info
from marketsim.studies.ranking import WITHHELD, withheld_caveats
from marketsim.studies.sweeps.folder import Sweep


class Remarks:
    def __init__(self, sweep: Sweep) -> None:
        done = sweep.cases.drop_nulls("folder").select("case", "folder").rows()
        self._sweep, self._cases = sweep, [case for case, _ in done]
        self._infos = [read_info(sweep.folder / folder) for _, folder in done]
        self.synthetic = wording.joint_synthetic([info["synthetic"] for info in self._infos])
        self.shown = Shown.of(sweep)

    def price_source(self) -> str:
        files = {each["sha256"]: each for info in self._infos for each in info["inputs"]}
        return wording.price_source(list(files.values()), self.synthetic)

    def caveats(self) -> list[str]:
        sweep, count = self._sweep, len(self._cases)
        said = wording.origin_caveats(self.synthetic) + withheld_caveats(self.shown.summary)
        said += self.shown.caveats()
        if short := sweep.summary.filter("extrapolated")["case"].n_unique():
            some = "" if short == count else f" in {short} of {count} cases"
            said.append(f"Yearly figures are extrapolated from less than a year{some}.")
        traded = sweep.cases["markets_traded"].drop_nulls().unique(maintain_order=True)
        if len(traded) > 1 and "trading.markets" not in sweep.info["varied"]:
            said.append(
                f"The cases do not trade in the same markets ({'; '.join(traded)}), since each "
                "takes those that have prices. Set trading.markets to compare like with like."
            )
        if self._has_curves_over_other_days:
            said.append(
                "The zones do not cover the same days. Set start and end to compare like with like."
            )
        return said + failure_caveats(sweep)

    def finish(self, drawn: Drawn) -> Spec:
        caveats = [*drawn.remarks, wording.short_caveat(self.synthetic)]
        if self.shown.summary[WITHHELD].is_not_null().any():
            places = ", ".join(wording.places_without_preset(self._infos))
            caveats.append(f"Left out for lack of a fee preset: {places}")
        caveats.append("Some figures are extrapolated" * self._sweep.summary["extrapolated"].any())
        caveats.append("Zones cover different days" * self._has_curves_over_other_days)
        return finish(drawn.chart, ". ".join(filter(None, caveats)))

    def notes(self, labels: dict[str, str]) -> list[str]:
        cases_by_note: dict[str, list[str]] = {}
        for case, info in zip(self._cases, self._infos, strict=True):
            for note in info["notes"]:
                cases_by_note.setdefault(note, []).append(case)
        notes = []
        for note, cases in cases_by_note.items():
            more = f" and {len(cases) - 2} more" * (len(cases) > 2)
            which = "; ".join(labels[case] for case in cases[:2]) + more
            notes.append(note if len(cases) == len(self._cases) else f"{which}: {note}")
        return notes

    def failures(self, labels: dict[str, str]) -> list[str]:
        return [f"{labels[it]}: {_no_folders(why)}" for it, why in self._sweep.failures.items()]

    @cached_property
    def _has_curves_over_other_days(self) -> bool:
        """A ranking keeps periods apart, but the curves of all zones share one chart."""
        done = self._sweep.cases.drop_nulls("folder")
        days = done.group_by("zone").agg(
            pl.format("{} {}", "first_day", "last_day").unique().sort()
        )
        has_curves = any(done.schema[key].is_numeric() for key in self._sweep.info["varied"])
        return has_curves and len({tuple(periods) for _, periods in days.rows()}) > 1


def failure_caveats(sweep: Sweep) -> list[str]:
    failed = len(sweep.failures)
    return [f"{failed} of {sweep.cases.height} cases failed, and are left out."] * bool(failed)


def _no_folders(message: str) -> str:
    """A report is handed on, and its author's folders are nobody's business."""
    return re.sub(r"(?<![\w€])(?:[A-Za-z]:)?[/\\](?:[^/\\:,\n]+[/\\])+", "", message)
