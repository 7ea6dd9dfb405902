"""Solve a window exactly where the merit order cannot, by dynamic programming over break points.

The least cost of holding each stock after a step is a continuous, piecewise linear curve. To add
a step, cut the curve into convex stretches, merge each stretch's slopes with those of the step,
and keep the lower envelope of the results. There is no grid of states.
"""

import numpy as np

from agents.compiled import compiled
from agents.planning.car import banded_cost, least_before, wear_bands
from agents.planning.curves import (
    NO_ROOM,
    POINT,
    add_bands,
    clip,
    cost_at,
    lower_envelope,
    set_point,
)
from agents.planning.problem import DUST_KWH, Record, Window, grid_energy
from agents.planning.slopes import step_slopes
from agents.planning.stretches import merge_slopes, merge_tapered
from price_data.arrays import Floats, Ints, Records

# The pieces of `step_slopes` that each direction uses.
# Numba would compile a function anew for each plain number that it is called with.
_DOWN, _UP, _BOTH = np.array([(0, 2), (2, 4), (0, 4)])


@compiled
def solve_exactly(window: Window, grid_kwh: Floats) -> None:
    firsts = np.empty(len(window.steps) + 2, np.int64)
    room = 128 * len(firsts)
    while True:
        points = np.empty(room, POINT)
        if _build_curves(window, points, firsts):
            _trace_back(window, points, firsts, grid_kwh)
            return
        room *= 4


@compiled
def _build_curves(window: Window, points: Records, firsts: Records) -> bool:
    """Put the curve before step k at `points[firsts[k] : firsts[k + 1]]`. False if out of room."""
    car, bands = window.cars[0], wear_bands(window.cars[0])
    space = np.empty((4, len(points) // 16), POINT)
    piece, spare, side, tilted = space[0], space[1], space[2], space[3]
    set_point(points[0], window.start_kwh, 0.0, 0.0)
    firsts[0], firsts[1] = 0, 1
    for index in range(len(window.steps)):
        step, first = window.steps[index], firsts[index + 1]
        curve, new, shift = points[firsts[index] : first], points[first:], -step["drain_kwh"]
        slopes, lengths = step_slopes(step, window.charge_efficiency, window.discharge_efficiency)
        dearest_discharge = slopes[1] if lengths[1] > 0 else slopes[0]
        cheapest_charge = slopes[2] if lengths[2] > 0 else slopes[3]
        is_plain = car["wear_eur"] == 0 and car["taper_share"] == 0
        if step["discharge_kwh"] == 0:
            count = _move(car, step, curve, shift, _UP, new, piece, spare)
        elif is_plain and dearest_discharge <= cheapest_charge:
            count = _move(car, step, curve, shift, _BOTH, new, piece, spare)
        else:
            if car["wear_eur"] > 0:
                # Wear is the bands' cost at the stock after, less that at the stock before.
                count = add_bands(curve, shift, bands, -1.0, tilted)
                if count != NO_ROOM:
                    count = _move(car, step, tilted[:count], 0.0, _DOWN, side, piece, spare)
                if count != NO_ROOM:
                    count = add_bands(side[:count], 0.0, bands, 1.0, new)
            else:
                count = _move(car, step, curve, shift, _DOWN, new, piece, spare)
            charged = _move(car, step, curve, shift, _UP, side, piece, spare)
            if count == NO_ROOM or charged == NO_ROOM:
                return False
            count = lower_envelope(new, count, side, charged, spare)
        if count == NO_ROOM:
            return False
        firsts[index + 2] = first + clip(new, count, step["floor_kwh"], step["ceiling_kwh"])
    return True


@compiled
def _move(
    car: Record,
    step: Record,
    curve: Records,
    shift: float,
    used: Ints,
    out: Records,
    piece: Records,
    spare: Records,
) -> int:
    """Put into `out` the curve after a step in these directions, and return its count."""
    slopes, lengths = step_slopes(step, car["charge_efficiency"], car["discharge_efficiency"])
    left, last, stop = 0, len(curve) - 1, 0
    while True:
        right = min(left + 1, last)
        while right < last and curve[right]["slope"] >= curve[right - 1]["slope"]:
            right += 1
        if right - left + 16 > min(len(piece), len(out)):
            return NO_ROOM
        stretch, into = curve[left : right + 1], piece if stop else out
        if used[0] > 0 and car["taper_share"] > 0:
            count = merge_tapered(stretch, shift, slopes, lengths, car, step["quarters"], into)
        else:
            count = merge_slopes(stretch, shift, slopes, lengths, used, into)
        stop = lower_envelope(out, int(stop), piece, count, spare) if stop else count
        left = right
        if left == last or stop == NO_ROOM:
            return stop


@compiled
def _trace_back(window: Window, points: Records, firsts: Records, grid_kwh: Floats) -> None:
    """Pick the best last stock, then the cheapest way into each stock from the curve before."""
    gain, loss, car = window.charge_efficiency, window.discharge_efficiency, window.cars[0]
    bands = wear_bands(car)
    edges = bands[0] if car["wear_eur"] > 0 else bands[0][:0]
    stock, least = 0.0, np.inf
    for at in range(firsts[-2], firsts[-1]):
        cost = points[at]["cost"] - window.end_value_eur_mwh * points[at]["kwh"]
        if cost < least:
            stock, least = points[at]["kwh"], cost

    for index in range(len(window.steps) - 1, -1, -1):
        step, after = window.steps[index], stock
        _, lengths = step_slopes(step, gain, loss)
        down, up = lengths[0] + lengths[1], after - least_before(car, after, step["quarters"])
        changes = (0.0, min(lengths[2] - lengths[1], up), up, -down)
        idle = after + step["drain_kwh"]
        first, last = firsts[index], firsts[index + 1] - 1
        least = np.inf
        for at in range(first, max(last, first + 1)):
            low, high = points[at]["kwh"], points[min(at + 1, last)]["kwh"]
            if high < idle - up - DUST_KWH:
                continue
            if low > idle + down + DUST_KWH:
                break
            # A sum of piecewise linear costs is least at a break point of one of them.
            for option in range(len(changes) + len(edges)):
                change = changes[option] if option < 4 else after - edges[option - 4]
                if option >= 4 and not -down < change < 0:
                    continue
                before = min(max(idle - change, low), high)
                grid = grid_energy(idle - before, gain, loss)
                price = step["buy_eur_mwh"] if grid >= 0 else step["sell_eur_mwh"]
                cost = cost_at(points[at], before) + price * grid
                cost += step["trading_eur_mwh"] * abs(grid - step["position_kwh"])
                if grid < 0 < len(edges):
                    cost += banded_cost(bands, after) - banded_cost(bands, after + before - idle)
                if cost < least:
                    stock, least, grid_kwh[index] = before, cost, grid
