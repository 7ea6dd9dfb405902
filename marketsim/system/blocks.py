"""The columns and rows of one plant or battery in the dispatch's linear problem.

Columns hold MWh in a period. In the equations, t is a period and h is its length in hours.
"""

from typing import NamedTuple

import numpy as np

from agents.planning.blocks.car import Flows, add_storage
from agents.planning.problem import CAR, STEP, Window
from agents.planning.solvers.milp import Milp
from marketsim.system.parts import POWER, Battery, Expansion, Periods, Plant
from price_data.arrays import Floats, Ints

TIE_EUR_MWH = 2e-6
"""Discharging and trade between zones cost this much, so that no energy moves for nothing."""


class PlantColumns(NamedTuple):
    output: Ints
    online: Ints
    size: Ints | None


class BatteryColumns(NamedTuple):
    flows: Flows
    balance: Ints  # the rows of the storage balance
    sizes: dict[str, Ints]  # by the keys of `Battery.expansions`
    spill: Ints | None
    shift: Ints | None  # by how much the first stock is raised, and by how much it is lowered


def _add_size(milp: Milp, expansion: Expansion, periods: Periods) -> Ints:
    """Add a column for a unit's size. It costs the fixed cost, and more for what is new.

    new >= size − existing, and the size may fall below what exists only if that has a fixed cost.
    """
    existing, most, eur, fixed_eur, _ = expansion
    if not fixed_eur:
        return milp.add_columns(1, existing, most, eur * periods.years)
    size = milp.add_columns(1, 0, most, fixed_eur * periods.years)
    new = milp.add_columns(1, 0, most - existing, (eur - fixed_eur) * periods.years)
    milp.add_rows(-np.inf, existing, (size, 1), (new, -1))
    return size


def add_plant(
    milp: Milp, plant: Plant, periods: Periods, span: slice, before_mw: Floats
) -> PlantColumns:
    """Add a plant's output, within what is available (Taljegard et al. 2021, eq. A3).

        0 <= output[t] <= online[t] <= available[t] × capacity × h

    Without cycling, output and online are one column. `before_mw` was online before the span.
    """
    size = _add_size(milp, plant.expansion, periods) if plant.expansion else None
    per_mw = plant.available[span] * periods.hours
    most = plant.mw * per_mw if size is None else np.inf
    idle_eur_mwh = plant.cycling.part_load_eur_mwh if plant.cycling else 0.0
    output = online = milp.add_columns(len(per_mw), 0, most, plant.eur_mwh[span] - idle_eur_mwh)
    if plant.cycling:
        online = milp.add_columns(len(per_mw), 0, most, idle_eur_mwh)
        _add_cycling(milp, plant, PlantColumns(output, online, size), periods.hours, before_mw)
    if size is not None:
        milp.add_rows(-np.inf, 0, (online, 1), (size.repeat(len(online)), -per_mw))
    return PlantColumns(output, online, size)


def _add_cycling(
    milp: Milp, plant: Plant, columns: PlantColumns, hours: float, before_mw: Floats
) -> None:
    """Add a plant's least load, start costs and start time (Taljegard et al. 2021, eq. A5 to A9).

        min_load × online[t] <= output[t] <= online[t]
        started[t] >= online[t] − online[t−1], except in the run's first period
        started[t−lag+1] + ... + started[t] <= capacity × h − online[t−lag]

    The last row says that all that starts within the start time was off before it. It implies A8.
    """
    assert plant.cycling
    (output, online, size), cycling, count = columns, plant.cycling, len(columns.output)
    milp.add_rows(0, np.inf, (online, 1), (output, -1))
    if cycling.min_load:
        milp.add_rows(0, np.inf, (output, 1), (online, -cycling.min_load))
    started = milp.add_columns(count, 0, np.inf, cycling.start_eur_mw / hours)
    least = np.append(-before_mw[-1] * hours if len(before_mw) else -np.inf, np.zeros(count - 1))
    rows = milp.add_rows(least, np.inf, (started, 1), (online, -1))
    milp.add_terms(rows[1:], online[:-1], 1)
    if (lag := round(cycling.start_hours / hours)) < 2:
        return
    # What was online or started before the span is a constant, and lowers the first bounds.
    earlier_online = np.concatenate([np.zeros(lag), before_mw * hours])[-lag:]
    starts = np.diff(before_mw * hours, prepend=before_mw[:1] * hours).clip(0)
    earlier_starts = np.concatenate([np.zeros(lag), starts])[:-lag:-1].cumsum()[::-1]
    most = np.full(count, 0.0 if size is not None else plant.mw * hours)
    most[:lag] -= (earlier_online + np.append(earlier_starts, 0))[:count]
    rows = milp.add_rows(-np.inf, most.clip(0), (started, 1))
    for back in range(1, min(lag, count)):
        milp.add_terms(rows[back:], started[:-back], 1)
    milp.add_terms(rows[lag:], online[:-lag], 1)
    if size is not None:
        milp.add_terms(rows, size.repeat(count), -hours)


def add_battery(
    milp: Milp, battery: Battery, periods: Periods, span: slice, start_mwh: float
) -> BatteryColumns:
    """Add storage, a reservoir or cars, as the planner's storage block in MWh.

    stock[t] = stock[t−1] + charge[t] × charge_efficiency − discharge[t] / discharge_efficiency
               − drain[t] + inflow[t] − spill[t]
    floor[t] <= stock[t] <= ceiling[t], 0 <= spill[t] <= inflow[t], and 0 <= flow[t] <= power × h
    """
    sizes = {name: _add_size(milp, it, periods) for name, it in battery.expansions.items()}
    if sizes:
        flows, rows = _add_sized(milp, battery, _window(battery, periods, span, 0.0), sizes)
    elif battery.is_daily:
        flows, rows = _add_days(milp, battery, periods, span)
    else:
        flows, rows = add_storage(milp, _window(battery, periods, span, start_mwh))
    spill = shift = None
    if battery.inflow_mwh is not None:
        spill = milp.add_columns(len(rows), 0, battery.inflow_mwh[span], TIE_EUR_MWH / 2)
        milp.add_terms(rows, spill, 1)
    if battery.chooses_start:
        shift = _add_first_stock(milp, battery, flows.stock, rows, _size_of("capacity", sizes))
    return BatteryColumns(flows, rows, sizes, spill, shift)


def _add_days(milp: Milp, battery: Battery, periods: Periods, span: slice) -> tuple[Flows, Ints]:
    days = []
    for first in range(span.start, span.stop, periods.per_day):
        day = slice(first, min(first + periods.per_day, span.stop))
        is_whole = day.stop - first == periods.per_day
        window = _window(battery, periods, day, 0.0 if is_whole else battery.start_mwh)
        flows, rows = add_storage(milp, window)
        if is_whole:  # The day begins with the stock that it ends with (Taljegard, eq. 7).
            milp.add_terms(rows[:1], flows.stock[-1:], -1)
        days.append((*flows, rows))
    *columns, balance = map(np.concatenate, zip(*days, strict=True))
    return Flows(*columns), balance


def _add_sized(
    milp: Milp, battery: Battery, window: Window, sizes: dict[str, Ints]
) -> tuple[Flows, Ints]:
    """Add a battery whose sizes are columns (Kern and Kigle 2022, eq. 8 to 11).

        size × floor[t] <= stock[t] <= size × ceiling[t], and each flow <= size × its power × h

    In the storage balance, the drain and the first stock are multiplied by the size too.
    """
    bounds, steps = window.steps.copy(), window.steps
    for name in ("charge_kwh", "discharge_kwh", "ceiling_kwh"):
        steps[name] = np.where(bounds[name] > 0, np.inf, 0)
    steps["floor_kwh"] = steps["drain_kwh"] = 0
    flows, rows = add_storage(milp, window)
    bounds["drain_kwh"][0] -= battery.start_mwh
    capacity = _size_of("capacity", sizes)
    milp.add_terms(rows, np.repeat(capacity, len(rows)), bounds["drain_kwh"])
    for columns, size, bound in (
        (flows.charge, _size_of("charge", sizes), bounds["charge_kwh"]),
        (flows.discharge, sizes[POWER], bounds["discharge_kwh"]),
        (flows.stock, capacity, bounds["ceiling_kwh"]),
        (flows.stock, capacity, -bounds["floor_kwh"].clip(0)),
    ):
        at = np.flatnonzero(bound)
        terms = (columns[at], np.sign(bound[at])), (np.repeat(size, len(at)), -bound[at])
        milp.add_rows(-np.inf, 0, *terms)
    return flows, rows


def _size_of(part: str, sizes: dict[str, Ints]) -> Ints:
    """Return the column that scales this part of a battery, or none if its size is given."""
    return sizes.get(part, sizes.get(POWER, np.empty(0, int)))


def _add_first_stock(milp: Milp, battery: Battery, stock: Ints, rows: Ints, size: Ints) -> Ints:
    """Let the first stock leave `start_mwh`, where that lowers the cost.

    size × floor <= first stock <= last stock, with first stock = size × start + raised − lowered
    """
    if len(size):
        shift = milp.add_columns(2, 0, np.inf, 0)
    else:
        size = milp.add_columns(1, 1, 1, 0)
        shift = milp.add_columns(2, 0, battery.ceiling_mwh[0], 2 * TIE_EUR_MWH)
    milp.add_terms(rows[:1].repeat(2), shift, [-1, 1])
    first = (shift[:1], 1), (shift[1:], -1), (size, battery.start_mwh)
    milp.add_rows(0, np.inf, *first, (size, -battery.floor_mwh[0]))
    milp.add_rows(-np.inf, 0, *first, (stock[-1:], -1))
    return shift


def _window(battery: Battery, periods: Periods, span: slice, start_mwh: float) -> Window:
    steps = np.zeros(span.stop - span.start, STEP)
    steps["charge_kwh"] = battery.charge_mw[span] * periods.hours
    steps["discharge_kwh"] = battery.discharge_mw[span] * periods.hours
    steps["floor_kwh"], steps["ceiling_kwh"] = battery.floor_mwh[span], battery.ceiling_mwh[span]
    steps["drain_kwh"] = battery.drain_mwh[span]
    if battery.inflow_mwh is not None:
        steps["drain_kwh"] -= battery.inflow_mwh[span]
    steps["buy_eur_mwh"] = battery.charge_eur_mwh
    steps["sell_eur_mwh"] = -battery.discharge_eur_mwh - TIE_EUR_MWH
    efficiencies = battery.charge_efficiency, battery.discharge_efficiency
    return Window(steps, start_mwh, *efficiencies, 0.0, np.zeros(1, CAR))
