"""Open a run folder."""

import glob
import json
from datetime import date, datetime
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, NoReturn

import polars as pl
from pydantic import BaseModel, Field, ValidationError

from marketsim._version import VERSION
from marketsim.keys.scenario import Scenario
from marketsim.schemas.columns import Schema
from marketsim.schemas.system import SYSTEM_SCHEMAS
from marketsim.schemas.trading import SCHEMAS
from marketsim.system.parts import Periods
from price_data.calendars import Calendar
from price_data.errors import InputError
from price_data.format_version import check_format
from price_data.markets import Market
from price_data.text_file import read_bytes, read_text
from price_data.timegrid import MOST_DAYS, STEPS_PER_DAY


class _Synthetic(BaseModel):
    prices: bool
    modelled_prices: list[str]
    modelled_forecast: bool
    mobility: list[str]
    profiles: dict[str, list[str]] = {}


class _Engine(BaseModel):
    name: str
    reason: str
    plans: int
    milp_checked_plans: int
    milp_gap: float | None


class _Lineup(BaseModel):
    first_day: date = Field(alias="from")
    markets: tuple[Market, ...]


class _System(BaseModel):
    first: str = Field(pattern=r"^\d{4}-\d\d-\d\dT\d\d:\d\d:00\+00:00$")
    minutes: Literal[15, 30, 60]
    periods: int = Field(ge=1, le=MOST_DAYS * STEPS_PER_DAY)
    zones: list[str]
    seams: dict[str, list[int]]
    references_eur: dict[str, dict[str, float]]


class Versions(BaseModel):
    marketsim: str


class _Input(BaseModel):
    key: str
    file: str


class _Info(BaseModel):
    """What readers of `run.json` rely on."""

    scenario: dict[str, Any]
    inputs: list[_Input]
    versions: Versions
    synthetic: _Synthetic
    scales: dict[str, Annotated[float, Field(gt=0, lt=1e18)]]
    notes: list[str]


class _TradingInfo(_Info):
    engine: _Engine


class _SystemInfo(_Info):
    system: _System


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
        return read_run_table(folder_of(self), "schedule")

    def __repr__(self) -> str:
        return f"Results({str(self.folder)!r})"

    def _repr_html_(self) -> str | None:
        from marketsim.reporting.notebook import run_view

        return run_view(self)

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> pl.DataFrame:
            """A system's run has tables of its own."""


class _Absent:
    """Hides an inherited table, so that `__getattr__` says which there are."""

    def __get__(self, *_: object) -> NoReturn:
        raise AttributeError


class SystemResults(Results):
    """Those of a scenario with `[system]`. Each table of `SYSTEM_SCHEMAS` is an attribute."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.info = folder.absolute(), read_info(folder)
        for name, schema in SYSTEM_SCHEMAS.items():
            scan_run_table(folder, name, schema=schema)
        self._packed = {name: read_bytes(folder / f"{name}.parquet") for name in SYSTEM_SCHEMAS}
        self.summary, self.prices = system_rows(self, "summary"), system_rows(self, "prices")

    def __dir__(self) -> list[str]:
        return ["folder", "info", *SYSTEM_SCHEMAS]

    def __getattr__(self, name: str) -> pl.DataFrame:
        if name not in SYSTEM_SCHEMAS:
            raise AttributeError(f"A system's run has no {name}, but {', '.join(SYSTEM_SCHEMAS)}.")
        setattr(self, name, table := system_rows(self, name))
        return table

    trades = delivery = meters = schedule = _Absent()


def system_rows(results: SystemResults, name: str, *filters: pl.Expr) -> pl.DataFrame:
    """Only these rows of the table are unpacked."""
    packed, schema = results._packed[name], SYSTEM_SCHEMAS[name]
    return read_run_table(results.folder, name, *filters, packed=packed, schema=schema)


def folder_of(results: Results) -> Path:
    """Its folder, which must still hold this run."""
    if read_info(results.folder) != results.info:
        raise InputError(f"{results.folder}: another run has replaced this one. Load it again.")
    return results.folder


def open_run(folder: Path) -> Results:
    return (SystemResults if "system" in read_info(folder) else Results)(folder)


def periods_of(results: Results) -> Periods:
    """Of a system's run."""
    said = results.info["system"]
    try:
        return Periods(datetime.fromisoformat(said["first"]), said["minutes"], said["periods"])
    except ValueError:
        raise InputError(f"{results.folder / 'run.json'}: its first period is damaged.") from None


def read_info(folder: Path) -> dict[str, Any]:
    path = folder / "run.json"
    if not path.is_file():
        cause = "it has no run.json" if folder.is_dir() else "there is no such folder"
        if (folder / "sweep.json").is_file():
            cause = "it is a sweep's. Its runs are under cases/, and cases.csv says which is which"
        if any(folder.parent.glob(f".{glob.escape(folder.name)}.unfinished/*/old")):
            cause = "a run was killed as it replaced it. The next run into it first restores it"
        raise InputError(f"{folder}: this is not a run folder: {cause}.")
    info = read_json(path)
    if not isinstance(info, dict) or type(info.get("format_version")) is not int:
        raise InputError(f"{path}: it has no format_version, so marketsim did not write it.")
    check_format(path, "run", info["format_version"])
    check_keys(path, info, _SystemInfo if "system" in info else _TradingInfo)
    return info


def read_json(path: Path) -> Any:
    text = read_text(path)
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        raise InputError(
            f"{path}, line {error.lineno}: the file is damaged ({error.msg})."
        ) from None
    except (ValueError, RecursionError):
        raise _damaged(path) from None


def check_keys(path: Path, info: dict[str, Any], model: type[BaseModel]) -> None:
    try:
        model.model_validate(info, strict=True)
    except ValidationError as error:
        key = ".".join(map(str, error.errors()[0]["loc"]))
        raise InputError(f"{path}: the file is damaged at {key[:200]}.") from None


def scenario_of(results: Results) -> Scenario:
    """The resolved scenario of a run."""
    try:
        scenario = Scenario.model_validate(results.info.get("scenario"))
    except ValidationError:
        scenario = None
    if not (scenario and scenario.start and scenario.end and scenario.start <= scenario.end):
        writer = results.info["versions"]["marketsim"][:40]
        later = f", or has keys that marketsim {writer} knows and {VERSION} does not"
        raise InputError(
            f"{results.folder / 'run.json'}: the scenario in it is damaged"
            f"{later * (writer != VERSION)}."
        )
    if any(keys.name not in results.info["scales"] for keys in scenario.fleets):
        raise InputError(f"{results.folder / 'run.json'}: the file is damaged at scales.")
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
