"""Wear by depth in a linear problem, as an upper bound that is exact at a car's own best plan.

A run of discharges costs the wear at its bottom less that at its top. The first is convex, and is
kept. The second is replaced by its tangent. Any other discharge is priced as the deepest.
"""

from typing import NamedTuple

import numpy as np

from agents.planning.car import band_of, banded_cost, wear_bands
from agents.planning.measures import stocks
from agents.planning.milp import Flows
from agents.planning.problem import DUST_KWH, Window
from agents.planning.sparse import Milp
from price_data.arrays import Floats, Ints


class Run(NamedTuple):
    steps: Ints
    top_kwh: float
    """The stock before it, in the car's own plan."""


def find_runs(window: Window, grid_kwh: Floats) -> list[Run]:
    """Each takes in the idle steps after it, and the dearer ones just before it."""
    car, steps = window.cars[0], window.steps
    if not car["wear_eur"]:
        return []
    after, price, runs = stocks(window, grid_kwh), steps["sell_eur_mwh"], []
    before = np.append(window.start_kwh, after[:-1]) - steps["drain_kwh"]
    begins = (grid_kwh > DUST_KWH) | (steps["drain_kwh"] > car["standby_kwh"])
    for part in np.split(np.arange(len(steps)), np.flatnonzero(begins[1:]) + 1):
        if len(sold := part[grid_kwh[part] < -DUST_KWH]):
            first, dear = sold[0], (price[sold].min() + price.min()) / 2
            while first > part[0] and grid_kwh[first - 1] <= DUST_KWH and price[first - 1] > dear:
                first -= 1
            runs.append(Run(part[part >= first], float(before[first])))
    return runs


def add_wear_bound(milp: Milp, window: Window, flows: Flows, runs: list[Run], share: float) -> None:
    car, loss = window.cars[0], window.discharge_efficiency
    if not (car["wear_eur"] and car["discharge_kwh"]):
        return
    bands, is_other = wear_bands(car), np.ones(len(window.steps), bool)
    eur_mwh = -share * np.diff(bands[1]) / np.diff(bands[0])
    widths = np.append(np.inf, np.diff(bands[0])[1:])
    for steps, top_kwh in runs:
        is_other[steps] = False
        slope, first = eur_mwh[band_of(bands, top_kwh)], steps[:1]
        top = milp.add_columns(1, -np.inf, np.inf, slope)
        milp.add_columns(1, 1, 1, -share * banded_cost(bands, top_kwh) - slope * top_kwh)
        change = (
            (flows.charge[first], window.charge_efficiency),
            (flows.discharge[first], -1 / loss),
        )
        milp.add_rows(0, 0, (top, 1), (flows.stock[first], -1), *change)
        emptied = milp.add_columns(len(widths), 0, widths, eur_mwh)
        terms = (emptied, 1), (top, 1), (flows.discharge[steps], -1 / loss)
        full = car["max_kwh"]
        milp.add_sums(full, full, 1, *((0 * columns, columns, it) for columns, it in terms))
    others = flows.discharge[is_other]
    if len(others):
        total = milp.add_columns(1, 0, np.inf, eur_mwh[0] / loss)
        milp.add_sums(0, 0, 1, (0 * others, others, 1), (0 * total, total, -1))
