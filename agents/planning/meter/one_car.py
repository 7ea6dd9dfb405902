"""The fast solver behind a meter, for one car and no other store.

A quarter hour's cost is then piecewise linear in the change of one stock, but not convex: running
has a loss of its own. Its convex hull goes into the merit order, which gives a lower bound. That
plan leaves the real cost only in the few quarter hours in which a bound cuts an offer short.
"""

from typing import NamedTuple

import numpy as np

from agents.compiled import compiled
from agents.planning.car import quarter_change, quarter_grid
from agents.planning.merit_order import OFFER, insert, strike_dearest, take_below, take_cheapest
from agents.planning.meter.problem import Meter
from agents.planning.meter.quarter import MOST_POINTS, cost_hull
from agents.planning.problem import DUST_KWH, Window
from price_data.arrays import Floats, Records


class Curve(NamedTuple):
    """The least cost of holding each stock. It is convex, and empty if no stock can be held."""

    kwh: Floats
    cost: Floats


@compiled
def clear(
    window: Window, meter: Meter, prices: Floats, register: Floats, before: Curve, least_kwh: float
) -> tuple[Floats, Curve]:
    """Each step's change of stock, and the curve from the last stock upwards.

    That stock is at least `least_kwh`, and more as far as the end value pays. `register` has a
    row of buying and one of selling prices.
    """
    steps, car, length = window.steps, window.cars[0], len(window.steps)
    offers = np.empty(2 * (MOST_POINTS * length + len(before.kwh)) + 2, OFFER)
    hulls, counts = np.empty((length, 2, MOST_POINTS)), np.empty(length, np.int64)
    taken, head = np.zeros(length + 1), len(offers) // 2
    head, tail = _offer(offers, head, head, before.kwh, before.cost, length)
    lowest, highest = before.kwh[0], before.kwh[-1]
    for at in range(length):
        step, change, cost = steps[at], hulls[at, 0], hulls[at, 1]
        rates = register[0, step["first"]], register[1, step["first"]]
        count = counts[at] = cost_hull(car, step, meter, prices, rates, change, cost)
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
    costs[0] = _between(before.kwh, before.cost, kwh[0])
    for at in range(length):
        taken[at] += hulls[at, 0, 0]
        kwh[0] += taken[at] - steps[at]["drain_kwh"]
        costs[0] += _between(hulls[at, 0, : counts[at]], hulls[at, 1, : counts[at]], taken[at])
    for at in range(tail - head):
        offer = offers[head + at]
        kwh[at + 1] = kwh[at] + offer["kwh"]
        costs[at + 1] = costs[at] + offer["kwh"] * offer["eur_mwh"]
    return taken[:length], Curve(kwh, costs)


@compiled
def realise(window: Window, changes_kwh: Floats) -> tuple[Floats, Floats]:
    """The energy at the grid that makes these changes of stock, and the changes that it makes."""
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
def _offer(
    offers: Records, head: int, tail: int, kwh: Floats, cost: Floats, side: int
) -> tuple[int, int]:
    for left in range(len(kwh) - 1):
        width = kwh[left + 1] - kwh[left]
        if width > 0:
            head, tail = insert(
                offers, head, tail, (cost[left + 1] - cost[left]) / width, width, side
            )
    return head, tail


@compiled
def _between(xs: Floats, ys: Floats, x: float) -> float:
    y: float = ys[-1]
    for left in range(len(xs) - 2, -1, -1):
        if x < xs[left + 1]:
            y = ys[left] + (ys[left + 1] - ys[left]) * (x - xs[left]) / (xs[left + 1] - xs[left])
    return y
