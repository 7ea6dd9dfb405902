"""Audit the yearly figures: bill, revenue, gain, cycles, hours, and the back-test's saving.

`docs/method/model.md` has the rules by which a short run's amounts become a year's.
"""

from functools import cache

import numpy as np
import polars as pl
from pydantic import BaseModel, ValidationError

from marketsim.audit.cars import AuditedCars
from marketsim.audit.evidence import SAVINGS, TOLERANCE, AuditedPool, numbers, vehicle_in
from marketsim.audit.fees import AuditedFees
from marketsim.audit.money import billing_periods, stock_eur_mwh
from marketsim.audit.trades import Products
from marketsim.runs.measures import YEARLY_BILL
from marketsim.runs.results import is_of_1_0
from price_data.arrays import Floats
from price_data.time_units import STEP_HOURS, STEPS_PER_DAY

_YEARLY_RULE = "the yearly bill follows from the run's"
_DUST_KWH = 1e-9
_SAVING = "saving_over_reference_eur_per_vehicle_year"
_SAVING_RULE = "the saving is what the strategy costs less than the reference"
_RECORDED = "run.json holds what the reference was billed for"
_KEPT_LINES = ("peak_charge", "connection_charge", "battery_use")


def check_yearly_money(pool: AuditedPool) -> None:
    """Check revenue = unmanaged bill − bill and gain = smart bill − bill, by pool and by car."""
    rule = "revenue and gain are what the strategy saves against its reference"
    years, summary, vehicles = pool.grid.years, pool.rows("summary"), pool.rows("vehicles")
    weight, is_old = summary["weight"].item(), is_of_1_0(pool.results)
    bills = vehicles.select("vehicle", *SAVINGS.values(), own=_yearly_bills(pool, vehicles))

    @cache
    def yearly_eur(strategy: str) -> float:
        items = pool.results.bill.filter(pool=pool.name, strategy=strategy)
        return float((items["eur"] / years if is_old else items["eur_per_year"]).sum())

    for reference, column in SAVINGS.items():
        saved = (yearly_eur(reference) - yearly_eur(pool.strategy)) * years
        found = summary[column] * weight * years
        pool.equal(rule, "summary", found, saved, lambda _, name=column: name)
        cars = pool.results.vehicles.filter(pool=pool.name, strategy=reference)
        both = bills.join(cars.select("vehicle", base=_yearly_bills(pool, cars)), "vehicle")
        expected = (both["base"] - both["own"]) * years
        pool.equal(rule, "vehicles", both[column] * years, expected, vehicle_in(both))
    if not is_old:
        found = summary[YEARLY_BILL] * weight * years
        pool.equal(_YEARLY_RULE, "summary", found, yearly_eur(pool.strategy) * years)
        _check_items(pool)


def check_yearly_stock(cars: AuditedCars, markets: dict[str, Products]) -> None:
    """Check each car's yearly bill = (cost − stock value − peak) / years + peak × peak factor."""
    pool, vehicles, fees = cars.pool, cars.vehicles, AuditedFees(cars.pool)
    if is_of_1_0(pool.results) or not fees.has_places(cars.rows):
        return
    cost, stock = numbers(vehicles, ["cost_eur", "stock_value_eur"])
    if _values_first_purchases(pool):
        price = np.empty(pool.grid.steps)
        for market, steps in pool.calendar.first_market_steps().items():
            price[steps] = markets[market.name].eur_mwh[steps]
        at_first_purchases = _stock_at_first_purchases_eur(cars, fees, price)
        stock = np.where(_once_kwh(pool, vehicles) != 0, at_first_purchases, stock)
    peak = pool.rows("bill").filter(item="peak_charge")["eur"].to_numpy().sum()
    peak, years = peak / pool.rows("summary")["weight"].item(), pool.grid.years
    expected = cost - stock - peak * (1 - _peak_factor(pool) * years)
    pool.equal(_YEARLY_RULE, "vehicles", vehicles[YEARLY_BILL] * years, expected, cars.name)


def yearly_cycles(pool: AuditedPool, vehicles: pl.DataFrame, charged_kwh: Floats) -> Floats:
    """Return each car's full cycles a year, without the charging that only changed its stock."""
    years, capacity = pool.grid.years, vehicles["capacity_kwh"].to_numpy()
    counted, once = (kwh / capacity / years for kwh in (charged_kwh, _once_kwh(pool, vehicles)))
    return _within_cap(counted - once, counted, pool.keys.max_cycles_per_year)


def yearly_hours(cars: AuditedCars) -> Floats:
    """Return each car's operating hours a year, without those that only changed its stock."""
    pool, grid = cars.pool, cars.pool.grid
    once_kwh, hours = _once_kwh(pool, cars.vehicles), (cars.grid_kwh != 0).sum(axis=1) * STEP_HOURS
    moved_kwh = (cars.charged - cars.grid_kwh.clip(None, 0) / cars.discharge_efficiency).sum(axis=1)
    filling = hours * (once_kwh / np.maximum(moved_kwh, _DUST_KWH)).clip(0, 1)
    refilling = (-once_kwh).clip(0) / (cars.most_in * cars.charge_efficiency)[:, 0] * STEP_HOURS
    daily, counted = (hours - filling + refilling) / grid.days, hours / grid.days
    return _within_cap(daily, counted, pool.keys.max_hours_per_day) * grid.days / grid.years


def _yearly_bills(pool: AuditedPool, vehicles: pl.DataFrame) -> Floats:
    """Return each car's yearly bill, as the run states it."""
    if not is_of_1_0(pool.results):
        return vehicles[YEARLY_BILL].to_numpy()
    cost, stock = numbers(vehicles, ["cost_eur", "stock_value_eur"])
    return np.asarray((cost - stock) / pool.grid.years)


def _check_items(pool: AuditedPool) -> None:
    """Check `eur_per_year` = `eur` / years, or × the peak factor. Stock may be checked by car."""
    items, years = pool.rows("bill"), pool.grid.years
    if _values_first_purchases(pool):
        items = items.filter(pl.col("item") != "stock_change")
    factors = np.where(items["item"] == "peak_charge", _peak_factor(pool), 1 / years)
    found, expected = items["eur_per_year"] * years, items["eur"] * factors * years
    pool.equal(_YEARLY_RULE, "bill", found, expected, lambda row: str(items["item"][row]))


def _peak_factor(pool: AuditedPool) -> float:
    """Return the billing periods of a year, divided by those that the run touches."""
    if not pool.home:
        return 0.0
    in_a_year = 12 if pool.home.peak_period == "month" else 1
    return in_a_year / billing_periods(pool, pool.home.peak_period).n_unique()


def _leaves_out_stock(pool: AuditedPool) -> bool:
    return pool.grid.days < 365 and not (pool.has_records or is_of_1_0(pool.results))


def _values_first_purchases(pool: AuditedPool) -> bool:
    return _leaves_out_stock(pool) and pool.scenario.trading.end_value_eur_mwh is None


def _once_kwh(pool: AuditedPool, vehicles: pl.DataFrame) -> Floats:
    """Return each car's change of stock, as far as yearly figures leave it out."""
    initial, final = numbers(vehicles, ["initial_kwh", "final_kwh"])
    driving, departures = numbers(vehicles, ["driving_kwh", "departures"])
    is_for_a_trip = (departures > 0) & (driving == 0)
    return np.where(is_for_a_trip | (not _leaves_out_stock(pool)), 0.0, final - initial)


def _within_cap(corrected: Floats, counted: Floats, cap: float | None) -> Floats:
    return corrected.clip(0, np.inf if cap is None else np.maximum(counted, cap))


def _stock_at_first_purchases_eur(
    cars: AuditedCars, fees: AuditedFees, price_eur_mwh: Floats
) -> Floats:
    """Return the value of each car's change of stock, at what it paid for its first energy."""
    pool, vehicles = cars.pool, cars.vehicles
    buy, sell = (fees.at_places(cars.rows, table) for table in fees.step_eur_mwh(price_eur_mwh))
    share: Floats | float = 1.0
    refunds = sum((fees.refund_eur_kwh(fee, vehicles) for fee in fees.refunded), np.zeros(1))
    if pool.home:
        is_short = pool.meter("main")["solar_kwh"] <= pool.meter("main")["load_kwh"]
        for fee in fees.refunded:
            sell = sell + fees.eur_mwh[fee.name].min() * (is_short | (fee.refund_at_meter == "all"))
        buy, share = _at_the_meter(pool, buy[0], sell[0])
        sell, refunds = buy, np.zeros(1)
    grid, charged = cars.grid_kwh * share, cars.charged * share
    size_kwh = np.abs(change_kwh := _once_kwh(pool, vehicles))

    stored_eur_mwh = grid.clip(0) * buy / np.maximum(charged, _DUST_KWH)
    is_early = (cars.before >= cars.full - TOLERANCE).cumsum(axis=1) == 0
    is_early[:, 7 * STEPS_PER_DAY :] = False
    order = np.argsort(np.where(is_early, -stored_eur_mwh, np.inf), axis=1, kind="stable")
    kwh, eur_mwh = (np.take_along_axis(it, order, axis=1) for it in (charged, stored_eur_mwh))
    first_kwh = np.diff(np.minimum(kwh.cumsum(axis=1), size_kwh[:, None]), axis=1, prepend=0)
    mean_eur_mwh = stock_eur_mwh(pool, cars.charge_efficiency[:, 0])
    paid = (first_kwh * eur_mwh).sum(axis=1) + (size_kwh - first_kwh.sum(axis=1)) * mean_eur_mwh
    paid_eur_mwh = paid / np.maximum(size_kwh, _DUST_KWH)
    if pool.home and pool.meter("main")["solar_kwh"].any():
        paid_eur_mwh = np.where(change_kwh < 0, mean_eur_mwh, paid_eur_mwh)

    sold = (-grid).clip(0)
    part_load_kwh = cars.part_load_loss * share * (sold > 0)
    drawn_kwh = (sold / cars.discharge_efficiency + part_load_kwh).sum(axis=1)
    earned = (sold * (sell - pool.keys.wear_eur_mwh + 1000 * refunds[:, None])).sum(axis=1)
    loss_eur_mwh = (paid_eur_mwh - earned / np.maximum(drawn_kwh, _DUST_KWH)).clip(0)
    forced_kwh = np.minimum((-change_kwh).clip(0), drawn_kwh)
    return np.asarray((change_kwh * paid_eur_mwh + forced_kwh * loss_eur_mwh) / 1000)


def _at_the_meter(pool: AuditedPool, buy: Floats, sell: Floats) -> tuple[Floats, Floats]:
    """Return what the cars' energy adds to the bill in €/MWh, and its share that is not traded."""
    keys, main, dust = pool.home, pool.meter("main"), _DUST_KWH * pool.scale
    assert keys
    buy = buy if keys.buy_eur_mwh is None else np.full(len(buy), keys.buy_eur_mwh)
    sell = sell if keys.feed_in_eur_mwh is None else np.full(len(buy), keys.feed_in_eur_mwh)
    own, traded = main["cars_kwh"], pool.meter("traded")["cars_kwh"]
    others = main["import_kwh"] - main["export_kwh"] - own
    more_out = (-others).clip(0, _most_export_kwh(pool)) - main["export_kwh"]
    eur = (main["import_kwh"] - others.clip(0)) * buy
    eur += more_out * np.where(more_out > 0, sell.clip(0), sell)
    price = np.divide(eur, own, out=buy.astype(float), where=np.abs(own) > dust)
    share = np.divide(own, own + traded, out=np.zeros(len(own)), where=np.abs(own + traded) > dust)
    return price, np.where(np.abs(traded) > dust, share.clip(0, 1), 1.0)


def _most_export_kwh(pool: AuditedPool) -> float:
    """Return the most that a home or site may export in a step."""
    assert pool.home
    limits = (kw for kw in (pool.home.connection_kw, pool.home.feed_in_limit_kw) if kw is not None)
    return min(limits, default=np.inf) * STEP_HOURS * pool.scale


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


class _Meter(BaseModel):
    import_eur: float
    feed_in_eur: float
    charging_eur: float


class _Record(BaseModel):
    """What `run.json` records of a pool's reference in a back-test."""

    public_eur_mwh: float
    unmanaged: _Unmanaged
    metered: _Metered | None = None
    meter: _Meter | None = None


def check_backtest(pool: AuditedPool) -> None:
    """Check each car's saving = the reference's yearly bill − its own.

    reference's bill = import × price + public charging + fixed charges − value of added stock

    Behind a meter, an equal share of the meter's bill takes the place of import × price.
    """
    vehicles, keys = pool.rows("vehicles"), pool.scenario.reference
    if keys.kind == "unmanaged":
        pool.equal(_SAVING_RULE, "vehicles", vehicles[_SAVING], vehicles[SAVINGS["unmanaged"]])
        return
    record = _record(pool, vehicles)
    flaw, subject = "its reference is damaged", f', pool "{pool.name}"'
    pool.findings.require(_RECORDED, "run.json", record is not None, flaw, subject)
    if record is None:
        return
    vehicles = vehicles.sort(pl.col("vehicle").cast(pl.Enum(record.unmanaged.vehicle)))
    cars = record.unmanaged
    bought, public, stored = np.array([cars.import_kwh, cars.public_kwh, cars.stock_change_kwh])
    if pool.strategy == "unmanaged":
        found = numbers(vehicles, ["import_kwh", "public_kwh", "final_kwh", "initial_kwh"])
        own = [found[0], found[1], found[2] - found[3]]
        pool.equal(_RECORDED, "vehicles", own, [bought, public, stored])
    efficiency = vehicles["charge_efficiency"].to_numpy()
    price, years = _price_eur_mwh(pool, record), pool.grid.years
    end_value = pool.scenario.trading.end_value_eur_mwh
    stock_rate = price / efficiency if end_value is None else end_value
    if pool.has_records:
        stock_rate = 0.0
    reference = bought * price / 1000
    if record.meter:
        _check_recorded_meter(pool, record.meter)
        reference[:] = _meter_share_eur(pool, record.meter, reference)
    reference += (public * record.public_eur_mwh - stored * stock_rate) / 1000
    reference += record.metered.fixed_eur if record.metered else 0
    reference += keys.base_eur_per_vehicle_year * years
    expected = reference - _yearly_bills(pool, vehicles) * years
    pool.equal(_SAVING_RULE, "vehicles", vehicles[_SAVING] * years, expected, vehicle_in(vehicles))


def _meter_share_eur(pool: AuditedPool, meter: _Meter, charging_eur: Floats) -> float:
    """Return a car's share of import − feed-in + the kept lines of the unmanaged bill.

    Without a contract, the cars' energy at the metered price replaces unmanaged charging.
    """
    eur = meter.import_eur - meter.feed_in_eur
    if pool.scenario.reference.price_eur_mwh is None:
        eur += charging_eur.sum() - meter.charging_eur
    items = pool.results.bill.filter(pool=pool.name, strategy="unmanaged")
    lines = [*_KEPT_LINES, *(fee.refund_name for fee in AuditedFees(pool).refunded)]
    kept = items.filter(pl.col("item").is_in(lines))["eur_per_year"].to_numpy().sum()
    return float((eur + kept * pool.grid.years / pool.scale) / len(charging_eur))


def _check_recorded_meter(pool: AuditedPool, meter: _Meter) -> None:
    """Check the recorded amounts = Σ the unmanaged meter's energy × the reference's prices."""
    keys, main = pool.home, pool.meter("main")
    assert keys
    # A user's mechanism replaces the given prices, at which the reference is billed.
    if pool.strategy != "unmanaged" or (pool.mechanisms and keys.takes_market_prices):
        return
    price = np.empty(pool.grid.steps)
    for market, steps in pool.calendar.first_market_steps().items():
        price[steps] = Products.of(market.name, pool.calendar, pool.prices).eur_mwh[steps]
    buy, sell = (table[0] for table in AuditedFees(pool).step_eur_mwh(price))
    contract = pool.scenario.reference.price_eur_mwh
    for table, fixed in ((buy, keys.buy_eur_mwh), (buy, contract), (sell, keys.feed_in_eur_mwh)):
        if fixed is not None:
            table[:] = fixed
    without = main["load_kwh"] - main["solar_kwh"]
    net, most_out = without + main["cars_kwh"], _most_export_kwh(pool)
    unsold = (-without).clip(0, most_out) - (-net).clip(0, most_out)
    charging = (net.clip(0) - without.clip(0)) @ buy + unsold @ sell.clip(0)
    expected = np.array([main["import_kwh"] @ buy, main["export_kwh"] @ sell, charging]) / 1000
    found = np.array([meter.import_eur, meter.feed_in_eur, meter.charging_eur]) * pool.scale
    pool.equal(_RECORDED, "meters", found, expected)


def _record(pool: AuditedPool, vehicles: pl.DataFrame) -> _Record | None:
    """Return the reference's record, or None unless it is whole and of these vehicles."""
    try:
        record = _Record.model_validate(pool.results.info["reference"]["pools"][pool.name])
    except (KeyError, TypeError, ValidationError):
        return None
    columns, metered = [column for _, column in record.unmanaged], record.metered
    if metered:
        columns += [metered.kwh_by_vehicle, metered.eur_by_vehicle]
    is_whole = (
        {len(column) for column in columns} == {vehicles.height}
        and set(record.unmanaged.vehicle) == set(vehicles["vehicle"])
        and bool(metered and metered.kwh > 0) == (pool.scenario.reference.kind == "metered")
        and (record.meter is None) == (pool.home is None)
    )
    return record if is_whole else None


def _price_eur_mwh(pool: AuditedPool, record: _Record) -> Floats | float:
    if (contract := pool.scenario.reference.price_eur_mwh) is not None:
        return contract
    metered = record.metered
    assert metered
    own = zip(metered.eur_by_vehicle, metered.kwh_by_vehicle, strict=True)
    return np.array([1000 * (eur / kwh if kwh else metered.eur / metered.kwh) for eur, kwh in own])
