"""Audit each line of the ledger, and the bill that sums them.

MERGED: Recompute what the contract of a home or site adds to its ledger, and each car's share.
"""

from calendar import isleap
from datetime import timedelta

import numpy as np
import polars as pl

from marketsim.audit.evidence import AuditedPool, numbers
from marketsim.audit.fees import (
    AuditedFees,
    Lines,
    fee_lines,
    has_places,
    lines_of_cars,
    shares_eur,
)
from marketsim.audit.trades import Products, Turnover
from marketsim.runs.results import is_of_1_0
from marketsim.scenario.premises import HomeKeys
from price_data.arrays import Floats
from price_data.calendar.time_grid import EXCHANGE_CLOCK
from price_data.calendar.zones import local_clock
from price_data.time_units import STEP_HOURS


def contract_lines(case: AuditedPool, keys: HomeKeys) -> Lines:
    """A line that is 0 on every day need not stand in the ledger."""
    grid, main = case.calendar.grid, case.meter("main")
    days = pl.date_range(grid.start, grid.end, eager=True)

    def billed(kwh: Floats, eur_mwh: float | None) -> Floats:
        return np.add.reduceat(kwh, grid.midnights()) * (eur_mwh or 0) / 1000

    lines = {
        "supply": billed(main["import_kwh"], keys.buy_eur_mwh),
        "feed_in": -billed(main["export_kwh"], keys.feed_in_eur_mwh),
        "traded_fee": billed(case.meter("traded")["import_kwh"], keys.traded_fee_eur_mwh),
        "peak_charge": keys.peak_eur_kw * _peak_rises_kw(case, keys.peak_period),
        "connection_charge": np.array(
            [case.scale * keys.fixed_eur_per_year / (365 + isleap(day.year)) for day in days]
        ),
        "battery_use": billed(
            main["battery_kwh"].clip(0), keys.battery.use_eur_mwh if keys.battery else 0
        ),
    }
    booked = set(case.rows("ledger")["component"])
    return {name: eur for name, eur in lines.items() if name in booked or eur.any()}


def billing_periods(case: AuditedPool, period: str) -> pl.Series:
    """For each step, the first day of the month or year whose peak it counts for."""
    grid, clock = case.calendar.grid, local_clock(case.scenario.prices.zone or "")
    if clock is None or is_of_1_0(case.results):
        clock = EXCHANGE_CLOCK
    days = grid.local_times(clock).dt.date().clip(grid.start, grid.end)
    return days.dt.truncate("1mo" if period == "month" else "1y")


def _peak_rises_kw(case: AuditedPool, period: str) -> Floats:
    """For each day, how far it raised the peaks of its billing periods."""
    steps = {"kw": case.net_kwh.clip(0) / STEP_HOURS, "period": billing_periods(case, period)}
    so_far = pl.col("kw").cum_max()
    rises = pl.DataFrame(steps).select((so_far - so_far.shift(fill_value=0)).over("period"))
    return np.add.reduceat(rises.to_series().to_numpy(), case.calendar.grid.midnights())


def check_car_shares(case: AuditedPool, keys: HomeKeys) -> None:
    vehicles = case.rows("vehicles")
    cost, public, sold = numbers(vehicles, ["cost_eur", "public_kwh", "export_kwh"])
    own = (public * keys.public_eur_mwh + sold * keys.wear_eur_mwh) / 1000
    own += shares_eur(case, vehicles)
    case.equal(
        "cars share their meter's bill equally, and pay their own public charging and wear",
        "vehicles",
        cost,
        own + (cost - own).mean(),
        lambda row: f'vehicle "{vehicles["vehicle"][row]}"',
    )


def stock_eur_mwh(case: AuditedPool, charge_efficiency: Floats) -> Floats | float:
    """What a MWh in each car's battery is worth in the accounts."""
    if case.has_records:
        return 0.0
    if (rate := case.scenario.trading.end_value_eur_mwh) is not None:
        return rate
    if case.home and case.home.buy_eur_mwh is not None:
        return case.home.buy_eur_mwh / charge_efficiency
    by_market = case.calendar.first_market_steps().items()
    total = sum(case.prices[market.series][steps].sum() for market, steps in by_market)
    mean = float(total) / case.calendar.grid.steps
    return AuditedFees(case).mean_buy_eur_mwh(mean) / charge_efficiency


def cars_fees_eur(case: AuditedPool, vehicles: pl.DataFrame, rows: pl.DataFrame) -> Floats | None:
    """All that each car's own steps bill it but energy, or None if they do not tell.

    `rows` is the schedule of `vehicles`, by car and step. The run has one market.
    """
    fees, pool, regime = case.scenario.fees, case.pool, AuditedFees(case)
    if fees.trading_eur_mwh or regime.on("trade") or not has_places(regime, rows):
        return None
    grid, public = (
        rows[it].to_numpy().reshape(vehicles.height, -1) for it in ("grid_kwh", "public_kwh")
    )
    eur = grid.clip(0) * fees.purchase_eur_mwh - grid.clip(None, 0) * pool.wear_eur_mwh
    total = (eur + public * pool.public_eur_mwh).sum(axis=1) / 1000
    if regime.has_meter_lines:
        price = Products.of(case.calendar.names[0], case.calendar, case.prices).eur_mwh
        total += sum(it.sum(axis=1) for it in lines_of_cars(regime, vehicles, rows, price).values())
    total += sum(eur.sum() for eur in regime.fixed_eur_by_day().values())
    return np.asarray(total + shares_eur(case, vehicles))


def check_money(case: AuditedPool, turnover: Turnover) -> None:
    grid, fees, pool = case.calendar.grid, case.fees, case.pool
    sold, public = numbers(case.delivery, ["export_kwh", "public_kwh"])
    eur_by_step = {
        "trades": np.sum(list(turnover.eur_by_market.values()), axis=0),
        "trading_fee": turnover.traded_kwh * fees.trading_eur_mwh / 1000,
        "purchase_fee": case.billed_kwh[0] * fees.purchase_eur_mwh / 1000,
        "public_charging": public * pool.public_eur_mwh / 1000,
        "wear": sold * pool.wear_eur_mwh / 1000,
    }
    for component, eur in turnover.other_eur.items():
        eur_by_step[component] = eur_by_step.get(component, 0) + eur
    midnights = grid.midnights()
    eur_by_day = {name: np.add.reduceat(eur, midnights) for name, eur in eur_by_step.items()}
    eur_by_day |= fee_lines(case, turnover)
    if case.home:
        eur_by_day |= contract_lines(case, case.home)
        check_car_shares(case, case.home)
    components = sorted(eur_by_day)
    ledger = case.rows("ledger").sort("component", "time")
    has_lines = (
        ledger["component"].to_list() == np.repeat(components, grid.days).tolist()
        and (ledger["time"] == grid.times(np.tile(midnights, len(components)))).all()
    )
    if case.require("the ledger has one line for each day and component", "ledger", has_lines):
        case.equal(
            "each line of the ledger follows from trades and meters",
            "ledger",
            ledger["eur"].to_numpy().reshape(len(components), -1),
            [eur_by_day[component] for component in components],
            lambda row, day: f"{components[row]} on {grid.start + timedelta(day):%Y-%m-%d}",
        )

    summary = case.rows("summary")
    case.equal(
        "cost_eur is the sum of the ledger",
        "summary",
        summary["cost_eur"],
        ledger["eur"].to_numpy().sum(),
    )
    del eur_by_day["trades"]
    expected = {name: eur.sum() for name, eur in (turnover.eur_by_market | eur_by_day).items()}
    expected["stock_change"] = -summary["stock_value_eur"].item()
    bill, rule = case.rows("bill").sort("item"), "the bill sums the ledger, by market"
    if case.require(rule, "bill", bill["item"].to_list() == sorted(expected)):
        wanted = bill["item"].replace_strict(expected, return_dtype=pl.Float64)
        case.equal(rule, "bill", bill["eur"], wanted, lambda row: str(bill["item"][row]))
