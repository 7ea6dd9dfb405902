"""Solve a window exactly where the merit order cannot, by dynamic programming over break points.

The least cost of holding each stock after a step is a continuous, piecewise linear curve. To add
a step, cut the curve into convex stretches, merge each stretch's slopes with those of the step,
and keep the lower envelope of the results. There is no grid of states.

MERGED: Continuous, piecewise linear curves of cost over stock.

A curve is a run of points. Each holds the slope up to the next, and the last marks the end.
MERGED: The least cost of each stock after a step, from one convex stretch of the curve before it.
"""

import numpy as np

from agents.planning.compiled import compiled
from agents.planning.fast.merit_order import Four, step_slopes
from agents.planning.problem import (
    DUST_KWH,
    Record,
    Window,
    band_of,
    banded_cost,
    grid_energy,
    least_before,
    most_gain,
    quarter_gain,
    taper_knee,
    wear_bands,
)
from price_data.arrays import Floats, Ints, Records

POINT = np.dtype([("kwh", "f8"), ("cost", "f8"), ("slope", "f8")])
SLIVER_KWH = 1e-11
NO_ROOM = -1
_SAME_COST = 1e-9
_SAME_SLOPE = 1e-11


@compiled
def set_point(point: Record, kwh: float, cost: float, slope: float) -> None:
    point["kwh"], point["cost"], point["slope"] = kwh, cost, slope


@compiled
def cost_at(point: Record, kwh: float) -> float:
    cost: float = point["cost"] + point["slope"] * (kwh - point["kwh"])
    return cost


@compiled
def lower_envelope(points: Records, stop: int, piece: Records, count: int, spare: Records) -> int:
    """Lower and extend the curve `points[:stop]` by a piece, and return its new stop.

    Pieces arrive from left to right, so only the curve's tail is rewritten.
    """
    keep = max(stop - 1, 0)
    while keep > 0 and points[keep]["kwh"] > piece[0]["kwh"]:
        keep -= 1
    held = stop - keep
    if held > len(spare) or stop + 2 * (held + count) + 2 > len(points):
        return NO_ROOM
    for index in range(held):
        spare[index] = points[keep + index]

    stop, old, new = keep, 0, 0
    kwh = spare[0]["kwh"] if held else piece[0]["kwh"]
    while True:
        while old < held - 1 and spare[old + 1]["kwh"] <= kwh:
            old += 1
        while new < count - 1 and piece[new + 1]["kwh"] <= kwh:
            new += 1
        has_old, has_new = old < held - 1, new < count - 1
        if not has_new and not has_old:
            break
        until = spare[old + 1]["kwh"] if has_old else np.inf
        if has_new and has_old and kwh < piece[0]["kwh"]:
            has_new, until = False, min(until, piece[0]["kwh"])
        elif has_new:
            until = min(until, piece[new + 1]["kwh"])

        # Both are straight from `kwh` to `until`, so they cross at most once.
        lower = other = spare[old] if has_old else piece[new]
        crossing = until
        if has_old and has_new:
            lead = cost_at(piece[new], kwh) - cost_at(spare[old], kwh)
            lead_after = cost_at(piece[new], until) - cost_at(spare[old], until)
            if min(lead, lead_after) < -_SAME_COST and max(lead, lead_after) > _SAME_COST:
                crossing = kwh + (until - kwh) * lead / (lead - lead_after)
                lower, other = (piece[new], spare[old]) if lead < 0 else (spare[old], piece[new])
            elif lead + lead_after < 0:
                lower = piece[new]
        for line, begin, end in ((lower, kwh, crossing), (other, crossing, until)):
            if end - begin < SLIVER_KWH and stop > 0:
                continue
            cost = cost_at(line, begin)
            if (
                stop == 0
                or abs(points[stop - 1]["slope"] - line["slope"]) > _SAME_SLOPE
                or abs(cost_at(points[stop - 1], begin) - cost) > _SAME_COST
            ):
                set_point(points[stop], begin, cost, line["slope"])
                stop += 1
        kwh = until
    cost = cost_at(points[stop - 1], kwh) if stop > 0 else piece[0]["cost"]
    set_point(points[stop], kwh, cost, 0.0)
    return stop + 1


@compiled
def clip(points: Records, stop: int, floor: float, ceiling: float) -> int:
    """Cut the curve `points[:stop]` to a range of stocks, and return its new stop."""
    low = min(max(floor, points[0]["kwh"]), points[stop - 1]["kwh"])
    high = max(min(ceiling, points[stop - 1]["kwh"]), low)
    at = 0
    while at < stop - 2 and points[at + 1]["kwh"] <= low + SLIVER_KWH:
        at += 1
    set_point(points[0], low, cost_at(points[at], low), points[at]["slope"])
    if high - low < SLIVER_KWH:
        return 1
    kept = 1
    for index in range(at + 1, stop - 1):
        if points[index]["kwh"] < high - SLIVER_KWH:
            points[kept] = points[index]
            kept += 1
    set_point(points[kept], high, cost_at(points[kept - 1], high), 0.0)
    return kept + 1


@compiled
def add_bands(
    curve: Records, shift: float, bands: tuple[Floats, Floats], factor: float, out: Records
) -> int:
    """Move a curve by `shift`, and add `factor` × the bands. Return the count of points."""
    stocks, costs = bands
    if len(curve) + len(stocks) > len(out):
        return NO_ROOM
    count, band = 0, band_of(bands, curve[0]["kwh"] + shift)
    for at in range(len(curve)):
        point = curve[at]
        kwh, until = point["kwh"] + shift, curve[min(at + 1, len(curve) - 1)]["kwh"] + shift
        while True:
            while band < len(stocks) - 2 and stocks[band + 1] <= kwh + SLIVER_KWH:
                band += 1
            slope = (costs[band + 1] - costs[band]) / (stocks[band + 1] - stocks[band])
            cost = cost_at(point, kwh - shift) + factor * banded_cost(bands, kwh)
            set_point(out[count], kwh, cost, point["slope"] + factor * slope)
            count += 1
            if band == len(stocks) - 2 or stocks[band + 1] >= until - SLIVER_KWH:
                break
            kwh = stocks[band + 1]
    return count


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
