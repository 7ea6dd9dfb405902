"""A linear upper bound on wear by depth, for problems too large for the binaries of `car.py`."""

from typing import NamedTuple

import numpy as np

from agents.planning.blocks.car import Flows, stock_change_terms
from agents.planning.objective import stocks
from agents.planning.problem import DUST_KWH, Window, band_of, banded_cost, wear_bands
from agents.planning.solvers.milp import Milp
from price_data.arrays import Floats, Ints


class _DischargeSequence(NamedTuple):
    """Steps in which a car may discharge without charging or driving in between."""

    steps: Ints
    top_kwh: float  # The stock before these steps, when the car plans alone.


def _discharge_sequences(
    window: Window, grid_kwh: Floats, price: Floats
) -> list[_DischargeSequence]:
    """Find a plan's discharge sequences, with the idle steps after and high-priced ones before."""
    car, steps = window.cars[0], window.steps
    after, sequences = stocks(window, grid_kwh), []
    before = np.append(window.start_kwh, after[:-1]) - steps["drain_kwh"]
    begins = (grid_kwh > DUST_KWH) | (steps["drain_kwh"] > car["standby_kwh"])
    for part in np.split(np.arange(len(steps)), np.flatnonzero(begins[1:]) + 1):
        if len(sold := part[grid_kwh[part] < -DUST_KWH]):
            first, dear = sold[0], (price[sold].min() + price.min()) / 2
            while first > part[0] and grid_kwh[first - 1] <= DUST_KWH and price[first - 1] > dear:
                first -= 1
            sequences.append(_DischargeSequence(part[part >= first], float(before[first])))
    return sequences


def add_wear_bound(
    milp: Milp, window: Window, flows: Flows, alone_kwh: Floats, price: Floats, share: float
) -> None:
    """Add a bound that is exact at the plan `alone_kwh`. `price` is what each step sells at.

    A sequence of discharges costs the wear at its bottom less that at its top. The first is convex,
    and is kept as Σ rate[j] · emptied[j] over the bands j. The second is replaced by its tangent at
    `top_kwh`. Any other discharge pays the rate of the deepest band.

        top = s[first] − ηc · c[first] + d[first] ÷ ηd
        Σ emptied[j] = max_kwh − top + Σ d[t] ÷ ηd
    """
    car, discharge_efficiency = window.cars[0], window.discharge_efficiency
    bands, is_other = wear_bands(car), np.ones(len(window.steps), bool)
    eur_mwh = -share * np.diff(bands[1]) / np.diff(bands[0])
    widths = np.append(np.inf, np.diff(bands[0])[1:])
    for steps, top_kwh in _discharge_sequences(window, alone_kwh, price):
        is_other[steps] = False
        slope, first = eur_mwh[band_of(bands, top_kwh)], steps[:1]
        top = milp.add_columns(1, -np.inf, np.inf, slope, name="wear_top")
        milp.add_columns(
            1, 1, 1, -share * banded_cost(bands, top_kwh) - slope * top_kwh, name="wear_constant"
        )
        change = stock_change_terms(window, flows, first)
        milp.add_rows(0, 0, (top, 1), (flows.stock[first], -1), *change, name="wear_top")
        emptied = milp.add_columns(len(widths), 0, widths, eur_mwh, name="emptied_band")
        terms = (emptied, 1), (top, 1), (flows.discharge[steps], -1 / discharge_efficiency)
        full = car["max_kwh"]
        milp.add_sums(
            full,
            full,
            1,
            *((0 * columns, columns, factor) for columns, factor in terms),
            name="emptied_bands",
        )
    others = flows.discharge[is_other]
    if len(others):
        total = milp.add_columns(
            1, 0, np.inf, eur_mwh[0] / discharge_efficiency, name="other_discharge"
        )
        milp.add_sums(
            0, 0, 1, (0 * others, others, 1), (0 * total, total, -1), name="other_discharge"
        )
