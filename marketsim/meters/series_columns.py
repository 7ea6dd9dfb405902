"""Find the column of a load, solar, heat or temperature file, and say what its values are."""

import re
from dataclasses import dataclass, replace
from typing import Literal

import polars as pl

from marketsim.keys.meter_files import SeriesKeys
from marketsim.meters.meter_columns import KW, PATTERNS, Quantity, unit_in, with_times
from marketsim.meters.meter_file import looks_cumulative
from marketsim.mobility.headings import KWH, locate, match, spellings
from marketsim.mobility.options import Options
from price_data.errors import InputError, suggest
from price_data.sheet import clean_heading
from price_data.table import LINE, Table
from price_data.table_batches import TableFile
from price_data.table_numbers import read_numbers
from price_data.table_times import named_clock

Kind = Literal["load", "solar", "heat", "temperature"]

_TIMES = {name: PATTERNS[name] for name in ("time", "end", "date")}
_TIMES["time"] = (*_TIMES["time"], r"(utc|local|cetcest)?(time|date)\w*|ts|statisticstart")
_QUANTITIES: tuple[Quantity, ...] = ("reading", "energy", "power")
_WORDS: dict[Kind, str] = {
    "load": r"load|consum|verbrauch|bezug|^last|household|haushalt|usage|import|1\.[89]\.0",
    "solar": r"pv|solar|generat|produc|yield|erzeug|ertrag|produkt",
    "heat": r"heat(?!.?pump)|w(ä|ae)rme(?!pumpe)|thermal",
    "temperature": r"temp|^t2m|°c|degc|celsius",
}
_NO_VALUES = r"time|date|zeit|datum|status|qualit|flag|unit|einheit|^(id|index|entity.?id|)$"
_READING = r"reading|register|counter|cumul|lifetime|z(ä|ae|a)hlerstand"
_IMPORT, _EXPORT = r"import|bezug|1\.[89]\.0", r"export|einspeis|feed.?in|2\.[89]\.0"
_PER_KWP = r"(?i)[ _]?(/|per|pro)[ _]?kwp"


@dataclass(frozen=True)
class Values:
    tables: list[Table]
    """For the main column, and each to add or subtract. `value` is in kW, kWh or °C."""
    quantity: Quantity
    timezone: str | None
    """What the heading of the time, or a remark on it, says."""
    notes: list[str]


def find_headings(rows: list[list[str]], options: Options) -> tuple[int, int]:
    def score(row: list[str]) -> int:
        if not any(row):
            return -1
        count = len(match(row, PATTERNS | _TIMES, options.columns)) + any(map(_unit, row))
        count += bool(count) and sum(map(bool, row)) > 1
        return min(count, 0) if "".join(row).startswith("#") else count

    scores = [score(row) for row in rows]
    return max(scores), scores.index(max(scores))


def read_values(
    file: TableFile, kind: Kind, keys: SeriesKeys, options: Options, remarks: str
) -> Values:
    """`remarks` stand above the table, and may give a column's unit or clock."""
    names = ("temperature",) if kind == "temperature" else _QUANTITIES
    positions = locate(file, _TIMES | dict.fromkeys(names, ()), options)
    named = {name: positions.pop(name) for name in names if name in positions}
    if len(named) > 1:
        raise InputError(f"{file.path}: {options.named('columns')} names several kinds of value.")
    others = [_position(file, heading) for heading in (*keys.add, *keys.subtract)]
    taken = [*positions.values(), *others]
    main = next(iter(named.values())) if named else _main_column(file, kind, taken, options)
    table = with_times(file, positions, [main, *others], options)
    unit = _unit_of(file, table, main, keys, remarks)
    quantity = _quantity(file.headings[main], unit, next(iter(named), None))
    tables = []
    for at in (main, *others):
        heading = clean_heading(file.headings[at]) or "the value"
        own = replace(table, frame=table.frame.select(LINE, pl.col(f"value {at}").alias(heading)))
        numbers, its_unit = (
            read_numbers(own, heading),
            _unit_of(file, table, at, keys, remarks) or unit,
        )
        if kind == "temperature":
            numbers = _celsius(own, heading, numbers, spellings(heading)[2])
        else:
            numbers *= _factor(file, heading, quantity, its_unit)
        tables.append(table.with_columns(value=numbers))
    stamp = next(name for name in _TIMES if name in positions)
    clock = _said_clock(file.headings[positions[stamp]], remarks)
    notes = [f'It is read from the column "{file.headings[main]}".'] * (
        not named and len(file.headings) > len(positions) + 2
    )
    exports = [it for it in file.headings if re.search(_EXPORT, it.lower())]
    if (
        kind == "load"
        and exports
        and not others
        and re.search(_IMPORT, file.headings[main].lower())
    ):
        notes.append(
            f'Beside "{exports[0]}", import is not the whole load: it lacks the solar power '
            f"used at once. See {options.named('add')} and subtract."
        )
    if kind == "temperature":
        return Values(tables, "power", clock, notes)
    may_be_readings = not named and quantity != "reading" and (quantity == "energy" or not unit)
    if may_be_readings and _are_readings(tables[0].frame["value"]):
        quantity = "reading"
        notes.append(
            "Its values only ever rise, so they are read as cumulative readings. If they are not, "
            f"set {options.column_example('energy')}."
        )
    if not unit:
        said = "kW" if quantity == "power" else "kWh"
        notes.append(f'"{file.headings[main]}" names no unit, and is read as {said}.')
    return Values(tables, quantity, clock, notes)


def _are_readings(values: pl.Series) -> bool:
    """The file may begin with its latest row."""
    known = values.drop_nulls().to_numpy()
    return looks_cumulative([known]) or looks_cumulative([known[::-1]])


def _said_clock(heading: str, remarks: str) -> str | None:
    remark = re.search(rf"\b{re.escape(heading)} in ([\w/]+)", remarks)
    return named_clock(remark[1] if remark else heading)


def _main_column(file: TableFile, kind: Kind, taken: list[int], options: Options) -> int:
    texts = {at: text.lower() for at, text in enumerate(file.headings) if at not in taken}
    texts = {at: text for at, text in texts.items() if _unit(text) or not _holds_no_value(text)}
    foreign = "|".join(words for other, words in _WORDS.items() if other != kind)
    plain = [at for at, text in texts.items() if not re.search(foreign, text)]
    own = [at for at, text in texts.items() if re.search(_WORDS[kind], text)]
    with_unit = [at for at in plain if _unit(texts[at]) and kind != "temperature"]
    # Of one meter's power and energy, either will do.
    bare = [at for at in with_unit if match([texts[at]], PATTERNS, {})] if len(own) < 2 else []
    choices = own, [at for at in own if at in plain], [*texts], with_unit * (not own)
    for found in (*choices, bare[:1] * _are_one_meter(texts, bare)):
        if len(found) == 1:
            return found[0]
    name = "temperature" if kind == "temperature" else "power"
    others = ", or with energy or reading" * (name == "power")
    raise InputError(
        f"{file.path}: no single column holds the {kind} values. The headings are: "
        f"{', '.join(file.headings)[:400]}. Name one, as in "
        f"{options.column_example(name)}{others}."
    )


def _are_one_meter(texts: dict[int, str], columns: list[int]) -> bool:
    kinds = {name for at in columns for name in match([texts[at]], PATTERNS, {})}
    return len(kinds) == len(columns)


def _holds_no_value(heading: str) -> bool:
    return bool(re.search(_NO_VALUES, heading))


def _position(file: TableFile, heading: str) -> int:
    found = match(file.headings, {"it": ()}, {"it": heading})
    if not found:
        hint = suggest(heading, filter(None, file.headings))
        raise InputError(f'{file.path}: there is no column "{heading}" to add or subtract. {hint}')
    return found["it"]


def _unit(heading: str) -> str:
    return unit_in(re.sub(_PER_KWP, "", heading))


def _unit_of(file: TableFile, table: Table, at: int, keys: SeriesKeys, remarks: str) -> str:
    heading, given = file.headings[at], (keys.unit or "").lower()
    remark = re.search(rf"\b{re.escape(heading)} in ([kM]?Wh?)\b", remarks)
    said = _unit(heading) or _unit(f"({table.units[f'value {at}']})") or (remark and remark[1])
    if said and given and said.lower() != given:
        raise InputError(f'{file.path}: "{heading}" is not in {keys.unit}. Leave out unit.')
    return said.lower() if said else given


def _quantity(heading: str, unit: str, named: str | None) -> Quantity:
    for quantity in _QUANTITIES:
        if quantity == named:
            return quantity
    if unit and unit in KW:
        return "power"
    if re.search(_READING, heading.lower()):
        return "reading"
    return "energy" if unit or "energy" in match([heading], PATTERNS, {}) else "power"


def _factor(file: TableFile, heading: str, quantity: Quantity, unit: str) -> float:
    factors = KW if quantity == "power" else KWH
    if unit not in factors:
        raise InputError(f'{file.path}: "{heading}" is in {unit}, so it cannot be a {quantity}.')
    return factors[unit]


def _celsius(table: Table, column: str, numbers: pl.Series, unit: str) -> pl.Series:
    unit = unit.strip("° ")
    if unit in ("f", "degf", "fahrenheit"):
        numbers = (numbers - 32) / 1.8
    elif unit in ("k", "kelvin"):
        numbers -= 273.15
    cause = "is no outdoor temperature in °C. Put another unit in the heading: (K) or (°F)."
    table.refuse(~numbers.is_between(-70, 60), column, cause)
    return numbers
