"""Plan cars that share a limit or move the price, by putting a price on what ties them together.

Cars answer, one after the other, a price that rises with the pool's order and with its excess over
the limit. Each moves toward its answer as far as that lowers the augmented Lagrangian. After each
round, multipliers take up the excess, and the cars' answers to them give a lower bound. Last passes
plan each car within the room that the others leave. docs/method/solvers.md has the equations.
"""

from typing import NamedTuple

import numpy as np

from agents.planning.compiled import compiled, indices, inlined
from agents.planning.coupling import TOLERANCE_KWH, Coupling
from agents.planning.fast.merit_order import new_merit_order
from agents.planning.fast.solver import solve_within_budget
from agents.planning.objective import objective_eur
from agents.planning.problem import (
    DUST_KWH,
    STEP,
    PoolProblem,
    Window,
    at_power_of,
    grid_energy,
    most_stored,
    stock_change,
)
from agents.planning.windows import build_window, write_plan
from price_data.arrays import Floats, Ints, Records

_ROUNDS_BEFORE_CHECKS = (6, 4, 6, 8, 8, 16, 16, 32)
"""A check of the gap costs as much as three rounds, so checks become rarer."""
_LAST_PASSES = 2
_NEWTON_STEPS = 5
_HOLDING_EUR_MWH = 1e6
"""This price holds a car to an old flow that others rely on to stay within the limit."""


class _Cars(NamedTuple):
    """The windows of all cars. Car i has the steps from `offsets[i]` up to `offsets[i + 1]`."""

    steps: Records
    offsets: Ints
    start_kwh: Floats
    end_value_eur_mwh: Floats
    cars: Records
    weights: Floats
    export_kwh: Floats


class _Ties(NamedTuple):
    """What ties the cars together. Energy is that of all real cars."""

    limit_kwh: float
    penalty: float  # How the price rises with the excess over the limit, in €/MWh per kWh.
    block: Ints  # By quarter hour. The next two are by block.
    impact: Floats
    held_kwh: Floats


class _Plans(NamedTuple):
    """The plans of all cars."""

    grid_kwh: Floats  # By step.
    cost: Floats  # By car, in 0.001 € for one real car.
    net_kwh: Floats  # The pool's sum by quarter hour.


def plan_by_pricing(
    problem: PoolProblem, coupling: Coupling, plan: Floats, gap: float
) -> tuple[float, float] | None:
    """Write a plan that is proven within `gap` of the optimum. Return its cost and bound in €.

    If there is none after the last round, write nothing and return None. The plan keeps the limit,
    all floors and the budgets for export. It knows nothing of lots, least power and other caps.
    """
    problem, limit_kwh = coupling.by_quarter_hour(problem), coupling.limit_kwh
    cars = _windows(problem, coupling.weights, coupling.budgets.export_kwh)
    held_kwh = coupling.by_block(coupling.weights @ coupling.columns(problem, problem.position_kwh))
    # This penalty converged fastest on real prices. A third of it, or three times, is a bit slower.
    penalty = max(float(problem.buy_eur_mwh.std()), 1.0) / limit_kwh
    ties = _Ties(limit_kwh, penalty, coupling.block, coupling.block_impact, held_kwh)
    multipliers = np.zeros(len(ties.block))
    plans = _Plans(np.zeros(len(cars.steps)), np.full(len(cars.cars), np.inf), multipliers.copy())
    best, best_eur, bound_eur = plans, np.inf, -np.inf
    for rounds in _ROUNDS_BEFORE_CHECKS:
        for _ in range(rounds):
            _answer_in_turn(cars, ties, plans, multipliers, False)
            multipliers = _limit_prices(ties, plans.net_kwh, multipliers)
        bound_eur = max(bound_eur, _lower_bound_eur(cars, ties, plans.net_kwh, multipliers))
        tried = _Plans(*(part.copy() for part in plans))
        for _ in range(_LAST_PASSES if limit_kwh < np.inf else 0):
            _answer_in_turn(cars, ties._replace(penalty=0.0), tried, 0 * multipliers, True)
        impact = ties.impact @ (coupling.by_block(tried.net_kwh) - held_kwh) ** 2
        eur = float(cars.weights @ tried.cost + impact) / 1000
        is_within = np.abs(tried.net_kwh).max() <= limit_kwh + TOLERANCE_KWH * cars.weights.mean()
        if is_within and eur < best_eur:
            best, best_eur = tried, eur
        if best_eur < np.inf and best_eur - bound_eur <= gap * coupling.stake_eur(
            problem, best_eur
        ):
            _write(problem, cars, best.grid_kwh, plan)
            return best_eur, bound_eur
    return None


@compiled
def _windows(problem: PoolProblem, weights: Floats, export_kwh: Floats) -> _Cars:
    count = len(problem.cars)
    steps = np.empty(count * len(problem.product), STEP)
    offsets, start_kwh = np.zeros(count + 1, np.int64), np.empty(count)
    for row in range(count):
        window = build_window(problem, row, steps[offsets[row] :])
        offsets[row + 1], start_kwh[row] = offsets[row] + len(window.steps), window.start_kwh
    end_value = problem.end_value_eur_mwh
    return _Cars(
        steps[: offsets[-1]], offsets, start_kwh, end_value, problem.cars, weights, export_kwh
    )


@compiled
def _window(cars: _Cars, row: int) -> Window:
    car, steps = cars.cars[row], cars.steps[cars.offsets[row] : cars.offsets[row + 1]]
    return Window(
        steps,
        cars.start_kwh[row],
        car["charge_efficiency"],
        car["discharge_efficiency"],
        cars.end_value_eur_mwh[row],
        cars.cars[row : row + 1],
    )


@compiled
def _write(problem: PoolProblem, cars: _Cars, grid_kwh: Floats, plan: Floats) -> None:
    for row in range(len(cars.cars)):
        write_plan(problem, row, _window(cars, row), grid_kwh[cars.offsets[row] :], plan)


@compiled
def _answer_in_turn(
    cars: _Cars, ties: _Ties, plans: _Plans, multipliers: Floats, within_room: bool
) -> None:
    """Let each car answer the prices that all plans so far bring about, and move toward that."""
    net_kwh, count = plans.net_kwh, len(plans.net_kwh)
    steps, space = np.empty(count, STEP), new_merit_order(count)
    answer, change_kwh = np.empty(count), np.empty(count)
    for row in range(len(cars.cars)):
        window, weight = _window(cars, row), cars.weights[row]
        old = plans.grid_kwh[cars.offsets[row] : cars.offsets[row + 1]]
        impact_eur_mwh = _impact_prices(ties, net_kwh)
        priced = _priced(window, impact_eur_mwh + _limit_prices(ties, net_kwh, multipliers), steps)
        must_move, new = plans.cost[row] == np.inf, answer[: len(old)]
        if within_room:
            must_move = _fit_into_room(priced, old, net_kwh, ties.limit_kwh, weight)
            if not _is_feasible(priced):
                continue
        solve_within_budget(priced, cars.export_kwh[row], space, new)
        cost = 1000 * objective_eur(window, new)
        change_kwh[:] = 0.0
        _add_by_quarter(window.steps, old, -weight, change_kwh)
        _add_by_quarter(window.steps, new, weight, change_kwh)
        slope = weight * (cost - plans.cost[row]) + (impact_eur_mwh * change_kwh).sum()
        share = 1.0 if must_move else _best_share(ties, net_kwh, multipliers, change_kwh, slope)
        if share <= 0:
            continue
        if share < 1:
            # Mixing stocks, not grid energy, keeps every bound.
            efficiencies = window.charge_efficiency, window.discharge_efficiency
            for at in range(len(new)):
                if new[at] != old[at]:
                    mixed = share * stock_change(new[at], *efficiencies)
                    mixed += (1 - share) * stock_change(old[at], *efficiencies)
                    new[at] = grid_energy(mixed, *efficiencies)
            cost = 1000 * objective_eur(window, new)
        _add_by_quarter(window.steps, old, -weight, net_kwh)
        _add_by_quarter(window.steps, new, weight, net_kwh)
        old[:], plans.cost[row] = new, cost


@compiled
def _best_share(
    ties: _Ties, net_kwh: Floats, multipliers: Floats, change_kwh: Floats, slope: float
) -> float:
    """Return the share of a change, from 0 to 1, that lowers the augmented Lagrangian most.

    `slope` is that of the car's own cost and of the impact, at a share of 0.
    """
    bend = 2 * (ties.impact * np.bincount(ties.block, change_kwh) ** 2).sum()
    share, low, high = 0.0, 0.0, 1.0
    for _ in range(_NEWTON_STEPS):
        gradient, curvature = slope + share * bend, bend
        for at in range(len(net_kwh)):
            if change_kwh[at] != 0:
                price = _limit_price(ties, net_kwh[at] + share * change_kwh[at], multipliers[at])
                if price != 0:
                    gradient += price * change_kwh[at]
                    curvature += ties.penalty * change_kwh[at] ** 2
        low, high = (share, high) if gradient < 0 else (low, share)
        following = min(share - gradient / max(curvature, 1e-30), 1.0)
        if not low <= following <= high:
            following = (low + high) / 2
        if abs(following - share) <= 1e-3 * following:
            return following
        share = following
    return share


@compiled
def _lower_bound_eur(cars: _Cars, ties: _Ties, net_kwh: Floats, multipliers: Floats) -> float:
    """Return the Lagrangian dual at these multipliers and at the impact's tangent at `net_kwh`."""
    count, order_kwh = len(net_kwh), np.bincount(ties.block, net_kwh) - ties.held_kwh
    steps, space, answer = np.empty(count, STEP), new_merit_order(count), np.empty(count)
    eur: float = -(ties.impact * order_kwh * (order_kwh + 2 * ties.held_kwh)).sum() / 1000
    if ties.penalty > 0:
        eur -= ties.limit_kwh * np.abs(multipliers).sum() / 1000
    eur_mwh = _impact_prices(ties, net_kwh) + multipliers
    for row in range(len(cars.cars)):
        priced = _priced(_window(cars, row), eur_mwh, steps)
        grid_kwh = answer[: len(priced.steps)]
        gap_eur = solve_within_budget(priced, cars.export_kwh[row], space, grid_kwh)
        eur += cars.weights[row] * (objective_eur(priced, grid_kwh) - gap_eur)
    return eur


@compiled
def _impact_prices(ties: _Ties, net_kwh: Floats) -> Floats:
    """Return what one more kWh adds to the cost of impact in each quarter hour, in €/MWh."""
    order_kwh = np.bincount(ties.block, net_kwh) - ties.held_kwh
    return np.asarray((2 * ties.impact * order_kwh)[ties.block])


@inlined
def _limit_price(ties: _Ties, net_kwh: float, multiplier: float) -> float:
    if ties.penalty == 0:
        return 0.0
    above = max(multiplier + ties.penalty * (net_kwh - ties.limit_kwh), 0.0)
    return above + min(multiplier + ties.penalty * (net_kwh + ties.limit_kwh), 0.0)


@compiled
def _limit_prices(ties: _Ties, net_kwh: Floats, multipliers: Floats) -> Floats:
    """Return the multipliers, raised by the excess over the limit or lowered by the room left."""
    eur_mwh = np.empty(len(net_kwh))
    for at in range(len(net_kwh)):
        eur_mwh[at] = _limit_price(ties, net_kwh[at], multipliers[at])
    return eur_mwh


@compiled
def _priced(window: Window, eur_mwh: Floats, space: Records) -> Window:
    """Return a copy of the window in `space`, with these prices by quarter hour added."""
    steps = space[: len(window.steps)]
    for at in range(len(steps)):
        steps[at] = window.steps[at]
        step, total = steps[at], 0.0
        for quarter in indices(step["first"], step["first"] + step["quarters"]):
            total += eur_mwh[quarter]
        step["buy_eur_mwh"] += total / step["quarters"]
        step["sell_eur_mwh"] += total / step["quarters"]
    return Window(
        steps,
        window.start_kwh,
        window.charge_efficiency,
        window.discharge_efficiency,
        window.end_value_eur_mwh,
        window.cars,
    )


@compiled
def _add_by_quarter(steps: Records, grid_kwh: Floats, weight: float, sums_kwh: Floats) -> None:
    for at in range(len(steps)):
        if grid_kwh[at] != 0:
            first, quarters = steps[at]["first"], steps[at]["quarters"]
            for quarter in indices(first, first + quarters):
                sums_kwh[quarter] += weight * grid_kwh[at] / quarters


@compiled
def _fit_into_room(
    window: Window, old_kwh: Floats, net_kwh: Floats, limit_kwh: float, weight: float
) -> bool:
    """Bound a car's steps by the room that the others leave. Return whether it now takes more."""
    takes_more = False
    for at in range(len(old_kwh)):
        step, old = window.steps[at], old_kwh[at]
        highest, lowest = -np.inf, np.inf
        for quarter in indices(step["first"], step["first"] + step["quarters"]):
            highest, lowest = max(highest, net_kwh[quarter]), min(lowest, net_kwh[quarter])
        most_in = old + (limit_kwh - highest) * step["quarters"] / weight
        most_out = -old + (limit_kwh + lowest) * step["quarters"] / weight
        takes_more |= old > max(most_in, 0.0) + DUST_KWH or -old > max(most_out, 0.0) + DUST_KWH
        step["charge_kwh"] = min(step["charge_kwh"], max(most_in, 0.0))
        step["discharge_kwh"] = min(step["discharge_kwh"], max(most_out, 0.0))
        if (old < 0 and most_in < -DUST_KWH) or (old > 0 and most_out < -DUST_KWH):
            step["charge_kwh"], step["discharge_kwh"] = max(old, 0.0), max(-old, 0.0)
            step["buy_eur_mwh"] -= np.sign(old) * _HOLDING_EUR_MWH
            step["sell_eur_mwh"] -= np.sign(old) * _HOLDING_EUR_MWH
    return takes_more


@compiled
def _is_feasible(window: Window) -> bool:
    """Return whether any plan keeps a window's bounds."""
    lowest, highest, cars = window.start_kwh, window.start_kwh, window.cars.copy()
    for step in window.steps:
        lowest -= step["drain_kwh"] + step["discharge_kwh"] / window.discharge_efficiency
        highest -= step["drain_kwh"]
        highest += most_stored(at_power_of(step, cars), highest, step["quarters"])
        lowest, highest = max(lowest, step["floor_kwh"]), min(highest, step["ceiling_kwh"])
        if lowest > highest + DUST_KWH / 10:
            return False
    return True
