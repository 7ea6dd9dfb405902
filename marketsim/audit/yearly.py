"""Audit the saving over the back-test's reference.

MERGED: Audit how a run's amounts are turned into a year's. `docs/model.md` has the rules.
"""

import numpy as np
import polars as pl
from pydantic import BaseModel, ValidationError

from marketsim.audit.cars import AuditedCars
from marketsim.audit.evidence import TOLERANCE, AuditedPool, numbers
from marketsim.audit.fees import AuditedFees, at_places, has_places
from marketsim.audit.money import billing_periods, stock_eur_mwh
from marketsim.audit.trades import Products
from marketsim.runs.measures import YEARLY_BILL
from marketsim.runs.results import is_of_1_0
from price_data.arrays import Floats
from price_data.time_units import STEP_HOURS, STEPS_PER_DAY

_REFERENCES = {
    "unmanaged": "revenue_eur_per_vehicle_year",
    "smart": "gain_over_smart_eur_per_vehicle_year",
}
_YEARLY_RULE = "the yearly bill follows from the run's"
_DUST_KWH = 1e-9


def yearly_bills(case: AuditedPool, vehicles: pl.DataFrame) -> Floats:
    """Each car's, as the run states it."""
    if not is_of_1_0(case.results):
        return vehicles[YEARLY_BILL].to_numpy()
    cost, stock = numbers(vehicles, ["cost_eur", "stock_value_eur"])
    return np.asarray((cost - stock) / case.calendar.grid.years)


def check_yearly_money(case: AuditedPool) -> None:
    rule = "revenue and gain are what the strategy saves against its reference"
    years, summary, vehicles = case.calendar.grid.years, case.rows("summary"), case.rows("vehicles")
    weight, is_old = summary["weight"].item(), is_of_1_0(case.results)
    bills = vehicles.select("vehicle", *_REFERENCES.values(), own=yearly_bills(case, vehicles))

    def yearly_eur(strategy: str) -> float:
        items = case.results.bill.filter(pool=case.pool.name, strategy=strategy)
        return float((items["eur"] / years if is_old else items["eur_per_year"]).sum())

    for reference, column in _REFERENCES.items():
        saved = (yearly_eur(reference) - yearly_eur(case.strategy)) * years
        case.equal(
            rule, "summary", summary[column] * weight * years, saved, lambda _, it=column: it
        )
        theirs = case.results.vehicles.filter(pool=case.pool.name, strategy=reference)
        both = bills.join(theirs.select("vehicle", base=yearly_bills(case, theirs)), "vehicle")
        case.equal(
            rule,
            "vehicles",
            both[column] * years,
            (both["base"] - both["own"]) * years,
            lambda row, both=both: f'vehicle "{both["vehicle"][row]}"',
        )
    if not is_old:
        found = summary[YEARLY_BILL] * weight * years
        case.equal(_YEARLY_RULE, "summary", found, yearly_eur(case.strategy) * years)
        _check_items(case)


def _check_items(case: AuditedPool) -> None:
    """In a short run, the change of stock is checked car by car."""
    items, years = case.rows("bill"), case.calendar.grid.years
    if _values_first_purchases(case):
        items = items.filter(pl.col("item") != "stock_change")
    factors = np.where(items["item"] == "peak_charge", _peak_factor(case), 1 / years)
    found, expected = items["eur_per_year"] * years, items["eur"] * factors * years
    case.equal(_YEARLY_RULE, "bill", found, expected, lambda row: str(items["item"][row]))


def _peak_factor(case: AuditedPool) -> float:
    if not case.home:
        return 0.0
    in_a_year = 12 if case.home.peak_period == "month" else 1
    return in_a_year / billing_periods(case, case.home.peak_period).n_unique()


def _leaves_out_stock(case: AuditedPool) -> bool:
    return case.calendar.grid.days < 365 and not (case.has_records or is_of_1_0(case.results))


def _values_first_purchases(case: AuditedPool) -> bool:
    return _leaves_out_stock(case) and case.scenario.trading.end_value_eur_mwh is None


def _once_kwh(case: AuditedPool, vehicles: pl.DataFrame) -> Floats:
    """Each car's change of stock, as far as yearly figures leave it out."""
    initial, final = numbers(vehicles, ["initial_kwh", "final_kwh"])
    driving, departures = numbers(vehicles, ["driving_kwh", "departures"])
    is_for_a_trip = (departures > 0) & (driving == 0)
    return np.where(is_for_a_trip | (not _leaves_out_stock(case)), 0.0, final - initial)


def yearly_cycles(case: AuditedPool, vehicles: pl.DataFrame, charged_kwh: Floats) -> Floats:
    years, capacity = case.calendar.grid.years, vehicles["capacity_kwh"].to_numpy()
    counted, once = (kwh / capacity / years for kwh in (charged_kwh, _once_kwh(case, vehicles)))
    return _within_cap(counted - once, counted, case.pool.max_cycles_per_year)


def yearly_hours(cars: AuditedCars) -> Floats:
    case, grid = cars.case, cars.case.calendar.grid
    once_kwh, hours = _once_kwh(case, cars.vehicles), (cars.grid != 0).sum(axis=1) * STEP_HOURS
    moved_kwh = (cars.charged - cars.grid.clip(None, 0) / cars.loss).sum(axis=1)
    filling = hours * (once_kwh / np.maximum(moved_kwh, _DUST_KWH)).clip(0, 1)
    refilling = (-once_kwh).clip(0) / (cars.most_in * cars.gain)[:, 0] * STEP_HOURS
    daily, counted = (hours - filling + refilling) / grid.days, hours / grid.days
    return _within_cap(daily, counted, case.pool.max_hours_per_day) * grid.days / grid.years


def _within_cap(corrected: Floats, counted: Floats, cap: float | None) -> Floats:
    return corrected.clip(0, np.inf if cap is None else np.maximum(counted, cap))


def check_yearly_stock(cars: AuditedCars, markets: dict[str, Products]) -> None:
    """Hold each car's yearly bill against its steps."""
    case, vehicles, regime = cars.case, cars.vehicles, AuditedFees(cars.case)
    if is_of_1_0(case.results) or not has_places(regime, cars.rows):
        return
    cost, stock = numbers(vehicles, ["cost_eur", "stock_value_eur"])
    if _values_first_purchases(case):
        price = np.empty(case.calendar.grid.steps)
        for market, steps in case.calendar.first_market_steps().items():
            price[steps] = markets[market.name].eur_mwh[steps]
        at_first_purchases = _stock_at_first_purchases_eur(cars, regime, price)
        stock = np.where(_once_kwh(case, vehicles) != 0, at_first_purchases, stock)
    peak = case.rows("bill").filter(item="peak_charge")["eur"].to_numpy().sum()
    peak, years = peak / case.rows("summary")["weight"].item(), case.calendar.grid.years
    expected = cost - stock - peak * (1 - _peak_factor(case) * years)
    case.equal(_YEARLY_RULE, "vehicles", vehicles[YEARLY_BILL] * years, expected, cars.name)


def _stock_at_first_purchases_eur(
    cars: AuditedCars, regime: AuditedFees, price_eur_mwh: Floats
) -> Floats:
    case, vehicles = cars.case, cars.vehicles
    buy, sell = (at_places(regime, cars.rows, it) for it in regime.step_eur_mwh(price_eur_mwh))
    share: Floats | float = 1.0
    if case.home:
        buy, share = _at_the_meter(case, buy[0], sell[0])
        sell = buy
    refunds = sum((regime.refund_eur_kwh(it, vehicles) for it in regime.refunded), np.zeros(1))
    change_kwh, grid, charged = _once_kwh(case, vehicles), cars.grid * share, cars.charged * share
    size_kwh = np.abs(change_kwh)

    stored_eur_mwh = grid.clip(0) * buy / np.maximum(charged, _DUST_KWH)
    is_early = (cars.before >= cars.full - TOLERANCE).cumsum(axis=1) == 0
    is_early[:, 7 * STEPS_PER_DAY :] = False
    order = np.argsort(np.where(is_early, -stored_eur_mwh, np.inf), axis=1, kind="stable")
    kwh, eur_mwh = (np.take_along_axis(it, order, axis=1) for it in (charged, stored_eur_mwh))
    first_kwh = np.diff(np.minimum(kwh.cumsum(axis=1), size_kwh[:, None]), axis=1, prepend=0)
    mean_eur_mwh = stock_eur_mwh(case, cars.gain[:, 0])
    paid = (first_kwh * eur_mwh).sum(axis=1) + (size_kwh - first_kwh.sum(axis=1)) * mean_eur_mwh
    paid_eur_mwh = paid / np.maximum(size_kwh, _DUST_KWH)
    if case.home:
        paid_eur_mwh = np.where(change_kwh < 0, mean_eur_mwh, paid_eur_mwh)

    sold = (-grid).clip(0)
    drawn_kwh = (sold / cars.loss + cars.part_load_loss * share * (sold > 0)).sum(axis=1)
    got = (sold * (sell - case.pool.wear_eur_mwh + 1000 * refunds[:, None])).sum(axis=1)
    loss_eur_mwh = (paid_eur_mwh - got / np.maximum(drawn_kwh, _DUST_KWH)).clip(0)
    forced_kwh = np.minimum((-change_kwh).clip(0), drawn_kwh)
    return np.asarray((change_kwh * paid_eur_mwh + forced_kwh * loss_eur_mwh) / 1000)


def _at_the_meter(case: AuditedPool, buy: Floats, sell: Floats) -> tuple[Floats, Floats]:
    """What the cars' energy adds to the bill in €/MWh, and the share of it that is not traded."""
    keys, main, dust = case.home, case.meter("main"), _DUST_KWH * case.scale
    assert keys
    buy = buy if keys.buy_eur_mwh is None else np.full(len(buy), keys.buy_eur_mwh)
    sell = sell if keys.feed_in_eur_mwh is None else np.full(len(buy), keys.feed_in_eur_mwh)
    limits = (it for it in (keys.connection_kw, keys.feed_in_limit_kw) if it is not None)
    most_out = min(limits, default=np.inf) * STEP_HOURS * case.scale
    own, traded = main["cars_kwh"], case.meter("traded")["cars_kwh"]
    others = main["import_kwh"] - main["export_kwh"] - own
    more_out = (-others).clip(0, most_out) - main["export_kwh"]
    eur = (main["import_kwh"] - others.clip(0)) * buy
    eur += more_out * np.where(more_out > 0, sell.clip(0), sell)
    price = np.divide(eur, own, out=buy.astype(float), where=np.abs(own) > dust)
    share = np.divide(own, own + traded, out=np.zeros(len(own)), where=np.abs(own + traded) > dust)
    return price, np.where(np.abs(traded) > dust, share.clip(0, 1), 1.0)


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


def check_backtest(case: AuditedPool) -> None:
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


def _record(case: AuditedPool, vehicles: pl.DataFrame) -> _Record | None:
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


def _price_eur_mwh(case: AuditedPool, record: _Record) -> Floats | float:
    if (contract := case.scenario.reference.price_eur_mwh) is not None:
        return contract
    metered = record.metered
    assert metered
    own = zip(metered.eur_by_vehicle, metered.kwh_by_vehicle, strict=True)
    return np.array([1000 * (eur / kwh if kwh else metered.eur / metered.kwh) for eur, kwh in own])
