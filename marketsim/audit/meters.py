"""Audit a home or site: its meter, limits, stationary battery, heat pump and trading."""

from datetime import timedelta

import numpy as np
import polars as pl

from marketsim.audit.evidence import TOLERANCE, WHOLE, AuditedPool, numbers
from marketsim.runs.schemas import METER_MEASURES, SCHEMAS
from marketsim.scenario.premises import BATTERY_STRATEGIES, HomeKeys, SiteKeys
from price_data.arrays import Floats
from price_data.time_units import STEP_HOURS

_AMOUNTS = [name for name, kind in SCHEMAS["meters"].items() if kind == pl.Float64]
_SIGNED = ("cars_kwh", "battery_kwh")
_TRADED = ("import_kwh", "export_kwh", "cars_kwh")
_USES = ("load", "standby", "curtailed", "cars", "battery", "heat_pump", "heating_rod")
_GIVEN = ["load_kwh", "solar_kwh", "heat_kwh", "cop"]


def meters_are_whole(pool: AuditedPool) -> bool:
    """Check that each register has one row for each step, and that the summary has its measures."""
    grid, rows = pool.grid, pool.rows("meters")
    names = []
    if pool.home:
        names = ["main", "traded"] if pool.home.trade else ["main"]
    steps = grid.times(np.arange(grid.steps))
    is_whole = rows.height == len(names) * grid.steps and all(
        rows.filter(meter=name)["time"].sort().equals(steps) for name in names
    )
    has_measures = not pool.home or set(METER_MEASURES) <= set(pool.results.summary.columns)
    return pool.require(WHOLE, "meters", is_whole) and pool.require(WHOLE, "summary", has_measures)


def check_meters(pool: AuditedPool, plugged_cars: Floats | None) -> None:
    """Check a meter. `plugged_cars` counts real cars by step, if all schedules were kept."""
    if (keys := pool.home) is None:
        return
    rule, size = "the cars behind a meter have one weight", keys.size or 1
    pool.equal(rule, "vehicles", pool.rows("vehicles")["weight"], (keys.represents or size) / size)
    _check_balance(pool)
    _check_given(pool)
    _check_standby(pool, keys, plugged_cars)
    _check_limits(pool, keys)
    _check_battery(pool, keys)
    _check_heat(pool, keys)
    if keys.trade:
        _check_trading(pool)


def check_meter_measures(pool: AuditedPool) -> None:
    """Check the totals, self-consumption = 1 − unused / solar, and self-sufficiency likewise."""
    summary, rule = pool.rows("summary"), "the measures of a home or site follow from its meter"
    if not pool.home:
        if empty := [summary[name].item() is None for name in METER_MEASURES if name in summary]:
            pool.require(rule, "summary", all(empty))
        return
    main, traded = pool.meter("main"), pool.meter("traded")
    solar, made = main["solar_kwh"].sum(), main["solar_kwh"] - main["curtailed_kwh"]
    bought, sold = main["import_kwh"].sum(), main["export_kwh"].sum()
    unused = np.minimum(main["export_kwh"], made).sum() + main["curtailed_kwh"].sum()
    use = bought + made.sum() - sold
    expected = {
        "revenue_eur_per_year": (summary["revenue_eur_per_vehicle_year"] * summary["weight"])[0],
        "self_consumption": 1 - unused / solar if solar > 0 else None,
        "self_sufficiency": np.clip(1 - bought / use, 0, 1) if use > 0 else None,
        "peak_kw": pool.net_kwh.max(initial=0) / STEP_HOURS,
        "meter_import_kwh": bought + traded["import_kwh"].sum(),
        "meter_export_kwh": sold + traded["export_kwh"].sum(),
    }
    if abs(use) < TOLERANCE:  # Rounding decides whether there is a share at all.
        del expected["self_sufficiency"]
    for name, wanted in expected.items():
        found = summary[name].item()
        if found is None or wanted is None:
            pool.require(rule, "summary", found is wanted, lambda name=name: name)
        else:
            # A share does not grow with the cars that are represented, as the tolerance does.
            size = pool.tolerance / TOLERANCE if name.startswith("self_") else 1
            pool.equal(rule, "summary", found * size, wanted * size, lambda name=name: name)


def _check_balance(pool: AuditedPool) -> None:
    """Check import − export = load + standby + cars + battery + heating − solar + curtailed."""
    label, slack = pool.grid.label, pool.tolerance
    for name in ("main", "traded"):
        kwh = pool.meter(name)

        def where(step: int, name: str = name) -> str:
            return f"{name} at {label(step)}"

        used = sum(kwh[f"{use}_kwh"] for use in _USES) - kwh["solar_kwh"]
        net = kwh["import_kwh"] - kwh["export_kwh"]
        pool.equal("energy balance at the meter", "meters", net, used, where)
        both = np.minimum(kwh["import_kwh"], kwh["export_kwh"])
        pool.equal("no import and export in one step on one register", "meters", both, 0, where)
        lowest = np.min([kwh[column] for column in _AMOUNTS if column not in _SIGNED], axis=0)
        holds = (lowest >= -slack) & (kwh["curtailed_kwh"] <= kwh["solar_kwh"] + slack)
        pool.require("no amount is negative, and only solar is curtailed", "meters", holds, where)
    main, traded = pool.meter("main"), pool.meter("traded")
    others = np.abs([traded[column] for column in _AMOUNTS if column not in _TRADED]).max(axis=0)
    pool.equal("only cars are on the register for trading", "meters", others, 0, label)
    bought, sold = numbers(pool.delivery, ["import_kwh", "export_kwh"])
    cars = main["cars_kwh"] + traded["cars_kwh"]
    pool.equal("the meter sees what the cars take", "meters", cars, bought - sold, label)


def _check_given(pool: AuditedPool) -> None:
    """Check that load, solar, heat and COP equal those of the first strategy."""
    rows = pool.results.meters.filter(pool=pool.name, meter="main")
    first = rows.filter(strategy=pool.keys.strategies[0]).sort("time")
    if first.height == pool.grid.steps:
        rule = "load, solar and heat are the same under every strategy"
        found = [pool.meter("main")[name] for name in _GIVEN]
        pool.equal(rule, "meters", found, numbers(first, _GIVEN), pool.column_at(_GIVEN))


def _check_standby(pool: AuditedPool, keys: HomeKeys, plugged_cars: Floats | None) -> None:
    """Check standby = `standby_kw` × plugged cars, or at most that of all cars."""
    applies = keys.standby_strategies is None or pool.strategy in keys.standby_strategies
    applies &= not keys.standby_sleeps
    per_car, found = keys.standby_kw * STEP_HOURS * applies, pool.meter("main")["standby_kwh"]
    most = per_car * pool.scale * (keys.size or 1)
    expected = found.clip(0, most) if plugged_cars is None else per_car * plugged_cars
    rule = "each plugged car's standby is drawn at the meter"
    pool.equal(rule, "meters", found, expected, pool.grid.label)


def _check_limits(pool: AuditedPool, keys: HomeKeys) -> None:
    """Check −export limit <= net power <= `connection_kw`, unless load and heat force more."""
    label, slack, main = pool.grid.label, pool.tolerance, pool.meter("main")
    most_in = keys.connection_kw or np.inf
    most_out = min(most_in, np.inf if keys.feed_in_limit_kw is None else keys.feed_in_limit_kw)
    net, kwh_per_kw = pool.net_kwh, pool.scale * STEP_HOURS
    rule = "export stays within the connection and the feed-in limit"
    pool.require(rule, "meters", -net <= most_out * kwh_per_kw + slack, label)
    by_choice = main["cars_kwh"].clip(0) + main["battery_kwh"].clip(0)
    notes = pool.results.info["notes"]
    is_noted = any(f'"{keys.name}"' in note and "connection_kw" in note for note in notes)
    is_forced = (by_choice + main["curtailed_kwh"] <= slack) & is_noted
    rule = "import passes the connection only where load and heat force it, and the run says so"
    pool.require(rule, "meters", (net <= most_in * kwh_per_kw + slack) | is_forced, label)


def _check_trading(pool: AuditedPool) -> None:
    """Check each day's sales = purchases × round-trip efficiency (Kern et al. 2022, eq. 12–16)."""
    grid, slack, traded = pool.grid, pool.tolerance, pool.meter("traded")
    charged, discharged = numbers(pool.delivery, ["import_kwh", "export_kwh"])
    bought, sold = traded["import_kwh"], traded["export_kwh"]
    holds = (bought <= charged + slack) & (sold <= discharged + slack)
    pool.require("traded energy goes into cars and comes from them", "meters", holds, grid.label)
    bought, sold, discharged = pool.by_day(np.array([bought, sold, discharged]))

    def day(index: int) -> str:
        return str(grid.start + timedelta(index))

    rule = "on a day of trading, no car feeds the house"
    pool.equal(rule, "meters", sold, np.where(bought + sold > 10 * slack, discharged, sold), day)
    efficiencies = numbers(pool.rows("vehicles"), ["charge_efficiency", "discharge_efficiency"])
    rule = "what is bought for trading is fed back on the same day"
    pool.equal(rule, "meters", sold, bought * efficiencies.prod(axis=0).max(), day)


def _check_battery(pool: AuditedPool, keys: HomeKeys) -> None:
    """Check stock = what is kept of it + η_charge × in − out / η_discharge, within bounds."""
    main, label = pool.meter("main"), pool.grid.label
    kwh, stored, battery = main["battery_kwh"], main["battery_stored_kwh"], keys.battery
    if not battery or (isinstance(keys, SiteKeys) and pool.strategy not in BATTERY_STRATEGIES):
        rule = "only a strategy with a battery uses one"
        pool.equal(rule, "meters", np.abs(kwh) + np.abs(stored), 0, label)
        return
    change = np.where(kwh > 0, kwh * battery.charge_efficiency, kwh / battery.discharge_efficiency)
    rule = "energy balance of the stationary battery"
    kept = _before(stored) * (1 - battery.self_discharge_per_hour) ** STEP_HOURS
    pool.equal(rule, "meters", stored, kept + change, label)
    rule = "the stationary battery stays within its size and power"
    _within(pool, rule, stored, 0, battery.capacity_kwh)
    _within(pool, rule, kwh, -battery.discharge_kw * STEP_HOURS, battery.charge_kw * STEP_HOURS)


def _check_heat(pool: AuditedPool, keys: HomeKeys) -> None:
    """Check heat stored = what is kept of it + COP × pump + rod − demand, within bounds."""
    main, label, pump = pool.meter("main"), pool.grid.label, keys.heat_pump
    names = "heat_pump_kwh", "heating_rod_kwh", "heat_kwh", "heat_stored_kwh"
    pumped, rod, demand, stored = amounts = [main[name] for name in names]
    if not pump:
        pool.equal("no heat without a heat pump", "meters", np.abs(amounts).sum(axis=0), 0, label)
        return
    kept = _before(stored) * (1 - pump.storage_loss_per_hour) ** STEP_HOURS
    pool.equal("heat balance", "meters", stored, kept + main["cop"] * pumped + rod - demand, label)
    rule = "the heat pump stays within its power, its store and its COP"
    _within(pool, rule, stored, 0, pump.storage_kwh)
    _within(pool, rule, pumped, 0, pump.electric_kw * STEP_HOURS)
    beyond = (demand - pump.electric_kw * STEP_HOURS * pool.scale * main["cop"]).clip(0)
    pool.equal("the rod gives only what the pump cannot", "meters", rod, rod.clip(0, beyond), label)
    has_its_cop = np.isclose(main["cop"], pump.cop or main["cop"].clip(1, 10))
    pool.require(rule, "meters", has_its_cop, label)


def _before(stored: Floats) -> Floats:
    """Return the stock before each step. The battery and the store of heat start empty."""
    return np.append(0, stored[:-1])


def _within(pool: AuditedPool, rule: str, found: Floats, least: float, most: float) -> None:
    allowed = found.clip(least * pool.scale, most * pool.scale)
    pool.equal(rule, "meters", found, allowed, pool.grid.label)
