"""Find columns by their usual names, however they are spelt, and read their units."""

import re
from collections.abc import Mapping, Sequence
from functools import lru_cache

import polars as pl

from marketsim.mobility.options import Options
from price_data.errors import InputError, suggest
from price_data.tables.batches import TableFile
from price_data.tables.sheets import clean_heading, split_heading
from price_data.tables.table import Table, read_numbers

Patterns = Mapping[str, Sequence[str]]
"""Each column's heading patterns, likeliest first. They ignore case, blanks and the unit."""

VEHICLE = (
    r"(vehicle|veh|car|ev|fahrzeug|van|truck|taxi|bus)(id|name|no|nr|number)?",
    r"vin|(licen[cs]e|number)?plate|reg(istration)?(no|nr|number)?|(kfz)?kennzeichen|kfz",
    r"(device|tracker|logger|unit|asset|object)(id|name|no|nr|number)?|imei|serial(no|nr|number)?",
    r"(driver|user|person|fahrer)(id|name)?",
)
KM = {
    **dict.fromkeys(["", "km", "kilometers", "kilometres"], 1.0),
    **dict.fromkeys(["m", "meters", "metres"], 1e-3),
    **dict.fromkeys(["mi", "mile", "miles"], 1.609344),
}
KWH = {"": 1.0, "kwh": 1.0, "wh": 1e-3, "mwh": 1e3}
SECONDS = {
    **dict.fromkeys(["s", "sec", "seconds"], 1.0),
    **dict.fromkeys(["min", "minutes"], 60.0),
    **dict.fromkeys(["h", "hrs", "hours"], 3600.0),
}
_UNITS = {*KM, *KWH, *SECONDS, "ms", "deg", "degrees", "utc", "local", "iso", "pct", "percent"}
_UNITS |= {"c", "degc", "celsius", "f", "degf", "fahrenheit", "k"}
_YES = r"^(1(\.0)?|t|true|y|yes|ja|on|plugged([ _]?in)?|connected|charging|complete)$"
_NO = r"^(0(\.0)?|f|false|n|no|nein|off|unplugged|disconnected|not[ _](connected|plugged))$"


def match(headings: Sequence[str], patterns: Patterns, named: Mapping[str, str]) -> dict[str, int]:
    """Return the position of each column that is found. Headings in `named` override patterns."""
    plain = [clean_heading(heading).lower() for heading in headings]
    positions = {
        name: plain.index(clean_heading(heading).lower())
        for name, heading in named.items()
        if name in patterns and clean_heading(heading).lower() in plain
    }
    # A heading begins with a letter, so most rows of data need not be searched.
    worded = [at for at, text in enumerate(headings) if text.lstrip('#_ "')[:1].isalpha()]
    keys = {at: spellings(headings[at])[:2] for at in worded}
    for name, choices in patterns.items():
        found = (
            at
            for choice in choices
            for at, key in keys.items()
            if at not in positions.values() and any(re.fullmatch(choice, form) for form in key)
        )
        if name not in named and (at := next(found, None)) is not None:
            positions[name] = at
    return positions


def locate(file: TableFile, patterns: Patterns, options: Options) -> dict[str, int]:
    """Return the position of each column found, and refuse a user's heading that is missing.

    The user leaves a column out by giving `none` as its heading.
    """
    positions = match(file.headings, patterns, options.columns)
    option = options.named("column" if options.prefix == "--" else "columns")
    for name, heading in options.columns.items():
        if name not in patterns:
            raise InputError(f'{option}: "{name}" is no column here. {suggest(name, patterns)}')
        if name not in positions and heading.lower() != "none":
            raise InputError(
                f'{file.path}: there is no column "{heading}", which {option} names. '
                f"{suggest(heading, filter(None, file.headings))}"
            )
    return positions


@lru_cache(4096)
def spellings(heading: str) -> tuple[str, str, str]:
    """Return a heading with its unit, the heading without it, and the unit, all simplified.

    `Odometer_km` gives `odometerkm`, `odometer` and `km`.
    """
    name, unit = split_heading(re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z]+$)", " ", heading))
    words = re.findall(r"[^\W_]+", name)
    if len(words) > 1 and words[-1] in _UNITS:
        return "".join(words), "".join(words[:-1]), unit or words[-1]
    return "".join(words), "".join(words), unit


def unit_of(file: TableFile, table: Table, positions: Mapping[str, int], column: str) -> str:
    """Return the unit that a column's heading states, or an empty text."""
    whole, _, unit = spellings(file.headings[positions[column]])
    return (table.units[column] or unit or (whole if whole in _UNITS else "")).strip("° ")


def read_amounts(table: Table, column: str, unit: str, factors: Mapping[str, float]) -> pl.Series:
    """Return a column's numbers times their unit's factor. Refuse negatives, and keep nulls."""
    if unit not in factors:
        cause = f'is in "{unit}"' if unit else "has no unit"
        raise InputError(
            f"{table.path}: the column for {column} {cause}. Give it in one of "
            f"{', '.join(filter(None, factors))}, and say so in brackets in its heading."
        )
    numbers = read_numbers(table, column)
    table.refuse(numbers < 0, column, "is negative.")
    return numbers * factors[unit]


def in_celsius(degrees: pl.Series, unit: str) -> pl.Series:
    """Convert Fahrenheit or Kelvin to °C. Any other unit is taken to be °C."""
    scale = re.sub(r"^deg(rees?)?|[\s°_]", "", unit)
    if scale in ("f", "fahrenheit"):
        return (degrees - 32) / 1.8
    return degrees - 273.15 if scale in ("k", "kelvin") else degrees


def read_flags(table: Table, column: str) -> pl.Series:
    """Return 1 for a yes or a plugged-in state, 0 for the opposite, and null for other words."""
    cells = table.frame[column].cast(pl.String, strict=False)
    meanings = {}
    for cell in cells.unique().drop_nulls():
        for meaning, pattern in enumerate((_NO, _YES)):
            if re.match(pattern, cell.strip().lower()):
                meanings[cell] = meaning
    return cells.replace_strict(meanings, default=None, return_dtype=pl.Int8)
