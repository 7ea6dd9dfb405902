"""Merge a car's quarter hours into the steps of its window, and spread a plan back over them.

Within one product and one stay a car either charges or discharges, at full power from the first
quarter hour until done. That is one step.
"""

from collections.abc import Iterable

import numpy as np

from agents.planning.compiled import compiled, indices, inlined
from agents.planning.problem import (
    DUST_KWH,
    STEP,
    PoolProblem,
    Record,
    Window,
    at_power_of,
    ceiling,
    departure_target,
    grid_energy,
    highest_stock,
    least_before,
    most_gained,
    most_import,
    most_stored,
    self_discharge_kwh,
    standby_at,
    stock_change,
)
from price_data.arrays import Floats, Ints, Records

TIE_EUR_MWH = 0.001
"""A cost on all energy moved, doubling towards the horizon, so plans move little and early."""


def window_of(problem: PoolProblem, row: int) -> Window:
    """Return the window of the car in this row, in newly allocated steps."""
    return build_window(problem, row, np.empty(len(problem.product), STEP))


def windows_with_steps(problem: PoolProblem, rows: Iterable[int]) -> tuple[list[Window], Ints]:
    """Return the cars' windows and their rows, leaving out each car that is never plugged in."""
    found = {row: window for row in rows if len((window := window_of(problem, row)).steps)}
    return list(found.values()), np.array(list(found), int)


@compiled
def build_window(problem: PoolProblem, row: int, space: Records) -> Window:
    """Return the window of the car in this row. Its steps are written into `space`.

    Each floor is cut to what charging flat out would reach. Driving that even then finds the
    battery empty is charged in public. It drains nothing, so a plan cannot trade on it.
    """
    car = problem.cars[row]
    buy, sell, product = problem.buy_eur_mwh, problem.sell_eur_mwh, problem.product
    first, length = problem.first, len(product)
    plugged, driving = problem.charger[row, first:], problem.driving_kwh[row, first:]
    position = problem.position_kwh[row, first:]
    tapers, highest = car["taper_share"] > 0, highest_stock(car)
    slowed = problem.cars[row : row + 1].copy()
    tie_per_quarter = TIE_EUR_MWH / length

    start = flat_out = problem.start_kwh[row]
    count, driven, held, quarters = 0, 0.0, 0.0, 0
    is_away = False
    for last in range(length):
        if not plugged[last]:
            is_away = True
            driven += driving[last]
            continue
        held, quarters = held + position[last], quarters + 1
        goes_on = last + 1 < length and product[last + 1] == product[last]
        if goes_on and plugged[last + 1] == plugged[last]:
            continue
        place = min(plugged[last], len(buy)) - 1
        at = last + 1 - quarters
        standby = standby_at(car, first + at)
        drain = min(driven + standby, flat_out)
        if count == 0:
            start -= drain
        elif is_away or standby > 0:
            target = departure_target(car, driven) if is_away else car["safety_kwh"]
            _raise_floor(space[count - 1], car, flat_out, target, driven + standby, True)
        flat_out -= drain
        tie = TIE_EUR_MWH + tie_per_quarter * at

        step = space[count]
        step["first"], step["quarters"] = at, quarters
        step["drain_kwh"] = drain if count else 0.0
        step["charge_kwh"] = quarters * car["charge_kwh"]
        step["discharge_kwh"] = quarters * car["discharge_kwh"]
        step["buy_eur_mwh"] = buy[place, last] + tie
        step["sell_eur_mwh"] = sell[place, last] - car["discharge_eur_mwh"] - tie
        step["trading_eur_mwh"] = problem.trading_eur_mwh[last]
        step["position_kwh"] = held
        if len(problem.own_terms):
            _add_own_terms(step, problem.own_terms[row, last], car)
        stored = step["charge_kwh"] * car["charge_efficiency"]
        if tapers or car["self_discharge"] > 0:
            stored = most_gained(at_power_of(step, slowed), flat_out, quarters)
        flat_out = min(flat_out + stored, max(highest, flat_out))
        step["floor_kwh"] = flat_out if car["is_unmanaged"] else min(car["safety_kwh"], flat_out)
        step["ceiling_kwh"] = ceiling(car, start)
        count, driven, held, quarters, is_away = count + 1, 0.0, 0.0, 0, False

    window = Window(
        space[:count],
        start,
        car["charge_efficiency"],
        car["discharge_efficiency"],
        problem.end_value_eur_mwh[row],
        problem.cars[row : row + 1],
    )
    if count and (is_away or not plugged[length]):
        onward, returns = rest_of_absence(plugged, driving, length, problem.beyond_kwh[row])
        target, returns = departure_target(car, driven + onward), returns or problem.returns[row]
        _raise_floor(space[count - 1], car, flat_out, target, driven + onward, returns)
    least, most = problem.last_stock_kwh[row, 0], problem.last_stock_kwh[row, 1]
    if count and (least > 0 or most < car["max_kwh"]):
        _bound_last_stock(window, min(least + driven, flat_out), most + driven)
    return window


@compiled
def write_plan(
    problem: PoolProblem, row: int, window: Window, grid_kwh: Floats, plan: Floats
) -> None:
    """Spread each step's energy over its quarter hours in the car's row of `plan`."""
    car, steps, stock = window.cars[0], window.steps, window.start_kwh
    tapers = car["taper_share"] > 0
    quarters = plan[row, problem.first : problem.first + len(problem.product)]
    quarters[:] = 0.0
    for index in range(len(steps)):
        left, first = grid_kwh[index], steps[index]["first"]
        if tapers:
            stock -= steps[index]["drain_kwh"]
        if abs(left) < DUST_KWH:
            continue
        count = steps[index]["quarters"]
        most_in, most_out = (
            steps[index]["charge_kwh"] / count,
            steps[index]["discharge_kwh"] / count,
        )
        for quarter in indices(first, first + count):
            moved = min(
                max(left, -most_out), most_in, most_import(car, stock) if tapers else np.inf
            )
            quarters[quarter] = moved if abs(moved) >= DUST_KWH else 0.0
            left -= moved
            if tapers:
                stock += stock_change(moved, window.charge_efficiency, window.discharge_efficiency)


def read_plan(problem: PoolProblem, row: int, steps: Records, plan: Floats) -> Floats:
    """Return the grid energy of each step, summed from the car's row of `plan`."""
    so_far = np.concatenate([[0.0], np.cumsum(plan[row, problem.first :])])
    return np.asarray(so_far[steps["first"] + steps["quarters"]] - so_far[steps["first"]])


@compiled
def viable_stocks(window: Window) -> tuple[Floats, Floats]:
    """Return the lowest and highest stock after each step from which all bounds can be met."""
    steps, cars = window.steps, window.cars.copy()
    lowest, highest = np.empty(len(steps)), np.empty(len(steps))
    low, high = -np.inf, np.inf
    for index in range(len(steps) - 1, -1, -1):
        step = steps[index]
        lowest[index], highest[index] = max(low, step["floor_kwh"]), min(high, step["ceiling_kwh"])
        low = least_before(at_power_of(step, cars), lowest[index], step["quarters"])
        low += step["drain_kwh"]
        most_drawn = step["discharge_kwh"] / window.discharge_efficiency
        high = highest[index] + step["drain_kwh"] + most_drawn
    return lowest, highest


@compiled
def is_feasible(window: Window) -> bool:
    """Return whether any plan keeps a window's bounds."""
    lowest, highest, cars = window.start_kwh, window.start_kwh, window.cars.copy()
    for step in window.steps:
        lowest = _lowest_after(window, step, lowest)
        highest -= step["drain_kwh"]
        highest += most_gained(at_power_of(step, cars), highest, step["quarters"])
        lowest, highest = max(lowest, step["floor_kwh"]), min(highest, step["ceiling_kwh"])
        if lowest > highest + DUST_KWH / 10:
            return False
    return True


@compiled
def nearest_feasible(window: Window, wanted_kwh: Floats) -> Floats:
    """Return the wanted grid energy of each step, changed only where a bound forces that."""
    steps, efficiencies = window.steps, (window.charge_efficiency, window.discharge_efficiency)
    (lowest, highest), grid_kwh = viable_stocks(window), np.empty(len(steps))
    stock = window.start_kwh
    for index in range(len(steps)):
        step = steps[index]
        stock -= step["drain_kwh"]
        wanted = stock + stock_change(wanted_kwh[index], *efficiencies)
        within_reach = stock + most_stored(window.cars[0], stock, step["quarters"])
        allowed = min(max(wanted, lowest[index]), highest[index], within_reach)
        grid = wanted_kwh[index]
        if allowed != wanted:
            grid = grid_energy(allowed - stock, *efficiencies)
        grid_kwh[index] = min(max(grid, -step["discharge_kwh"]), step["charge_kwh"])
        stock += stock_change(grid_kwh[index], *efficiencies)
    return grid_kwh


@compiled
def rest_of_absence(
    charger: Ints, driving_kwh: Floats, first: int, beyond_kwh: float
) -> tuple[float, bool]:
    """Return a car's driving from `first` until it plugs in, and whether the tables reach there."""
    driven = 0.0
    for column in range(first, len(charger)):
        if charger[column]:
            return driven, True
        driven += driving_kwh[column]
    return driven + beyond_kwh, False


@inlined
def _lowest_after(window: Window, step: Record, stock: float) -> float:
    """Return the stock after a step of discharging flat out, whatever the floor."""
    car, drawn = window.cars[0], step["discharge_kwh"] / window.discharge_efficiency
    # Only a meter has self-discharge, and its steps are quarter hours.
    drawn += self_discharge_kwh(car, stock - step["drain_kwh"], car["arrival_kwh"])
    kwh: float = stock - (step["drain_kwh"] + drawn)
    return kwh


@compiled
def _add_own_terms(step: Record, terms: Record, car: Record) -> None:
    """Shift a step's prices and lower its limits. A car that takes no part keeps its power."""
    step["buy_eur_mwh"] += terms["buy_eur_mwh"]
    step["sell_eur_mwh"] += terms["sell_eur_mwh"]
    step["discharge_kwh"] = min(step["discharge_kwh"], step["quarters"] * terms["discharge_kwh"])
    if not car["is_unmanaged"]:
        step["charge_kwh"] = min(step["charge_kwh"], step["quarters"] * terms["charge_kwh"])


@compiled
def _raise_floor(
    last: Record, car: Record, flat_out: float, target: float, drain: float, returns: bool
) -> None:
    """Raise the floor of the `last` step to the driver's target, and to the coming drain."""
    # The safety floor holds after the first quarter hour back, in which the car can charge.
    on_return = max(least_before(car, car["safety_kwh"], 1), 0.0)
    wanted = max(target, drain + (on_return if returns else 0.0), last["floor_kwh"])
    last["floor_kwh"] = min(wanted, flat_out)


@compiled
def _bound_last_stock(window: Window, least_kwh: float, most_kwh: float) -> None:
    """Tighten the last step's bounds, but leave room for the lowest stock that can be reached."""
    lowest = window.start_kwh
    for step in window.steps:
        lowest = _lowest_after(window, step, lowest)
        lowest = max(lowest, step["floor_kwh"])
    last = window.steps[-1]
    last["floor_kwh"] = max(last["floor_kwh"], least_kwh)
    last["ceiling_kwh"] = min(last["ceiling_kwh"], max(most_kwh, lowest, least_kwh))
