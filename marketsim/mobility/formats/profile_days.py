"""A profile file as diaries, whose days can stand for any period."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl

from marketsim.keys.kinds import check_timezone
from marketsim.mobility.diary import STEP_SECONDS, Diary, Fleet, Steps, unfold, wall_steps
from marketsim.mobility.options import Options
from marketsim.mobility.profile_file import OPTIONAL, REQUIRED, read_states
from price_data.errors import InputError
from price_data.sheet import split_heading
from price_data.table import Table
from price_data.table_batches import TableFile
from price_data.table_numbers import read_numbers
from price_data.table_times import read_times
from price_data.timegrid import STEPS_PER_DAY

_OF_A_CAR = ("weight", "timezone", "origin", "group")


def profile_columns(headings: Sequence[str]) -> dict[str, int]:
    names = [split_heading(heading)[0] for heading in headings]
    known = (*REQUIRED, *OPTIONAL, "driving_km", "timezone", "group")
    return {name: names.index(name) for name in known if name in names}


def read_profile_days(files: Sequence[TableFile], options: Options) -> Fleet:
    diaries: dict[str, Diary] = {}
    notes = []
    for file in files:
        batches = file.batches(profile_columns(file.headings), ("driving_kwh", "driving_km"))
        stretches = pl.concat([_stretches(table, options) for table in batches])
        dropped = 0
        for (name,), own in stretches.partition_by("vehicle", as_dict=True).items():
            if name in diaries:
                raise InputError(f'{file.path}: vehicle "{name}" is in another file too.')
            diaries[name], partial_days = _diary(file.path, name, own, options)
            dropped += partial_days
        if dropped:
            notes.append(f"{file.path.name}: {dropped:,} days of cars lack rows, and are left out.")
    return Fleet(list(diaries.values()), notes)


def _stretches(table: Table, options: Options) -> pl.DataFrame:
    """Runs of equal rows. They take a tenth of the memory."""
    vehicles = table.names("vehicle")
    km = read_numbers(table, "driving_km") if "driving_km" in table else None
    if km is not None:
        table.refuse(km < 0, "driving_km", "is negative.")
    rows = read_states(table).with_columns(
        vehicle=vehicles,
        step=read_times(table, vehicles.to_frame(), options.hints).dt.epoch("s") // STEP_SECONDS,
        km=pl.lit(km, pl.Float64),
        **{name: table.frame[name] for name in ("timezone", "group") if name in table},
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


def _diary(path: Path, name: str, own: pl.DataFrame, options: Options) -> tuple[Diary, int]:
    """And how many of the car's days are not whole."""
    said = {column: own[column].unique() for column in _OF_A_CAR if column in own.columns}
    for column in ("weight", "timezone"):
        if len(said.get(column, ())) > 1:
            raise InputError(f'{path}: vehicle "{name}" has more than one {column}.')
    clock = options.clock
    if "timezone" in said:
        try:
            clock = ZoneInfo(check_timezone(str(said["timezone"][0])))
        except ValueError as error:
            raise InputError(f'{path}: timezone "{said["timezone"][0]}" {error}') from None
    unknown_km = pl.when(pl.col("kwh") > 0).then(np.nan).otherwise(0.0)
    columns = own.select("step", "place", "kwh", pl.col("km").fill_null(unknown_km), "plugged")
    begins = Steps(*(column.to_numpy() for column in columns))
    rows = _single(path, name, unfold(begins, own["length"].to_numpy().astype(np.int64)))

    # A day is whole if the steps around each of its runs belong to other days.
    day = wall_steps(rows.step, clock) // STEPS_PER_DAY
    breaks = np.flatnonzero(np.diff(rows.step) != 1)
    firsts, lasts = np.append(0, breaks + 1), np.append(breaks, -1)
    beyond = np.append(rows.step[firsts] - 1, rows.step[lasts] + 1)
    partial = np.intersect1d(wall_steps(beyond, clock) // STEPS_PER_DAY, day)
    rows = rows.take(np.flatnonzero(~np.isin(day, partial)))
    if not len(rows.step):
        raise InputError(f'{path}: vehicle "{name}" has no whole day on the clock of {clock.key}.')
    # The origins are in order of their distance from what was logged.
    origin = said["origin"].fill_null("logged").sort()[-1]
    diary = Diary.of(name, clock, origin, rows)
    group = str(said["group"][0]) if "group" in said and said["group"][0] is not None else None
    return replace(diary, weight=said["weight"][0], group=group), len(partial)


def _single(path: Path, name: str, rows: Steps) -> Steps:
    """In order. A row may stand twice, but must not contradict itself."""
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
