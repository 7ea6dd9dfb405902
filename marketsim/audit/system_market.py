"""One strategy's market as arrays, read from the tables of a system's run."""

from collections.abc import Callable

import numpy as np
import polars as pl
from numpy.typing import ArrayLike

from marketsim.audit.evidence import UNFILLED, WHOLE, Findings, Where, breach, is_filled, mismatch
from marketsim.runs.results import SystemResults, periods_of, scenario_of, system_rows
from marketsim.runs.schemas import SYSTEM_SCHEMAS, UNIT, WATER
from price_data.arrays import Bools, Floats

TOLERANCE = 1e-5
"""Figures may differ by this many MW, MWh, tonnes or euros, plus 1e-8 of the amount."""


class Rows:
    """A long table, whose columns read as arrays with a row for each of `keys`, by period."""

    def __init__(
        self, name: str, frame: pl.DataFrame, keys: pl.DataFrame, times: pl.Series
    ) -> None:
        self.name, self.keys, self._count = name, keys, len(times)
        on = [column for column in (*UNIT[1:], "battery") if column in keys.columns]
        numbers = frame.select(on).join(
            keys.select(on).with_row_index("row"), on, how="left", maintain_order="left"
        )
        self.is_whole = numbers.height == frame.height == keys.height * len(times)
        if self.is_whole:
            frame = frame.drop(*on, "strategy").with_columns(numbers["row"]).sort("row", "time")
            rows, expected = np.arange(keys.height).repeat(len(times)), times.to_numpy()
            has_times = np.array_equal(frame["time"].to_numpy(), np.tile(expected, keys.height))
            self.is_whole = has_times and np.array_equal(frame["row"].to_numpy(), rows)
        self._frame = frame.with_columns(**{it: 0.0 for it in WATER if it not in frame})

    def __getitem__(self, column: str) -> Floats:
        return self._frame[column].to_numpy().reshape(-1, self._count)

    def static(self, column: str) -> Floats:
        """Return a column of `keys`, shaped to broadcast over the periods."""
        return self.keys[column].to_numpy()[:, np.newaxis]

    def label(self, row: int) -> str:
        key = self.keys.row(row, named=True)
        names = dict.fromkeys(key[part] for part in ("zone", "unit", "battery") if part in key)
        return ", ".join(f'"{name}"' for name in names)


class AuditedMarket:
    """One strategy's tables. `is_whole` says whether they are fit for further checks."""

    def __init__(self, results: SystemResults, strategy: str, findings: Findings) -> None:
        self.results, self.strategy, self.findings = results, strategy, findings
        self.scenario, self.periods = scenario_of(results), periods_of(results)
        assert self.scenario.system
        self.keys, self.hours = self.scenario.system, self.periods.hours
        self.is_whole = True
        self.summary, self.units = self.table("summary"), self.table("units")
        self.ledger = self.table("ledger")
        zones = pl.DataFrame({"zone": results.info["system"]["zones"]}, {"zone": pl.String})
        self.zones, self.prices = self._rows("zones", zones), self._rows("prices", zones)
        self.dispatch = self._rows("dispatch", self.units)
        self.storage = self._rows("storage", self.table("stores"))
        is_known = set(self.units["zone"]) <= set(zones["zone"])
        self.note_whole("units", is_known, "a unit is in no zone of the run")
        self.note_whole("summary", not self.summary.is_empty(), "it has no row")

    def in_zones(self, rows: Rows) -> Floats:
        """Return the matrix that sums a table's rows by zone."""
        return np.asarray(self.zones.static("zone") == rows.static("zone").T, float)

    def price_at(self, rows: Rows) -> Floats:
        return np.asarray(self.prices["price"][self.in_zones(rows).argmax(axis=0)])

    def owns_battery(self) -> Bools:
        """Return the matrix that sums the batteries of each unit."""
        same = [self.dispatch.static(key) == self.storage.static(key).T for key in UNIT[1:]]
        return np.asarray(np.all(same, axis=0))

    def has_role(self, *roles: str) -> Bools:
        return self.units["role"].is_in(roles).to_numpy()[:, np.newaxis]

    def require(self, rule: str, rows: Rows | str, holds: ArrayLike) -> None:
        """Note whether a rule holds. `rows` is a table's name for figures of the whole system."""
        self.note(rule, rows, breach(rule, np.asarray(holds, bool), self._where(rows)))

    def equal(self, rule: str, rows: Rows | str, found: ArrayLike, expected: ArrayLike) -> None:
        self.note(rule, rows, mismatch(rule, found, expected, self._where(rows), TOLERANCE, 1e-8))

    def places(self, label: Callable[[int], str]) -> Where:
        """Return a function that names a row by its label, and a column as a period."""
        return lambda row, *columns: ", ".join([label(row), *map(self.periods.label, columns)])

    def table(self, name: str) -> pl.DataFrame:
        """Return the strategy's rows of a table, or all rows if the strategies share it."""
        columns = SYSTEM_SCHEMAS[name]
        own = [pl.col("strategy") == self.strategy] if "strategy" in columns else []
        frame = system_rows(self.results, name, *own)
        frame = frame.select(column for column in columns if column in frame)
        self.note_whole(name, is_filled(frame), UNFILLED)
        return frame

    def note(self, rule: str, rows: Rows | str, problem: str | None) -> None:
        name = rows if isinstance(rows, str) else rows.name
        self.findings.note(rule, f"{name}.parquet", f", {self.strategy}", problem)

    def note_whole(self, name: str, holds: bool, flaw: str) -> None:
        subject = f", {self.strategy}"
        self.is_whole &= self.findings.require(WHOLE, f"{name}.parquet", holds, flaw, subject)

    def _where(self, rows: Rows | str) -> Where | None:
        return None if isinstance(rows, str) else self.places(rows.label)

    def _rows(self, name: str, keys: pl.DataFrame) -> Rows:
        rows = Rows(name, self.table(name), keys, self.periods.times())
        self.note_whole(name, rows.is_whole, "a row is missing, stands twice, or does not belong")
        return rows


def exceeds(one: ArrayLike, other: ArrayLike) -> Bools:
    """Return where the first is above the second by more than rounding."""
    return np.asarray(np.subtract(one, other) > TOLERANCE + 1e-8 * np.abs(other))
