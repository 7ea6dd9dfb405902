"""A meter's readings, and how they fit a run: its steps, its period and its cars."""

import unicodedata
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import polars as pl

from price_data.arrays import Bools, Floats, Ints
from price_data.calendar.time_grid import TimeGrid
from price_data.errors import InputError, listed, roughly, suggest
from price_data.tables.table import Table
from price_data.time_units import STEP_SECONDS, STEPS_PER_DAY

COARSE_SECONDS = 1.5 * 3600
"""An interval counts as longer than an hour above this, which allows for irregular meters."""
_DECIMALS = 7
"""Running sums are rounded to this, so that an idle quarter hour holds exactly 0."""
_SILENCE_DAYS = 7
"""A longer time without any charging record counts as a gap."""
_VehicleNames = Mapping[str, Sequence[str]]
"""The names of each pool's vehicles, by pool name."""


@dataclass(frozen=True)
class MeterReadings:
    """One meter's energy by interval, flowing evenly in each. Times are Unix seconds."""

    pool: str | None
    vehicle: str | None
    begins: Ints
    ends: Ints
    kwh: Floats
    faults: tuple[tuple[int, str], ...] = ()
    """For each run of unusable values, its start time and a text with its line and cause."""

    def kwh_by_step(self, grid: TimeGrid) -> Floats:
        """Return the energy in each step of the grid, with 0 in gaps and never below 0."""
        return self._spread(self.kwh, grid).clip(0)

    def amounts_by_step(self, grid: TimeGrid) -> Floats:
        """Return the amount in each step of the grid, with its sign, and NaN in gaps."""
        return np.where(self.is_known(grid), self._spread(self.kwh, grid), np.nan)

    def is_known(self, grid: TimeGrid) -> Bools:
        """Return for each step whether intervals cover it, to within a minute."""
        return self._spread((self.ends - self.begins).astype(float), grid) > STEP_SECONDS - 60

    def _spread(self, amounts: Floats, grid: TimeGrid) -> Floats:
        zero = int(grid.origin.timestamp())
        edges = zero + STEP_SECONDS * np.arange(grid.steps + 1)
        inside = (self.ends > edges[0]) & (self.begins < edges[-1])
        begins, ends = self.begins[inside], self.ends[inside]
        rate = amounts[inside] / (ends - begins)
        # Between two of these moments, the same intervals are open.
        moments, at = np.unique(np.concatenate([begins, ends, edges]), return_inverse=True)
        changes = np.bincount(at[: 2 * len(rate)], np.concatenate([rate, -rate]), len(moments))
        total = np.append(0, np.cumsum(np.cumsum(changes)[:-1] * np.diff(moments)))
        return np.diff(total[at[2 * len(rate) :]]).round(_DECIMALS)


@dataclass(frozen=True)
class Meters:
    """All meters of one file."""

    meters: tuple[MeterReadings, ...]
    notes: tuple[str, ...] = ()
    are_records: bool = False
    """Charging records list only the times of charging, so time between them is no gap."""


@dataclass(frozen=True)
class Matches:
    """Which of a file's meters belong to which pool and car."""

    by_pool: dict[str, list[tuple[MeterReadings, int | None]]]
    """Each pool's meters, with the row of the meter's car, or None for a meter of many cars."""
    used: Meters
    is_shared: bool
    """Whether all pools have the same meters, those of the whole fleet."""
    notes: list[str]


def plain_name(name: str) -> str:
    """Normalise spaces and Unicode, so that names which look the same are equal."""
    return unicodedata.normalize("NFC", " ".join(name.split()))


def label_of(table: Table, column: str) -> pl.Series | pl.Expr:
    """Return a column of names in their plain form, or nulls if the table lacks it."""
    if column not in table:
        return pl.lit(None, pl.String)
    return table.names(column, plain_name).cast(pl.String)


def match_meters(path: Path, in_file: Meters, names: _VehicleNames) -> Matches:
    """Assign a file's meters to the scenario's pools and cars by their names."""
    notes: list[str] = []
    has_pools = in_file.meters[0].pool is not None
    if has_pools:
        _check_pools(path, in_file.meters, names)
    groups = [{pool: cars} for pool, cars in names.items()] if has_pools else [names]
    by_pool: dict[str, list[tuple[MeterReadings, int | None]]] = {}
    for group in groups:
        meters = [meter for meter in in_file.meters if not has_pools or meter.pool in group]
        by_pool |= _match_cars(path, meters, group, notes)
    kept = {id(meter) for pairs in by_pool.values() for meter, _ in pairs}
    # Records of any car show that the file has no gap then.
    used = tuple(meter for meter in in_file.meters if in_file.are_records or id(meter) in kept)
    has_cars = any(car is not None for pairs in by_pool.values() for _, car in pairs)
    return Matches(by_pool, replace(in_file, meters=used), not (has_pools or has_cars), notes)


def check_coverage(
    path: Path, meters: Meters, grid: TimeGrid, skip_gaps: bool, remedy: str
) -> list[str]:
    """Refuse a file with a gap in the run, or with `skip_gaps` return notes on what is skipped.

    `remedy` is the part of a message that tells the user how to skip gaps.
    """
    begins = np.concatenate([_steps(meter.begins, grid) for meter in meters.meters])
    lasts = np.concatenate([_steps(meter.ends - 1, grid) for meter in meters.meters])
    if not len(begins):
        raise InputError(f"{path}: the file holds no value, or only one reading.")
    first, stop = int(begins.min()), int(lasts.max()) + 1
    covers = (
        f"{path}: the file covers {grid.label(first)} to {grid.label(stop)}, but the run "
        f"{grid.start} to {grid.end}. Change start and end"
    )
    if stop <= 0 or first >= grid.steps:
        raise InputError(f"{covers}.")
    slack = _SILENCE_DAYS * STEPS_PER_DAY if meters.are_records else 1
    if not skip_gaps and (first > slack or stop < grid.steps - slack):
        raise InputError(f"{covers}, or {remedy}.")
    if meters.are_records:
        return _check_records(path, begins, grid, skip_gaps, remedy)
    unknown = 0
    for meter in meters.meters:
        is_gap = ~meter.is_known(grid)
        # Readings are seldom taken on the stroke of midnight.
        is_gap[[0, -1]] &= is_gap[[1, -2]]
        unknown += int(is_gap.sum())
        if unknown and not skip_gaps:
            begin = int(is_gap.argmax())
            end = begin + int(np.append(is_gap[begin:], False).argmin())
            raise InputError(f"{path}{_describe_gap(meter, begin, end, grid)} Add it, or {remedy}.")
    notes = _coarse_notes(meters, grid)
    if unknown:
        share = unknown / grid.steps / len(meters.meters)
        notes.insert(0, f"Gaps and resets are left out: {roughly(100 * share, 2)} % of the time.")
    return notes


def gap_cause(faults: Sequence[tuple[int, str]], begin: int, end: int, grid: TimeGrid) -> str:
    """Return what follows the path in a message on a gap: the fault in these steps, or a colon."""
    causes = [text for second, text in faults if begin <= _steps(np.array(second), grid) < end]
    return f", {causes[0]}, so" if causes else ":"


def _steps(seconds: Ints, grid: TimeGrid) -> Ints:
    return (seconds - int(grid.origin.timestamp())) // STEP_SECONDS


def _describe_gap(meter: MeterReadings, begin: int, end: int, grid: TimeGrid) -> str:
    owner = "".join(
        f' of {kind} "{name}"'
        for kind, name in (("vehicle", meter.vehicle), ("pool", meter.pool))
        if name
    )
    span = f"from {grid.label(begin)} to {grid.label(end)}"
    return f"{gap_cause(meter.faults, begin, end, grid)} the energy{owner} {span} is not known."


def _check_records(
    path: Path, begins: Ints, grid: TimeGrid, skip_gaps: bool, remedy: str
) -> list[str]:
    inside = np.sort(begins[(begins >= 0) & (begins < grid.steps)])
    edges = np.concatenate([[0], inside, [grid.steps]])
    silences = np.flatnonzero(np.diff(edges) > _SILENCE_DAYS * STEPS_PER_DAY)
    if len(silences) and not skip_gaps:
        begin, end = edges[silences[0] : silences[0] + 2]
        raise InputError(
            f"{path}: no record begins from {grid.label(begin)} to {grid.label(end)}, which is "
            f"over {_SILENCE_DAYS} days. Add those that are missing, or {remedy}."
        )
    if len(silences):
        days = np.diff(edges)[silences].sum() / STEPS_PER_DAY
        return [f"Stretches without any record are left out: {days:.0f} of {grid.days} days."]
    first, last = (grid.moment(step).date() for step in (begins.min(), begins.max()))
    is_short = first > grid.start or last < grid.end
    return [f"The records run only from {first} to {last}."] if is_short else []


def _coarse_notes(meters: Meters, grid: TimeGrid) -> list[str]:
    coarse = total = 0.0
    for meter in meters.meters:
        is_inside = (_steps(meter.ends - 1, grid) >= 0) & (_steps(meter.begins, grid) < grid.steps)
        total += meter.kwh[is_inside].sum()
        coarse += meter.kwh[is_inside & (meter.ends - meter.begins > COARSE_SECONDS)].sum()
    if not coarse:
        return []
    return [
        f"{100 * coarse / total:.3g} % of the energy lies in intervals of more than an hour. It is "
        "spread evenly over them, since the file does not say when it flowed."
    ]


def _check_pools(path: Path, meters: Sequence[MeterReadings], names: _VehicleNames) -> None:
    found = list(dict.fromkeys(str(meter.pool) for meter in meters))
    for pool in found:
        if pool not in names:
            raise InputError(f'{path}: the scenario has no pool "{pool}". {suggest(pool, names)}')
    for pool in names:
        if pool not in found:
            raise InputError(f'{path}: there is no row of pool "{pool}", only of {listed(found)}.')


def _match_cars(
    path: Path, meters: Sequence[MeterReadings], names: _VehicleNames, notes: list[str]
) -> dict[str, list[tuple[MeterReadings, int | None]]]:
    rows: dict[str, list[tuple[str, int]]] = defaultdict(list)
    for pool, cars in names.items():
        for row, car in enumerate(cars):
            rows[plain_name(car)].append((pool, row))
    named = [(plain_name(meter.vehicle), meter) for meter in meters if meter.vehicle]
    found = dict.fromkeys(name for name, _ in named)
    unknown = [name for name in found if name not in rows]
    if len(unknown) == len(found):
        if found:
            notes.append(
                f"None of its vehicles ({listed(unknown, 3)}) is simulated by that name, so their "
                "sum stands for the fleet."
            )
        return {pool: [(meter, None) for meter in meters] for pool in names}
    lacking = [name for name in rows if name not in found]
    if unknown and lacking:
        raise InputError(
            f'{path}: the scenario has no vehicle "{unknown[0]}", while the file lacks '
            f"{listed(lacking)}. Give each car the same name in both."
        )
    if unknown:
        notes.append(f"Vehicles that are not simulated are left out: {listed(unknown)}.")
    if lacking:
        notes.append(f"Cars that it lacks take the mean price of their pool: {listed(lacking)}.")
    by_pool: dict[str, list[tuple[MeterReadings, int | None]]] = {pool: [] for pool in names}
    for name, meter in named:
        if len(rows[name]) > 1:
            pools = " and ".join(f'"{pool}"' for pool, _ in rows[name][:2])
            raise InputError(f'{path}: "{name}" is a vehicle of {pools}. Add a column pool.')
        for pool, row in rows[name]:
            by_pool[pool].append((meter, row))
    return by_pool
