"""From a car's quarter hours to the steps of its window, and from a plan back to quarter hours.

Within one product and one stay a car either charges or discharges, at full power from the first
quarter hour until done. That is one step.
"""

import numpy as np

from agents.compiled import compiled, indices
from agents.planning.problem import (
    DUST_KWH,
    STEP,
    PoolProblem,
    Record,
    Window,
    grid_energy,
    stock_change,
)
from price_data.arrays import Floats, Records

TIE_EUR_MWH = 0.001
"""Added to all energy moved, and twice that at the horizon: move little, and move early."""


def window_of(problem: PoolProblem, row: int) -> Window:
    return build_window(problem, row, np.empty(len(problem.product), STEP))


@compiled
def build_window(problem: PoolProblem, row: int, space: Records) -> Window:
    """The window of one car, with its steps in `space`.

    Each floor is cut to what charging flat out would reach. Driving that even then finds the
    battery empty is charged in public, and so drains nothing: a plan cannot trade on it.
    """
    car = problem.cars[row]
    buy, sell, product = problem.buy_eur_mwh, problem.sell_eur_mwh, problem.product
    first, length = problem.first, len(product)
    plugged, driving = problem.charger[row, first:], problem.driving_kwh[row, first:]
    position = problem.position_kwh[row, first:]
    quarter_kwh = car["charge_kwh"] * car["charge_efficiency"]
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
        place = min(plugged[last], len(buy)) - 1
        if (
            last + 1 < length
            and product[last + 1] == product[last]
            and min(plugged[last + 1], len(buy)) - 1 == place
            and buy[place, last + 1] == buy[place, last]
            and sell[place, last + 1] == sell[place, last]
        ):
            continue
        at = last + 1 - quarters
        drain = min(driven, flat_out)
        if count == 0:
            start -= drain
        elif is_away:
            _prepare_for_absence(space[count - 1], car, flat_out, driven, True)
        flat_out = min(flat_out - drain + quarters * quarter_kwh, car["max_kwh"])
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
        step["floor_kwh"] = min(car["safety_kwh"], flat_out)
        step["ceiling_kwh"] = car["max_kwh"]
        count, driven, held, quarters, is_away = count + 1, 0.0, 0.0, 0, False

    window = Window(
        space[:count],
        start,
        car["charge_efficiency"],
        car["discharge_efficiency"],
        problem.end_value_eur_mwh[row],
    )
    if count and (is_away or not plugged[length]):
        onward, returns = _rest_of_absence(problem, row)
        _prepare_for_absence(space[count - 1], car, flat_out, driven + onward, returns)
    least, most = problem.last_stock_kwh[row, 0], problem.last_stock_kwh[row, 1]
    if count and (least > 0 or most < car["max_kwh"]):
        _bound_last_stock(window, min(least + driven, flat_out), most + driven)
    return window


@compiled
def _prepare_for_absence(
    last: Record, car: Record, flat_out: float, driven: float, returns: bool
) -> None:
    """Raise the floor before leaving: to the driver's wish, and to what the absence needs."""
    # The safety floor holds after the first quarter hour back, in which the car can charge.
    on_return = max(car["safety_kwh"] - car["charge_kwh"] * car["charge_efficiency"], 0.0)
    needed = driven + (on_return if returns else 0.0)
    last["floor_kwh"] = min(max(car["departure_kwh"], needed), flat_out)


@compiled
def _rest_of_absence(problem: PoolProblem, row: int) -> tuple[float, bool]:
    """Driving from the window's end until the car plugs in, and whether it ever does."""
    driven = 0.0
    for column in range(problem.first + len(problem.product), problem.charger.shape[1]):
        if problem.charger[row, column]:
            return driven, True
        driven += problem.driving_kwh[row, column]
    return driven + problem.beyond_kwh[row], problem.returns[row]


@compiled
def _bound_last_stock(window: Window, least_kwh: float, most_kwh: float) -> None:
    """Narrow the last step's bounds, but leave room for the lowest stock that can be reached."""
    lowest = window.start_kwh
    for step in window.steps:
        lowest -= step["drain_kwh"] + step["discharge_kwh"] / window.discharge_efficiency
        lowest = max(lowest, step["floor_kwh"])
    last = window.steps[-1]
    last["floor_kwh"] = max(last["floor_kwh"], least_kwh)
    last["ceiling_kwh"] = min(last["ceiling_kwh"], max(most_kwh, lowest, least_kwh))


@compiled
def write_plan(
    problem: PoolProblem, row: int, steps: Records, grid_kwh: Floats, plan: Floats
) -> None:
    """Spread each step's energy over its quarter hours in the car's row of `plan`."""
    most_in, most_out = problem.cars[row]["charge_kwh"], problem.cars[row]["discharge_kwh"]
    quarters = plan[row, problem.first : problem.first + len(problem.product)]
    quarters[:] = 0.0
    for index in range(len(steps)):
        left, first = grid_kwh[index], steps[index]["first"]
        if abs(left) < DUST_KWH:
            continue
        for quarter in indices(first, first + steps[index]["quarters"]):
            moved = min(max(left, -most_out), most_in)
            quarters[quarter] = moved if abs(moved) >= DUST_KWH else 0.0
            left -= moved


def read_plan(problem: PoolProblem, row: int, steps: Records, plan: Floats) -> Floats:
    """The energy of each step, as the car's row of `plan` has it."""
    so_far = np.concatenate([[0.0], np.cumsum(plan[row, problem.first :])])
    return np.asarray(so_far[steps["first"] + steps["quarters"]] - so_far[steps["first"]])


@compiled
def nearest_feasible(window: Window, wanted_kwh: Floats) -> Floats:
    """Follow a plan, and depart from it only where a bound leaves no other way."""
    steps, gain, loss = window.steps, window.charge_efficiency, window.discharge_efficiency
    lowest, highest = np.empty(len(steps)), np.empty(len(steps))
    low, high = -np.inf, np.inf
    for index in range(len(steps) - 1, -1, -1):
        step = steps[index]
        lowest[index], highest[index] = max(low, step["floor_kwh"]), min(high, step["ceiling_kwh"])
        low = lowest[index] + step["drain_kwh"] - step["charge_kwh"] * gain
        high = highest[index] + step["drain_kwh"] + step["discharge_kwh"] / loss

    grid_kwh = np.empty(len(steps))
    stock = window.start_kwh
    for index in range(len(steps)):
        step = steps[index]
        stock -= step["drain_kwh"]
        wanted = stock + stock_change(wanted_kwh[index], gain, loss)
        allowed = min(max(wanted, lowest[index]), highest[index])
        grid = wanted_kwh[index] if allowed == wanted else grid_energy(allowed - stock, gain, loss)
        grid_kwh[index] = min(max(grid, -step["discharge_kwh"]), step["charge_kwh"])
        stock += stock_change(grid_kwh[index], gain, loss)
    return grid_kwh
