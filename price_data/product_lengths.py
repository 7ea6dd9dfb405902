"""Fit the length of products and orders to that of the prices."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from price_data.arrays import Ints
from price_data.calendars import Calendar
from price_data.market_rules import Rule
from price_data.markets import Lineup, Market
from price_data.prices import Prices, Series, product_means
from price_data.timegrid import STEP_MINUTES


def fit_lengths(
    calendar: Calendar, rules: Sequence[Rule], prices: Prices
) -> tuple[Calendar, list[str]]:
    """Lengthen the products that follow prices, and the blocks of markets before coarser ones."""
    grid = calendar.grid
    following = {rule.market for rule in rules if rule.follows_prices}
    midnights = grid.midnights(len(calendar.lineups))
    by_day = {
        market: _lengths_by_day(market, market in following, prices, midnights)
        for market in calendar.markets
    }

    @cache
    def fitted(lineup: Lineup, lengths: tuple[tuple[int, int], ...]) -> Lineup:
        markets, coarsest = [], STEP_MINUTES
        for market, (minutes, of_prices) in zip(reversed(lineup), reversed(lengths), strict=True):
            markets.append(replace(market, minutes=minutes, block_minutes=max(minutes, coarsest)))
            coarsest = max(coarsest, minutes, of_prices)
        return tuple(reversed(markets))

    lineups = tuple(
        fitted(lineup, tuple(by_day[market][day] for market in lineup))
        for day, lineup in enumerate(calendar.lineups)
    )
    notes = [
        note
        for before, after in dict.fromkeys(
            zip(calendar.lineups[: grid.days], lineups, strict=False)
        )
        for pair in zip(before, after, strict=True)
        for note in _length_notes(*pair)
    ]
    if lineups != calendar.lineups:
        calendar = Calendar(grid, lineups)
    for market in calendar.markets:
        notes += _mismatch_notes(market, prices.series[market.series], calendar)
    return calendar, notes


def _lengths_by_day(
    market: Market, follows: bool, prices: Prices, midnights: Ints
) -> list[tuple[int, int]]:
    """The length of the products, and that for which the prices really hold."""
    series = prices.series[market.series]
    values = series.eur_mwh
    is_priced = np.logical_or.reduceat(~np.isnan(values), midnights)
    given = np.where(is_priced, np.minimum.reduceat(series.minutes, midnights), STEP_MINUTES)
    steps = np.add.reduceat(~np.isnan(values), midnights)
    changes = np.add.reduceat(np.abs(np.diff(values, append=np.nan)) > 1e-9, midnights)
    flat = repeated = given
    for length in (30, 60):
        quarters = length // STEP_MINUTES
        varies = np.abs(product_means(values, quarters) - values) > 1e-9
        is_flat = is_priced & ~np.logical_or.reduceat(varies, midnights)
        flat = np.where(is_flat, np.maximum(length, given), flat)
        # Providers repeat an hourly price for each quarter hour. A price that hardly changes at
        # all is no sign of that.
        is_repeated = is_flat & (2 * changes * quarters >= steps)
        repeated = np.where(is_repeated, np.maximum(length, given), repeated)
    products = (flat if market.auction else given) * follows
    return list(zip(products.clip(market.minutes).tolist(), repeated.tolist(), strict=True))


def _length_notes(before: Market, after: Market) -> list[str]:
    notes = []
    if after.minutes > before.minutes:
        notes.append(
            f"Where {after.series} has only {after.minutes}-minute prices, {after.name} trades "
            "products of that length."
        )
    if after.block_minutes > after.minutes:
        notes.append(
            f"Where a later market has {after.block_minutes}-minute prices, orders in {after.name} "
            "are flat over that length."
        )
    return notes


def _mismatch_notes(market: Market, series: Series, calendar: Calendar) -> list[str]:
    steps = calendar.steps_of(market)
    steps = steps[steps < calendar.grid.steps]
    values, minutes = series.eur_mwh[steps], series.minutes[steps]
    notes = []
    if (minutes > market.minutes).any():
        notes.append(
            f"The {market.series} series has prices for {minutes.max()} minutes, so each serves "
            f"several {market.minutes}-minute products."
        )
    if (np.abs(product_means(values, market.quarters) - values) > 1e-9).any():
        notes.append(
            f"The {market.series} series has prices for {minutes.min()} minutes, so each "
            f"{market.minutes}-minute product trades at their mean."
        )
    return notes
