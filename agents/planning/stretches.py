"""The least cost of each stock after a step, from one convex stretch of the curve before it."""

import numpy as np

from agents.compiled import compiled
from agents.planning.car import most_gain, quarter_gain, taper_knee
from agents.planning.curves import SLIVER_KWH, set_point
from agents.planning.problem import Record
from agents.planning.slopes import Four
from price_data.arrays import Ints, Records


@compiled
def merge_slopes(
    stretch: Records,
    shift: float,
    slopes: Four,
    lengths: Four,
    used: Ints,
    piece: Records,
) -> int:
    """Lay the stretch and the step's `used` pieces end to end by slope. Return the count."""
    own, own_stop = used[0], used[1]
    kwh, cost = stretch[0]["kwh"] + shift, stretch[0]["cost"]
    if own == 0:
        # What idling costs is the same for every plan, so the step's cost counts from there.
        kwh -= lengths[0] + lengths[1]
        cost -= slopes[0] * lengths[0] + slopes[1] * lengths[1]
    count, at, last = 0, 0, len(stretch) - 1
    while at < last or own < own_stop:
        if own < own_stop and lengths[own] <= 0:
            own += 1
            continue
        if own == own_stop or (at < last and stretch[at]["slope"] <= slopes[own]):
            slope, length = stretch[at]["slope"], stretch[at + 1]["kwh"] - stretch[at]["kwh"]
            at += 1
        else:
            slope, length = slopes[own], lengths[own]
            own += 1
        set_point(piece[count], kwh, cost, slope)
        count, kwh, cost = count + 1, kwh + length, cost + slope * length
    set_point(piece[count], kwh, cost, 0.0)
    return count + 1


@compiled
def merge_tapered(
    stretch: Records,
    shift: float,
    slopes: Four,
    lengths: Four,
    car: Record,
    quarters: int,
    piece: Records,
) -> int:
    """The same for charging alone, where a fuller battery takes less.

    The stock before and the charge grow in turn, by slope, until the charge is all that the stock
    allows. From there only the stock grows, and the charge shrinks with it.
    """
    before, cost, charge = stretch[0]["kwh"] + shift, stretch[0]["cost"], 0.0
    count, at, last, bought = 0, 0, len(stretch) - 1, lengths[2]
    while True:
        room = most_gain(car, before, quarters)
        is_flat_out = charge >= room - SLIVER_KWH
        is_cheap = charge <= bought + SLIVER_KWH if is_flat_out else charge < bought - SLIVER_KWH
        price = slopes[2] if is_cheap else slopes[3]
        if at == last and is_flat_out:
            break
        to, then, slope = before, min(room, bought) if is_cheap else room, price
        if is_flat_out or (at < last and stretch[at]["slope"] <= price):
            end = stretch[at + 1]["kwh"] + shift
            to, slope = min(end, _next_bend(car, before, quarters)), stretch[at]["slope"]
            then = most_gain(car, to, quarters)
            lowest = charge if not is_flat_out else -np.inf if is_cheap else bought
            if then < lowest:
                to, then = before + (to - before) * (room - lowest) / (room - then), lowest
            if not is_flat_out or then == room:
                then = charge
            elif to + then > before + charge:
                rise = slope * (to - before) + price * (then - charge)
                slope = rise / (to + then - before - charge)
            at += to >= end
        length = to + then - before - charge
        if length > 0:
            set_point(piece[count], before + charge, cost, slope)
            count, cost = count + 1, cost + slope * length
        before, charge = to, then
    set_point(piece[count], before + charge, cost, 0.0)
    return count + 1


@compiled
def _next_bend(car: Record, stock: float, quarters: int) -> float:
    """The next stock from which one more of a step's quarter hours tapers."""
    for full_quarters in range(quarters - 1, -1, -1):
        bend = taper_knee(car) - full_quarters * quarter_gain(car)
        if bend > stock + SLIVER_KWH:
            return bend
    return np.inf
