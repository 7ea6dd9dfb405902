"""Write a price file, whole or not at all."""

import io
import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import polars as pl

from price_data.errors import InputError


def check_price_path(path: Path, inputs: Iterable[Path] = ()) -> None:
    if path.suffix.lower() not in (".parquet", ".csv"):
        raise InputError(f"{path}: the name of the output must end in .parquet or .csv.")
    if os.path.isdir(path):  # noqa: PTH112 (never raises)
        raise InputError(f"{path}: this is a folder. Give a file name.")
    if any(path.resolve() == each.resolve() for each in inputs):
        raise InputError(f"{path}: this is one of the inputs, and is left alone. Write elsewhere.")


def write_prices(rows: pl.DataFrame, path: Path) -> None:
    check_price_path(path)
    buffer = io.BytesIO()
    if path.suffix.lower() == ".csv":
        # A spreadsheet would run text that starts like a formula.
        rows = rows.with_columns(pl.col(pl.String).str.replace(r"^(\s*[=+\-@])", "'$1"))
        rows.write_csv(buffer, datetime_format="%Y-%m-%dT%H:%M:%SZ")
    else:
        rows.write_parquet(buffer)
    unfinished = path.with_name(f".{path.name}.unfinished-{os.getpid()}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        unfinished.write_bytes(buffer.getvalue())
        unfinished.replace(path)
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror}).") from None
    finally:
        with suppress(OSError):
            unfinished.unlink()
