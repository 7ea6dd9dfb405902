"""The merit order behind a meter, for one car and no other store. Costs are in 0.001 €.

A quarter hour's cost is then piecewise linear in the change of one stock. It is not convex, since a
running charger has a loss of its own. Its convex hull goes into the merit order, which gives a
lower bound. The plan's real cost is higher only in the few quarter hours in which a floor or a
ceiling cuts an offer short.
"""

from typing import NamedTuple

import numpy as np

from agents.planning.compiled import compiled
from agents.planning.coupling import CURTAILING_EUR_MWH, Meter
from agents.planning.fast.merit_order import (
    OFFER,
    insert,
    strike_dearest,
    take_below,
    take_cheapest,
)
from agents.planning.meter_problem import LEAST_KWH
from agents.planning.problem import DUST_KWH, Record, Window, quarter_change, quarter_grid
from price_data.arrays import Floats, Records

_MOST_POINTS = 13  # No quarter hour's cost has more break points.


class Curve(NamedTuple):
    """The least cost of holding each stock. It is convex, and empty if no stock can be held."""

    kwh: Floats
    cost: Floats


@compiled
def solve_merit_order(
    window: Window, meter: Meter, prices: Floats, register: Floats, before: Curve, least_kwh: float
) -> tuple[Floats, Curve]:
    """Return each step's change of stock, and the cost curve from the last stock upwards.

    `before` is the curve before the window. The last stock is at least `least_kwh`, and more as far
    as the end value pays. `prices` and each column of `register` are as in `_cost_hull`.
    """
    steps, car, length = window.steps, window.cars[0], len(window.steps)
    offers = np.empty(2 * (_MOST_POINTS * length + len(before.kwh)) + 2, OFFER)
    hulls, counts = np.empty((length, 2, _MOST_POINTS)), np.empty(length, np.int64)
    taken, head = np.zeros(length + 1), len(offers) // 2
    head, tail = _offer(offers, head, head, before.kwh, before.cost, length)
    lowest, highest = before.kwh[0], before.kwh[-1]
    for at in range(length):
        step, change, cost = steps[at], hulls[at, 0], hulls[at, 1]
        rates = register[0, step["first"]], register[1, step["first"]]
        count = counts[at] = _cost_hull(car, step, meter, prices, rates, change, cost)
        head, tail = _offer(offers, head, tail, change[:count], cost[:count], at)
        lowest += change[0] - step["drain_kwh"]
        highest += change[count - 1] - step["drain_kwh"]
        floor = max(step["floor_kwh"], least_kwh * (at == length - 1))
        if highest < floor - 1e-7 or lowest > step["ceiling_kwh"] + 1e-7:
            return taken, Curve(taken[:0], taken[:0])
        head = take_cheapest(offers, head, tail, floor - lowest, taken)
        tail = strike_dearest(offers, head, tail, highest - step["ceiling_kwh"])
        lowest, highest = max(lowest, floor), min(highest, step["ceiling_kwh"])
    head = take_below(offers, head, tail, window.end_value_eur_mwh, taken)

    kwh, costs = np.empty(tail - head + 1), np.empty(tail - head + 1)
    kwh[0] = before.kwh[0] + taken[length]
    costs[0] = _interpolate(before.kwh, before.cost, kwh[0])
    for at in range(length):
        taken[at] += hulls[at, 0, 0]
        kwh[0] += taken[at] - steps[at]["drain_kwh"]
        costs[0] += _interpolate(hulls[at, 0, : counts[at]], hulls[at, 1, : counts[at]], taken[at])
    for at in range(tail - head):
        offer = offers[head + at]
        kwh[at + 1] = kwh[at] + offer["kwh"]
        costs[at + 1] = costs[at] + offer["kwh"] * offer["eur_mwh"]
    return taken[:length], Curve(kwh, costs)


@compiled
def to_grid_energy(window: Window, changes_kwh: Floats) -> tuple[Floats, Floats]:
    """Return the grid energy that comes nearest to these changes of stock, and its real changes."""
    car, grid_kwh, made = window.cars[0], np.zeros(len(changes_kwh)), np.empty(len(changes_kwh))
    ahead = 0.0
    for at in range(len(changes_kwh)):
        step, change = window.steps[at], changes_kwh[at]
        # A fall too small to be made leaves the stock higher, and the next charge smaller.
        wanted = max(change - ahead, 0.0) if change > 0 else change
        if abs(wanted) > 100 * DUST_KWH:
            grid = min(max(quarter_grid(car, wanted), -step["discharge_kwh"]), step["charge_kwh"])
            grid_kwh[at] = grid if abs(grid) > DUST_KWH else 0.0
        made[at] = quarter_change(car, grid_kwh[at])
        ahead += made[at] - change
    return grid_kwh, made


@compiled
def meter_cost(meter: Meter, cars_kwh: Floats) -> tuple[float, Floats]:
    """Return the meter's total cost, and the best curtailment in each quarter hour."""
    total, curtailed = 0.0, np.empty(len(cars_kwh))
    for quarter in range(len(cars_kwh)):
        cost, curtailed[quarter] = _quarter_cost(meter, quarter, cars_kwh[quarter])
        total += cost
    return total, curtailed


@compiled
def _quarter_cost(meter: Meter, quarter: int, cars_kwh: float) -> tuple[float, float]:
    """Return a quarter hour's cost at the meter, and the solar energy that is best curtailed."""
    net, solar = meter.load_kwh[quarter] + cars_kwh, meter.solar_kwh[quarter]
    net -= solar
    low = min(max(net, -meter.most_out_kwh), net + solar)
    high = max(min(net + solar, meter.most_in_kwh), low)
    least, curtailed = np.inf, 0.0
    for kwh in (low, min(max(0.0, low), high), high):
        price = meter.buy_eur_mwh[quarter] if kwh > 0 else meter.sell_eur_mwh[quarter]
        cost = kwh * price + (kwh - net) * CURTAILING_EUR_MWH
        if cost < least:
            least, curtailed = cost, kwh - net
    return least, curtailed


@compiled
def trading_cost(
    meter: Meter, quarter: int, grid_kwh: float, buy: float, sell: float
) -> tuple[float, float]:
    """Return a quarter hour's cost on a trading day, and the energy that is best traded."""
    least = _quarter_cost(meter, quarter, 0.0)[0] + grid_kwh * (buy if grid_kwh > 0 else sell)
    kwh = grid_kwh
    if grid_kwh > 0:
        for own in (meter.solar_kwh[quarter] - meter.load_kwh[quarter], grid_kwh):
            if 0 < own <= grid_kwh:
                cost = _quarter_cost(meter, quarter, own)[0] + (grid_kwh - own) * buy
                if cost < least:
                    least, kwh = cost, grid_kwh - own
    return least, kwh


@compiled
def lower_hull(xs: Floats, ys: Floats, points: int) -> int:
    """Move the lower hull of the first `points`, sorted by x, to the front. Return its count."""
    count = 0
    for at in range(points):
        x, y = xs[at], ys[at]
        if count and x < xs[count - 1] + 1e-10:
            if y >= ys[count - 1]:
                continue
            count -= 1
        while count > 1:
            run, rise = xs[count - 1] - xs[count - 2], ys[count - 1] - ys[count - 2]
            if rise * (x - xs[count - 2]) < (y - ys[count - 2]) * run:
                break
            count -= 1
        xs[count], ys[count], count = x, y, count + 1
    return count


@compiled
def _cost_hull(
    car: Record,
    step: Record,
    meter: Meter,
    prices: Floats,
    register: tuple[float, float],
    changes: Floats,
    costs: Floats,
) -> int:
    """Write a step's lower convex hull of `costs` over `changes` of stock, and return its count.

    `prices` are the penalties on a quarter hour with power, a kWh stored and a kWh drawn.
    `register` has the buying and selling price of a trading day, or NaN. Resting costs 0.
    """
    quarter, count = step["first"], _break_points(car, step, meter, changes)
    resting = _quarter_cost(meter, quarter, 0.0)[0]
    for at in range(count):
        grid = changes[at]
        change = changes[at] = quarter_change(car, grid)
        if np.isnan(register[0]):
            cost = _quarter_cost(meter, quarter, grid)[0]
        else:
            cost = trading_cost(meter, quarter, grid, register[0], register[1])[0]
        if grid > 0:
            cost += step["buy_eur_mwh"] * grid + prices[0] + prices[1] * change
        elif grid < 0:
            cost += step["sell_eur_mwh"] * grid + prices[0] - prices[2] * change
        costs[at] = cost - resting
    return lower_hull(changes, costs, count)


@compiled
def _break_points(car: Record, step: Record, meter: Meter, grids: Floats) -> int:
    """Write the rising grid energies at which the cost bends or jumps, and return their count."""
    load, solar = meter.load_kwh[step["first"]], meter.solar_kwh[step["first"]]
    most_in, most_out = step["charge_kwh"], min(step["discharge_kwh"], load + meter.most_out_kwh)
    least_in = quarter_grid(car, LEAST_KWH)
    bends = solar - load, -load, solar - load - meter.most_out_kwh, meter.most_in_kwh - load
    count = 0
    for low, high in ((-most_out, -LEAST_KWH), (0.0, 0.0), (least_in, most_in)):
        if low > high:
            continue
        grids[count], first, count = low, count, count + 1
        for kwh in bends:
            if low < kwh < high:
                grids[count], count = kwh, count + 1
        if high > low:
            grids[count], count = high, count + 1
        for last in range(first + 1, count):
            while last > first and grids[last] < grids[last - 1]:
                grids[last], grids[last - 1], last = grids[last - 1], grids[last], last - 1
    return count


@compiled
def _offer(
    offers: Records, head: int, tail: int, kwh: Floats, cost: Floats, side: int
) -> tuple[int, int]:
    for left in range(len(kwh) - 1):
        width = kwh[left + 1] - kwh[left]
        if width > 0:
            slope = (cost[left + 1] - cost[left]) / width
            head, tail = insert(offers, head, tail, slope, width, side)
    return head, tail


@compiled
def _interpolate(xs: Floats, ys: Floats, x: float) -> float:
    y: float = ys[-1]
    for left in range(len(xs) - 2, -1, -1):
        if x < xs[left + 1]:
            y = ys[left] + (ys[left + 1] - ys[left]) * (x - xs[left]) / (xs[left + 1] - xs[left])
    return y
