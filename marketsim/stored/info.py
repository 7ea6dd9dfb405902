"""Read `run.json`."""

import json
from datetime import date
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BaseModel, Field, ValidationError

from marketsim.outputs.claims import is_half_swapped
from price_data.errors import InputError
from price_data.format_version import check_format
from price_data.markets import Market
from price_data.text_file import read_text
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


class Lineup(BaseModel):
    first_day: date = Field(alias="from")
    markets: tuple[Market, ...]


class _System(BaseModel):
    first: str = Field(pattern=r"^\d{4}-\d\d-\d\dT\d\d:\d\d:00\+00:00$")
    minutes: Literal[15, 30, 60]
    periods: int = Field(ge=1, le=MOST_DAYS * STEPS_PER_DAY)
    zones: list[str]
    seams: dict[str, list[int]]
    references_eur: dict[str, dict[str, float]]
    references_eur_per_year: dict[str, dict[str, float]] = {}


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


def read_info(folder: Path) -> dict[str, Any]:
    path = folder / "run.json"
    if not path.is_file():
        cause = "it has no run.json" if folder.is_dir() else "there is no such folder"
        if (folder / "sweep.json").is_file():
            cause = "it is a sweep's. Its runs are under cases/, and cases.csv says which is which"
        if is_half_swapped(folder):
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
        raise InputError(f"{path}: the file is damaged.") from None


def check_keys(path: Path, info: dict[str, Any], model: type[BaseModel]) -> None:
    try:
        model.model_validate(info, strict=True)
    except ValidationError as error:
        key = ".".join(map(str, error.errors()[0]["loc"]))
        raise InputError(f"{path}: the file is damaged at {key[:200]}.") from None
