"""Solve a window as if a car could charge and discharge at once. That problem is convex.

Start from discharging all the time, and see each piece of each step as an offer of more stock at a
price. The offers stand in a merit order, which is the least cost of reaching each stock. A floor
takes the cheapest offers so far, and a ceiling strikes out the dearest. If the result never does
both in one step, it is the optimum of the real problem too.
"""

from typing import NamedTuple

import numpy as np

from agents.planning.compiled import compiled, inlined
from agents.planning.problem import DUST_KWH, END_BANDS, Record, Window
from price_data.arrays import Floats, Records

FourFloats = tuple[float, float, float, float]
OFFER = np.dtype([("eur_mwh", "f8"), ("kwh", "f8"), ("side", "i8")])


class MeritOrder(NamedTuple):
    """The working space of `solve_convex`, which is reused from car to car."""

    offers: Records
    taken_kwh: Floats  # Two entries per step: the discharge given up, and the charge taken.


@compiled
def new_merit_order(most_steps: int) -> MeritOrder:
    # The list starts in the middle, and a step adds up to three offers at either end.
    return MeritOrder(np.empty(6 * most_steps + 2, OFFER), np.empty(2 * most_steps))


@compiled
def solve_convex(window: Window, space: MeritOrder, grid_kwh: Floats) -> bool:
    """Fill `grid_kwh` by step. Return whether no step both charges and discharges."""
    charge_efficiency, discharge_efficiency = window.charge_efficiency, window.discharge_efficiency
    steps, (offers, taken) = window.steps, space
    head = tail = len(offers) // 2
    lowest = highest = window.start_kwh

    for index in range(len(steps)):
        step = steps[index]
        slopes, lengths = step_slopes(step, charge_efficiency, discharge_efficiency)
        taken[2 * index] = taken[2 * index + 1] = 0.0
        lowest -= step["drain_kwh"] + lengths[0] + lengths[1]
        highest += lengths[2] + lengths[3] - step["drain_kwh"]

        for piece in range(4):
            price, kwh = slopes[piece], lengths[piece]
            if kwh > 0:
                head, tail = insert(offers, head, tail, price, kwh, 2 * index + piece // 2)

        head = take_cheapest(offers, head, tail, step["floor_kwh"] - lowest, taken)
        tail = strike_dearest(offers, head, tail, highest - step["ceiling_kwh"])
        lowest, highest = max(lowest, step["floor_kwh"]), min(highest, step["ceiling_kwh"])

    car = window.cars[0]
    for band in range(END_BANDS if car["end_eur_mwh"][0] > 0 else 0):
        value, top = window.end_value_eur_mwh + car["end_eur_mwh"][band], car["max_kwh"]
        top *= (band + 1) / END_BANDS
        while head < tail and offers[head]["eur_mwh"] < value and lowest < top - DUST_KWH:
            kwh = min(offers[head]["kwh"], top - lowest)
            head, lowest = take_cheapest(offers, head, tail, kwh, taken), lowest + kwh
    take_below(offers, head, tail, window.end_value_eur_mwh, taken)

    is_valid = True
    bought_per_stored = 1 / charge_efficiency
    for index in range(len(steps)):
        discharged = steps[index]["discharge_kwh"] - taken[2 * index] * discharge_efficiency
        charged = taken[2 * index + 1] * bought_per_stored
        grid_kwh[index] = charged - discharged
        is_valid &= min(charged, discharged) < DUST_KWH / 1000
    return is_valid


@compiled
def step_slopes(
    step: Record, charge_efficiency: float, discharge_efficiency: float
) -> tuple[FourFloats, FourFloats]:
    """Return a step's cost over its change of stock, as the slopes and lengths of four pieces.

    They run from full discharge up to full charge. Two lie on each side of idling, and meet at the
    position, where the trading fee turns from a saving into a cost. Each side is convex. Together
    they are not when a price is so negative that burning energy in losses would pay. Slopes are in
    €/MWh, and lengths in kWh of stock, which may be zero.
    """
    fee = step["trading_eur_mwh"]
    position = step["position_kwh"] if fee > 0 else 0.0
    sold = min(max(-position, 0.0), step["discharge_kwh"])
    bought = min(max(position, 0.0), step["charge_kwh"])
    sell, buy = step["sell_eur_mwh"], step["buy_eur_mwh"]
    bought_per_stored, drawn_per_sold = 1 / charge_efficiency, 1 / discharge_efficiency
    sell_slopes = (sell - fee) * discharge_efficiency, (sell + fee) * discharge_efficiency
    buy_slopes = (buy - fee) * bought_per_stored, (buy + fee) * bought_per_stored
    drawn = (step["discharge_kwh"] - sold) * drawn_per_sold, sold * drawn_per_sold
    stored = bought * charge_efficiency, (step["charge_kwh"] - bought) * charge_efficiency
    return sell_slopes + buy_slopes, drawn + stored


@inlined
def insert(
    offers: Records, head: int, tail: int, eur_mwh: float, kwh: float, side: int
) -> tuple[int, int]:
    """Insert an offer into the sorted `offers[head:tail]`, and return the new head and tail."""
    if head < tail and eur_mwh < offers[(head + tail) // 2]["eur_mwh"]:
        head -= 1
        at = head
        while offers[at + 1]["eur_mwh"] <= eur_mwh:
            offers[at] = offers[at + 1]
            at += 1
    else:
        at = tail
        tail += 1
        while at > head and offers[at - 1]["eur_mwh"] > eur_mwh:
            offers[at] = offers[at - 1]
            at -= 1
    offer = offers[at]
    offer["eur_mwh"], offer["kwh"], offer["side"] = eur_mwh, kwh, side
    return head, tail


@inlined
def take_cheapest(offers: Records, head: int, tail: int, missing: float, taken: Floats) -> int:
    """Move the cheapest `missing` kWh from the offers into `taken`, and return the new head."""
    while missing > 0 and head < tail:
        offer = offers[head]
        kwh = min(offer["kwh"], missing)
        taken[offer["side"]] += kwh
        offer["kwh"] -= kwh
        missing -= kwh
        head += offer["kwh"] <= 0
    return head


@inlined
def strike_dearest(offers: Records, head: int, tail: int, excess: float) -> int:
    """Remove the dearest `excess` kWh from the offers, and return the new tail."""
    while excess > 0 and head < tail:
        offer = offers[tail - 1]
        kwh = min(offer["kwh"], excess)
        offer["kwh"] -= kwh
        excess -= kwh
        tail -= offer["kwh"] <= 0
    return tail


@inlined
def take_below(offers: Records, head: int, tail: int, eur_mwh: float, taken: Floats) -> int:
    """Move all offers below this price into `taken`, and return the new head."""
    while head < tail and offers[head]["eur_mwh"] < eur_mwh:
        taken[offers[head]["side"]] += offers[head]["kwh"]
        head += 1
    return head
