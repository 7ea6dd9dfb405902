"""Keep each period of merged prices once, and report the overlaps that disagree."""

from dataclasses import replace

import polars as pl

from price_data.errors import InputError
from price_data.formats.export import PriceHints
from price_data.price_set import STOP, PriceSet, by_quarter_hour
from price_data.timegrid import STEP_MINUTES, time_label

_SERIES = ["zone", "market"]
_ROUNDING_EUR_MWH = 0.00501
"""Prices are published to the cent."""


def without_overlaps(prices: PriceSet, hints: PriceHints) -> PriceSet:
    """Of rows that agree, the finer stay. An hour agrees with quarters whose mean it is."""
    frame = prices.frame.sort(*_SERIES, "time", maintain_order=True)
    prices = replace(prices, frame=frame)
    is_same_series = pl.all_horizontal(pl.col(_SERIES) == pl.col(_SERIES).shift())
    if not frame.select((is_same_series & (pl.col("time") < STOP.shift())).any()).item():
        return prices

    quarters = by_quarter_hour(frame.with_row_index("row"))
    finest = _winners(quarters, ["minutes", "source", "line"], descending=False)
    clashes = (
        finest.group_by("row")
        .agg(pl.col("price", "time").first(), found=pl.col("kept").mean(), other=pl.min("winner"))
        .filter((pl.col("price") - pl.col("found")).abs() > _ROUNDING_EUR_MWH)
        .sort("row")
    )
    notes = prices.notes
    if clashes.height and hints.prefer is None:
        raise InputError(_clash(prices, clashes, hints))
    if clashes.height:
        finest = _winners(quarters, ["source", "line"], descending=hints.prefer == "last")
        notes += (f"{clashes.height} overlapping prices disagree. The {hints.prefer} is kept.",)
    return replace(prices, frame=_kept_rows(frame, finest), notes=notes)


def _winners(quarters: pl.DataFrame, order: list[str], descending: bool) -> pl.DataFrame:
    """For each quarter hour of each row: the row that comes first there, and its price."""
    slot = [*_SERIES, "quarter"]
    return quarters.sort(order, descending=descending, maintain_order=True).with_columns(
        winner=pl.col("row").first().over(slot), kept=pl.col("price").first().over(slot)
    )


def _kept_rows(frame: pl.DataFrame, quarters: pl.DataFrame) -> pl.DataFrame:
    """A row that gives way in part keeps its other quarter hours."""
    has_won = pl.col("winner") == pl.col("row")
    is_row = ~pl.col("whole") | (pl.col("within") == 0)
    kept = quarters.with_columns(whole=has_won.all().over("row")).filter(has_won, is_row)
    minutes = pl.when("whole").then("minutes").otherwise(STEP_MINUTES)
    kept = kept.with_columns(time="quarter", minutes=minutes).select(frame.columns)
    return kept.sort(*_SERIES, "time")


def _clash(prices: PriceSet, clashes: pl.DataFrame, hints: PriceHints) -> str:
    row, price, time, found, other = clashes.row(0)
    zone, market = prices.frame.select(_SERIES).row(row)
    (file, place), (other_file, other_place) = prices.place(row), prices.place(other)
    there = other_place if other_file == file else f"{other_file}, {other_place}"
    more = f" {clashes.height - 1} more prices disagree." if clashes.height > 1 else ""
    remedy = f'Keep one of them, or set {hints.key("prefer")} to "first" or "last".'
    if other_file == file and clashes.height > max(prices.frame.height / 4, 10):
        remedy = (
            "So some column that tells these rows apart is not understood. Give whole time "
            'stamps, and call columns "zone" and "market".'
        )
    return (
        f"{file}, {place}: the {market} price of {zone} for "
        f"{time_label(time)} is {price:g}, but {there} has "
        f"{found:g}.{more} {remedy}"
    )
