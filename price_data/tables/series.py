"""A time series of levels, such as power or a price, as a table has it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import polars as pl

from price_data.arrays import Floats, Ints
from price_data.errors import InputError
from price_data.tables.columns import Hints
from price_data.tables.periods import read_periods
from price_data.tables.table import LINE, Table
from price_data.time_units import STEP_MICROSECONDS, STEPS_PER_HOUR

_MONTH_QUARTERS = 31 * 24 * STEPS_PER_HOUR + STEPS_PER_HOUR


@dataclass(frozen=True)
class FileSeries:
    """One time series as its file has it, in steps of any length."""

    path: Path
    name: str
    quarters: Ints  # each row's start in quarter hours from 1970, sorted; empty for a constant
    values: Floats
    place: Callable[[int], str] = str  # names a row's place in the file, such as "line 7"

    @property
    def length(self) -> int:
        """The length of a row in quarter hours."""
        return int(np.diff(self.quarters).min()) if len(self.quarters) > 1 else STEPS_PER_HOUR

    def at(self, quarters: Ints, fills_forward: bool = False) -> Floats:
        """Return the value in these quarter hours from 1970, with NaN where there is none.

        With `fills_forward`, a value holds for up to a month.
        """
        if not len(self.quarters):
            return np.full(len(quarters), self.values[0])
        rows = np.searchsorted(self.quarters, quarters, side="right") - 1
        lasts: float = self.length
        if lasts >= 23 * STEPS_PER_HOUR:  # Days and months of the calendar differ in length.
            lasts += 2 * STEPS_PER_HOUR
        if fills_forward:
            lasts = max(lasts * 1.1, _MONTH_QUARTERS) if len(self.quarters) > 1 else np.inf
        is_missing = (rows < 0) | (quarters - self.quarters[rows] >= lasts)
        return np.where(is_missing, np.nan, self.values[rows])


def read_quarters(table: Table, hints: Hints, names: pl.Series | None = None) -> Ints:
    """Return each row's start in quarter hours from 1970. `names` tell several series apart."""
    series = pl.DataFrame() if names is None else names.to_frame()
    times = read_periods(table, hints, series, may_end=True).starts(table)
    return np.asarray(times.dt.epoch("us").to_numpy() // STEP_MICROSECONDS)


def series_of(table: Table, name: str, quarters: Ints, values: Floats) -> FileSeries:
    """Return the rows in order of time. An empty cell is a gap, and equal rows may repeat."""
    rows = table.frame.select(LINE, quarter=quarters, value=values).drop_nans("value")
    if rows.is_empty():
        raise InputError(f"{table.path}: every cell of {name} is empty.")
    own = replace(table, frame=rows).in_order(["quarter"], ["value"], f"time for {name}")
    quarters, values = own.frame["quarter"].to_numpy(), own.frame["value"].to_numpy()
    return FileSeries(table.path, name, quarters, values, own.place)
