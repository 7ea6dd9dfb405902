"""Ask a user's own class for forecasts, and show it only what is published."""

from datetime import UTC
from typing import Any

import numpy as np
import polars as pl

from marketsim.inputs.plugins import Plugin
from price_data.arrays import Floats
from price_data.errors import InputError
from price_data.forecasts.published import Published
from price_data.forecasts.recorded import Question
from price_data.formats.rows import LARGEST_EUR_MWH

METHOD = "forecast"


class OwnForecaster:
    def __init__(self, plugin: Plugin, published: Published) -> None:
        self._plugin, self._grid = plugin, published.grid
        self._forecast = getattr(plugin.create(), METHOD)
        self._times = self._grid.times(np.arange(published.calendar.horizon_stop))
        history = _in_order_of_publication(published)
        self._public_from = history["public_from"].to_numpy()
        self._history = history.drop("public_from")

    def __call__(self, question: Question) -> Floats:
        now, _, series, first, stop = question
        history = self._history.head(int(self._public_from.searchsorted(now, "right")))
        moment, times = self._grid.moment(now).astimezone(UTC), self._times[first:stop]
        when = f" for {series} at the gate of {self._grid.label(now)}"
        with self._plugin.blamed(when):
            returned = self._forecast(moment, series, times, history)
        try:
            return _as_prices(returned, stop - first)
        except _ReturnError as error:
            raise InputError(
                f"{self._plugin.origin}: {self._plugin.name}.{METHOD} returned {error}{when}. It "
                f"must return a price in €/MWh for each of the {stop - first} times, as a list, "
                "array or Series."
            ) from None


class _ReturnError(Exception):
    """Says what was returned instead of prices."""


def _in_order_of_publication(published: Published) -> pl.DataFrame:
    frames = []
    for series, eur_mwh in published.eur_mwh.items():
        at = np.flatnonzero(~np.isnan(eur_mwh))
        columns = {
            "time": published.grid.times(at + published.first),
            "market": pl.repeat(series, len(at), dtype=pl.String, eager=True),
            "price": eur_mwh[at],
            "public_from": published.public_from[series][at],
        }
        frames.append(pl.DataFrame(columns))
    return pl.concat(frames).sort("public_from", maintain_order=True).rechunk()


def _as_prices(returned: Any, count: int) -> Floats:
    kind = "None" if returned is None else f"a value of type {type(returned).__name__}"
    try:
        cells = np.asarray(returned)
        if cells.shape[1:] == (1,):
            cells = cells[:, 0]
        is_numeric = cells.dtype.kind in "fiu" or (
            cells.dtype.kind == "O" and not any(isinstance(it, str | bool) for it in cells.flat)
        )
        values = cells.astype(float) if is_numeric else None
    except (TypeError, ValueError, OverflowError):
        raise _ReturnError(f"{kind} that does not hold numbers") from None
    if cells.ndim != 1:
        raise _ReturnError(f"a table of shape {cells.shape}" if cells.ndim else kind)
    if values is None:
        raise _ReturnError(f"{kind} that does not hold numbers")
    if len(values) != count:
        raise _ReturnError(f"{len(values)} prices")
    if (is_wild := np.abs(values) > LARGEST_EUR_MWH).any():
        raise _ReturnError(f"{values[is_wild][0]:g}, which is beyond any market's limits,")
    return values
