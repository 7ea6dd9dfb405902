"""Write a price file, whole or not at all."""

import os
from collections.abc import Iterable
from pathlib import Path

import polars as pl

from price_data.errors import InputError
from price_data.whole_files import as_csv, as_parquet, write_whole


def check_price_path(path: Path, inputs: Iterable[Path] = ()) -> None:
    if path.suffix.lower() not in (".parquet", ".csv"):
        raise InputError(f"{path}: the name of the output must end in .parquet or .csv.")
    if os.path.isdir(path):  # noqa: PTH112 (never raises)
        raise InputError(f"{path}: this is a folder. Give a file name.")
    if any(path.resolve() == each.resolve() for each in inputs):
        raise InputError(f"{path}: this is one of the inputs, and is left alone. Write elsewhere.")


def write_prices(rows: pl.DataFrame, path: Path) -> None:
    check_price_path(path)
    write_whole(path, as_csv(rows) if path.suffix.lower() == ".csv" else as_parquet(rows))
