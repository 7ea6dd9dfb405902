"""A user's own forecasts, each used from the time at which it was issued."""

import numpy as np
import polars as pl

from price_data.arrays import Floats
from price_data.calendars import Calendar
from price_data.forecasts.recorded import Question
from price_data.markets import Market

EVERY_MARKET = ""
"""The `market` of rows in a file that names none."""


class IssuedForecaster:
    """For each period, the latest issue at or before the gate that has a price for it."""

    def __init__(self, calendar: Calendar, rows: pl.DataFrame) -> None:
        """`rows` have `issued`, `market`, `quarter` and `price`."""
        self._issues = {
            market: _Issues(calendar, its)
            for (market,), its in rows.partition_by("market", as_dict=True).items()
        }
        seen = {name for it in calendar.markets for name in _names(it, it.series)}
        self.unused = sorted(self._issues.keys() - seen)
        """The file's markets that the run neither trades nor sees."""

    def __call__(self, question: Question) -> Floats:
        now, market, series, first, stop = question
        values = np.full(stop - first, np.nan)
        for name in _names(market, series):
            if issues := self._issues.get(name):
                np.copyto(values, issues.at(now)[first:stop], where=np.isnan(values))
        return values


def _names(market: Market, series: str) -> list[str]:
    """What a file may call this market, the closest first."""
    names = series, market.name, market.series, market.forecast_series, EVERY_MARKET
    return list(dict.fromkeys(names))


class _Issues:
    def __init__(self, calendar: Calendar, rows: pl.DataFrame) -> None:
        grid = calendar.grid
        rows = rows.sort("issued")
        steps = grid.steps_of(rows["quarter"])
        inside = (steps >= 0) & (steps < calendar.horizon_stop)
        # An issue between two steps is known from the later one.
        self._known_from = grid.steps_of(rows["issued"].dt.offset_by("-1us"))[inside] + 1
        self._steps, self._eur_mwh = steps[inside], rows["price"].to_numpy()[inside]
        self._latest = np.full(calendar.horizon_stop, np.nan)
        self._taken = 0

    def at(self, now: int) -> Floats:
        new = slice(self._taken, int(self._known_from.searchsorted(now, "right")))
        # Where a step stands several times, NumPy assigns the last value.
        self._latest[self._steps[new]] = self._eur_mwh[new]
        self._taken = new.stop
        return self._latest
