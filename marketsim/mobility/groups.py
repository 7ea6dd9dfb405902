"""Groups of drivers: 12 of commuters and 3 of others, as in Kern et al. 2020.

The paper says what sets its groups apart, but gives no figures for them. These are our own, chosen
so that each kind as a whole meets the paper's Table 2.
"""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from price_data.arrays import Ints
from price_data.tables.columns import SHARE
from price_data.tables.file import read_table
from price_data.tables.table import read_amounts


def _within(lowest: float, highest: float) -> Any:
    return field(metadata={"range": (lowest, highest)})


@dataclass(frozen=True)
class Group:
    """A group of drivers. Each figure is the group's mean, around which its drivers vary."""

    group: str
    share: float = _within(0, 1e9)
    km_per_year: float = _within(100, 150_000)
    km_spread: float = _within(0, 1)
    """The standard deviation of the logarithm of a driver's distances."""
    kwh_per_100km: float = _within(1, 200)
    commute_km: float = _within(0.1, 200)
    """The distance to work, one way."""
    arrives_from: float = _within(3, 16)
    """A driver's usual hour of arriving at work lies between `arrives_from` and `arrives_to`."""
    arrives_to: float = _within(3, 16)
    work_days: float = _within(0, 5)
    """Days of work from Monday to Friday, outside holidays."""
    work_hours: float = _within(3, 12)
    errand_chance: float = _within(0.02, 1)
    """The probability of an errand in each half of a free day."""
    errand_hours: float = _within(0.25, 6)


_ARRIVALS = {
    # The share of commuters, and their earliest and latest hour of arriving at work.
    "early": (0.2, 5.2, 6.5),
    "morning": (0.4, 6.5, 8.0),
    "late": (0.3, 8.0, 9.5),
    "midday": (0.1, 9.5, 13.5),
}
_COMMUTES = {
    # The share of commuters, their km to work one way, and their km a year.
    "short": (0.4, 7, 7_500),
    "medium": (0.4, 21, 14_000),
    "long": (0.2, 42, 25_000),
}
GROUPS_BY_KIND = {
    # The paper's pools have 50 commuters and 75 others.
    "commuter": tuple(
        Group(
            f"{arrival}_{commute}",
            round(0.4 * arrival_share * commute_share, 3),
            *(km_per_year, 0.2, 17.4, km, first, last, 4.75, 8.3, 0.36, 2.0),
        )
        for commute, (commute_share, km, km_per_year) in _COMMUTES.items()
        for arrival, (arrival_share, first, last) in _ARRIVALS.items()
    ),
    "non_commuter": (
        Group("under_65_family", 0.24, 9_800, 0.5, 17.4, 14, 6.5, 11, 0.75, 6.0, 0.39, 2.4),
        Group("over_65", 0.24, 6_700, 0.5, 17.4, 10, 8.0, 11, 0.05, 6.0, 0.31, 2.6),
        Group("under_65_single", 0.12, 8_500, 0.5, 17.4, 14, 6.5, 11, 0.55, 6.0, 0.35, 2.8),
    ),
}
ALL_GROUPS = (*GROUPS_BY_KIND["commuter"], *GROUPS_BY_KIND["non_commuter"])


def assign_groups(groups: Sequence[Group], count: int) -> Ints:
    """Return each driver's group, so that any first few are in proportion (Sainte-Laguë)."""
    shares = np.array([group.share for group in groups])
    seats = np.ceil(count * shares / shares.sum() + len(groups)).astype(int) * (shares > 0)
    group = np.repeat(np.arange(len(groups)), seats)
    turn = np.concatenate([np.arange(seat) + 0.5 for seat in seats]) / shares[group]
    return group[np.argsort(turn, kind="stable")[:count]]


def groups_table(groups: Sequence[Group]) -> pl.DataFrame:
    return pl.DataFrame([asdict(group) for group in groups], infer_schema_length=None)


def read_groups(path: Path) -> tuple[Group, ...]:
    """Read a table of groups, in the form that `marketsim mobility groups` writes."""
    table = read_table(path, [column.name for column in fields(Group)])
    names = table.names("group").cast(pl.String)
    table.refuse(~names.is_first_distinct(), "group", "stands twice.")
    figures = {}
    for column in fields(Group)[1:]:
        lowest, highest = column.metadata["range"]
        units = SHARE if column.name in ("share", "errand_chance") else {}
        figures[column.name] = numbers = read_amounts(table, column.name, units, signed=True)
        is_bad = ~numbers.is_between(lowest, highest).fill_null(False)
        table.refuse(is_bad, column.name, f"must be a number from {lowest:g} to {highest:g}.")
    is_reversed = figures["arrives_to"] < figures["arrives_from"]
    table.refuse(is_reversed, "arrives_to", "lies before arrives_from.")
    commuting_km = 2 * figures["commute_km"] * figures["work_days"] * 46
    table.refuse(
        commuting_km > figures["km_per_year"],
        "km_per_year",
        "is less than 46 weeks of commuting. Raise it, or lower commute_km or work_days.",
    )
    if not figures["share"].sum():
        table.fail(0, "every share is 0.")
    return tuple(Group(*row) for row in zip(names, *figures.values(), strict=True))
