"""Read the tables and the `run.json` of a run folder, and refuse damaged ones."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import date
from pathlib import Path
from typing import Annotated, Any, Literal

import polars as pl
from pydantic import BaseModel, Field, ValidationError

from marketsim.runs.folder import is_half_swapped
from marketsim.runs.schemas import NOT_IN_1_0, OPTIONAL_SCHEMAS, SCHEMAS, Schema
from price_data.calendar.markets import Market
from price_data.errors import InputError
from price_data.files.format_version import check_format
from price_data.files.reading import read_text
from price_data.time_units import MOST_DAYS, STEPS_PER_DAY


def scan_run_table(
    folder: Path, name: str, packed: bytes | None = None, schema: Schema | None = None
) -> pl.LazyFrame:
    """Open a table lazily, and refuse it if a column is missing or damaged.

    `packed` is the file's content, if that has been read already. `schema` defaults to the table's
    in a trading run.
    """
    path, schema = folder / f"{name}.parquet", schema or (SCHEMAS | OPTIONAL_SCHEMAS)[name]
    if not packed and not path.is_file():
        raise InputError(f"{path}: this file of the run is missing.")
    frame = pl.scan_parquet(packed or path.absolute(), glob=False, hive_partitioning=False)
    with refusing_damage(path):
        found = frame.collect_schema()
    schema = {
        name: kind for name, kind in schema.items() if name in found or name not in NOT_IN_1_0
    }
    if missing := [column for column in schema if column not in found]:
        raise InputError(f"{path}: the column {missing[0]} is missing.")
    if nested := [column for column in schema if found[column].is_nested()]:
        raise InputError(f"{path}: the column {nested[0]} is damaged.")
    casts = [pl.col(column).cast(kind) for column, kind in schema.items() if found[column] != kind]
    return frame.with_columns(casts) if casts else frame


def read_run_table(
    folder: Path,
    name: str,
    *filters: pl.Expr,
    packed: bytes | None = None,
    schema: Schema | None = None,
) -> pl.DataFrame:
    """Return the rows of a table that pass the filters. See `scan_run_table` for the rest."""
    frame = scan_run_table(folder, name, packed, schema)
    return collected(frame.filter(*filters) if filters else frame, folder, name)


def collected(frame: pl.LazyFrame, folder: Path, name: str) -> pl.DataFrame:
    """Run a query on a scanned table. Damage beyond the file's footer shows only now."""
    with refusing_damage(folder / f"{name}.parquet"):
        return frame.collect()


@contextmanager
def refusing_damage(path: Path) -> Iterator[None]:
    """Turn a failure to read this Parquet file into an `InputError`."""
    try:
        yield
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError):
        raise InputError(f"{path}: the file is damaged or cut short.") from None


class _Synthetic(BaseModel):
    prices: bool
    modelled_prices: list[str]
    modelled_forecast: bool
    mobility: list[str]
    profiles: dict[str, list[str]] = {}
    reserve_prices: list[str] = []
    modelled_activation: list[str] = []


class _Engine(BaseModel):
    name: str
    reason: str
    plans: int
    milp_checked_plans: int
    milp_gap: float | None


class CalendarChange(BaseModel):
    """An entry of `calendar` in `run.json`: the markets that trade from one day on."""

    first_day: date = Field(alias="from")
    markets: tuple[Market, ...]


class _System(BaseModel):
    first: str = Field(pattern=r"^\d{4}-\d\d-\d\dT\d\d:\d\d:00\+00:00$")
    minutes: Literal[15, 30, 60]
    periods: int = Field(ge=1, le=MOST_DAYS * STEPS_PER_DAY)
    zones: list[str]
    seams: dict[str, list[int]]
    gaps_eur: dict[str, float] = {}
    references_eur: dict[str, dict[str, float]]
    references_eur_per_year: dict[str, dict[str, float]] = {}


class Versions(BaseModel):
    marketsim: str


class _Input(BaseModel):
    key: str
    file: str


class _Info(BaseModel):
    """The entries of `run.json` that its readers rely on."""

    scenario: dict[str, Any]
    inputs: list[_Input]
    versions: Versions
    synthetic: _Synthetic
    scales: dict[str, Annotated[float, Field(gt=0, lt=1e18)]]
    notes: list[str]


class _TradingInfo(_Info):
    engine: _Engine
    optional_tables: list[str] = []
    mechanisms: dict[str, str] = {}


class _SystemInfo(_Info):
    system: _System


def read_info(folder: Path) -> dict[str, Any]:
    """Return the content of a folder's `run.json`, after checking its format and entries."""
    path = folder / "run.json"
    if not path.is_file():
        cause = "it has no run.json" if folder.is_dir() else "there is no such folder"
        if (folder / "sweep.json").is_file():
            cause = "it is a sweep's. Its runs are under cases/, and cases.csv says which is which"
        if is_half_swapped(folder):
            cause = "a run was killed as it replaced it. The next run into it first restores it"
        raise InputError(f"{folder}: this is not a run folder: {cause}.")
    info = read_json(path, "run", "it has no format_version, so marketsim did not write it")
    check_keys(path, info, _SystemInfo if "system" in info else _TradingInfo)
    return info


def read_json(path: Path, what: str, without_version: str) -> dict[str, Any]:
    """Return the JSON file of a "run" or "sweep", unless it is damaged or has a newer format.

    `without_version` is the cause that the message gives if the file states no format.
    """
    text = read_text(path)
    try:
        info = json.loads(text)
    except json.JSONDecodeError as error:
        raise InputError(
            f"{path}, line {error.lineno}: the file is damaged ({error.msg})."
        ) from None
    except (ValueError, RecursionError):
        raise InputError(f"{path}: the file is damaged.") from None
    if not isinstance(info, dict) or type(info.get("format_version")) is not int:
        raise InputError(f"{path}: {without_version}.")
    check_format(path, what, info["format_version"])
    return info


def check_keys(path: Path, info: dict[str, Any], model: type[BaseModel]) -> None:
    """Refuse the content of the file at `path` unless it has the entries of `model`."""
    try:
        model.model_validate(info, strict=True)
    except ValidationError as error:
        key = ".".join(map(str, error.errors()[0]["loc"]))
        raise InputError(f"{path}: the file is damaged at {key[:200]}.") from None
