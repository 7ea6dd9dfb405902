"""Audit the meter of a home or site: its balance, its limits, and the register for trading.

MERGED: Audit the stationary battery and the heat pump of a home or site.
"""

from datetime import timedelta

import numpy as np
import polars as pl

from marketsim.audit.evidence import TOLERANCE, WHOLE, AuditedPool, numbers
from marketsim.runs.schemas import METER_MEASURES, SCHEMAS
from marketsim.scenario.premises import BATTERY_STRATEGIES, HomeKeys, SiteKeys
from price_data.arrays import Floats
from price_data.time_units import STEP_HOURS


def check_battery_store(case: AuditedPool, keys: HomeKeys) -> None:
    main, label = case.meter("main"), case.calendar.grid.label
    kwh, stored, battery = main["battery_kwh"], main["battery_stored_kwh"], keys.battery
    if not battery or (isinstance(keys, SiteKeys) and case.strategy not in BATTERY_STRATEGIES):
        rule = "only a strategy with a battery uses one"
        case.equal(rule, "meters", np.abs(kwh) + np.abs(stored), 0, label)
        return
    change = np.where(kwh > 0, kwh * battery.charge_efficiency, kwh / battery.discharge_efficiency)
    rule = "energy balance of the stationary battery"
    case.equal(rule, "meters", stored, _before(stored) + change, label)
    rule = "the stationary battery stays within its size and power"
    _within(case, rule, stored, 0, battery.capacity_kwh)
    _within(case, rule, kwh, -battery.discharge_kw * STEP_HOURS, battery.charge_kw * STEP_HOURS)


def check_heat_store(case: AuditedPool, keys: HomeKeys) -> None:
    main, label, pump = case.meter("main"), case.calendar.grid.label, keys.heat_pump
    names = "heat_pump_kwh", "heating_rod_kwh", "heat_kwh", "heat_stored_kwh"
    pumped, rod, demand, stored = amounts = [main[name] for name in names]
    if not pump:
        case.equal("no heat without a heat pump", "meters", np.abs(amounts).sum(axis=0), 0, label)
        return
    kept = _before(stored) * (1 - pump.storage_loss_per_hour) ** STEP_HOURS
    case.equal("heat balance", "meters", stored, kept + main["cop"] * pumped + rod - demand, label)
    rule = "the heat pump stays within its power, its store and its COP"
    _within(case, rule, stored, 0, pump.storage_kwh)
    _within(case, rule, pumped, 0, pump.electric_kw * STEP_HOURS)
    beyond = (demand - pump.electric_kw * STEP_HOURS * case.scale * main["cop"]).clip(0)
    case.equal("the rod gives only what the pump cannot", "meters", rod, rod.clip(0, beyond), label)
    case.require(
        rule, "meters", np.isclose(main["cop"], pump.cop or main["cop"].clip(1, 10)), label
    )


def _before(stored: Floats) -> Floats:
    """Both stores start empty."""
    return np.append(0, stored[:-1])


def _within(case: AuditedPool, rule: str, found: Floats, least: float, most: float) -> None:
    allowed = found.clip(least * case.scale, most * case.scale)
    case.equal(rule, "meters", found, allowed, case.calendar.grid.label)


_AMOUNTS = [name for name, kind in SCHEMAS["meters"].items() if kind == pl.Float64]
_SIGNED = ("cars_kwh", "battery_kwh")
_TRADED = ("import_kwh", "export_kwh", "cars_kwh")
_USES = ("load", "standby", "curtailed", "cars", "battery", "heat_pump", "heating_rod")
_GIVEN = ["load_kwh", "solar_kwh", "heat_kwh", "cop"]


def meters_are_whole(case: AuditedPool) -> bool:
    grid, rows = case.calendar.grid, case.rows("meters")
    names = ["main", "traded"][: 1 + case.home.trade] if case.home else []
    steps = grid.times(np.arange(grid.steps))
    is_whole = rows.height == len(names) * grid.steps and all(
        rows.filter(meter=name)["time"].sort().equals(steps) for name in names
    )
    has_measures = not case.home or set(METER_MEASURES) <= set(case.results.summary.columns)
    return case.require(WHOLE, "meters", is_whole) and case.require(WHOLE, "summary", has_measures)


def check_meters(case: AuditedPool, plugged_cars: Floats | None) -> None:
    """`plugged_cars` counts real cars in each step, if the run kept every car's schedule."""
    if (keys := case.home) is None:
        return
    rule, size = "the cars behind a meter have one weight", keys.size or 1
    case.equal(rule, "vehicles", case.rows("vehicles")["weight"], (keys.represents or size) / size)
    _check_balance(case)
    _check_given(case)
    _check_standby(case, keys, plugged_cars)
    _check_limits(case, keys)
    check_battery_store(case, keys)
    check_heat_store(case, keys)
    if keys.trade:
        _check_trading(case)


def _check_balance(case: AuditedPool) -> None:
    label, slack = case.calendar.grid.label, case.pool_tolerance
    for name in ("main", "traded"):
        kwh = case.meter(name)

        def where(step: int, name: str = name) -> str:
            return f"{name} at {label(step)}"

        used = sum(kwh[f"{use}_kwh"] for use in _USES) - kwh["solar_kwh"]
        net = kwh["import_kwh"] - kwh["export_kwh"]
        case.equal("energy balance at the meter", "meters", net, used, where)
        both = np.minimum(kwh["import_kwh"], kwh["export_kwh"])
        case.equal("no import and export in one step on one register", "meters", both, 0, where)
        lowest = np.min([kwh[it] for it in _AMOUNTS if it not in _SIGNED], axis=0)
        holds = (lowest >= -slack) & (kwh["curtailed_kwh"] <= kwh["solar_kwh"] + slack)
        case.require("no amount is negative, and only solar is curtailed", "meters", holds, where)
    main, traded = case.meter("main"), case.meter("traded")
    others = np.abs([traded[it] for it in _AMOUNTS if it not in _TRADED]).max(axis=0)
    case.equal("only cars are on the register for trading", "meters", others, 0, label)
    bought, sold = numbers(case.delivery, ["import_kwh", "export_kwh"])
    cars = main["cars_kwh"] + traded["cars_kwh"]
    case.equal("the meter sees what the cars take", "meters", cars, bought - sold, label)


def _check_given(case: AuditedPool) -> None:
    rows = case.results.meters.filter(pool=case.pool.name, meter="main")
    first = rows.filter(strategy=case.pool.strategies[0]).sort("time")
    if first.height == case.calendar.grid.steps:
        case.equal(
            "load, solar and heat are the same under every strategy",
            "meters",
            [case.meter("main")[name] for name in _GIVEN],
            numbers(first, _GIVEN),
            lambda column, step: f"{_GIVEN[column]} at {case.calendar.grid.label(step)}",
        )


def _check_standby(case: AuditedPool, keys: HomeKeys, plugged_cars: Floats | None) -> None:
    applies = keys.standby_strategies is None or case.strategy in keys.standby_strategies
    each, found = keys.standby_kw * STEP_HOURS * applies, case.meter("main")["standby_kwh"]
    most = each * case.scale * (keys.size or 1)
    expected = found.clip(0, most) if plugged_cars is None else each * plugged_cars
    rule = "each plugged car's standby is drawn at the meter"
    case.equal(rule, "meters", found, expected, case.calendar.grid.label)


def _check_limits(case: AuditedPool, keys: HomeKeys) -> None:
    label, slack, main = case.calendar.grid.label, case.pool_tolerance, case.meter("main")
    most_in = keys.connection_kw or np.inf
    most_out = min(most_in, np.inf if keys.feed_in_limit_kw is None else keys.feed_in_limit_kw)
    net, kwh_per_kw = case.net_kwh, case.scale * STEP_HOURS
    rule = "export stays within the connection and the feed-in limit"
    case.require(rule, "meters", -net <= most_out * kwh_per_kw + slack, label)
    by_choice = case.delivery["import_kwh"].to_numpy() + main["battery_kwh"].clip(0)
    is_said = any(
        f'"{keys.name}"' in note and "connection_kw" in note for note in case.results.info["notes"]
    )
    is_forced = (by_choice + main["curtailed_kwh"] <= slack) & is_said
    rule = "import passes the connection only where load and heat force it, and the run says so"
    case.require(rule, "meters", (net <= most_in * kwh_per_kw + slack) | is_forced, label)


def _check_trading(case: AuditedPool) -> None:
    """Kern et al. 2022, eq. 12 to 16."""
    grid, slack, traded = case.calendar.grid, case.pool_tolerance, case.meter("traded")
    charged, discharged = numbers(case.delivery, ["import_kwh", "export_kwh"])
    bought, sold = traded["import_kwh"], traded["export_kwh"]
    holds = (bought <= charged + slack) & (sold <= discharged + slack)
    case.require("traded energy goes into cars and comes from them", "meters", holds, grid.label)
    bought, sold, discharged = np.add.reduceat([bought, sold, discharged], grid.midnights(), axis=1)

    def day(index: int) -> str:
        return str(grid.start + timedelta(index))

    rule = "on a day of trading, no car feeds the house"
    case.equal(rule, "meters", sold, np.where(bought + sold > 10 * slack, discharged, sold), day)
    gain, loss = numbers(case.rows("vehicles"), ["charge_efficiency", "discharge_efficiency"])
    rule = "what is bought for trading is fed back on the same day"
    case.equal(rule, "meters", sold, bought * (gain * loss).max(), day)


def check_meter_measures(case: AuditedPool) -> None:
    summary, rule = case.rows("summary"), "the measures of a home or site follow from its meter"
    if not case.home:
        empty = [summary[name].item() is None for name in METER_MEASURES if name in summary]
        if empty:
            case.require(rule, "summary", all(empty))
        return
    main, traded = case.meter("main"), case.meter("traded")
    solar, made = main["solar_kwh"].sum(), main["solar_kwh"] - main["curtailed_kwh"]
    bought, sold = main["import_kwh"].sum(), main["export_kwh"].sum()
    unused = np.minimum(main["export_kwh"], made).sum() + main["curtailed_kwh"].sum()
    use = bought + made.sum() - sold
    expected = {
        "revenue_eur_per_year": (summary["revenue_eur_per_vehicle_year"] * summary["weight"])[0],
        "self_consumption": 1 - unused / solar if solar > 0 else None,
        "self_sufficiency": np.clip(1 - bought / use, 0, 1) if use > 0 else None,
        "peak_kw": case.net_kwh.max(initial=0) / STEP_HOURS,
        "meter_import_kwh": bought + traded["import_kwh"].sum(),
        "meter_export_kwh": sold + traded["export_kwh"].sum(),
    }
    if abs(use) < TOLERANCE:  # Rounding decides whether there is a share at all.
        del expected["self_sufficiency"]
    for name, wanted in expected.items():
        found = summary[name].item()
        if found is None or wanted is None:
            case.require(rule, "summary", found is wanted, lambda name=name: name)
        else:
            # A share does not grow with the cars that are represented, as the tolerance does.
            size = case.pool_tolerance / TOLERANCE if name.startswith("self_") else 1
            case.equal(rule, "summary", found * size, wanted * size, lambda name=name: name)
