"""From a car's quarter hours to the steps of its window, and from a plan back to quarter hours.

Within one product and one stay a car either charges or discharges, at full power from the first
quarter hour until done. That is one step.
"""

import numpy as np

from agents.planning.compiled import compiled, indices
from agents.planning.problem import (
    DUST_KWH,
    STEP,
    PoolProblem,
    Record,
    Window,
    departure_wish,
    grid_energy,
    highest_stock,
    least_before,
    most_gain,
    most_import,
    quarter_gain,
    standby_at,
    stock_change,
)
from price_data.arrays import Floats, Ints, Records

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
    quarter_kwh, tapers = quarter_gain(car), car["taper_share"] > 0
    highest = highest_stock(car)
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
            wish = departure_wish(car, driven) if is_away else car["safety_kwh"]
            _raise_floor(space[count - 1], car, flat_out, wish, driven + standby, True)
        flat_out -= drain
        gained = most_gain(car, flat_out, quarters) if tapers else quarters * quarter_kwh
        flat_out = min(flat_out + gained, max(highest, flat_out))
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
        problem.cars[row : row + 1],
    )
    if count and (is_away or not plugged[length]):
        onward, returns = rest_of_absence(plugged, driving, length, problem.beyond_kwh[row])
        wish, returns = departure_wish(car, driven + onward), returns or problem.returns[row]
        _raise_floor(space[count - 1], car, flat_out, wish, driven + onward, returns)
    least, most = problem.last_stock_kwh[row, 0], problem.last_stock_kwh[row, 1]
    if count and (least > 0 or most < car["max_kwh"]):
        _bound_last_stock(window, min(least + driven, flat_out), most + driven)
    return window


@compiled
def _raise_floor(
    last: Record, car: Record, flat_out: float, wish: float, drain: float, returns: bool
) -> None:
    """To the driver's wish, and to what will leave the battery before the next step."""
    # The safety floor holds after the first quarter hour back, in which the car can charge.
    on_return = max(least_before(car, car["safety_kwh"], 1), 0.0)
    last["floor_kwh"] = min(max(wish, drain + (on_return if returns else 0.0)), flat_out)


@compiled
def rest_of_absence(
    charger: Ints, driving_kwh: Floats, first: int, beyond_kwh: float
) -> tuple[float, bool]:
    """One car's driving from this column until it plugs in, and whether the tables show that."""
    driven = 0.0
    for column in range(first, len(charger)):
        if charger[column]:
            return driven, True
        driven += driving_kwh[column]
    return driven + beyond_kwh, False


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
    problem: PoolProblem, row: int, window: Window, grid_kwh: Floats, plan: Floats
) -> None:
    """Spread each step's energy over its quarter hours in the car's row of `plan`."""
    car, steps, stock = window.cars[0], window.steps, window.start_kwh
    most_in, most_out, tapers = car["charge_kwh"], car["discharge_kwh"], car["taper_share"] > 0
    quarters = plan[row, problem.first : problem.first + len(problem.product)]
    quarters[:] = 0.0
    for index in range(len(steps)):
        left, first = grid_kwh[index], steps[index]["first"]
        if tapers:
            stock -= steps[index]["drain_kwh"]
        if abs(left) < DUST_KWH:
            continue
        for quarter in indices(first, first + steps[index]["quarters"]):
            moved = min(max(left, -most_out), most_import(car, stock) if tapers else most_in)
            quarters[quarter] = moved if abs(moved) >= DUST_KWH else 0.0
            left -= moved
            if tapers:
                stock += stock_change(moved, window.charge_efficiency, window.discharge_efficiency)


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
        low = least_before(window.cars[0], lowest[index], step["quarters"]) + step["drain_kwh"]
        high = highest[index] + step["drain_kwh"] + step["discharge_kwh"] / loss

    grid_kwh = np.empty(len(steps))
    stock = window.start_kwh
    for index in range(len(steps)):
        step = steps[index]
        stock -= step["drain_kwh"]
        wanted = stock + stock_change(wanted_kwh[index], gain, loss)
        within_reach = stock + most_gain(window.cars[0], stock, step["quarters"])
        allowed = min(max(wanted, lowest[index]), highest[index], within_reach)
        grid = wanted_kwh[index] if allowed == wanted else grid_energy(allowed - stock, gain, loss)
        grid_kwh[index] = min(max(grid, -step["discharge_kwh"]), step["charge_kwh"])
        stock += stock_change(grid_kwh[index], gain, loss)
    return grid_kwh
