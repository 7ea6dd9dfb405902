"""The prices of a run, step by step."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from price_data.arrays import Bools, Floats, Ints
from price_data.calendars import Calendar
from price_data.price_set import ORIGINS, PriceSet
from price_data.timegrid import STEP_MINUTES

COARSEST_MINUTES = 60


@dataclass(frozen=True)
class Series:
    """For each step up to the last horizon."""

    eur_mwh: Floats
    """NaN where no market needs it, and where prices end after the run does."""
    minutes: Ints
    """The length that the price was given for: 15, 30 or 60."""
    origin: Ints
    """As a position in `ORIGINS`."""

    def has(self, origin: str) -> bool:
        return bool(((self.origin == ORIGINS.index(origin)) & ~np.isnan(self.eur_mwh)).any())


@dataclass(frozen=True)
class Prices:
    zone: str
    series: dict[str, Series]
    notes: tuple[str, ...] = ()
    file: PriceSet | None = None
    """All that was read, with earlier days and other series, until a forecast has been made."""

    @property
    def synthetic(self) -> bool:
        return any(series.has("synthetic") for series in self.series.values())

    @property
    def modelled(self) -> list[str]:
        return [name for name, series in self.series.items() if series.has("modelled")]

    def of_market(self, calendar: Calendar, name: str, forecast: bool, by_block: bool) -> Floats:
        """Each step at the mean price of its product or block, and NaN where there is none."""
        values = np.full(calendar.horizon_stop, np.nan)
        for market in calendar.markets:
            if market.name == name:
                series = self.series[market.forecast_series if forecast else market.series]
                quarters = market.block_quarters if by_block else market.quarters
                steps = calendar.steps_of(market)
                values[steps] = product_means(series.eur_mwh[steps], quarters)
        return values

    def of_first_market(self, calendar: Calendar) -> Floats:
        """For each step of the run, the price of its product in the first market that trades it."""
        values = np.empty(calendar.grid.steps)
        for market, steps in calendar.first_market_steps().items():
            values[steps] = product_means(
                self.series[market.series].eur_mwh[steps], market.quarters
            )
        return values

    def table(self, calendar: Calendar) -> pl.DataFrame:
        """As a price file, with the origin of each price."""
        frames = []
        for name, series in self.series.items():
            steps = np.flatnonzero(~np.isnan(series.eur_mwh))
            steps = steps[steps % (series.minutes[steps] // STEP_MINUTES) == 0]
            columns = {
                "time": calendar.grid.times(steps),
                "minutes": series.minutes[steps],
                "zone": self.zone,
                "market": name,
                "price": series.eur_mwh[steps],
                "origin": pl.Series(ORIGINS).gather(series.origin[steps]),
            }
            frames.append(pl.DataFrame(columns))
        return pl.concat(frames)


def product_means(values: Floats, quarters: int) -> Floats:
    """Each step at the mean of the product that it lies in."""
    if quarters == 1:
        return values
    sums: Floats = np.add.reduce(values.reshape(-1, quarters), axis=1)
    return (sums / quarters).repeat(quarters)


def needed_steps(calendar: Calendar) -> dict[str, Bools]:
    """For each series, the steps in which a market trades at it or sees it."""
    needed: dict[str, Bools] = {}
    for market in calendar.markets:
        for name in (market.series, market.forecast_series):
            steps = needed.setdefault(name, np.zeros(calendar.horizon_stop, bool))
            steps[calendar.steps_of(market)] = True
    return needed
