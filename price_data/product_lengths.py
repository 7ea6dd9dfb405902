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
    def fitted(lineup: Lineup, lengths: tuple[int, ...]) -> Lineup:
        markets, coarsest = [], STEP_MINUTES
        for market, length in zip(reversed(lineup), reversed(lengths), strict=True):
            minutes = max(market.minutes, length) if market in following else market.minutes
            markets.append(replace(market, minutes=minutes, block_minutes=max(minutes, coarsest)))
            coarsest = max(coarsest, minutes, length)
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


def _lengths_by_day(market: Market, follows: bool, prices: Prices, midnights: Ints) -> list[int]:
    series = prices.series[market.series]
    minutes = series.minutes
    if follows and market.auction:
        # Providers repeat an hourly auction's price for each quarter hour.
        for length in (30, 60):
            means = product_means(series.eur_mwh, length // STEP_MINUTES)
            minutes = np.where(np.abs(means - series.eur_mwh) > 1e-9, minutes, length)
    finest = np.minimum.reduceat(minutes, midnights)
    is_priced = np.logical_or.reduceat(~np.isnan(series.eur_mwh), midnights)
    return list(map(int, np.where(is_priced, finest, STEP_MINUTES)))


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
