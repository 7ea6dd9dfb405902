"""Find a meter file's columns, and bring its values into one of them."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from typing import Literal

import polars as pl

from marketsim.mobility.formats.charging_records import PATTERNS as RECORDS
from marketsim.mobility.formats.local_times import with_date
from marketsim.mobility.headings import KWH, VEHICLE, locate, match, read_amounts, spellings
from marketsim.mobility.options import Options
from price_data.errors import InputError
from price_data.sheet import MOST_TITLE_ROWS, best_row, split_heading
from price_data.table import LINE, Table
from price_data.table_batches import TableFile

Quantity = Literal["energy", "reading", "power"]

_AT = "(time|timestamp|datetime|at)?"
_OWNER = "(active|grid|import|charg(e|ed|ing)|meter(ed)?|fleet|ev|mean|average|avg)?"
POOL = {"pool": ("pool(name)?",)}
PATTERNS = {
    "time": (
        rf"(interval|period)?(start|begin|beginn){_AT}|from|von",
        r"(utc|local)?(time|timestamp|datetime)|zeit(stempel|punkt)?|uhrzeit|lastchanged",
    ),
    "end": (rf"(interval|period)?(end|ende){_AT}|to|until|bis",),
    "date": ("date|datum|day",),
    "reading": (
        r"(meter)?(reading|register|counter)(kwh|wh)?|z(ä|ae|a)hlerstand",
        r"(cumulative|cumulated|lifetime)(energy|kwh|wh)?|energyactiveimportregister",
    ),
    "energy": (rf"{_OWNER}(energy|consumption|usage|kwh|wh)|import|energie|verbrauch",),
    "power": (rf"{_OWNER}((power|load|demand)(kw|w)?|kw|w)|(wirk|lade)?leistung",),
    **POOL,
    "vehicle": (*VEHICLE, *RECORDS["station"], r"(meter|wallbox)(id|name|no|nr)"),
}
KW = {"": 1.0, "kw": 1.0, "w": 1e-3, "mw": 1e3}
_FACTORS: dict[Quantity, dict[str, float]] = {"energy": KWH, "reading": KWH, "power": KW}


def find_headings(rows: list[list[str]], options: Options) -> tuple[int, int]:
    def score(row: list[str]) -> int:
        found = [match(row, each, options.columns) for each in (PATTERNS, RECORDS)]
        count = max(map(len, found)) + any(map(unit_in, row)) if any(row) else -1
        # A remark above the table may well speak of its columns.
        return min(count, 1) if "".join(row).startswith("#") else count

    return best_row([score(row) for row in rows])


def read_values(
    file: TableFile, options: Options, vehicles: Collection[str]
) -> tuple[Table, Quantity]:
    """With `value` in kW or kWh. A file with a column for each vehicle becomes a row for each."""
    positions = locate(file, PATTERNS, options)
    quantity, columns = _value_columns(file, positions, options, vehicles)
    positions = {name: at for name, at in positions.items() if name not in _FACTORS}
    table = with_times(file, positions, columns, options)
    parts = []
    for at, vehicle in columns.items():
        own = table.with_columns(**{quantity: pl.col(f"value {at}")})
        unit = unit_in(file.headings[at]) or table.units[f"value {at}"]
        # A heading such as "Consumption (kW)" is what its unit says.
        if unit and unit in KW and quantity == "energy":
            quantity, own = "power", own.with_columns(power=pl.col("energy"))
        value = read_amounts(own, quantity, unit, _FACTORS[quantity])
        part = own.frame.select(LINE, *(it for it in PATTERNS if it in table), value=value)
        parts.append(part.with_columns(vehicle=pl.lit(vehicle)) if vehicle else part)
    return replace(table, frame=pl.concat(parts)), quantity


def with_times(
    file: TableFile, positions: Mapping[str, int], values: Iterable[int], options: Options
) -> Table:
    """With whole stamps in `time`, `end` or both. The values are named `value 3`, by position."""
    positions = dict(positions)
    if "time" not in positions and "end" not in positions:
        if "date" not in positions:
            raise _lacks(file, "the time", options.column_example("time"))
        positions["time"] = positions.pop("date")
    table = file.read(positions | {f"value {at}": at for at in values})
    table = _without_totals(table, "time" if "time" in positions else "end")
    for column in {"time", "end"} & positions.keys():
        table = with_date(table, column)
    return table


def _value_columns(
    file: TableFile, positions: dict[str, int], options: Options, vehicles: Collection[str]
) -> tuple[Quantity, dict[int, str | None]]:
    """Where the values stand, and whose they are if each vehicle has a column."""
    for quantity in _FACTORS:
        if quantity in options.columns and quantity in positions:
            return quantity, {positions[quantity]: None}
    units = {at: unit_in(text) for at, text in enumerate(file.headings) if unit_in(text)}
    names = {at: file.headings[at].replace("[", "(").rpartition("(")[0].strip() for at in units}
    if "vehicle" not in positions and any(name in vehicles for name in names.values()):
        if len({unit in KW for unit in units.values()}) > 1:
            raise InputError(f"{file.path}: the columns mix power and energy. Keep one kind.")
        return "energy", {at: name for at, name in names.items() if name}
    for quantity in _FACTORS:
        if quantity in positions:
            return quantity, {positions[quantity]: None}
    if len(units) == 1:
        return "energy", dict.fromkeys(units)
    examples = " or ".join(map(options.column_example, ("power", "reading")))
    raise _lacks(file, "power (kW), energy (kWh) or a meter's reading (kWh)", examples)


def _without_totals(table: Table, stamp: str) -> Table:
    """Without last rows such as a total or a source, which have no digits for a time."""
    cells = table.frame[stamp].tail(MOST_TITLE_ROWS).cast(pl.String, strict=False)
    is_time = cells.str.contains(r"^\W*\d|\d:\d\d").fill_null(False)
    if not is_time.any():
        return table
    return replace(table, frame=table.frame.head(len(table) - is_time.reverse().arg_true()[0]))


def unit_in(heading: str) -> str:
    """The unit of power or energy that a heading has in brackets, or ends with."""
    name, unit = split_heading(heading)
    candidates = unit, name.rpartition("_")[2], spellings(heading)[2]
    return next((each for each in candidates if each and each in KW | KWH), "")


def _lacks(file: TableFile, what: str, example: str) -> InputError:
    return InputError(
        f"{file.path}: no single column holds {what}. The headings are: "
        f"{', '.join(file.headings)[:200]}. Name one, as in {example}."
    )
