"""Fit a calendar's rules to the prices at hand: their series and days.

MERGED: Fit the length of products and orders to that of the prices.
"""

from collections.abc import Sequence
from dataclasses import replace
from datetime import date
from functools import cache

import numpy as np

from price_data.arrays import Ints
from price_data.calendar.gates import Calendar
from price_data.calendar.markets import Lineup, Market, MarketRule
from price_data.calendar.time_grid import TimeGrid, days_of
from price_data.prices.price_set import PriceSet, list_days
from price_data.prices.run_prices import LONGEST_FILL_DAYS, Prices, PriceSeries, product_means
from price_data.time_units import STEP_MINUTES


def fit_lengths(
    calendar: Calendar, rules: Sequence[MarketRule], prices: Prices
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


def _mismatch_notes(market: Market, series: PriceSeries, calendar: Calendar) -> list[str]:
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


def with_series_at_hand(rule: MarketRule, file: PriceSet, days: Sequence[date]) -> MarketRule:
    """A market that stands for two takes the series of either, that of its name first.

    Without a forecast series, the traded one serves.
    """
    market, its_days = rule.market, [day for day in days if rule.holds_on(day)]
    for series in (rule.twin, market.name) if rule.twin else ():
        if not file.days(series).isdisjoint(its_days):
            market = replace(market, series=series, forecast_series=series)
    if file.days(market.forecast_series).isdisjoint(its_days):
        market = replace(market, forecast_series=market.series)
    return replace(rule, market=market)


def has_prices(rules: Sequence[MarketRule], file: PriceSet, days: Sequence[date]) -> bool:
    """Whether a market's series lacks no more days in a row than can be filled."""
    lacking = longest = found = 0
    for day in days:
        for rule in rules:
            if rule.holds_on(day):
                is_there = day in file.days(rule.market.series)
                lacking = 0 if is_there else lacking + 1
                longest, found = max(longest, lacking), found + is_there
    return found > 0 and longest <= LONGEST_FILL_DAYS


def covered_days(rules: Sequence[MarketRule], file: PriceSet) -> tuple[date, date] | None:
    """The last stretch of days that every market's series spans."""
    spans = [
        file.whole_days(rule.market.series, rule.market.first_hour)
        if file.days(rule.market.series)
        else (date.max, date.min)
        for rule in rules
    ]
    begin, stop = file.extent()
    covered: list[date] = []
    for day in reversed(days_of(begin.date(), (stop.date() - begin.date()).days + 1)):
        due = [span for rule, span in zip(rules, spans, strict=True) if rule.holds_on(day)]
        if due and all(first <= day <= last for first, last in due):
            covered.append(day)
        elif covered:
            break
    return (covered[-1], covered[0]) if covered else None


def lineups_of(rules: Sequence[MarketRule], grid: TimeGrid, horizon_days: int) -> list[Lineup]:
    ordered = sorted(rules, key=lambda rule: rule.market.rank)
    lineups = [
        tuple(rule.market for rule in ordered if rule.holds_on(day))
        for day in days_of(grid.start, grid.days + horizon_days)
    ]
    # Days after the run are only seen, and can be seen through markets that have ended.
    return [
        lineup
        if day < grid.days or any(not it.first_hour for it in lineup)
        else lineups[grid.days - 1]
        for day, lineup in enumerate(lineups)
    ]


def without_missing_auctions(
    lineups: Sequence[Lineup], grid: TimeGrid, file: PriceSet
) -> tuple[list[Lineup], list[str]]:
    """A later auction with no price at all for a day was not held."""
    skipped: dict[str, list[date]] = {}
    kept = []
    for day, lineup in zip(days_of(grid.start, len(lineups)), lineups, strict=True):
        missing = [it for it in lineup[1:] if it.auction and day not in file.days(it.series)]
        kept.append(tuple(market for market in lineup if market not in missing))
        for market in missing if day <= grid.end else ():
            skipped.setdefault(market.name, []).append(day)
    notes = [
        f"{name} has no prices for {list_days(days)}, and is not held then."
        for name, days in skipped.items()
    ]
    return kept, notes
