"""Read a file of load, solar power, heat or temperature into quarter hours of its own dates.

`read_series` finds the column of values, works out its quantity, unit and clock, and cleans it.
"""

import re
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import cached_property
from pathlib import Path
from typing import get_args

import numpy as np
import polars as pl

from marketsim.inputs.meters import meter_file
from marketsim.inputs.meters.intervals import Quantity, look_cumulative, meters_of, timed_meters
from marketsim.inputs.meters.meter import COARSE_SECONDS, MeterReadings
from marketsim.inputs.meters.meter_file import QUANTITIES, WORDS, in_kw_or_kwh
from marketsim.inputs.meters.meter_file import Kind as Kind
from marketsim.mobility.options import Options
from marketsim.scenario.premises import SeriesKeys
from price_data.arrays import Floats, Ints, true_intervals
from price_data.calendar.time_grid import EXCHANGE_CLOCK, TimeGrid
from price_data.errors import InputError, plural, roughly, suggest
from price_data.tables.columns import KWH, PER_KWP, match, position_of, spellings, unit_in
from price_data.tables.file import TableFile
from price_data.tables.shapes import TIMES, share_like
from price_data.tables.table import Table, in_celsius, read_numbers, record
from price_data.time_units import MOST_DAYS, STEP_HOURS

_NO_VALUES = r"time|date|zeit|datum|status|qualit|flag|unit|einheit|^(id|index|entity.?id|)$"
_PVGIS_SIZE = r"(?i)nominal power of the pv system.*\(kwp\)[:,\s]*(\S*)"
_NINJA_SIZE = r'params.*capacity"*:[,\s"]*([^\s,"}]*)'
_IRRADIANCE = r"(?i)^g[bdr]?\(i\)|irradiance"
_LEAST_KWP, _MOST_KWP = 0.001, 1_000_000
_EXPORT = r"export|einspeis|feed.?in|terug|2\.[89]\.\d"
_NOISE_SHARE = 0.05
"""Negative values up to this share of the largest are an idle inverter or a meter's error."""
_BRIGHT_HOURS = range(10, 15)


@dataclass(frozen=True)
class MeasuredSeries:
    """A file's series, on a grid of the days that the file covers."""

    path: Path
    grid: TimeGrid
    values: Floats
    """The energy in kWh or the mean temperature in °C in each step, with NaN in gaps."""
    is_coarse: Floats
    """Above 0 in the steps whose value comes from an interval of more than an hour."""
    open_end_steps: int
    """For cumulative readings, the length of the unknown interval after the last, and else 0."""
    faults: tuple[tuple[int, str], ...]
    notes: tuple[str, ...]
    kwp: float | None = None
    """The size of the solar array, if the file states it."""

    @cached_property
    def known(self) -> Ints:
        """The steps that have a value."""
        return np.flatnonzero(~np.isnan(self.values))

    @property
    def extent(self) -> tuple[int, int]:
        """The first step that has a value, and the step after the last."""
        return int(self.known[0]), int(self.known[-1]) + 1


def read_series(path: Path, kind: Kind, keys: SeriesKeys, options: Options) -> MeasuredSeries:
    """Read a series file, with the columns that `keys` add to it or subtract from it."""
    options = replace(options, usual_clock=options.clock.key)
    file = TableFile(path, meter_file.HEADINGS, hints=options)
    times = file.time_columns("temperature" if kind == "temperature" else "energy")
    others = [_position_of(file, heading) for heading in (*keys.add, *keys.subtract)]
    named, columns = _main_columns(file, kind, [*times.values(), *others])
    record("Columns", f"{kind} = {' + '.join(file.headings[at] or str(at + 1) for at in columns)}")
    channels = meter_file.read_channels(file, kind, times, [*columns, *others])
    if {"H_sun", "T2m"} <= set(file.headings) and "time" in times:
        # PVGIS samples each hour a few minutes after its start, and its stamps are in UTC.
        stamps = pl.col("time").cast(pl.String).str.replace(r"^(\d{8}):(\d\d)\d\d$", "${1}T${2}00Z")
        channels = [replace(it.with_columns(time=stamps), preamble="P in W") for it in channels]
    meters, quantity = _read_meters(channels, kind, named, keys, options)
    main, grid, notes = meters[0], _grid_of(path, meters), file.notes
    amounts = [meter.amounts_by_step(grid) for meter in meters]
    added = len(amounts) - len(keys.subtract)
    values = _sum(amounts[:added]) - (_sum(amounts[added:]) if keys.subtract else 0)
    values = values / STEP_HOURS if kind == "temperature" else _clipped(values, notes)
    exports = [text for text in file.headings if re.search(_EXPORT, text.lower())]
    is_import = re.search(meter_file.IMPORT, file.headings[columns[0]].lower())
    if kind == "load" and is_import and exports and not keys.subtract:
        notes.append(
            f'Beside "{exports[0]}", import is not the whole load: it lacks the solar power '
            "used at once. See the keys add and subtract."
        )
    lengths = main.ends - main.begins
    is_coarse = replace(main, kwh=lengths * (lengths > COARSE_SECONDS)).kwh_by_step(grid)
    if kind == "solar":
        _fill_nights(values, is_coarse, grid.local_times(options.clock), notes)
    open_end = int(np.ceil(np.median(lengths) / 3600 / STEP_HOURS)) if quantity == "reading" else 0
    faults = tuple(fault for meter in meters for fault in meter.faults)
    kwp = _stated_kwp(file, file.headings[columns[0]]) if kind == "solar" else None
    return MeasuredSeries(path, grid, values, is_coarse, open_end, faults, tuple(notes), kwp)


def _read_meters(
    channels: list[Table], kind: Kind, named: Quantity | None, keys: SeriesKeys, options: Options
) -> tuple[list[MeterReadings], Quantity]:
    """Return a meter for each channel, and the first one's quantity."""
    given, tariffs = (keys.unit or "").lower(), len(channels) - len(keys.add) - len(keys.subtract)
    first, advice, notes = channels[0], "Keep the rows of one meter.", channels[0].notes
    if kind == "temperature":
        parts = (timed_meters(_in_celsius(it), options, "power", advice) for it in channels)
        return [_bridge_pauses(meters_of(it, "power")[0], notes) for it in parts], "power"
    main, quantity, unit = in_kw_or_kwh(first, named, given)
    read = [(main, quantity), *(in_kw_or_kwh(it, quantity, given, unit)[:2] for it in channels[1:])]
    timed = [timed_meters(table, options, own, advice)[0] for table, own in read]
    quantities = [own for _, own in read]
    may_count = quantity == "energy" or (not unit and quantity == "power")
    # The counter of one tariff may stand still throughout.
    if may_count and look_cumulative(timed[:tariffs]):
        taken = "but are not read" if named else "so they are read"
        key = options.column_example("reading" if named else "energy")
        notes.append(f"Its values hardly ever fall, {taken} as a counter's. See {key}.")
        quantities = ["reading" if own == quantity and not named else own for own in quantities]
    if not unit:
        assumed = "kW" if quantities[0] == "power" else "kWh"
        label = first.headings["value"] or "value"
        notes.append(
            f'"{label}" names no unit, and is read as {assumed}. See {options.key("unit")}.'
        )
    record("Units", f"read as {quantities[0]}{'' if unit else ', in a unit that is assumed'}")
    meters = []
    for table, own in zip(timed, quantities, strict=True):
        table = table if own == "reading" else _without_negatives(table, kind, notes)
        (meter,) = meters_of([table], own)
        meters.append(_bridge_pauses(meter, notes) if own == "power" else meter)
    return meters, quantities[0]


def _main_columns(
    file: TableFile, kind: Kind, taken: list[int]
) -> tuple[Quantity | None, list[int]]:
    """Return the quantity if the user names it, and the column of values or its tariffs'."""
    names = ("value", *(["temperature"] if kind == "temperature" else QUANTITIES))
    found = file.locate({**TIMES, **dict.fromkeys((*names, "register"), ())})
    if len(named := [name for name in names if name in found]) > 1:
        raise InputError(f"{file.path}: {file.hints.key('columns')} names several kinds of value.")
    if named:
        return next((it for it in get_args(Quantity) if it in named), None), [found[named[0]]]
    if kind == "solar" and {"P", "H_sun", "T2m"} <= set(file.headings):
        return None, [file.headings.index("P")]
    if kind == "solar" and "electricity" in file.headings and _stated_kwp(file, "electricity"):
        return None, [file.headings.index("electricity")]
    texts = {at: it.lower() for at, it in enumerate(file.headings) if at not in taken}
    if any(file.headings):
        texts = {at: it for at, it in texts.items() if unit_in(it) or not re.search(_NO_VALUES, it)}
    texts = {
        at: it for at, it in texts.items() if share_like(file.sample.column(at), r"\d")
    } or texts
    others = "|".join(words for other, words in WORDS.items() if other != kind)
    free = [at for at, text in texts.items() if not re.search(others, text)]
    fitting = [at for at, text in texts.items() if re.search(WORDS[kind], text)]
    with_unit = [at for at in free if unit_in(texts[at]) and kind != "temperature"]
    quantities = {at: found for at in with_unit if (found := match([texts[at]], QUANTITIES))}
    # Columns of different quantities are one meter's power and energy, and either will do.
    are_alike = len(fitting) < 2 and len(set().union(*quantities.values())) == len(quantities)
    numbers = [at for at in texts if share_like(file.sample.column(at)) > 0.5]
    choices = [[*texts], [] if fitting else with_unit, [*quantities][:1] if are_alike else []]
    choices.append(numbers if {*numbers} <= {*free} else [])
    columns = [*meter_file.of_kind(texts, kind)] or next((it for it in choices if len(it) == 1), [])
    energies = {at: texts[at] for at in with_unit if unit_in(texts[at]) in KWH and not fitting}
    columns = columns or ([*energies] if meter_file.are_tariffs([*energies.values()]) else [])
    if not columns:
        raise file.refusal(f"no single column holds the {kind} values.", "value")
    if len(columns) > 1 or len(file.headings) > len(taken) + 2:
        headings = " and ".join(f'"{file.headings[at] or at + 1}"' for at in columns)
        file.notes.append(f"It is read from the {plural(len(columns), 'column')} {headings}.")
    return None, columns


def _sum(parts: list[Floats]) -> Floats:
    """Add up series with NaN in gaps. Those of tariffs that take turns fill each other's gaps."""
    total = parts[0]
    for part in parts[1:]:
        known = (~np.isnan([total, part])).sum(axis=0)
        take_turns = 10 * np.sum(known == 2) < np.sum(known > 0)
        total = np.where(known > (0 if take_turns else 1), np.nansum([total, part], axis=0), np.nan)
    return total


def _stated_kwp(file: TableFile, heading: str) -> float | None:
    """Return the size of the solar array in this column, if a row above the table states it."""
    titles = file.sample.preamble
    found = re.search(_PVGIS_SIZE, titles) or re.search(_NINJA_SIZE, titles)
    if not found or re.search(_IRRADIANCE, heading) or re.search(PER_KWP, heading):
        return None
    with suppress(ValueError):
        if _LEAST_KWP <= (kwp := float(found[1].replace(",", "."))) <= _MOST_KWP:
            return kwp
    raise InputError(
        f'{file.path}: above the table, the size of the array is "{found[1][:40]}", but it must be '
        f"from {_LEAST_KWP:g} to {_MOST_KWP:,} kWp. Correct it there."
    )


def _position_of(file: TableFile, heading: str) -> int:
    if (position := position_of(file.headings, heading)) is None:
        hint = suggest(heading, filter(None, file.headings))
        raise InputError(f'{file.path}: there is no column "{heading}" to add or subtract. {hint}')
    return position


def _in_celsius(table: Table) -> Table:
    label = table.headings["value"] or "the value"
    own, unit = table.without_markers("value").copied("value", label), spellings(label)[2]
    record("Units", f"{label} in {unit.upper() or '°C (assumed)'}")
    numbers = in_celsius(read_numbers(own, label), unit)
    cause = "is no outdoor temperature in °C. Put another unit in the heading: (K) or (°F)."
    own.refuse(~numbers.is_between(-70, 60), label, cause)
    return table.with_columns(value=numbers)


def _without_negatives(table: Table, kind: Kind, notes: list[str]) -> Table:
    values = table.frame["value"]
    known = values.drop_nulls().to_numpy()
    highest, lowest = known.max(initial=0), known.min(initial=0)
    if kind == "solar" and highest < -lowest * _NOISE_SHARE:
        values, highest = -values, -lowest
        notes.append("Its values are negative, which is read as generation.")
    cause = "is negative."
    if kind == "load":
        cause += " A meter that also sees solar power does not show the load: give that alone."
    table.refuse(values < -_NOISE_SHARE * highest, "value", cause)
    if count := (values < 0).sum():
        notes.append(f"Its slightly negative values count as 0 ({count:,}).")
    return table.with_columns(value=values.clip(0))


def _bridge_pauses(meter: MeterReadings, notes: list[str]) -> MeterReadings:
    """Hold each value through a pause of under 15 minutes, since fast loggers are irregular."""
    pauses = np.append(meter.begins[1:], meter.ends[-1:]) - meter.ends
    pauses *= (pauses > 0) & (pauses < STEP_HOURS * 3600)
    if count := np.count_nonzero(pauses):
        notes.append(f"Through pauses of under 15 minutes, the last value holds ({count:,}).")
    kwh = meter.kwh * (1 + pauses / (meter.ends - meter.begins))
    return replace(meter, ends=meter.ends + pauses, kwh=kwh)


def _fill_nights(kwh: Floats, is_coarse: Floats, times: pl.Series, notes: list[str]) -> None:
    """Set nights to 0 in a file that never has a value then, since many inverters sleep."""
    hours, is_unknown = times.dt.hour().to_numpy(), np.isnan(kwh)
    is_silent = is_unknown | (is_coarse > 0)
    if not is_silent[hours == 1].all() or is_silent.all():
        return
    for first, stop in true_intervals(is_silent):
        is_night = first == 0 or stop == len(kwh) or 1 in hours[first:stop]
        if is_night and not np.isin(hours[first:stop], _BRIGHT_HOURS).any():
            kwh[first:stop], is_coarse[first:stop] = np.nan_to_num(kwh[first:stop]), 0
    notes.append("It has no values at night, when solar power counts as 0.")


def _clipped(kwh: Floats, notes: list[str]) -> Floats:
    if (excess := -kwh[kwh < -1e-6].sum()) > 0:
        share = excess / max(kwh[kwh > 0].sum(), excess)
        notes.append(
            f"What is subtracted exceeds the rest at times, by {excess:,.1f} kWh in the whole "
            f"file ({roughly(100 * share, 2)} %). That counts as 0."
        )
    return kwh.clip(0)


def _grid_of(path: Path, meters: list[MeterReadings]) -> TimeGrid:
    if not all(len(meter.begins) for meter in meters):
        raise InputError(f"{path}: the file holds no value, or only one reading.")
    seconds = int(meters[0].begins.min()), int(meters[0].ends.max()) - 1
    first, last = (datetime.fromtimestamp(s, UTC).astimezone(EXCHANGE_CLOCK) for s in seconds)
    if (last - first).days > MOST_DAYS:
        raise InputError(f"{path}: its times run from {first.year} to {last.year}. Check them.")
    return TimeGrid(first.date(), last.date())
