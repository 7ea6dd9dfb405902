"""The cells of a system's files as checked names and numbers."""

import numpy as np

from price_data.arrays import Floats
from price_data.tables.columns import KW, KWH, SHARE, clean_heading, snake_case
from price_data.tables.table import Table, read_amounts

MOST, PRICE_LIMITS = 1e9, (-100_000, 100_000)
ZONE_ALIASES = ("bidding_zone", "area", "region", "country")
_FACTORS = {
    "mw": {"mw": 1.0} | {unit: kw / 1e3 for unit, kw in KW.items()},
    "mwh": {"mwh": 1.0} | {unit: kwh / 1e3 for unit, kwh in KWH.items()},
    "share": SHARE,
    "eur_mwh": {
        **dict.fromkeys(["eur/mwh", "€/mwh", "eur", "€"], 1.0),
        "ct/kwh": 10.0,
        "eur/kwh": 1e3,
        "€/kwh": 1e3,
    },
}


def key_of(name: str) -> str:
    """Return one key for all names that differ only in case, spacing or how accents are stored."""
    return snake_case(clean_heading(name))


def figures(
    table: Table,
    column: str,
    unit: str = "",
    default: float | Floats | None = None,
    within: tuple[float, float] = (0, MOST),
) -> Floats:
    """Return a column in `unit`, whatever its heading states. Only a default allows empty cells."""
    numbers = read_amounts(table, column, _FACTORS.get(unit, {}), signed=True)
    if default is None:
        table.refuse(numbers.is_null(), column, "needs a number.")
    low, high = within
    hint = ", such as 0.4 for 40 %" if unit == "share" else ""
    cause = f"must lie between {low:,g} and {high:,.0f}{hint}."
    table.refuse(~numbers.is_between(low, high), column, cause)
    values = numbers.to_numpy()
    return np.where(np.isnan(values), np.nan if default is None else default, values)


def texts(table: Table, column: str) -> list[str | None]:
    filled = table.text(column).is_not_null()
    names = iter(table.filter(filled).names(column) if filled.any() else ())
    return [next(names) if is_filled else None for is_filled in filled]
