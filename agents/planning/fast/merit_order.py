"""Solve a window as if a car could charge and discharge at once. That problem is convex.

Start from discharging all the time, and see each piece of each step as an offer of more stock at
a price. The offers stand in a merit order, which is the least cost of reaching each stock. A floor
takes the cheapest offers so far, and a ceiling strikes out the dearest. If the result never does
both in one step, it is the optimum of the real problem too.

MERGED: A step's cost as a piecewise linear function of the change in stock.
"""

from typing import NamedTuple

import numpy as np

from agents.planning.compiled import compiled, inlined
from agents.planning.problem import DUST_KWH, Record, Window
from price_data.arrays import Floats, Records

Four = tuple[float, float, float, float]


@compiled
def step_slopes(step: Record, gain: float, loss: float) -> tuple[Four, Four]:
    """Slopes and lengths of four pieces, from full discharge up to full charge.

    Two pieces lie on each side of idling, and meet at the position, where the trading fee turns
    from a saving into a cost. Each side is convex. Together they are not when a price is so
    negative that burning energy in losses would pay. Lengths may be zero.
    """
    fee = step["trading_eur_mwh"]
    position = step["position_kwh"] if fee > 0 else 0.0
    sold = min(max(-position, 0.0), step["discharge_kwh"])
    bought = min(max(position, 0.0), step["charge_kwh"])
    sell, buy = step["sell_eur_mwh"], step["buy_eur_mwh"]
    per_gain, per_loss = 1 / gain, 1 / loss
    return (
        ((sell - fee) * loss, (sell + fee) * loss, (buy - fee) * per_gain, (buy + fee) * per_gain),
        (
            (step["discharge_kwh"] - sold) * per_loss,
            sold * per_loss,
            bought * gain,
            (step["charge_kwh"] - bought) * gain,
        ),
    )


OFFER = np.dtype([("eur_mwh", "f8"), ("kwh", "f8"), ("side", "i8")])


class MeritOrder(NamedTuple):
    """Working space, reused from car to car."""

    offers: Records
    taken_kwh: Floats
    """Per step and side: the discharge given up, then the charge taken."""


@compiled
def new_merit_order(most_steps: int) -> MeritOrder:
    # The list starts in the middle, and a step adds up to three offers at either end.
    return MeritOrder(np.empty(6 * most_steps + 2, OFFER), np.empty(2 * most_steps))


@compiled
def solve_convex(window: Window, space: MeritOrder, grid_kwh: Floats) -> bool:
    """Fill `grid_kwh`, and say whether that is a valid plan."""
    steps, gain, loss = window.steps, window.charge_efficiency, window.discharge_efficiency
    offers, taken = space
    head = tail = len(offers) // 2
    lowest = highest = window.start_kwh

    for index in range(len(steps)):
        step = steps[index]
        slopes, lengths = step_slopes(step, gain, loss)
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

    take_below(offers, head, tail, window.end_value_eur_mwh, taken)

    is_valid = True
    per_gain = 1 / gain
    for index in range(len(steps)):
        discharged = steps[index]["discharge_kwh"] - taken[2 * index] * loss
        charged = taken[2 * index + 1] * per_gain
        grid_kwh[index] = charged - discharged
        is_valid &= min(charged, discharged) < DUST_KWH / 1000
    return is_valid


@inlined
def insert(
    offers: Records, head: int, tail: int, eur_mwh: float, kwh: float, side: int
) -> tuple[int, int]:
    """The order stands at `offers[head:tail]`. Return these, moved at the nearer end."""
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
    while excess > 0 and head < tail:
        offer = offers[tail - 1]
        kwh = min(offer["kwh"], excess)
        offer["kwh"] -= kwh
        excess -= kwh
        tail -= offer["kwh"] <= 0
    return tail


@inlined
def take_below(offers: Records, head: int, tail: int, eur_mwh: float, taken: Floats) -> int:
    while head < tail and offers[head]["eur_mwh"] < eur_mwh:
        taken[offers[head]["side"]] += offers[head]["kwh"]
        head += 1
    return head
