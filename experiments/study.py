"""The paper's base case on the user's prices, varied by an experiment."""

from argparse import Namespace
from collections.abc import Collection, Iterable, Mapping, Sequence
from datetime import date, timedelta
from pathlib import Path
from typing import Any, NamedTuple

import polars as pl

import marketsim
from experiments import paper
from experiments.coverage import Coverage, Period

SCENARIO = Path(__file__).with_name("kern2020.toml")
EUR, CYCLES, HOURS = (f"{unit} per car and year" for unit in ("€", "cycles", "hours"))
_QUICK_DAYS, _QUICK_CARS = 14, 5
_SYNTHETIC_YEARS = (2019, 2024, 2025)
_OPTIONS = {"prices.file": "--prices", "prices.source": "--prices", "prices.zone": "--zone"}
_SERIES = {"continuous": "id3"}
_MARKETS_2019 = ("day_ahead", "intraday_auction", "continuous")
_MEASURES = {
    "revenue": "revenue_eur_per_vehicle_year",
    "cycles": "full_cycles_per_year",
    "hours": "operating_hours_per_year",
}

Row = dict[str, Any]
"""A case and pool: its keys and facts, `vehicle`, `basis`, `gain`, and the bidirectional `revenue`,
`cycles` and `hours`, which are also there after `smart_` and `unmanaged_`."""


class Figure(NamedTuple):
    name: str
    ours: float | None
    paper: float | None
    unit: str
    basis: str
    """What it rests on, and where that is not what the paper had."""


class Study:
    def __init__(self, options: Namespace) -> None:
        self.options, self.quick = options, bool(options.quick)
        self.changes: dict[str, Any] = dict(options.set)
        self.remarks: list[str] = []
        self.folder: Path = options.out
        """Of the sweep."""
        self.files: dict[str, str] = {}
        """The experiment's own, to be written beside figures.csv."""
        for key in self.changes.keys() & _OPTIONS.keys():
            raise marketsim.InputError(f"--set {key}: an experiment takes {_OPTIONS[key]} instead.")
        self._files = {"prices.file": [str(Path(it).absolute()) for it in options.prices]}
        zone = {"prices.zone": options.zone} if options.zone else {}
        self.coverage = Coverage(self._files | zone | self.changes) if options.prices else None

    @property
    def zone(self) -> str:
        """The one that was asked for, the files' only one, or the paper's."""
        if self.coverage is None:
            return str(self.options.zone or paper.ZONE)
        zones = self.coverage.zones
        if len(zones) > 1 and paper.ZONE not in zones:
            raise marketsim.InputError(f"Choose a zone with --zone: {', '.join(zones)}.")
        return zones[0] if len(zones) == 1 else paper.ZONE

    @property
    def period(self) -> Period:
        """Of an experiment on one year."""
        years, year = self.years(self.zone), self.options.year
        if year is not None and self.coverage is None and 1990 <= year <= 2099:
            years = {year: self.shortened(_whole(year))}
        if year is not None and year not in years:
            there = ", ".join(map(str, years))
            raise marketsim.InputError(f"--year {year}: {self.zone} has prices for {there}.")
        usual = years[year or (paper.YEAR if paper.YEAR in years else max(years))]
        start, end = self.changes.get("start", usual.start), self.changes.get("end", usual.end)
        if type(start) is not date or type(end) is not date:
            raise marketsim.InputError("--set: write start and end like 2019-01-31.")
        return Period(start, end)

    def years(self, zone: str) -> dict[int, Period]:
        synthetic = {year: _whole(year) for year in _SYNTHETIC_YEARS}
        years = self.coverage.years(zone) if self.coverage else synthetic
        return {year: self.shortened(period) for year, period in years.items()}

    def shortened(self, period: Period) -> Period:
        last = period.start + timedelta(_QUICK_DAYS - 1)
        return Period(period.start, min(period.end, last)) if self.quick else period

    def markets(self) -> list[str]:
        """Those with prices for the period. Of the paper's, a remark names the others."""
        if self.coverage is None or self.changes.get("prices.model_intraday") is True:
            return list(_MARKETS_2019)
        every = ("day_ahead", "intraday_auction", "ida1", "ida2", "ida3", "continuous")
        found = [
            it for it in every if self.coverage.has(self.zone, _SERIES.get(it, it), self.period)
        ]
        if "ida1" in found:  # It took the place of the 15:00 auction.
            found = [it for it in found if it != "intraday_auction"]
        stood_for = ["intraday_auction"] * ("ida1" in found)
        if lacking := [it for it in _MARKETS_2019[1:] if it not in found + stood_for]:
            self.remarks.append(
                f"The files lack prices of {' and '.join(lacking)} for much of the period, so no "
                "case trades there. See --set prices.model_intraday=true."
            )
        return ["day_ahead", *(it for it in found if it != "day_ahead")]

    def sweep(
        self,
        title: str,
        vary: Mapping[str, Any] | None = None,
        cases: Sequence[Mapping[str, Any]] = (),
        fixed: Mapping[str, Any] | None = None,
        applied: Collection[str] = (),
    ) -> list[Row]:
        """Without cases that set `start`, on the study's one zone and period.

        `applied` are the keys of `--set` for which the cases already allow.
        """
        changes = {key: value for key, value in self.changes.items() if key not in applied}
        varied = {*(vary or {}), *(key for case in cases for key in case)}
        taken = varied | {key.removeprefix("pools.") for key in varied}
        for key in (it for it in changes if taken & {it, *it.split(".")[:1], *_of_pool(it)}):
            raise marketsim.InputError(f"--set {key}: this experiment sets that key itself.")
        keys: dict[str, Any] = {"output.schedule": "none", **(fixed or {})}
        keys |= self._files if self.coverage else {}
        if "prices.zone" not in varied:
            keys["prices.zone"] = self.zone
        if "start" not in varied:
            keys |= {"start": self.period.start, "end": self.period.end}
        if self.quick:
            keys["pools.size"] = _QUICK_CARS
        self.done = marketsim.sweep(
            SCENARIO,
            self.folder,
            vary=vary,
            cases=cases,
            overrides=keys | changes,
            title=self._labelled(title, keys),
            workers=self.options.workers,
            scheduler=self.options.scheduler,
            progress=True,
        )
        return self._rows()

    def _labelled(self, title: str, keys: Mapping[str, Any]) -> str:
        """The report itself names synthetic inputs, but not what the paper had."""
        labels = ["quick run"] * self.quick + ["changed keys"] * bool(self.changes)
        if "start" in keys and (self.zone, self.period) != (paper.ZONE, _whole(paper.YEAR)):
            labels.append(f"{self.zone}, {keys['start']} to {keys['end']}: not the paper's prices")
        elif "prices.zone" in keys and self.zone != paper.ZONE:
            labels.append("not the paper's zone")
        return f"{title} ({'; '.join(labels)})" if labels else title

    def _rows(self) -> list[Row]:
        summary = self.done.summary
        rows = summary.filter(strategy="bidirectional").rename(
            {column: name for name, column in _MEASURES.items()}
        )
        for strategy in ("smart", "unmanaged"):
            measures = {f"{strategy}_{name}": column for name, column in _MEASURES.items()}
            others = summary.filter(strategy=strategy).select("case", "pool", **measures)
            rows = rows.join(others, ["case", "pool"], maintain_order="left")
        if rows.is_empty():
            raise marketsim.InputError("--set: an experiment needs all three strategies.")
        facts = self.done.cases.drop(self.done.info["varied"])
        rows = rows.join(facts, "case", maintain_order="left")
        gain = pl.col("gain_over_smart_eur_per_vehicle_year")
        return [
            row | {"vehicle": self._vehicle(row), "basis": self.basis(row)}
            for row in rows.with_columns(gain=gain).iter_rows(named=True)
        ]

    def _vehicle(self, row: Row) -> str:
        keys = self.changes | row
        own = (keys.get(f"pools.{it}vehicle") for it in (f"{row['pool']}.", ""))
        name = next(filter(None, own), "ev2")
        is_altered = any(".vehicle." in key for key in self.changes)
        return str(name) if name in paper.VEHICLES and not is_altered else "own"

    def basis(self, row: Row) -> str:
        synthetic, first, last = (
            row["synthetic_inputs"].split(" and "),
            row["first_day"],
            row["last_day"],
        )
        days = first.year if Period(first, last) == _whole(first.year) else f"{first} to {last}"
        labels = {
            f"{'synthetic ' * ('prices' in synthetic)}prices of {row['zone']}, {days}": True,
            "not the paper's prices": "prices" in synthetic or not self._is_papers(row),
            "modelled intraday prices": "modelled intraday prices" in synthetic,
            "synthetic drivers": "mobility" in synthetic,
            "extrapolated to a year": row["extrapolated"],
            "quick run": self.quick,
            **{f"{key}={value}": True for key, value in self.changes.items()},
        }
        return "; ".join(label for label, holds in labels.items() if holds)

    def _is_papers(self, row: Row) -> bool:
        """Whether the paper had this zone and these days."""
        is_zone = row["zone"] == paper.ZONE or "prices.zone" in row
        return is_zone and Period(row["first_day"], row["last_day"]) == _whole(paper.YEAR)


def figure(row: Row, name: str, ours: float | None, theirs: float | None, unit: str) -> Figure:
    return Figure(f"{name}: {row['vehicle']} {row['pool']}", ours, theirs, unit, row["basis"])


def matching(rows: Iterable[Row], like: Row, keys: Mapping[str, Any]) -> Row | None:
    """The row of the same cars with these values. There is none if its case failed."""
    wanted = {"vehicle": like["vehicle"], "pool": like["pool"], **keys}
    return next((row for row in rows if wanted.items() <= row.items()), None)


def percent_less(value: float, base: float) -> float | None:
    return 100 * (1 - value / base) if base > 0 else None


def _whole(year: int) -> Period:
    return Period(date(year, 1, 1), date(year, 12, 31))


def _of_pool(key: str) -> list[str]:
    """What a key of the pools may mean, with or without a pool's name before it."""
    return key.split(".")[1:3] if key.startswith("pools.") else []
