"""A profile file as diaries, whose days can stand for any period."""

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
    midnight,
    unfold,
    wall_steps,
)
from marketsim.mobility.options import Options
from marketsim.mobility.profile_file import OPTIONAL, REQUIRED, read_states
from marketsim.scenario.kinds import check_timezone
from price_data.errors import InputError
from price_data.tables.batches import TableFile
from price_data.tables.sheets import split_heading
from price_data.tables.table import Table, read_numbers
from price_data.tables.times import read_times
from price_data.time_units import STEP_SECONDS, STEPS_PER_DAY

_LEAST_SHARE_OF_A_DAY = 0.75
_OF_A_CAR = ("weight", "timezone", "origin", "group")


def profile_columns(headings: Sequence[str]) -> dict[str, int]:
    names = [split_heading(heading)[0] for heading in headings]
    known = (*REQUIRED, *OPTIONAL, "driving_km", "timezone", "group")
    return {name: names.index(name) for name in known if name in names}


def read_profile_days(files: Sequence[TableFile], options: Options) -> FleetDiaries:
    diaries: dict[str, Diary] = {}
    notes = []
    for file in files:
        batches = file.batches(profile_columns(file.headings), ("driving_kwh", "driving_km"))
        stretches = pl.concat([_stretches(table, options) for table in batches])
        partial = 0
        for (name,), own in stretches.partition_by("vehicle", as_dict=True).items():
            if name in diaries:
                raise InputError(f'{file.path}: vehicle "{name}" is in another file too.')
            diaries[name], days = _diary(file.path, name, own, options)
            partial += days
        if partial:
            notes.append(
                f"{partial:,} local days of cars in {file.path.name} lack rows. With three "
                "quarters of its rows, a day is completed by staying in place. Others are left out."
            )
    return FleetDiaries(list(diaries.values()), notes)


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

    rows, mended = _whole_days(rows, clock)
    if not len(rows.step):
        raise InputError(f'{path}: vehicle "{name}" has no whole day on the clock of {clock.key}.')
    # The origins are in order of their distance from what was logged.
    origin = said["origin"].fill_null("logged").sort()[-1]
    diary = Diary.of(name, clock, origin, rows)
    group = str(said["group"][0]) if "group" in said and said["group"][0] is not None else None
    return replace(diary, weight=said["weight"][0], group=group), mended


def _whole_days(rows: Steps, clock: ZoneInfo) -> tuple[Steps, int]:
    """A file cut at midnight UTC lacks a few local hours. Also says how many days lack rows."""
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
