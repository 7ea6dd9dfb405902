"""Read and write profile files, which have a row for each vehicle and quarter hour."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import get_args

import numpy as np
import polars as pl
import pyarrow as pa

from marketsim.mobility.diary import (
    PLUGGED,
    UNKNOWN,
    UNPLUGGED,
    Diary,
    Origin,
    Steps,
    sorted_by_name,
)
from marketsim.mobility.profiles import DRIVING, PLACES, Profiles
from price_data.calendar.time_grid import TimeGrid
from price_data.errors import InputError, counted
from price_data.files.parquet_stream import Columns, ParquetStreams, label_column
from price_data.files.writing import Writer, as_csv, is_csv
from price_data.tables.columns import KWH, Hints, by_name, snake_case
from price_data.tables.file import read_table
from price_data.tables.periods import read_periods
from price_data.tables.table import LINE, Table, alike_notes, read_amounts, read_flags, read_numbers
from price_data.time_units import STEP_SECONDS, TIME

REQUIRED = ("vehicle", "time", "place", "driving_kwh")
OPTIONAL = ("weight", "plugged", "origin", "driving_km", "timezone", "group")
PATTERNS = by_name((*REQUIRED, *OPTIONAL))
_MOST_KWH_PER_STEP = 1000
_CARS_AT_ONCE = 20


def read_profiles(
    path: Path, size: int | None, grid: TimeGrid, stop: int, hints: Hints
) -> Profiles:
    """Read the first `size` vehicles by name, up to step `stop` or as far as all have rows."""
    table = read_table(path, REQUIRED, OPTIONAL)
    vehicles = table.names("vehicle")
    names = first_by_name(path, vehicles.unique(), size)
    table, vehicles = table.filter(vehicles.is_in(names)), vehicles.filter(vehicles.is_in(names))

    rows = read_states(table).with_columns(
        car=vehicles.cast(pl.Enum(names)).to_physical().cast(pl.Int32),
        step=grid.steps_of(read_periods(table, hints, vehicles.to_frame()).starts(table)),
    )
    synthetic = (rows["origin"] == "synthetic").any()
    rows = rows.drop("origin").with_columns(table.frame[LINE])
    if "weight" in table:
        differs = rows.select(pl.col("weight") != pl.first("weight").over("car")).to_series()
        table.refuse(differs, "weight", "differs from that in this vehicle's first row.")
    weights = rows.group_by("car").agg(pl.first("weight")).sort("car")["weight"]
    inside = replace(table, frame=rows.filter(pl.col("step").is_between(0, stop - 1)))
    rows = inside.in_order(["car", "step"], ["place", "kwh"], "vehicle and time").frame
    known = _known_steps(table, rows, names, grid)
    rows = rows.filter(pl.col("step") < known)

    notes = table.named_notes + alike_notes(names)
    if mixed := rows.filter((pl.col("place") != DRIVING) & (pl.col("kwh") > 0)).height:
        notes.append(
            f"{path.name} has {counted(mixed, 'quarter hour')} with driving_kwh at a place other "
            "than driving. The car counts as unplugged in them."
        )
    state = pl.col("car", "place", "kwh", "plugged")
    segments = rows.filter(pl.any_horizontal(state.ne_missing(state.shift())))
    return Profiles(
        names=tuple(names),
        weights=weights.to_numpy(writable=True),
        offsets=np.searchsorted(segments["car"].to_numpy(), np.arange(len(names) + 1)),
        first_step=segments["step"].to_numpy().astype(np.int32),
        place=segments["place"].to_numpy(),
        driving_kwh=segments["kwh"].to_numpy(writable=True),
        stop=known,
        synthetic=synthetic,
        notes=tuple(notes),
        unplugged=(segments["plugged"] == UNPLUGGED).to_numpy(),
    )


def profile_writer(diaries: Sequence[Diary]) -> Writer:
    """Return a writer that streams a few cars at a time: 1,000 car-years have 35 million rows."""
    schema: dict[str, object] = {
        "vehicle": pl.String,
        "time": TIME,
        "place": pl.String,
        "driving_kwh": pl.Float64,
        "weight": pl.Float64,
        "driving_km": pl.Float64,
        "timezone": pl.String,
        "origin": pl.String,
    }
    if any((diary.segments.plugged != UNKNOWN).any() for diary in diaries):
        schema["plugged"] = pl.Boolean
    if any(diary.group for diary in diaries):
        schema["group"] = pl.String

    def batches() -> Iterator[Columns]:
        rest = iter(diaries)
        while cars := list(islice(rest, _CARS_AT_ONCE)):
            columns = _columns(cars)
            yield {name: columns[name] for name in schema}

    def write(path: Path) -> None:
        if is_csv(path):
            with path.open("w", encoding="utf-8", newline="") as file:
                for number, columns in enumerate(batches()):
                    frame = pl.DataFrame(pa.table(dict(columns))).cast({pl.Categorical: pl.String})
                    file.write(as_csv(frame).partition("\n")[2] if number else as_csv(frame))
            return
        with ParquetStreams(path.parent, {"rows": schema}, in_background=True) as streams:
            for columns in batches():
                streams.write([("rows", dict(columns).copy)])
        path.with_name("rows.parquet").replace(path)

    return write


def read_states(table: Table) -> pl.DataFrame:
    """Return each row's `place` and `kwh`, and its `plugged`, `weight` and `origin` or defaults."""
    places = table.names("place", snake_case).cast(pl.Enum(PLACES), strict=False)
    table.refuse(places.is_null(), "place", f"is not one of: {', '.join(PLACES)}.")
    kwh = read_amounts(table, "driving_kwh", KWH, signed=True)
    table.refuse(kwh.is_null(), "driving_kwh", "needs a number: 0 for a parked car.")
    table.refuse(kwh < 0, "driving_kwh", "is negative. Net any recuperation off the trip's use.")
    table.refuse(kwh > _MOST_KWH_PER_STEP, "driving_kwh", "is too much for a quarter hour in kWh.")
    weight = read_numbers(table, "weight") if "weight" in table else None
    if weight is not None:
        table.refuse(~(weight > 0).fill_null(False), "weight", "must be a number above 0.")
    origin = table.frame["origin"].cast(pl.String, strict=False) if "origin" in table else None
    return pl.select(
        place=places.to_physical().cast(pl.Int8),
        kwh=kwh,
        plugged=read_flags(table, "plugged").fill_null(UNKNOWN),
        weight=1.0 if weight is None else weight,
        origin=pl.lit(origin).cast(pl.Enum(get_args(Origin)), strict=False),
    )


def first_by_name(path: Path, vehicles: Iterable[str], size: int | None) -> list[str]:
    """Return the first `size` names in order, or all for None. Refuse a file with too few."""
    names = sorted_by_name(vehicles)
    if size is not None and size > len(names):
        raise InputError(
            f"{path}: the pool's size is {size}, but the file has "
            f"{counted(len(names), 'vehicle')}. Lower size, or leave it out to take them all."
        )
    return names[:size]


def _known_steps(table: Table, rows: pl.DataFrame, names: list[str], grid: TimeGrid) -> int:
    """Return how many steps from 0 every vehicle has without a gap. They must cover the run."""
    unbroken = rows.filter(pl.col("step") == pl.int_range(pl.len()).over("car"))
    known = np.bincount(unbroken["car"].to_numpy(), minlength=len(names))
    car = int(known.argmin())
    if known[car] < grid.steps:
        later = rows.filter((pl.col("car") == car) & (pl.col("step") > known[car]))
        place = f", before {table.row_word} {later[LINE][0]}" if later.height else ""
        raise InputError(
            f'{table.path}{place}: vehicle "{names[car]}" has no row for {grid.label(known[car])}. '
            f"Each vehicle needs every quarter hour from {grid.label(0)} up to "
            f"{grid.label(grid.steps)}. Add the rows, change start and end, or set the "
            "pool's mobility_repeat = true to repeat the file's whole days."
        )
    return int(known[car])


def _columns(diaries: Sequence[Diary]) -> Columns:
    rows = Steps.joined(diary.rows() for diary in diaries)
    car = np.repeat(np.arange(len(diaries)), [diary.lengths.sum() for diary in diaries])
    return {
        "vehicle": label_column(car, [diary.name for diary in diaries]),
        "time": pa.array(rows.step * STEP_SECONDS * 1_000_000, pa.timestamp("us", "UTC")),
        "place": label_column(rows.place, PLACES),
        "driving_kwh": rows.kwh,
        "weight": np.array([diary.weight for diary in diaries], float)[car],
        "driving_km": pa.array(rows.km, mask=np.isnan(rows.km)),
        "timezone": label_column(car, [diary.clock.key for diary in diaries]),
        "origin": label_column(car, [diary.origin for diary in diaries]),
        "plugged": pa.array(rows.plugged == PLUGGED, mask=rows.plugged == UNKNOWN),
        "group": label_column(car, [diary.group or "" for diary in diaries]),
    }
