"""The limit prices of the built-in strategies, from the value of stored energy.

Only energy that a car can do without gets a limit. A purchase that a driver or a planned sale
needs has none, and neither has a sale that makes room for a purchase. So whichever orders fail, the
cars can follow what is left, and only the stock after the gate's last product differs. That
difference is valued by planning the rest of the horizon again. docs/method/model.md has the method.
"""

import numpy as np

from agents.markets.orders import Outlook
from agents.planning.compiled import compiled
from agents.planning.fast.merit_order import MeritOrder, new_merit_order
from agents.planning.fast.solver import solve_window
from agents.planning.objective import objective_eur, step_cost, stocks
from agents.planning.problem import STEP, PoolProblem, Window, grid_energy, stock_change, wear_bands
from agents.planning.windows import build_window, viable_stocks
from agents.portfolio.trades import PriceLimits
from price_data.arrays import Bools, Floats

_LEAST_KWH = 1e-6


def limits_from_stock_value(
    problem: PoolProblem, plan_kwh: Floats, weights: Floats, outlook: Outlook
) -> PriceLimits:
    """Return the limits for a plan that solves `problem`.

    A block's limit is its forecast price, plus or minus the mean of what the cars gain by each kWh
    at that price. So at the forecast price, every order is filled.
    """
    is_firm = outlook.is_firm()
    kwh, gain = _optional_changes(problem, plan_kwh, is_firm)
    blocks, limits = outlook.blocks(), []
    for side in (1, -1):
        is_on_side = side * kwh > 0
        size_kwh, gains = (
            np.bincount(blocks, weights @ (is_on_side * it)) for it in (abs(kwh), gain)
        )
        margin_eur_mwh = gains / np.where(size_kwh, size_kwh, 1)
        limits.append(outlook.price_eur_mwh + side * margin_eur_mwh[blocks])
    return PriceLimits(limits[0], limits[1], kwh)


@compiled
def _optional_changes(
    problem: PoolProblem, plan_kwh: Floats, is_firm: Bools
) -> tuple[Floats, Floats]:
    """Return the changes of position that each car can do without, and its gain by them in 0.001 €.

    Both are by car and quarter hour, and a planning step has its entry in its first quarter hour.
    """
    most, stop = len(problem.product), np.flatnonzero(is_firm)[-1] + 1
    shape = len(problem.cars), len(is_firm)
    kwh, gain = np.zeros(shape), np.zeros(shape)
    space, merit_order = np.empty(most, STEP), new_merit_order(most)
    for row in range(len(problem.cars)):
        window = build_window(problem, row, space)
        steps, planned = window.steps, plan_kwh[row, problem.first :]
        grid_kwh = np.array(
            [planned[it["first"] : it["first"] + it["quarters"]].sum() for it in steps]
        )
        count = int(np.count_nonzero(steps["first"] < stop))
        if count and not window.cars[0]["is_unmanaged"]:
            for side in (1.0, -1.0):
                _one_side(window, grid_kwh, count, is_firm, side, merit_order, kwh[row], gain[row])
    return kwh, gain


@compiled
def _one_side(
    window: Window,
    grid_kwh: Floats,
    count: int,
    is_firm: Bools,
    side: float,
    merit_order: MeritOrder,
    kwh: Floats,
    gain: Floats,
) -> None:
    """Fill in a car's optional purchases (`side` = 1) or sales (−1) in its first `count` steps."""
    steps, efficiencies = window.steps, (window.charge_efficiency, window.discharge_efficiency)
    after, bands, (lowest, highest) = (
        stocks(window, grid_kwh),
        wear_bands(window.cars[0]),
        viable_stocks(window),
    )
    last = count - 1
    room = after[last] - lowest[last] if side > 0 else highest[last] - after[last]
    without_kwh, stored_kwh = grid_kwh[:count].copy(), np.zeros(count)
    # Going backwards, `room` is how far the stock may still move without breaking a later bound.
    for index in range(last, -1, -1):
        step, grid = steps[index], grid_kwh[index]
        bound = step["floor_kwh"] if side > 0 else step["ceiling_kwh"]
        room = min(room, side * (after[index] - bound))
        held = min(max(step["position_kwh"], -step["discharge_kwh"]), step["charge_kwh"])
        change = stock_change(grid, *efficiencies)
        moved = min(side * (change - stock_change(held, *efficiencies)), room)
        if is_firm[step["first"]] and moved > _LEAST_KWH:
            stored_kwh[index], room = side * moved, room - moved
            without_kwh[index] = grid_energy(change - side * moved, *efficiencies)
    total_kwh = stored_kwh.sum()
    if total_kwh == 0:
        return
    with_eur = _rest_eur(window, count, after[last], merit_order)
    without_eur = _rest_eur(window, count, after[last] - total_kwh, merit_order)
    value_eur_mwh = 1000 * (without_eur - with_eur) / total_kwh
    for index in range(count):
        if stored_kwh[index] == 0:
            continue
        step, stock = steps[index], after[index]
        cost = step_cost(window, step, bands, grid_kwh[index], stock)
        cost -= step_cost(window, step, bands, without_kwh[index], stock - stored_kwh[index])
        kwh[step["first"]] = grid_kwh[index] - without_kwh[index]
        gain[step["first"]] = max(value_eur_mwh * stored_kwh[index] - cost, 0.0)


@compiled
def _rest_eur(window: Window, first: int, stock: float, merit_order: MeritOrder) -> float:
    """Return the least cost of a window's steps from `first` on, if they begin with this stock."""
    efficiencies = window.charge_efficiency, window.discharge_efficiency
    rest = Window(
        window.steps[first:],
        stock,
        efficiencies[0],
        efficiencies[1],
        window.end_value_eur_mwh,
        window.cars,
    )
    grid_kwh = np.empty(len(rest.steps))
    solve_window(rest, merit_order, grid_kwh)
    return objective_eur(rest, grid_kwh)
