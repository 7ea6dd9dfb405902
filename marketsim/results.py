"""Open a run folder."""

import json
from datetime import date
from functools import cached_property
from pathlib import Path
from typing import Any

import polars as pl
from pydantic import BaseModel, Field, ValidationError

from marketsim.scenario import Scenario
from marketsim.tables import SCHEMAS
from price_data.calendars import Calendar
from price_data.errors import InputError
from price_data.markets import Market
from price_data.text_file import read_bytes, read_text

FORMAT_VERSION = 1


class _Synthetic(BaseModel):
    prices: bool
    modelled_prices: list[str]
    modelled_forecast: bool
    mobility: list[str]


class _Engine(BaseModel):
    name: str
    reason: str
    plans: int
    milp_checked_plans: int
    milp_gap: float | None


class _Lineup(BaseModel):
    first_day: date = Field(alias="from")
    markets: tuple[Market, ...]


class _Info(BaseModel):
    """What readers of `run.json` rely on."""

    scenario: dict[str, Any]
    versions: dict[str, str]
    synthetic: _Synthetic
    engine: _Engine
    scales: dict[str, float]
    notes: list[str]


class Results:
    """The tables of a run as Polars frames. Get one from `marketsim.run` or `marketsim.load`."""

    def __init__(self, folder: Path) -> None:
        self.folder: Path = folder.absolute()
        self.info: dict[str, Any] = read_info(folder)
        """The content of `run.json`."""
        self.summary: pl.DataFrame = read_run_table(folder, "summary")
        self.vehicles: pl.DataFrame = read_run_table(folder, "vehicles")
        self.bill: pl.DataFrame = read_run_table(folder, "bill")
        self.ledger: pl.DataFrame = read_run_table(folder, "ledger")
        self.prices: pl.DataFrame = read_run_table(folder, "prices")
        self.cycles: pl.DataFrame = read_run_table(folder, "cycles")
        for name in ("trades", "delivery", "meters", "schedule"):
            scan_run_table(folder, name)
        # Held compressed, these stay small and outlive a later run into the same folder.
        self._packed = {
            name: read_bytes(folder / f"{name}.parquet")
            for name in ("trades", "delivery", "meters")
        }

    @cached_property
    def trades(self) -> pl.DataFrame:
        return read_run_table(self.folder, "trades", packed=self._packed["trades"])

    @cached_property
    def delivery(self) -> pl.DataFrame:
        return read_run_table(self.folder, "delivery", packed=self._packed["delivery"])

    @cached_property
    def meters(self) -> pl.DataFrame:
        return read_run_table(self.folder, "meters", packed=self._packed["meters"])

    @cached_property
    def schedule(self) -> pl.DataFrame:
        """Read on first use, since it can have many millions of rows."""
        if read_info(self.folder) != self.info:
            raise InputError(f"{self.folder}: another run has replaced this one. Load it again.")
        return read_run_table(self.folder, "schedule")

    def __repr__(self) -> str:
        return f"Results({str(self.folder)!r})"


def read_info(folder: Path) -> dict[str, Any]:
    path = folder / "run.json"
    if not path.is_file():
        cause = "it has no run.json" if folder.is_dir() else "there is no such folder"
        if (folder / "sweep.json").is_file():
            cause = "it is a sweep's. Its runs are under cases/, and cases.csv says which is which"
        raise InputError(f"{folder}: this is not a run folder: {cause}.")
    try:
        info = json.loads(read_text(path))
    except json.JSONDecodeError as error:
        raise InputError(
            f"{path}, line {error.lineno}: the file is damaged ({error.msg})."
        ) from None
    if not isinstance(info, dict) or type(info.get("format_version")) is not int:
        raise InputError(f"{path}: it has no format_version, so marketsim did not write it.")
    if info["format_version"] != FORMAT_VERSION:
        raise InputError(
            f"{path}: the run has format {info['format_version']}, and this marketsim reads "
            f"format {FORMAT_VERSION}. Install a newer marketsim."
        )
    try:
        _Info.model_validate(info, strict=True)
    except ValidationError as error:
        key = ".".join(map(str, error.errors()[0]["loc"]))
        raise InputError(f"{path}: the file is damaged at {key}.") from None
    return info


def scenario_of(results: Results) -> Scenario:
    """The resolved scenario of a run."""
    try:
        scenario = Scenario.model_validate(results.info.get("scenario"))
    except ValidationError:
        scenario = None
    if not (scenario and scenario.start and scenario.end and scenario.start <= scenario.end):
        raise InputError(f"{results.folder / 'run.json'}: the scenario in it is damaged.")
    return scenario


def calendar_of(results: Results) -> Calendar:
    """The markets that a run traded in, day by day."""
    scenario = scenario_of(results)
    grid = scenario.grid()
    try:
        changes = [_Lineup.model_validate(each) for each in results.info["calendar"]]
        since = {(each.first_day - grid.start).days: each.markets for each in changes}
        lineups = [since[0]]
        for day in range(1, grid.days + scenario.trading.horizon_days):
            lineups.append(since.get(day, lineups[-1]))
        calendar = Calendar(grid, tuple(lineups))
    except (KeyError, TypeError, ValueError):
        calendar = None
    if calendar is None or list(calendar.names) != scenario.trading.markets:
        raise InputError(f"{results.folder / 'run.json'}: the calendar in it is damaged.")
    return calendar


def scan_run_table(folder: Path, name: str, packed: bytes | None = None) -> pl.LazyFrame:
    """A table of a run folder, which must have its columns."""
    path = folder / f"{name}.parquet"
    if not packed and not path.is_file():
        raise InputError(f"{path}: this file of the run is missing.")
    frame = pl.scan_parquet(packed or path.absolute(), glob=False, hive_partitioning=False)
    try:
        found = frame.collect_schema()
    except (pl.exceptions.PolarsError, OSError):
        raise _damaged(path) from None
    if missing := [column for column in SCHEMAS[name] if column not in found]:
        raise InputError(f"{path}: the column {missing[0]} is missing.")
    return frame.with_columns(
        pl.col(column).cast(kind) for column, kind in SCHEMAS[name].items() if found[column] != kind
    )


def read_run_table(
    folder: Path, name: str, *filters: pl.Expr, packed: bytes | None = None
) -> pl.DataFrame:
    frame = scan_run_table(folder, name, packed)
    try:
        return (frame.filter(*filters) if filters else frame).collect()
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError):
        raise _damaged(folder / f"{name}.parquet") from None


def _damaged(path: Path) -> InputError:
    return InputError(f"{path}: the file is damaged or cut short.")
