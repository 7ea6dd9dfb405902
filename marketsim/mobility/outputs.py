"""Writers of profile files and of what goes with them."""

import os
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from pathlib import Path

import numpy as np
import polars as pl
import pyarrow as pa

from marketsim.mobility.diary import PLUGGED, UNKNOWN, Diary, Steps
from marketsim.mobility.profiles import PLACES
from marketsim.outputs.parquet_stream import Columns, ParquetStreams, labels
from price_data.errors import InputError
from price_data.timegrid import STEP_SECONDS, TIME
from price_data.whole_files import Writer, as_csv, as_parquet

TABLE_SUFFIXES = (".parquet", ".csv")
_CARS_AT_ONCE = 20


def check_output(path: Path, suffixes: Sequence[str], inputs: Iterable[Path] = ()) -> None:
    if os.path.isdir(path):  # noqa: PTH112 (never raises)
        raise InputError(f"{path}: this is a folder. Give a file.")
    if path.suffix.lower() not in suffixes:
        raise InputError(f"{path}: the name must end in {' or '.join(suffixes)}.")
    if os.path.exists(path) and any(path.samefile(each) for each in inputs):  # noqa: PTH110
        raise InputError(f"{path}: this is an input, and is left alone. Give another file.")


def table_writer(table: pl.DataFrame) -> Writer:
    return lambda path: path.write_bytes(
        as_csv(table).encode() if _is_csv(path) else as_parquet(table)
    )


def profile_writer(diaries: Sequence[Diary]) -> Writer:
    """A few cars at a time, since a thousand car-years have 35 million rows."""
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
    if any((diary.begins.plugged != UNKNOWN).any() for diary in diaries):
        schema["plugged"] = pl.Boolean
    if any(diary.group for diary in diaries):
        schema["group"] = pl.String

    def batches() -> Iterator[Columns]:
        rest = iter(diaries)
        while cars := list(islice(rest, _CARS_AT_ONCE)):
            columns = _columns(cars)
            yield {name: columns[name] for name in schema}

    def write(path: Path) -> None:
        if _is_csv(path):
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


def _columns(cars: Sequence[Diary]) -> Columns:
    rows = Steps(*map(np.concatenate, zip(*(car.rows() for car in cars), strict=True)))
    car = np.repeat(np.arange(len(cars)), [each.lengths.sum() for each in cars])
    return {
        "vehicle": labels(car, [each.name for each in cars]),
        "time": pa.array(rows.step * STEP_SECONDS * 1_000_000, pa.timestamp("us", "UTC")),
        "place": labels(rows.place, PLACES),
        "driving_kwh": rows.kwh,
        "weight": np.array([each.weight for each in cars], float)[car],
        "driving_km": pa.array(rows.km, mask=np.isnan(rows.km)),
        "timezone": labels(car, [each.clock.key for each in cars]),
        "origin": labels(car, [each.origin for each in cars]),
        "plugged": pa.array(rows.plugged == PLUGGED, mask=rows.plugged == UNKNOWN),
        "group": labels(car, [each.group or "" for each in cars]),
    }


def _is_csv(path: Path) -> bool:
    return path.suffix.lower() == ".csv"
