"""Which series a run lacks, and on which days they are to be modelled."""

from collections.abc import Sequence
from datetime import date, timedelta

from price_data.gaps import LONGEST_FILL_DAYS
from price_data.intraday.equations import FOLLOWS
from price_data.lineups import has_prices, with_series_at_hand
from price_data.market_rules import Rule
from price_data.price_set import PriceSet
from price_data.timegrid import TimeGrid, days_of


def missing_series(
    file: PriceSet, rules: Sequence[Rule], period: TimeGrid, horizon_days: int
) -> dict[str, set[date]]:
    """Those with no price in the period, each with its days up to the last horizon.

    The days have a margin, so that a gap in day-ahead prices is filled alike in every series.
    """
    margin = LONGEST_FILL_DAYS + 2
    traded = period.dates()
    around = days_of(period.start - timedelta(margin), period.days + horizon_days + 2 * margin)
    missing: dict[str, set[date]] = {}
    for rule in rules:
        series = with_series_at_hand(rule, file, traded).market.series
        # A modelled forecast would say nothing about real prices, which then are their own.
        if series not in FOLLOWS or not file.days(series).isdisjoint(traded):
            continue
        for name in FOLLOWS.keys() & {series, rule.market.forecast_series}:
            days = {day for day in around if rule.holds_on(day)} - file.days(name)
            if days and file.days(name).isdisjoint(traded):
                missing.setdefault(name, set()).update(days)
    return dict(sorted(missing.items()))


def patchy_series(file: PriceSet, rules: Sequence[Rule], period: TimeGrid) -> list[str]:
    """Those with too few prices to be traded throughout, and too many to be modelled."""
    days = period.dates()
    patchy = set()
    for rule in (with_series_at_hand(rule, file, days) for rule in rules):
        its_days = [day for day in days if rule.holds_on(day)]
        has_some = not file.days(rule.market.series).isdisjoint(its_days)
        if has_some and not has_prices([rule], file, days):
            patchy.add(rule.market.series)
    return [series for series in FOLLOWS if series in patchy]
