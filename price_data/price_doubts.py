"""What a user should know about prices that are sound in form."""

from datetime import date

import polars as pl

from price_data.errors import suggest
from price_data.price_set import DAY, PriceSet
from price_data.zones import ZONES, country_name, find_country, zones_of

_LEAST_MINUTES_OF_A_DAY = 12 * 60


def doubts(prices: PriceSet) -> list[str]:
    extents = prices.frame.group_by("zone").agg(pl.min("time"), last=pl.max("time")).sort("zone")
    extents = extents.select("zone", DAY, last=pl.col("last").dt.date())
    return [*(note for row in extents.rows() for note in _about_zone(*row)), *_zero_days(prices)]


def _about_zone(code: str, first: date, last: date) -> list[str]:
    country = find_country(code)
    if (
        country
        and len(zones := zones_of(country, last)) > 1
        and code not in [z.code for z in zones]
    ):
        return [
            f"{country_name(country)} has {len(zones)} bidding zones, so the one series {code} "
            "is no price that can be traded at."
        ]
    if code not in ZONES:
        hint = suggest(code, ZONES)
        near = f" {hint}" if hint.endswith("?") else ""
        return [] if country else [f'"{code}" is not a known bidding zone.{near}']
    zone, notes = ZONES[code], []
    if zone.begins and first < zone.begins:
        before = f" Before, it was part of {zone.split_from}." if zone.split_from else ""
        notes.append(f"{code} began on {zone.begins}, but has prices from {first}.{before}")
    if zone.ends and last > zone.ends:
        notes.append(f"{code} ended on {zone.ends}, but has prices until {last}.")
    return notes


def _zero_days(prices: PriceSet) -> list[str]:
    """Single hours do clear at 0. A whole day of 0 is more likely a gap that somebody filled."""
    zeros = prices.frame.filter(pl.col("price") == 0)
    if zeros["minutes"].sum() < _LEAST_MINUTES_OF_A_DAY:
        return []
    days = (
        prices.frame.group_by("zone", "market", DAY)
        .agg(pl.sum("minutes"), is_zero=(pl.col("price") == 0).all())
        .filter("is_zero", pl.col("minutes") >= _LEAST_MINUTES_OF_A_DAY)
        .sort("zone", "market", "day")
    )
    return [
        f"Suspect: every {market} price of {zone} is 0 on {list_days(found['day'].to_list())}. "
        "They are kept, but may stand for missing prices."
        for (zone, market), found in days.group_by("zone", "market", maintain_order=True)
    ]


def list_days(days: list[date]) -> str:
    more = f" and {len(days) - 5} more days" if len(days) > 5 else ""
    return ", ".join(map(str, days[:5])) + more
