"""Audit the stationary battery and the heat pump of a home or site."""

import numpy as np

from marketsim.auditing.evidence import Case
from marketsim.keys.premises import BATTERY_STRATEGIES, HomeKeys, SiteKeys
from price_data.arrays import Floats
from price_data.timegrid import STEP_HOURS


def check_battery_store(case: Case, keys: HomeKeys) -> None:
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


def check_heat_store(case: Case, keys: HomeKeys) -> None:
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


def _within(case: Case, rule: str, found: Floats, least: float, most: float) -> None:
    allowed = found.clip(least * case.scale, most * case.scale)
    case.equal(rule, "meters", found, allowed, case.calendar.grid.label)
