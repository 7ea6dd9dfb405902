"""Fit a calendar's rules to the prices at hand: their series and days."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import date

from price_data.gaps import LONGEST_FILL_DAYS
from price_data.market_rules import Rule
from price_data.markets import Lineup
from price_data.price_doubts import list_days
from price_data.price_set import PriceSet
from price_data.timegrid import TimeGrid, days_of


def with_series_at_hand(rule: Rule, file: PriceSet, days: Sequence[date]) -> Rule:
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


def has_prices(rules: Sequence[Rule], file: PriceSet, days: Sequence[date]) -> bool:
    """Whether a market's series lacks no more days in a row than can be filled."""
    lacking = longest = found = 0
    for day in days:
        for rule in rules:
            if rule.holds_on(day):
                is_there = day in file.days(rule.market.series)
                lacking = 0 if is_there else lacking + 1
                longest, found = max(longest, lacking), found + is_there
    return found > 0 and longest <= LONGEST_FILL_DAYS


def covered_days(rules: Sequence[Rule], file: PriceSet) -> tuple[date, date] | None:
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


def lineups_of(rules: Sequence[Rule], grid: TimeGrid, horizon_days: int) -> list[Lineup]:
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
