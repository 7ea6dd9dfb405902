"""The fast solver behind a meter, for one car and no other store.

A quarter hour's cost is then piecewise linear in the change of one stock, but not convex: running
has a loss of its own. Its convex hull goes into the merit order, which gives a lower bound. That
plan leaves the real cost only in the few quarter hours in which a bound cuts an offer short.
"""

import numpy as np

from agents.compiled import compiled
from agents.planning.car import quarter_change, quarter_grid
from agents.planning.merit_order import OFFER, insert, strike_dearest, take_below, take_cheapest
from agents.planning.meter.problem import CURTAILING_EUR_MWH, LEAST_KWH, Meter
from agents.planning.problem import DUST_KWH, Record, Window
from price_data.arrays import Floats

_MOST_POINTS = 12


@compiled
def metered(meter: Meter, quarter: int, cars_kwh: float) -> tuple[float, float]:
    """The cost of a quarter hour, and the solar energy that is best curtailed in it."""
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
def curtail(meter: Meter, cars_kwh: Floats) -> tuple[float, Floats]:
    """The same for every quarter hour, with the costs summed."""
    total, curtailed = 0.0, np.empty(len(cars_kwh))
    for quarter in range(len(cars_kwh)):
        cost, curtailed[quarter] = metered(meter, quarter, cars_kwh[quarter])
        total += cost
    return total, curtailed


@compiled
def solve_hull(window: Window, meter: Meter, prices: Floats) -> tuple[Floats, Floats, float]:
    """A plan's energy and stock for each step, and a bound on its cost above resting.

    `prices` are those of a quarter hour with power, a kWh stored and a kWh drawn.
    """
    steps, car = window.steps, window.cars[0]
    offers = np.empty(2 * _MOST_POINTS * len(steps) + 2, OFFER)
    hulls, counts = np.empty((len(steps), 2, _MOST_POINTS)), np.empty(len(steps), np.int64)
    taken, grids = np.zeros(len(steps)), np.empty(_MOST_POINTS)
    head = tail = len(offers) // 2
    lowest = highest = window.start_kwh
    for at in range(len(steps)):
        step, change, cost = steps[at], hulls[at, 0], hulls[at, 1]
        count = _break_points(car, step, meter, grids)
        count = counts[at] = _hull(car, step, meter, prices, grids[:count], change, cost)
        for left in range(count - 1):
            kwh = change[left + 1] - change[left]
            head, tail = insert(offers, head, tail, (cost[left + 1] - cost[left]) / kwh, kwh, at)
        lowest += change[0] - step["drain_kwh"]
        highest += change[count - 1] - step["drain_kwh"]
        if highest < step["floor_kwh"] - 1e-7 or lowest > step["ceiling_kwh"] + 1e-7:
            return taken, taken, np.inf
        head = take_cheapest(offers, head, tail, step["floor_kwh"] - lowest, taken)
        tail = strike_dearest(offers, head, tail, highest - step["ceiling_kwh"])
        lowest, highest = max(lowest, step["floor_kwh"]), min(highest, step["ceiling_kwh"])
    take_below(offers, head, tail, window.end_value_eur_mwh, taken)

    bound, stock, real = 0.0, window.start_kwh, window.start_kwh
    grid_kwh, stocks = np.zeros(len(steps)), np.empty(len(steps))
    for at in range(len(steps)):
        step, change, cost = steps[at], hulls[at, 0, : counts[at]], hulls[at, 1, : counts[at]]
        moved = change[0] + taken[at]
        bound += _between(change, cost, moved)
        stock, real = stock + moved - step["drain_kwh"], real - step["drain_kwh"]
        # A fall too small to be made leaves the stock higher, and the next charge smaller.
        moved = stock - real if moved > 0 else moved
        if abs(moved) > DUST_KWH and (moved < 0) == (change[0] + taken[at] < 0):
            grid = min(max(quarter_grid(car, moved), -step["discharge_kwh"]), step["charge_kwh"])
            grid_kwh[at] = grid if abs(grid) > DUST_KWH else 0.0
        real = stocks[at] = real + quarter_change(car, grid_kwh[at])
    return grid_kwh, stocks, bound - window.end_value_eur_mwh * stock


@compiled
def _between(xs: Floats, ys: Floats, x: float) -> float:
    y: float = ys[-1]
    for left in range(len(xs) - 2, -1, -1):
        if x < xs[left + 1]:
            y = ys[left] + (ys[left + 1] - ys[left]) * (x - xs[left]) / (xs[left + 1] - xs[left])
    return y


@compiled
def _break_points(car: Record, step: Record, meter: Meter, grids: Floats) -> int:
    """Put into `grids`, rising, the energies at which the cost bends or jumps."""
    load, solar = meter.load_kwh[step["first"]], meter.solar_kwh[step["first"]]
    most_in, most_out = step["charge_kwh"], min(step["discharge_kwh"], load + meter.most_out_kwh)
    least_in = quarter_grid(car, LEAST_KWH)
    bends = (
        solar - load,
        -load,
        solar - load - meter.most_out_kwh,
        meter.most_in_kwh - load,
    )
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
def _hull(
    car: Record,
    step: Record,
    meter: Meter,
    prices: Floats,
    grids: Floats,
    changes: Floats,
    costs: Floats,
) -> int:
    """Fill in the lower convex hull of cost over the change of stock, and return its count."""
    count, resting = 0, metered(meter, step["first"], 0.0)[0]
    for grid in grids:
        change = quarter_change(car, grid)
        cost = metered(meter, step["first"], grid)[0] - resting + prices[0] * (grid != 0)
        if grid > 0:
            cost += step["buy_eur_mwh"] * grid + prices[1] * change
        else:
            cost += step["sell_eur_mwh"] * grid - prices[2] * change
        if count and change < changes[count - 1] + 1e-12:
            continue
        while count > 1:
            run, rise = changes[count - 1] - changes[count - 2], costs[count - 1] - costs[count - 2]
            if rise * (change - changes[count - 2]) < (cost - costs[count - 2]) * run:
                break
            count -= 1
        changes[count], costs[count], count = change, cost, count + 1
    return count
