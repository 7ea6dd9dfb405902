"""Each car's change of position, and its share of the pool's orders, fills and costs."""

import numpy as np

from agents.planning.compiled import compiled, indices, inlined
from agents.planning.problem import DUST_KWH
from price_data.arrays import Floats


@compiled
def position_changes(
    plan: Floats, position: Floats, weights: Floats, first: int, stop: int, quarters: int
) -> tuple[Floats, Floats, Floats]:
    """Compare plan and position in these columns, over each product of `quarters` steps.

    Return kWh by product: each car's plan less its position, the pool's, and the pool's position.
    """
    products = (stop - first) // quarters
    by_car = np.empty((len(weights), products))
    change, held = np.zeros(products), np.zeros(products)
    for row in range(len(weights)):
        wanted, had, own = plan[row, first:stop], position[row, first:stop], by_car[row]
        # With a constant length the compiler unrolls each product, which is several times faster.
        if quarters == 1:
            _compare(wanted, had, 1, weights[row], own, change, held)
        elif quarters == 4:
            _compare(wanted, had, 4, weights[row], own, change, held)
        else:
            _compare(wanted, had, quarters, weights[row], own, change, held)
    dust_kwh = DUST_KWH * max(weights.mean(), 1.0)
    for product in range(products):
        if abs(change[product]) < dust_kwh:
            change[product] = 0.0
    return by_car, change, held


@compiled
def set_positions(plan: Floats, position: Floats, first: int, stop: int, quarters: int) -> None:
    """Set the positions in these columns to the plan, flat over each product."""
    for row in range(len(plan)):
        wanted, had = plan[row, first:stop], position[row, first:stop]
        if quarters == 1:
            for column in range(len(had)):
                had[column] = wanted[column]
            continue
        for begin in range(0, len(had), quarters):
            total = 0.0
            for column in indices(begin, begin + quarters):
                total += wanted[column]
            for column in indices(begin, begin + quarters):
                had[column] = total / quarters


@inlined
def _compare(
    wanted: Floats,
    had: Floats,
    quarters: int,
    weight: float,
    own: Floats,
    change: Floats,
    held: Floats,
) -> None:
    for product in range(len(own)):
        new = old = 0.0
        for quarter in range(quarters):
            new += wanted[product * quarters + quarter]
            old += had[product * quarters + quarter]
        own[product] = new - old
        change[product] += weight * (new - old)
        held[product] += weight * old


@compiled
def energy_cost_eur(by_car_kwh: Floats, eur_mwh: Floats) -> Floats:
    """Return what each car pays for its own change of position, at each product's price."""
    cars, products = by_car_kwh.shape
    eur = np.zeros(cars)
    for row in range(cars):
        for product in range(products):
            eur[row] += by_car_kwh[row, product] * eur_mwh[product]
    return eur / 1000


@compiled
def order_fee_eur(
    by_car_kwh: Floats, weights: Floats, volume_kwh: Floats, fee_eur_mwh: Floats
) -> Floats:
    """Return each car's share of a fee on the pool's net order, by the size of its own change."""
    changes_kwh, gross_kwh = np.abs(by_car_kwh), np.zeros(len(volume_kwh))
    for row in range(len(weights)):
        for product in range(len(volume_kwh)):
            gross_kwh[product] += weights[row] * changes_kwh[row, product]
    shared_eur_mwh = np.zeros(len(volume_kwh))
    for product in range(len(volume_kwh)):
        if volume_kwh[product] != 0:
            net_share = abs(volume_kwh[product]) / gross_kwh[product]
            shared_eur_mwh[product] = fee_eur_mwh[product] * net_share
    return energy_cost_eur(changes_kwh, shared_eur_mwh)


def shared_out(pool_kwh: Floats, by_car_kwh: Floats, weights: Floats) -> Floats:
    """Share the pool's energy in each product among its cars, by the size of `by_car_kwh`."""
    gross_kwh = weights @ np.abs(by_car_kwh)
    return np.asarray(np.abs(by_car_kwh) * pool_kwh / np.where(gross_kwh, gross_kwh, 1))


def split(kwh: Floats, parts: int) -> Floats:
    """Split each entry along the last axis into this many equal parts."""
    return np.repeat(kwh / parts, parts, axis=-1)


def countertrade_kwh(volume_kwh: Floats, position_kwh: Floats) -> Floats:
    """Return how much of each order reduces the position that was held."""
    reduced = np.minimum(np.abs(volume_kwh), np.abs(position_kwh))
    return np.where((volume_kwh * position_kwh < 0) & (reduced > DUST_KWH), reduced, 0.0)
