"""Rank countries by what discharging earns, and say where zones are not alike."""

from collections.abc import Sequence
from typing import Any

import polars as pl

from marketsim.analysis.measures import GAIN
from price_data.zones import ZONES, country_name, find_country, zones_of

_PLACE_AND_TIME = ("prices.zone", "prices.file", "prices.source", "start", "end")
_WHOLE_YEAR_DAYS = 358
_COLUMNS = {
    **dict.fromkeys(["pool", "period", "country", "zones"], pl.String),
    **dict.fromkeys([GAIN, "lowest_zone_eur", "highest_zone_eur"], pl.Float64),
    **dict.fromkeys(["flags", "synthetic_inputs"], pl.String),
}


def settings_among(keys: Sequence[str]) -> list[str]:
    """The varied keys that each have a ranking of their own."""
    return [key for key in keys if key not in _PLACE_AND_TIME]


def rank_countries(summary: pl.DataFrame, cases: pl.DataFrame, keys: Sequence[str]) -> pl.DataFrame:
    """For each setting, pool and period. A country counts each of its zones alike."""
    settings = settings_among(keys)
    rows = summary.filter(strategy="bidirectional").join(
        cases.drop(keys), "case", maintain_order="left"
    )
    virtual = [code for code, zone in ZONES.items() if zone.virtual]
    rows = _with_periods(rows.filter(~pl.col("zone").is_in(virtual)), settings)
    ranked = [
        {key: group[key][0] for key in settings} | row
        for _, group in rows.group_by(*settings, "pool", "period", maintain_order=True)
        for row in _countries(group)
    ]
    frame = pl.DataFrame(ranked, {key: summary.schema[key] for key in settings} | _COLUMNS)
    # Gains that round to the same euro share a rank.
    rank = pl.col(GAIN).round().rank("min", descending=True).over(*settings, "pool", "period")
    return frame.insert_column(len(settings) + 2, rank.cast(pl.Int64).alias("rank"))


def _with_periods(rows: pl.DataFrame, settings: list[str]) -> pl.DataFrame:
    """A period is a year, if it lacks no more than a week of one."""
    first, last = pl.col("first_day"), pl.col("last_day")
    days = (last - first).dt.total_days() + 1
    is_year = (first.dt.year() == last.dt.year()) & (days >= _WHOLE_YEAR_DAYS)
    year = first.dt.year().cast(pl.String)
    rows = rows.with_columns(days=days, is_year=is_year, year=year)
    # A zone whose prices end early stays with its year, where it is flagged.
    joins_year = (first.dt.year() == last.dt.year()) & pl.col("is_year").any().over("year")
    is_alone = pl.len().over(*settings, "pool", "zone", "year") == 1
    period = (
        pl.when(joins_year & is_alone).then("year").otherwise(pl.format("{} to {}", first, last))
    )
    return rows.with_columns(period=period)


def _countries(group: pl.DataFrame) -> list[dict[str, Any]]:
    usual = {
        name: group[name].mode().sort().last()
        for name in ("markets_traded", "product_minutes", "days")
    }
    names = {zone: _country(zone) for zone in group["zone"]}
    rows = []
    by_country = group.with_columns(country=pl.col("zone").replace_strict(names))
    for (country,), zones in by_country.group_by("country", maintain_order=True):
        flags = _flags_of_zones(zones, usual)
        code = find_country(country)
        every = zones_of(code, zones["last_day"][0]) if code else []
        if lacking := [it.code for it in every if it.code not in zones["zone"]]:
            is_average = code in zones["zone"]
            flags.append(
                "one series for several zones" if is_average else f"without {', '.join(lacking)}"
            )
        if zones["zone"].is_duplicated().any():
            flags.append("the mean of several price files")
        rows.append(
            {
                **{name: zones[name][0] for name in ("pool", "period")},
                "country": country,
                "zones": ", ".join(zones["zone"].unique(maintain_order=True)),
                GAIN: zones[GAIN].mean(),
                "lowest_zone_eur": zones[GAIN].min(),
                "highest_zone_eur": zones[GAIN].max(),
                "flags": "; ".join(flags),
                "synthetic_inputs": max(zones["synthetic_inputs"], key=len),
            }
        )
    return sorted(rows, key=lambda row: -row[GAIN])


def _country(zone: str) -> str:
    """A zone that spans countries counts for the largest."""
    code = ZONES[zone].country if zone in ZONES else find_country(zone)
    return country_name(code) if code else zone


def _flags_of_zones(zones: pl.DataFrame, usual: dict[str, Any]) -> list[str]:
    by_flag: dict[str, list[str]] = {}
    for zone in zones.iter_rows(named=True):
        for flag in _flags(zone, usual):
            by_flag.setdefault(flag, []).append(zone["zone"])
    return [
        flag if len(codes) == zones.height else f"{flag} in {', '.join(codes)}"
        for flag, codes in by_flag.items()
    ]


def _flags(zone: dict[str, Any], usual: dict[str, Any]) -> list[str]:
    flags = []
    if zone["markets_traded"] != usual["markets_traded"]:
        flags.append(f"markets {zone['markets_traded']}")
    elif zone["product_minutes"] != usual["product_minutes"]:
        flags.append(f"products of {zone['product_minutes']} minutes")
    if zone["days"] != usual["days"]:
        flags.append(f"{zone['days']} days")
    if zone["filled_hours"]:
        flags.append(f"{zone['filled_hours']:g} h filled")
    if "modelled" in zone["synthetic_inputs"]:
        flags.append("modelled intraday prices")
    return flags
