"""Read a profile file as diaries, whose days can be repeated for any period."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl

from marketsim.mobility.diary import (
    Diary,
    FleetDiaries,
    Steps,
    date_of,
    expand_segments,
    midnight,
    wall_steps,
)
from marketsim.mobility.options import Options
from marketsim.mobility.profile_file import PATTERNS, read_states
from marketsim.scenario.kinds import check_timezone
from price_data.errors import InputError, counted
from price_data.tables.columns import KM
from price_data.tables.file import TableFile
from price_data.tables.periods import read_periods
from price_data.tables.shapes import without_footer
from price_data.tables.table import Table, read_amounts
from price_data.time_units import STEP_SECONDS, STEPS_PER_DAY

_LEAST_SHARE_OF_A_DAY = 0.75
_CAR_COLUMNS = ("weight", "timezone", "origin", "group")


def read_profile_days(files: Sequence[TableFile], options: Options) -> FleetDiaries:
    diaries: dict[str, Diary] = {}
    notes = []
    for file in files:
        batches = file.batches(file.match(PATTERNS), ("driving_kwh", "driving_km"))
        segments = pl.concat([_segments(without_footer(table), options) for table in batches])
        partial_days = 0
        for (name,), car in segments.partition_by("vehicle", as_dict=True).items():
            if name in diaries:
                raise InputError(f'{file.path}: vehicle "{name}" is in another file too.')
            diaries[name], days = _diary(file.path, name, car, options)
            partial_days += days
        if partial_days:
            notes.append(
                f"Cars in {file.path.name} lack rows on {counted(partial_days, 'local day')}. "
                "With three quarters of its rows, a day is completed by staying in place. Others "
                "are left out."
            )
    return FleetDiaries(list(diaries.values()), notes)


def _segments(table: Table, options: Options) -> pl.DataFrame:
    """Compress runs of equal rows into one row with a `length`, for a tenth of the memory."""
    vehicles = table.names("vehicle")
    times = read_periods(table, options, vehicles.to_frame()).starts(table)
    rows = read_states(table).with_columns(
        vehicle=vehicles,
        step=times.dt.epoch("s") // STEP_SECONDS,
        km=read_amounts(table, "driving_km", KM),
        **{
            # As text, the few rows that are kept would hold on to the whole batch's memory.
            name: table.frame[name].cast(pl.String, strict=False).cast(pl.Categorical)
            for name in ("timezone", "group")
            if name in table
        },
    )
    rows = rows.sort("vehicle", "step")
    state = pl.exclude("step")
    begins = pl.any_horizontal(state.ne_missing(state.shift())) | (pl.col("step").diff() != 1)
    return (
        rows.with_columns(begins=begins)
        .with_row_index("row")
        .filter("begins")
        .with_columns(
            pl.col("vehicle").cast(pl.String),
            length=pl.col("row").shift(-1, fill_value=rows.height) - pl.col("row"),
        )
        .drop("row", "begins")
    )


def _diary(path: Path, name: str, segments: pl.DataFrame, options: Options) -> tuple[Diary, int]:
    """Return a car's diary, and the number of its days that lack rows."""
    values = {it: segments[it].unique() for it in _CAR_COLUMNS if it in segments.columns}
    for column in ("weight", "timezone"):
        if len(values.get(column, ())) > 1:
            raise InputError(f'{path}: vehicle "{name}" has more than one {column}.')
    clock = options.clock
    if "timezone" in values:
        try:
            clock = ZoneInfo(check_timezone(str(values["timezone"][0])))
        except ValueError as error:
            raise InputError(f'{path}: timezone "{values["timezone"][0]}" {error}') from None
    unknown_km = pl.when(pl.col("kwh") > 0).then(np.nan).otherwise(0.0)
    columns = segments.select("step", "place", "kwh", pl.col("km").fill_null(unknown_km), "plugged")
    firsts = Steps(*(column.to_numpy() for column in columns))
    rows = expand_segments(firsts, segments["length"].to_numpy().astype(np.int64))
    rows, partial_days = _whole_days(_without_duplicates(path, name, rows), clock)
    if not len(rows.step):
        raise InputError(f'{path}: vehicle "{name}" has no whole day on the clock of {clock.key}.')
    # Origins sort from logged to synthetic, and the diary takes the least real of them.
    origin = values["origin"].fill_null("logged").sort()[-1]
    diary = Diary.of(name, clock, origin, rows)
    group = values["group"][0] if "group" in values else None
    return replace(diary, weight=values["weight"][0], group=group), partial_days


def _whole_days(rows: Steps, clock: ZoneInfo) -> tuple[Steps, int]:
    """Complete days that have most of their rows, drop the others, and count both kinds."""
    # A file that is cut at midnight UTC lacks a few hours of its first and last local day.
    first, last = wall_steps(rows.step[[0, -1]], clock) // STEPS_PER_DAY
    steps = np.arange(midnight(date_of(first), clock), midnight(date_of(last + 1), clock))
    if len(steps) == len(rows.step):
        return rows, 0
    day = wall_steps(steps, clock) // STEPS_PER_DAY - first
    rows = rows.take((np.searchsorted(rows.step, steps, "right") - 1).clip(0))
    is_given = rows.step == steps
    share = np.bincount(day, is_given) / np.bincount(day).clip(1)
    rows = rows._replace(step=steps, kwh=rows.kwh * is_given, km=np.where(is_given, rows.km, 0))
    kept = np.flatnonzero(share[day] >= _LEAST_SHARE_OF_A_DAY)
    return rows.take(kept), int(((share > 0) & (share < 1)).sum())


def _without_duplicates(path: Path, name: str, rows: Steps) -> Steps:
    """Sort rows by step and drop duplicates. Refuse those that contradict each other."""
    if (np.diff(rows.step) > 0).all():
        return rows
    rows = rows.take(np.argsort(rows.step, kind="stable"))
    repeats = np.diff(rows.step) == 0
    clashes = repeats & ((np.diff(rows.place) != 0) | (np.diff(rows.kwh) != 0))
    if clashes.any():
        time = datetime.fromtimestamp(int(rows.step[clashes.argmax()]) * STEP_SECONDS, UTC)
        raise InputError(
            f'{path}: vehicle "{name}" has two different rows for {time:%Y-%m-%d %H:%M} UTC. '
            "Keep one of them."
        )
    return rows.take(np.flatnonzero(np.append(True, ~repeats)))
