"""How a measure changes along one varied key, and where it breaks even."""

from collections.abc import Sequence
from itertools import pairwise

import polars as pl


def curves_along(rows: pl.DataFrame, key: str, keys: Sequence[str]) -> list[pl.DataFrame]:
    """Rows of one pool that agree in every other varied key, in the order of this one."""
    others = [each for each in keys if each != key]
    groups = rows.drop_nulls(key).group_by("pool", *others, maintain_order=True)
    return [group.sort(key) for _, group in groups if group[key].n_unique() > 1]


def break_even(fees: Sequence[float], gains: Sequence[float], needed: float) -> float | None:
    """The fee at which the gain first falls to what is needed, on a line between two cases.

    None if it is too low at the lowest fee, or still enough at the highest.
    """
    if gains[0] < needed:
        return None
    for (fee, gain), (next_fee, next_gain) in pairwise(zip(fees, gains, strict=True)):
        if next_gain < needed:
            return fee + (next_fee - fee) * (gain - needed) / (gain - next_gain)
    return None
