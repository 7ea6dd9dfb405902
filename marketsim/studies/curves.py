"""Follow a sweep's results along one varied key, and find the fee where a charger breaks even."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import polars as pl

from marketsim.runs.measures import GAIN


@dataclass(frozen=True)
class BreakEven:
    """The fee at which a charger stops paying, between the cases at `below` and `above`."""

    fee: float
    """Interpolated linearly. The true curve sags, so the true fee is lower."""
    below: float
    above: float
    is_rough: bool
    """Whether the gain falls by more than half between the cases, so that `fee` is only a bound."""


def curves_along(rows: pl.DataFrame, key: str, keys: Sequence[str]) -> list[pl.DataFrame]:
    """Split rows into curves along `key`: one pool each, with all other varied `keys` fixed."""
    others = [other for other in keys if other != key]
    groups = rows.drop_nulls(key).group_by("pool", *others, maintain_order=True)
    return [group.sort(key) for _, group in groups if group[key].n_unique() > 1]


def break_even(fees: Sequence[float], gains: Sequence[float], needed: float) -> BreakEven | None:
    """Return where the gain first falls to what is `needed`, along rising fees.

    Return None if the gain is too low at the lowest fee, or still enough at the highest.
    """
    if gains[0] < needed:
        return None
    for (fee, gain), (next_fee, next_gain) in pairwise(zip(fees, gains, strict=True)):
        if next_gain < needed:
            between = fee + (next_fee - fee) * (gain - needed) / (gain - next_gain)
            return BreakEven(between, fee, next_fee, next_gain < gain / 2)
    return None


def break_even_fees(
    summary: pl.DataFrame, cases: pl.DataFrame, keys: Sequence[str]
) -> pl.DataFrame:
    """Return a row for each curve along a fee, with the break-even value in that fee's column."""
    rows = summary.filter(strategy="bidirectional").join(
        cases.select("case", "break_even_gain_eur"), "case", maintain_order="left"
    )
    fees = [key for key in keys if key.startswith("fees.") and summary.schema[key].is_numeric()]
    rows = rows.with_columns(
        pl.col(fees).cast(pl.Float64),
        fee=pl.lit(None, pl.String),
        is_rough=pl.lit(None, pl.Boolean),
    )
    curves = []
    for key in fees:
        for curve in curves_along(rows, key, keys):
            found = break_even(list(curve[key]), list(curve[GAIN]), curve["break_even_gain_eur"][0])
            curves.append(
                curve[0].with_columns(
                    pl.lit(found.fee if found else None, pl.Float64).alias(key),
                    fee=pl.lit(key),
                    is_rough=pl.lit(found.is_rough if found else None, pl.Boolean),
                )
            )
    labels = ["is_rough", "break_even_gain_eur", "extrapolated", "synthetic_inputs"]
    return pl.concat([rows.clear(), *curves]).select("fee", *keys, "pool", *labels)
