"""Find the intraday series that a run lacks, and draw them around its day-ahead prices."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from datetime import date, timedelta
from functools import partial

import numpy as np
import polars as pl

from price_data.arrays import Bools, Floats, Streams
from price_data.calendar.markets import MarketRule, rules_of
from price_data.calendar.time_grid import TimeGrid, days_of
from price_data.prices.intraday_model.equations import (
    FOLLOWS,
    HOURLY,
    LAST_AUCTION,
    PARTS,
    QUARTER_HOURLY,
    RECENT_DAYS,
    DayAhead,
    Equation,
    equations_of,
    level_after_idas,
    shocks,
    to_quarters,
)
from price_data.prices.market_choice import has_prices, with_available_series
from price_data.prices.price_set import PriceSet
from price_data.prices.run_prices import LONGEST_FILL_DAYS
from price_data.time_units import STEP_MINUTES

_IDA3_FIRST_HOUR = 12
_LIMIT_EUR_MWH = 9999
"""The price limit for bids in the coupled intraday markets."""


def missing_series(
    file: PriceSet, rules: Sequence[MarketRule], period: TimeGrid, horizon_days: int
) -> dict[str, set[date]]:
    """Return the series with no price in the period, each with the days to model it for.

    The days pass the last horizon by a margin, so that a day-ahead gap is filled alike in all.
    """
    margin = LONGEST_FILL_DAYS + 2
    traded = period.dates()
    around = days_of(period.start - timedelta(margin), period.days + horizon_days + 2 * margin)
    missing: dict[str, set[date]] = {}
    for rule in rules:
        series = with_available_series(rule, file, traded).market.series
        # A modelled forecast would say nothing about real prices, so those forecast themselves.
        if series not in FOLLOWS or not file.days(series).isdisjoint(traded):
            continue
        for name in FOLLOWS.keys() & {series, rule.market.forecast_series}:
            days = {day for day in around if rule.holds_on(day)} - file.days(name)
            if days and file.days(name).isdisjoint(traded):
                missing.setdefault(name, set()).update(days)
    return dict(sorted(missing.items()))


def patchy_series(file: PriceSet, rules: Sequence[MarketRule], period: TimeGrid) -> list[str]:
    """Return the series with too few prices to be traded throughout, but too many to model."""
    days = period.dates()
    patchy = set()
    for rule in (with_available_series(rule, file, days) for rule in rules):
        market_days = [day for day in days if rule.holds_on(day)]
        has_some = not file.days(rule.market.series).isdisjoint(market_days)
        if has_some and not has_prices([rule], file, days):
            patchy.add(rule.market.series)
    return [series for series in FOLLOWS if series in patchy]


def with_modelled(
    file: PriceSet, wanted: Mapping[str, Collection[date]], calendar: str, streams: Streams
) -> PriceSet:
    """Add each series on its wanted days, wherever there is a day-ahead price."""
    all_days = [day for days in wanted.values() for day in days]
    grid = TimeGrid(*days_read(min(all_days), max(all_days)))
    day_ahead = DayAhead(file, grid)
    spreads = _spreads(day_ahead, calendar, streams)
    frames = [file.frame]
    for series, days in wanted.items():
        is_due = np.array([day in days for day in grid.dates()])[day_ahead.day]
        if series == "ida3":
            is_due &= day_ahead.exchange_hour >= _IDA3_FIRST_HOUR
        steps = np.flatnonzero(is_due[:, None] & (day_ahead.rows >= 0))
        prices = (day_ahead.eur_mwh + to_quarters(spreads[series])).ravel()[steps]
        columns: dict[str, pl.Expr | pl.Series] = {
            "time": grid.times(steps),
            "minutes": pl.lit(STEP_MINUTES),
            "market": pl.lit(series),
            "price": pl.Series(prices.clip(-_LIMIT_EUR_MWH, _LIMIT_EUR_MWH).round(2) + 0.0),
            "origin": pl.lit("modelled"),
        }
        # A row keeps the place of its day-ahead price, which is where the user can fix a gap.
        rows = file.frame[day_ahead.rows.ravel()[steps]]
        frames.append(rows.with_columns(**columns).cast(file.frame.schema))
    return replace(file, frame=pl.concat(frames).sort("zone", "market", "time"))


def days_read(first: date, last: date) -> tuple[date, date]:
    """Return the first and last day whose day-ahead prices the model reads for these days."""
    # An hour follows earlier markets in the hours around it, also across midnight.
    return first - timedelta(RECENT_DAYS), last + timedelta(1)


def idas_begin(calendar: str = "auto") -> date:
    """Return the day from which continuous prices follow the three IDAs, not the one auction."""
    rules = rules_of(calendar, "")
    return min((rule.begins for rule in rules if rule.market.name == "ida1"), default=date.max)


def _spreads(day_ahead: DayAhead, calendar: str, streams: Streams) -> dict[str, Floats]:
    """Draw every series' spread by hour and part, so that none depends on which are traded."""
    has_idas = day_ahead.day >= (idas_begin(calendar) - day_ahead.grid.start).days
    is_late = day_ahead.exchange_hour >= _IDA3_FIRST_HOUR
    drawn: dict[str, Floats] = {}
    known: dict[str, Floats] = {}
    for series, names in FOLLOWS.items():
        if LAST_AUCTION in names:
            last_ida = np.where(is_late[:, None], known["ida3"], known["ida2"])
            known[LAST_AUCTION] = np.where(has_idas[:, None], last_ida, known["intraday_auction"])
        earlier = {name: known[name] for name in names}
        own = shocks(partial(streams, series), day_ahead.first_hour, len(has_idas), len(PARTS))
        drawn[series] = np.zeros((len(has_idas), len(PARTS)))
        for hours, part, equation in _equations(series, day_ahead.is_quarter_hourly, has_idas):
            if hours.any():
                before = {name: parts[:, part] for name, parts in earlier.items()}
                values = equation.spread(day_ahead, part, before, own[:, part])
                drawn[series][hours, part] = values[hours]
        drawn[series][~day_ahead.is_known] = 0
        # Later series follow real prices where those exist, or they would show false spreads.
        real = day_ahead.spread_of(series)
        known[series] = np.where(np.isnan(real), drawn[series], real)
    return drawn


def _equations(
    series: str, is_quarter_hourly: Bools, has_idas: Bools
) -> Iterator[tuple[Bools, int, Equation]]:
    """Yield a series' equations with their hours and part. A later one replaces an earlier one."""
    for regime, hours in ((HOURLY, ~is_quarter_hourly), (QUARTER_HOURLY, is_quarter_hourly)):
        for part, equation in enumerate(equations_of(series, regime)):
            yield hours, part, equation
    if LAST_AUCTION in FOLLOWS[series]:
        yield has_idas, 0, level_after_idas(series)
