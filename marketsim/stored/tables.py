"""Read a table of a run folder."""

from pathlib import Path

import polars as pl

from marketsim.schemas.columns import Schema
from marketsim.schemas.trading import NOT_IN_1_0, SCHEMAS
from price_data.errors import InputError


def scan_run_table(
    folder: Path, name: str, packed: bytes | None = None, schema: Schema | None = None
) -> pl.LazyFrame:
    """A table of a run folder, which must have its columns."""
    path, schema = folder / f"{name}.parquet", schema or SCHEMAS[name]
    if not packed and not path.is_file():
        raise InputError(f"{path}: this file of the run is missing.")
    frame = pl.scan_parquet(packed or path.absolute(), glob=False, hive_partitioning=False)
    try:
        found = frame.collect_schema()
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError):
        raise _damaged(path) from None
    schema = {
        name: kind for name, kind in schema.items() if name in found or name not in NOT_IN_1_0
    }
    if missing := [column for column in schema if column not in found]:
        raise InputError(f"{path}: the column {missing[0]} is missing.")
    if nested := [column for column in schema if found[column].is_nested()]:
        raise InputError(f"{path}: the column {nested[0]} is damaged.")
    return frame.with_columns(
        pl.col(column).cast(kind) for column, kind in schema.items() if found[column] != kind
    )


def read_run_table(
    folder: Path,
    name: str,
    *filters: pl.Expr,
    packed: bytes | None = None,
    schema: Schema | None = None,
) -> pl.DataFrame:
    frame = scan_run_table(folder, name, packed, schema)
    return collected(frame.filter(*filters) if filters else frame, folder, name)


def collected(frame: pl.LazyFrame, folder: Path, name: str) -> pl.DataFrame:
    """Of a query on `scan_run_table`, which has only looked at the table's footer."""
    try:
        return frame.collect()
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError):
        raise _damaged(folder / f"{name}.parquet") from None


def _damaged(path: Path) -> InputError:
    return InputError(f"{path}: the file is damaged or cut short.")
