"""One strategy's market as arrays, read from the tables of a system's run."""

from collections.abc import Callable

import numpy as np
import polars as pl
from numpy.typing import ArrayLike

from marketsim.audit.evidence import UNFILLED, WHOLE, Findings, Where, breach, is_filled
from marketsim.runs.results import SystemResults, periods_of, scenario_of, system_rows
from marketsim.runs.schemas import SYSTEM_SCHEMAS, UNIT
from price_data.arrays import Bools, Floats

TOLERANCE = 1e-5
"""In MW, MWh, tonnes or euros, plus a hundred-millionth of the amount."""


class Rows:
    """A long table with a row for each of `keys`, and a column for each period."""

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
            self.is_whole = np.array_equal(frame["row"].to_numpy(), rows) and np.array_equal(
                frame["time"].to_numpy(), np.tile(expected, keys.height)
            )
        self._frame = frame

    def __getitem__(self, column: str) -> Floats:
        return self._frame[column].to_numpy().reshape(-1, self._count)

    def fact(self, column: str) -> Floats:
        """Of each row, shaped to go with its periods."""
        return self.keys[column].to_numpy()[:, np.newaxis]

    def label(self, row: int) -> str:
        key = self.keys.row(row, named=True)
        names = dict.fromkeys(key[it] for it in ("zone", "unit", "battery") if it in key)
        return ", ".join(f'"{name}"' for name in names)


class AuditedMarket:
    def __init__(self, results: SystemResults, strategy: str, findings: Findings) -> None:
        self.results, self.strategy, self.findings = results, strategy, findings
        self.scenario, self.periods = scenario_of(results), periods_of(results)
        assert self.scenario.system
        self.keys, self.hours = self.scenario.system, self.periods.hours
        self.is_whole = True
        self.summary, self.units = self._table("summary"), self._table("units")
        self.ledger = self._table("ledger")
        zones = pl.DataFrame({"zone": results.info["system"]["zones"]}, {"zone": pl.String})
        self.zones, self.prices = self._rows("zones", zones), self._rows("prices", zones)
        self.dispatch = self._rows("dispatch", self.units)
        self.storage = self._rows("storage", self._table("stores"))
        is_known = set(self.units["zone"]) <= set(zones["zone"])
        self._note_whole("units", is_known, "a unit is in no zone of the run")
        self._note_whole("summary", not self.summary.is_empty(), "it has no row")

    def in_zones(self, rows: Rows) -> Floats:
        """1 where a row of the table, a column here, lies in a zone."""
        return np.asarray(self.zones.fact("zone") == rows.fact("zone").T, float)

    def price_at(self, rows: Rows) -> Floats:
        return np.asarray(self.prices["price"][self.in_zones(rows).argmax(axis=0)])

    def has_role(self, *roles: str) -> Bools:
        return self.units["role"].is_in(roles).to_numpy()[:, np.newaxis]

    def require(self, rule: str, rows: Rows | str, holds: ArrayLike) -> None:
        """A table's name stands for figures that have no unit and period."""
        self._note(rule, rows, np.asarray(holds, bool), None)

    def equal(self, rule: str, rows: Rows | str, found: ArrayLike, expected: ArrayLike) -> None:
        have, want = np.broadcast_arrays(np.asarray(found, float), np.asarray(expected, float))
        holds = np.abs(have - want) <= TOLERANCE + 1e-8 * np.abs(want)
        self._note(rule, rows, holds, (have, want))

    def places(self, label: Callable[[int], str]) -> Where:
        """Names a row by its label, and a column as a period."""
        return lambda row, *columns: ", ".join([label(row), *map(self.periods.label, columns)])

    def _note(
        self, rule: str, rows: Rows | str, holds: Bools, values: tuple[Floats, Floats] | None
    ) -> None:
        name = rows if isinstance(rows, str) else rows.name
        where = None if isinstance(rows, str) else self.places(rows.label)
        problem = breach(rule, holds, where, values)
        self.findings.note(rule, f"{name}.parquet", f", {self.strategy}", problem)

    def _table(self, name: str) -> pl.DataFrame:
        frame = system_rows(self.results, name, pl.col("strategy") == self.strategy)
        frame = frame.select(column for column in SYSTEM_SCHEMAS[name] if column in frame)
        self._note_whole(name, is_filled(frame), UNFILLED)
        return frame

    def _rows(self, name: str, keys: pl.DataFrame) -> Rows:
        rows = Rows(name, self._table(name), keys, self.periods.times())
        self._note_whole(name, rows.is_whole, "a row is missing, stands twice, or does not belong")
        return rows

    def _note_whole(self, name: str, holds: bool, cause: str) -> None:
        problem = None if holds else f": {cause}."
        self.is_whole &= self.findings.note(WHOLE, f"{name}.parquet", f", {self.strategy}", problem)


def exceeds(one: ArrayLike, other: ArrayLike) -> Bools:
    """By more than rounding."""
    return np.asarray(np.subtract(one, other) > TOLERANCE + 1e-8 * np.abs(other))
