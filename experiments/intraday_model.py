"""Compare revenue on modelled intraday prices with revenue on real ones, in held-out periods."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import date
from pathlib import Path
from statistics import mean
from tempfile import TemporaryDirectory
from typing import Any

import marketsim
from experiments.command import SweepParser
from experiments.coverage import Period
from experiments.study import EUR, Figure, Row, Study

MEASURES = ("Revenue", "Gain over smart", "Intraday uplift")
KEYS = {
    "prices.fill_gaps": "previous_day",
    "prices.skip_missing_auctions": True,
    "pools": [{"name": "commuters", "vehicle": "ev2", "mobility": "commuter", "size": 20}],
}
_IDAS = ("ida1", "ida2", "ida3")
_BOTH = ("intraday_auction", "continuous")
_SEEDS, _QUICK_CASES = 5, 2


@dataclass(frozen=True)
class Case:
    period: Period
    markets: tuple[str, ...]
    """The intraday markets, which are traded beside day-ahead."""
    id3_minutes: int | None = None
    """If set, the product length. Both sides then foresee id3: no real id_avg is quarter-hourly."""

    @property
    def name(self) -> str:
        remark = f" ({self.id3_minutes} min, id3 foreseen)" if self.id3_minutes else ""
        return f"{self.period.start} to {self.period.end}, {'+'.join(self.markets)}{remark}"

    def sides(self) -> dict[str, dict[str, Any]]:
        """Return the keys of the three runs that are compared."""
        continuous = {"name": "continuous", "kind": "continuous", "time": "16:00", "series": "id3"}
        given: dict[str, Any] = {
            "start": self.period.start,
            "end": self.period.end,
            "trading.markets": ["day_ahead", *self.markets],
            "markets": [continuous | {"minutes": self.id3_minutes}] if self.id3_minutes else [],
        }
        return {
            "given": given,
            "modelled": given | {"prices.market": "day_ahead", "prices.model_intraday": True},
            "day-ahead alone": given | {"trading.markets": ["day_ahead"], "markets": []},
        }


CASES = (
    Case(Period(date(2020, 1, 1), date(2020, 12, 31)), _BOTH[:1]),
    Case(Period(date(2020, 1, 1), date(2020, 12, 31)), _BOTH),
    Case(Period(date(2022, 1, 1), date(2022, 12, 29)), _BOTH[:1]),
    Case(Period(date(2022, 1, 1), date(2022, 12, 29)), _BOTH, id3_minutes=15),
    Case(Period(date(2024, 12, 1), date(2025, 1, 21)), _BOTH[1:], id3_minutes=60),
    Case(Period(date(2025, 6, 1), date(2025, 9, 30)), _IDAS),
    Case(Period(date(2025, 11, 16), date(2025, 12, 31)), _IDAS),
)


def figures(study: Study) -> list[Figure]:
    cases = [replace(case, period=study.shortened(case.period)) for case in _covered(study)]
    cases = cases[:_QUICK_CASES] if study.quick else cases
    listed = [
        {"name": f"{case.name}, {side}", **keys}
        for case in cases
        for side, keys in case.sides().items()
    ]
    seeds = {"seed": range(1, 2 if study.quick else _SEEDS + 1)}
    with TemporaryDirectory() as folder:
        files = {} if study.coverage else {"prices.file": _synthetic(study, cases[0], Path(folder))}
        rows = study.sweep("Modelled intraday prices", seeds, listed, KEYS | files)
    return [figure for case in cases for figure in _compare(case, rows)]


def _covered(study: Study) -> list[Case]:
    """Return the cases for which the user's files have prices."""
    if (coverage := study.coverage) is None:
        return list(CASES[:2])
    covered = []
    for case in CASES:
        series = ["day_ahead", *("id3" if name == "continuous" else name for name in case.markets)]
        if all(coverage.has(study.zone, name, case.period) for name in series):
            covered.append(case)
        else:
            study.remarks.append(f"Left out for want of prices: {case.name}.")
    if not covered:
        raise marketsim.InputError(
            f"The files have intraday prices of {study.zone} for none of the held-out periods, "
            "which lie in 2020, 2022 and from December 2024 to 2025."
        )
    return covered


def _synthetic(study: Study, case: Case, folder: Path) -> str:
    """Return a file of synthetic prices, since the model needs one. A run's own are labelled."""
    period = {"start": case.period.start, "end": case.period.end}
    marketsim.run(
        {**period, "prices": {"zone": study.zone}, "pools": [{"size": 1}]}, folder / "run"
    )
    return str(folder / "run" / "prices.parquet")


def _compare(case: Case, rows: list[Row]) -> Iterator[Figure]:
    by_name = {row["case"]: row for row in rows}
    seeds = sorted({row["seed"] for row in rows})
    names = ([f"{case.name}, {side}, seed={seed}" for side in case.sides()] for seed in seeds)
    runs = [[by_name[name] for name in trio] for trio in names if set(trio) <= by_name.keys()]
    if not runs:
        return
    # No paper has these figures, so how their prices differ from its own is beside the point.
    basis = runs[0][1]["basis"].replace("; not the paper's prices", "")
    pairs = (
        [(given["revenue"], modelled["revenue"]) for given, modelled, _ in runs],
        [(given["gain"], modelled["gain"]) for given, modelled, _ in runs],
        [tuple(row["revenue"] - alone["revenue"] for row in both) for *both, alone in runs],
    )
    for measure, of_seeds in zip(MEASURES, pairs, strict=True):
        given, modelled = (mean(side) for side in zip(*of_seeds, strict=True))
        values = {"given prices": (given, EUR), "modelled prices": (modelled, EUR)}
        if all(true > 0 for true, _ in of_seeds):
            errors = [100 * (estimate / true - 1) for true, estimate in of_seeds]
            values["difference"] = 100 * (modelled / given - 1), "%"
            if len(errors) > 1:
                values |= {"lowest seed": (min(errors), "%"), "highest seed": (max(errors), "%")}
        for name, (value, unit) in values.items():
            yield Figure(f"{measure}, {case.name}: {name}", value, None, unit, basis)


def main(words: list[str] | None = None) -> None:
    SweepParser("intraday_model", __doc__, has_year=False).run(figures, words)


if __name__ == "__main__":
    main()
