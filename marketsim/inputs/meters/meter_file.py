"""Find the values in a meter's file, and read the metered charging of a back-test."""

import re
from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Literal, get_args

import polars as pl

from marketsim.inputs.meters.intervals import Quantity, look_cumulative, meters_of, timed_meters
from marketsim.inputs.meters.meter import Meters
from marketsim.inputs.meters.records import ChargerPower, holds_records, read_record_meters
from marketsim.mobility.formats.charging_records import PATTERNS as RECORDS
from marketsim.mobility.options import VEHICLE, Options
from price_data.errors import InputError, listed
from price_data.tables.columns import KW, KWH, Patterns, match, unit_in
from price_data.tables.file import TableFile
from price_data.tables.shapes import TIMES, registers_of, share_like
from price_data.tables.table import Table, find_unit, read_amounts, spelt

Kind = Literal["load", "solar", "heat", "temperature"]
_OWNER = "(active|grid|import|charg(e|ed|ing)|meter(ed)?|fleet|ev|mean|average|avg)?"
QUANTITIES: Patterns = {
    "energy": (rf"{_OWNER}(energy|consumption|usage|kwh|wh)|import|energie|verbrauch",),
    "reading": (
        r"(meter)?(reading|register|counter)(kwh|wh)?|z(ä|ae|a)hlerstand",
        r"(cumulative|cumulated|lifetime)(energy|kwh|wh)?|energyactiveimportregister",
    ),
    "power": (rf"{_OWNER}((power|load|demand)(kw|w)?|kw|w)|(wirk|lade)?leistung",),
}
"""The headings of each quantity. Of several columns, a back-test takes the first in this order."""
WORDS: dict[Kind, str] = {
    "load": r"load|consum|verbrauch|bezug|^last|household|haushalt|usage|import|1\.2?[89]\.\d"
    r"|offtake|afname|verbruik|(?<!terug)levering|consommation|f[oö]rbru[kg]|kulutus|pobór"
    r"|prélèvement|preli?ev|^ae_kwh",
    "solar": r"pv|solar|generat|produc|yield|erzeug|ertrag|produkt",
    "heat": r"heat(?!.?pump)|w(ä|ae)rme(?!pumpe)|thermal",
    "temperature": r"temp|^t2m|°c|degc|celsius",
}
"""The words that mark a heading as holding each kind of series."""
HEADINGS: Patterns = {
    **TIMES,
    "value": (unit_in, *(it for each in QUANTITIES.values() for it in each)),
    "pool": ("pool(name)?",),
    "vehicle": (*VEHICLE, *RECORDS["station"], r"(meter|wallbox)(id|name|no|nr)"),
}
IMPORT = r"import|bezug|offtake|afname|levering|prélèvement|1\.2?[89]\.\d"
_READING = r"reading|register|counter|cumul|lifetime|z(ä|ae|a)hlerstand"
_TARIFF = (
    r"(?<![a-z])(t(arif+|arief)?[ _]?\d|day|night|dag|nacht|tag|[hn]t|h[cp]|normaa?l|laag|dal|piek"
    r"|(off.?)?peak|high|low|(hoch|nieder)tarif|pleines|creuses|jour|nuit|f[1-3])(?![a-z])"
    r"|(?<=[12]\.[89]\.)[1-9]"
)


def read_meters(
    path: Path, options: Options, vehicles: Collection[str], charger_kw: ChargerPower
) -> Meters:
    """Read a meter file or charging records. `vehicles` are names that may each head a column."""
    file = TableFile(path, HEADINGS, RECORDS, hints=options)
    if holds_records(file, options):
        return read_record_meters(file, options, charger_kw)
    times = file.time_columns("energy")
    found = file.locate({**TIMES, **QUANTITIES, **HEADINGS, "value": (), "register": ()})
    labels = {name: found[name] for name in ("pool", "vehicle") if name in found}
    named, columns = _value_columns(file, found, vehicles)
    parts = []
    channels = read_channels(file, "load", times | labels, [*columns])
    for table, vehicle in zip(channels, [*columns.values()] * len(channels), strict=False):
        if table.brackets("value") and not unit_in(table.headings["value"]):
            cause = f'the column of values is in "{table.brackets("value")}". Give kW or kWh.'
            raise InputError(f"{path}: {cause}")
        part, quantity, _ = in_kw_or_kwh(table, named)
        table.copied("value", quantity).refuse(part.frame["value"] < 0, quantity, "is negative.")
        parts.append(part.frame.with_columns(vehicle=pl.lit(vehicle)) if vehicle else part.frame)
    advice = "Tell meters apart by a column vehicle or pool."
    tables = timed_meters(replace(channels[0], frame=pl.concat(parts)), options, quantity, advice)
    if quantity == "energy" and not named and look_cumulative(tables):
        raise InputError(
            f"{path}: the energy hardly ever falls, so these may be cumulative readings or a daily "
            f"counter. Say which it is, with {options.column_example('reading')} or "
            f"{options.column_example('energy')}."
        )
    return Meters(tuple(meters_of(tables, quantity)), tuple(file.notes))


def read_channels(
    file: TableFile, kind: Kind, others: Mapping[str, int], columns: list[int]
) -> list[Table]:
    """Return a table for each of these columns, with its cells as `value` beside the `others`.

    If the file has a row for each register or sensor, return a table for each that holds `kind`.
    """
    is_one_series = len(columns) == 1 and not {"pool", "vehicle"} & others.keys()
    rest = [at for at in range(len(file.headings)) if at not in (*others.values(), *columns)]
    rest = rest if is_one_series else []
    texts = {f"text {at}": at for at in rest if share_like(file.sample.column(at)) < 1}
    table = file.read({**others, **texts, **{f"value {at}": at for at in columns}})
    channels = [table.copied(f"value {at}", "value") for at in columns]
    channels = [replace(it, frame=it.frame.select(pl.exclude("^value .+$"))) for it in channels]
    if not (registers := registers_of(channels[0], texts)):
        return channels
    wanted = file.hints.columns.get("register", "").lower()
    names = [*of_kind(dict(enumerate(registers)), kind).values()]
    names = [name for name in registers if name.lower() == wanted] if wanted else names
    if not names:
        remedy = f"Name one, as in {file.hints.column_example('register', heading='NAME')}."
        cause = f"it has rows of several registers or sensors: {listed([*registers], 20)}."
        raise InputError(f"{file.path}: {cause} {remedy}")
    left = listed([name for name in registers if name not in names]) or "none"
    table.note(f"It is read from the rows of {' and '.join(names)}. Left out are those of {left}.")
    return [registers[name] for name in names]


def of_kind(names: Mapping[int, str], kind: Kind) -> dict[int, str]:
    """Return the one name that holds this kind of series, or its tariffs' names, or else none."""
    fitting = {at: name for at, name in names.items() if re.search(WORDS[kind], name.lower())}
    others = "|".join(words for other, words in WORDS.items() if other != kind)
    own = {at: name for at, name in fitting.items() if not re.search(others, name.lower())}
    # Beside a house's consumption, its import is only a part of the load.
    whole = {at: name for at, name in own.items() if not re.search(IMPORT, name.lower())}
    total = {at: name for at, name in own.items() if re.search(r"1\.8\.0", name)}
    return next((it for it in (fitting, own, whole, total) if are_tariffs([*it.values()])), {})


def are_tariffs(names: list[str]) -> bool:
    """Return whether these are one name, or names that differ in nothing but their tariff."""
    stems = {re.sub(_TARIFF, "#", name.lower()) for name in names}
    return len(stems) == 1 and len({*names}) == len(names)


def in_kw_or_kwh(
    table: Table, named: Quantity | None, given: str = "", usual: str = ""
) -> tuple[Table, Quantity, str]:
    """Return the table with `value` in kW or kWh, its quantity, and the unit found, if any.

    `named` is the quantity that the user has named, `given` the unit, and `usual` the unit to take
    if there is no other.
    """
    table = table.without_markers("value")
    heading, cell = table.headings["value"], str(table.frame["value"].drop_nulls().first()).lower()
    known = {"power": KW, None: KW | KWH}.get(named, KWH)
    stated = unit_in(heading) or unit_in(re.sub(r"^[^a-z]*\d", "_", cell))
    if stated and given and stated != given:
        raise InputError(f'{table.path}: "{heading}" is not in {spelt(given)}. Leave out unit.')
    unit = stated or given or find_unit(table, "value", known) or usual
    if unit in KW and named == "reading":
        raise InputError(f'{table.path}: "{heading}" is in {spelt(unit)}, so it is no reading.')
    quantity: Quantity = "energy" if unit or "energy" in match([heading], QUANTITIES) else "power"
    if unit in KW or (named == "power" and not unit):
        quantity = "power"
    elif named in ("energy", "reading") or re.search(_READING, heading.lower()):
        quantity = named if named == "energy" else "reading"
    label = heading or "the value"
    own = replace(table.copied("value", label), headings={label: f"({unit})"}, preamble="")
    factors = KW if quantity == "power" else KWH
    values = read_amounts(own, label, factors if unit else {}, signed=True)
    own.refuse(values.abs() > 1e10, label, "is more than any meter measures.")
    return table.with_columns(value=values), quantity, unit


def _value_columns(
    file: TableFile, found: dict[str, int], vehicles: Collection[str]
) -> tuple[Quantity | None, dict[int, str | None]]:
    """Return the quantity if the user names it, and each column of values with any vehicle."""
    for quantity in get_args(Quantity):
        if quantity in file.hints.columns and quantity in found:
            return quantity, {found[quantity]: None}
    units = {at: unit_in(text) for at, text in enumerate(file.headings) if unit_in(text)}
    names = {at: file.headings[at].replace("[", "(").rpartition("(")[0].strip() for at in units}
    if not {"vehicle", "value"} & found.keys() and any(it in vehicles for it in names.values()):
        if len({unit in KW for unit in units.values()}) > 1:
            raise InputError(f"{file.path}: the columns mix power and energy. Keep one kind.")
        return None, {at: name for at, name in names.items() if name}
    columns = [found[name] for name in ("value", *QUANTITIES) if name in found]
    if not columns and len(units) != 1:
        raise file.refusal("no single column holds power (kW), energy (kWh) or readings.", "value")
    return None, {(columns or [*units])[0]: None}
