"""Each car keeps a position. A pool's order is its cars' plans less their positions."""

import numpy as np

from agents.compiled import compiled, indices
from agents.planning.problem import DUST_KWH
from price_data.arrays import Floats


@compiled
def move_positions(
    plan: Floats, position: Floats, weights: Floats, first: int, stop: int, quarters: int
) -> tuple[Floats, Floats, Floats]:
    """Set the positions in these columns to the plan, flat over each product.

    Returns, by product: each car's change, the pool's change, and the pool's position before.
    """
    products = (stop - first) // quarters
    by_car = np.empty((len(weights), products))
    change, held = np.zeros(products), np.zeros(products)
    for row in range(len(weights)):
        weight, per_quarter = weights[row], 1 / quarters
        wanted, had = plan[row, first:stop], position[row, first:stop]
        # Without an inner loop, quarter-hour products are several times faster.
        if quarters == 1:
            for product in range(products):
                by_car[row, product] = wanted[product] - had[product]
                change[product] += weight * (wanted[product] - had[product])
                held[product] += weight * had[product]
                had[product] = wanted[product]
            continue
        for product in range(products):
            new = old = 0.0
            for quarter in indices(product * quarters, (product + 1) * quarters):
                new += wanted[quarter]
                old += had[quarter]
            for quarter in indices(product * quarters, (product + 1) * quarters):
                had[quarter] = new * per_quarter
            by_car[row, product] = new - old
            change[product] += weight * (new - old)
            held[product] += weight * old
    for product in range(products):
        if abs(change[product]) < DUST_KWH:
            change[product] = 0.0
    return by_car, change, held


@compiled
def share_bill(
    by_car_kwh: Floats, weights: Floats, volume_kwh: Floats, eur_mwh: Floats, fee_eur_mwh: float
) -> Floats:
    """What each car pays: its own change at the price, and of the pool's fee a share by size."""
    cars, products = by_car_kwh.shape
    fee_per_kwh = np.zeros(products)
    if fee_eur_mwh > 0:
        gross = np.zeros(products)
        for row in range(cars):
            for product in range(products):
                gross[product] += weights[row] * abs(by_car_kwh[row, product])
        for product in range(products):
            if volume_kwh[product] != 0:
                fee_per_kwh[product] = fee_eur_mwh * abs(volume_kwh[product]) / gross[product]
    eur = np.empty(cars)
    for row in range(cars):
        cost = 0.0
        for product in range(products):
            kwh = by_car_kwh[row, product]
            cost += kwh * eur_mwh[product] + abs(kwh) * fee_per_kwh[product]
        eur[row] = cost / 1000
    return eur


def countertrade_kwh(volume_kwh: Floats, position_kwh: Floats) -> Floats:
    """How much of each order reduces the position that was held."""
    reduced = np.minimum(np.abs(volume_kwh), np.abs(position_kwh))
    return np.where((volume_kwh * position_kwh < 0) & (reduced > DUST_KWH), reduced, 0.0)
