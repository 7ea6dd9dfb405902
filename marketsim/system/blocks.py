"""The dispatch of some periods as a linear problem, a block for each family of constraints.

Columns hold MWh in a period, and the objective is in euros. So a balance's dual is a price.
"""

from typing import NamedTuple

import numpy as np

from agents.planning.milp import Flows, add_storage, add_storage_balance
from agents.planning.problem import CAR, STEP, Window
from agents.planning.sparse import Milp
from marketsim.system.parts import Battery, Growth, Periods, Plant
from price_data.arrays import Floats, Ints

TIE_EUR_MWH = 2e-6
"""On energy discharged or sent to another zone, so that none moves for nothing."""


class Running(NamedTuple):
    """Columns of a plant."""

    output: Ints
    online: Ints
    size: Ints | None


class Storing(NamedTuple):
    flows: Flows
    balance: Ints
    size: Ints | None


def add_size(milp: Milp, growth: Growth | None, periods: Periods) -> Ints | None:
    if growth is None:
        return None
    return milp.add_columns(1, growth.least, growth.most, growth.eur_year * periods.years)


def add_plant(
    milp: Milp, plant: Plant, periods: Periods, span: slice, before_mw: Floats
) -> Running:
    """Output within what is available (Taljegard et al. 2021, eq. A3).

    `before_mw` is what was online in each period before the span.
    """
    size, per_mw = add_size(milp, plant.growth, periods), plant.available[span] * periods.hours
    most = plant.mw * per_mw if size is None else np.inf
    idle = plant.cycling.part_load_eur_mwh if plant.cycling else 0.0
    output = online = milp.add_columns(len(per_mw), 0, most, plant.eur_mwh[span] - idle)
    if plant.cycling:
        online = milp.add_columns(len(per_mw), 0, most, idle)
        add_cycling(milp, plant, Running(output, online, size), periods.hours, before_mw)
    if size is not None:
        milp.add_rows(-np.inf, 0, (online, 1), (size.repeat(len(online)), -per_mw))
    return Running(output, online, size)


def add_cycling(
    milp: Milp, plant: Plant, running: Running, hours: float, before_mw: Floats
) -> None:
    """Capacity must be online to run, and costs to start (Taljegard et al. 2021, eq. A5 to A9).

    The run's first period starts nothing.
    """
    assert plant.cycling
    (output, online, size), cycling, count = running, plant.cycling, len(running.output)
    milp.add_rows(0, np.inf, (online, 1), (output, -1))
    if cycling.min_load:
        milp.add_rows(0, np.inf, (output, 1), (online, -cycling.min_load))
    started = milp.add_columns(count, 0, np.inf, cycling.start_eur_mw / hours)
    least = np.append(-before_mw[-1] * hours if len(before_mw) else -np.inf, np.zeros(count - 1))
    rows = milp.add_rows(least, np.inf, (started, 1), (online, -1))
    milp.add_terms(rows[1:], online[:-1], 1)
    if (lag := round(cycling.start_hours / hours)) < 2:
        return
    # What starts in a stretch of that length was off before it. This one row implies all of A8.
    history = np.concatenate([np.zeros(lag), before_mw * hours])[-lag:]
    starts = np.diff(before_mw * hours, prepend=before_mw[:1] * hours).clip(0)
    earlier = np.concatenate([np.zeros(lag), starts])[:-lag:-1].cumsum()[::-1]
    most = np.full(count, 0.0 if size is not None else plant.mw * hours)
    most[:lag] -= (history + np.append(earlier, 0))[:count]
    rows = milp.add_rows(-np.inf, most.clip(0), (started, 1))
    for back in range(1, min(lag, count)):
        milp.add_terms(rows[back:], started[:-back], 1)
    milp.add_terms(rows[lag:], online[:-lag], 1)
    if size is not None:
        milp.add_terms(rows, size.repeat(count), -hours)


def add_battery(
    milp: Milp, battery: Battery, periods: Periods, span: slice, start_mwh: float
) -> Storing:
    """A car, a fleet and a pumped-storage plant are the planner's storage block, in MWh."""
    if battery.growth:
        return _add_growing_battery(milp, battery, periods, span)
    if not battery.is_daily:
        return Storing(*_add_window(milp, _window(battery, periods, span, start_mwh)), None)
    days = []
    for first in range(span.start, span.stop, periods.per_day):
        day = slice(first, min(first + periods.per_day, span.stop))
        is_whole = day.stop - first == periods.per_day
        window = _window(battery, periods, day, 0.0 if is_whole else battery.start_mwh)
        flows, rows = _add_window(milp, window)
        if is_whole:  # The day begins with the stock that it ends with (Taljegard, eq. 7).
            milp.add_terms(rows[:1], flows.stock[-1:], -1)
        days.append((*flows, rows))
    *columns, balance = map(np.concatenate, zip(*days, strict=True))
    return Storing(Flows(*columns), balance, None)


def _add_growing_battery(milp: Milp, battery: Battery, periods: Periods, span: slice) -> Storing:
    """All bounds and the driving follow its size (Kern and Kigle 2022, eq. 8 to 11)."""
    size, window = add_size(milp, battery.growth, periods), _window(battery, periods, span, 0.0)
    assert size is not None
    bounds, steps = window.steps.copy(), window.steps
    for name in ("charge_kwh", "discharge_kwh", "ceiling_kwh"):
        steps[name] = np.where(bounds[name] > 0, np.inf, 0)
    steps["floor_kwh"] = steps["drain_kwh"] = 0
    (flows, rows), sizes = _add_window(milp, window), size.repeat(len(steps))
    bounds["drain_kwh"][0] -= battery.start_mwh
    milp.add_terms(rows, sizes, bounds["drain_kwh"])
    names = ("charge_kwh", "discharge_kwh", "ceiling_kwh", "floor_kwh")
    for columns, name, sign in zip((*flows, flows.stock), names, (1, 1, 1, -1), strict=True):
        at = bounds[name] > 0
        milp.add_rows(-np.inf, 0, (columns[at], sign), (sizes[at], -sign * bounds[name][at]))
    return Storing(flows, rows, size)


def _add_window(milp: Milp, window: Window) -> tuple[Flows, Ints]:
    flows = add_storage(milp, window)
    return flows, add_storage_balance(milp, window, flows)


def _window(battery: Battery, periods: Periods, span: slice, start_mwh: float) -> Window:
    steps = np.zeros(span.stop - span.start, STEP)
    steps["charge_kwh"] = battery.charge_mw[span] * periods.hours
    steps["discharge_kwh"] = battery.discharge_mw[span] * periods.hours
    steps["floor_kwh"], steps["ceiling_kwh"] = battery.floor_mwh[span], battery.ceiling_mwh[span]
    steps["drain_kwh"] = battery.drain_mwh[span]
    steps["buy_eur_mwh"] = battery.charge_eur_mwh
    steps["sell_eur_mwh"] = -battery.discharge_eur_mwh - TIE_EUR_MWH
    efficiencies = battery.charge_efficiency, battery.discharge_efficiency
    return Window(steps, start_mwh, *efficiencies, 0.0, np.zeros(1, CAR))
