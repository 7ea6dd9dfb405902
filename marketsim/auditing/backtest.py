"""Audit the saving over the back-test's reference."""

import numpy as np
import polars as pl
from pydantic import BaseModel, ValidationError

from marketsim.auditing.evidence import Case, numbers
from marketsim.auditing.yearly import yearly_bills
from price_data.arrays import Floats

_SAVING = "saving_over_reference_eur_per_vehicle_year"
_RULE = "the saving is what the strategy costs less than the reference"
_RECORDED = "run.json holds what the reference was billed for"


class _Unmanaged(BaseModel):
    vehicle: list[str]
    import_kwh: list[float]
    public_kwh: list[float]
    stock_change_kwh: list[float]


class _Metered(BaseModel):
    kwh: float
    eur: float
    kwh_by_vehicle: list[float]
    eur_by_vehicle: list[float]
    fixed_eur: float


class _Record(BaseModel):
    public_eur_mwh: float
    unmanaged: _Unmanaged
    metered: _Metered | None = None


def check_backtest(case: Case) -> None:
    vehicles, keys = case.rows("vehicles"), case.scenario.reference
    if keys.kind == "unmanaged":
        case.equal(_RULE, "vehicles", vehicles[_SAVING], vehicles["revenue_eur_per_vehicle_year"])
        return
    record = _record(case, vehicles)
    problem = None if record else ": its reference is damaged."
    case.findings.note(_RECORDED, "run.json", f', pool "{case.pool.name}"', problem)
    if record is None:
        return
    vehicles = vehicles.sort(pl.col("vehicle").cast(pl.Enum(record.unmanaged.vehicle)))
    cars = record.unmanaged
    bought, public, stored = np.array([cars.import_kwh, cars.public_kwh, cars.stock_change_kwh])
    if case.strategy == "unmanaged":
        found = numbers(vehicles, ["import_kwh", "public_kwh", "final_kwh", "initial_kwh"])
        own = [found[0], found[1], found[2] - found[3]]
        case.equal(_RECORDED, "vehicles", own, [bought, public, stored])
    efficiency = vehicles["charge_efficiency"].to_numpy()
    price, years = _price_eur_mwh(case, record), case.calendar.grid.years
    end_value = case.scenario.trading.end_value_eur_mwh
    stock_rate = price / efficiency if end_value is None else end_value
    reference = (bought * price + public * record.public_eur_mwh - stored * stock_rate) / 1000
    reference += record.metered.fixed_eur if record.metered else 0
    case.equal(
        _RULE,
        "vehicles",
        vehicles[_SAVING] * years,
        reference + keys.base_eur_per_vehicle_year * years - yearly_bills(case, vehicles) * years,
        lambda row: f'vehicle "{cars.vehicle[row]}"',
    )


def _record(case: Case, vehicles: pl.DataFrame) -> _Record | None:
    """None unless it is whole, and of these vehicles."""
    try:
        record = _Record.model_validate(case.results.info["reference"]["pools"][case.pool.name])
    except (KeyError, TypeError, ValidationError):
        return None
    columns, metered = [column for _, column in record.unmanaged], record.metered
    if metered:
        columns += [metered.kwh_by_vehicle, metered.eur_by_vehicle]
    is_whole = (
        {len(column) for column in columns} == {vehicles.height}
        and set(record.unmanaged.vehicle) == set(vehicles["vehicle"])
        and bool(metered and metered.kwh > 0) == (case.scenario.reference.kind == "metered")
    )
    return record if is_whole else None


def _price_eur_mwh(case: Case, record: _Record) -> Floats | float:
    if (contract := case.scenario.reference.price_eur_mwh) is not None:
        return contract
    metered = record.metered
    assert metered
    own = zip(metered.eur_by_vehicle, metered.kwh_by_vehicle, strict=True)
    return np.array([1000 * (eur / kwh if kwh else metered.eur / metered.kwh) for eur, kwh in own])
