"""Solve a window exactly where the merit order cannot, by dynamic programming over break points.

The least cost of holding each stock after a step is a continuous, piecewise linear curve. To add a
step, cut the curve into convex segments, merge each segment's slopes with those of the step, and
keep the lower envelope of the results. There is no grid of states.

A curve is an array of points. Each holds the slope up to the next, and the last marks the end.
"""

import numpy as np

from agents.planning.compiled import compiled
from agents.planning.fast.merit_order import FourFloats, step_slopes
from agents.planning.problem import (
    DUST_KWH,
    END_BANDS,
    Record,
    Window,
    added_end_value,
    at_power_of,
    band_of,
    banded_cost,
    grid_energy,
    least_before,
    most_stored,
    stored_per_quarter,
    taper_knee,
    wear_bands,
)
from price_data.arrays import Floats, Ints, Records

_POINT = np.dtype([("kwh", "f8"), ("cost", "f8"), ("slope", "f8")])
_SLIVER_KWH = 1e-11
_NO_ROOM = -1  # Returned in place of a count when a working array is too small.
_SAME_COST = 1e-9
_SAME_SLOPE = 1e-11
# The pieces of `step_slopes` that each direction uses.
# Numba would compile a function anew for each plain number that it is called with.
_DOWN, _UP, _BOTH = np.array([(0, 2), (2, 4), (0, 4)])


@compiled
def solve_by_envelope(window: Window, grid_kwh: Floats) -> None:
    """Fill `grid_kwh` with the optimum by step. The working space grows until it suffices."""
    firsts = np.empty(len(window.steps) + 2, np.int64)
    room = 128 * len(firsts)
    while True:
        points = np.empty(room, _POINT)
        if _build_curves(window, points, firsts):
            _trace_back(window, points, firsts, grid_kwh)
            return
        room *= 4


@compiled
def _build_curves(window: Window, points: Records, firsts: Records) -> bool:
    """Put the curve before step k at `points[firsts[k] : firsts[k + 1]]`. Return False if full."""
    cars, bands = window.cars.copy(), wear_bands(window.cars[0])
    space = np.empty((4, len(points) // 16), _POINT)
    piece, spare, side, tilted = space[0], space[1], space[2], space[3]
    _set_point(points[0], window.start_kwh, 0.0, 0.0)
    firsts[0], firsts[1] = 0, 1
    for index in range(len(window.steps)):
        step, first = window.steps[index], firsts[index + 1]
        car = at_power_of(step, cars)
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
                count = _add_bands(curve, shift, bands, -1.0, tilted)
                if count != _NO_ROOM:
                    count = _move(car, step, tilted[:count], 0.0, _DOWN, side, piece, spare)
                if count != _NO_ROOM:
                    count = _add_bands(side[:count], 0.0, bands, 1.0, new)
            else:
                count = _move(car, step, curve, shift, _DOWN, new, piece, spare)
            charged = _move(car, step, curve, shift, _UP, side, piece, spare)
            if count == _NO_ROOM or charged == _NO_ROOM:
                return False
            count = _lower_envelope(new, count, side, charged, spare)
        if count == _NO_ROOM:
            return False
        firsts[index + 2] = first + _clip(new, count, step["floor_kwh"], step["ceiling_kwh"])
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
    """Write to `out` the curve after a step in the directions `used`, and return its count."""
    slopes, lengths = step_slopes(step, car["charge_efficiency"], car["discharge_efficiency"])
    left, last, stop = 0, len(curve) - 1, 0
    while True:
        right = min(left + 1, last)
        while right < last and curve[right]["slope"] >= curve[right - 1]["slope"]:
            right += 1
        if right - left + 16 > min(len(piece), len(out)):
            return _NO_ROOM
        segment, into = curve[left : right + 1], piece if stop else out
        if used[0] > 0 and car["taper_share"] > 0:
            count = _merge_tapered(segment, shift, slopes, lengths, car, step["quarters"], into)
        else:
            count = _merge_slopes(segment, shift, slopes, lengths, used, into)
        stop = _lower_envelope(out, int(stop), piece, count, spare) if stop else count
        left = right
        if left == last or stop == _NO_ROOM:
            return stop


@compiled
def _best_last_stock(window: Window, curve: Records) -> float:
    """Return the stock whose cost less end value is least. It lies at a break point of either."""
    car, stock, least = window.cars[0], 0.0, np.inf
    for at in range(len(curve)):
        low, high = curve[at]["kwh"], curve[min(at + 1, len(curve) - 1)]["kwh"]
        for band in range(END_BANDS if car["end_eur_mwh"][0] > 0 else 1):
            kwh = min(max(car["max_kwh"] * band / END_BANDS, low), high)
            cost = _cost_at(curve[at], kwh) - window.end_value_eur_mwh * kwh
            cost -= added_end_value(car, kwh)
            if cost < least:
                stock, least = kwh, cost
    return stock


@compiled
def _trace_back(window: Window, points: Records, firsts: Records, grid_kwh: Floats) -> None:
    """Pick the best last stock, then the cheapest way into each stock from the curve before."""
    efficiencies, car = (window.charge_efficiency, window.discharge_efficiency), window.cars[0]
    cars, bands = window.cars.copy(), wear_bands(car)
    edges = bands[0] if car["wear_eur"] > 0 else bands[0][:0]
    stock = _best_last_stock(window, points[firsts[-2] : firsts[-1]])

    for index in range(len(window.steps) - 1, -1, -1):
        step, after = window.steps[index], stock
        _, lengths = step_slopes(step, *efficiencies)
        down = lengths[0] + lengths[1]
        up = after - least_before(at_power_of(step, cars), after, step["quarters"])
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
                grid = grid_energy(idle - before, *efficiencies)
                price = step["buy_eur_mwh"] if grid >= 0 else step["sell_eur_mwh"]
                cost = _cost_at(points[at], before) + price * grid
                cost += step["trading_eur_mwh"] * abs(grid - step["position_kwh"])
                if grid < 0 < len(edges):
                    cost += banded_cost(bands, after) - banded_cost(bands, after + before - idle)
                if cost < least:
                    stock, least, grid_kwh[index] = before, cost, grid


@compiled
def _merge_slopes(
    segment: Records,
    shift: float,
    slopes: FourFloats,
    lengths: FourFloats,
    used: Ints,
    piece: Records,
) -> int:
    """Write to `piece` the least cost after a step, from one convex segment. Return its count.

    That is the segment's pieces and the step's `used` pieces, laid end to end by rising slope.
    """
    own, own_stop = used[0], used[1]
    kwh, cost = segment[0]["kwh"] + shift, segment[0]["cost"]
    if own == 0:
        # What idling costs is the same for every plan, so the step's cost counts from there.
        kwh -= lengths[0] + lengths[1]
        cost -= slopes[0] * lengths[0] + slopes[1] * lengths[1]
    count, at, last = 0, 0, len(segment) - 1
    while at < last or own < own_stop:
        if own < own_stop and lengths[own] <= 0:
            own += 1
            continue
        if own == own_stop or (at < last and segment[at]["slope"] <= slopes[own]):
            slope, length = segment[at]["slope"], segment[at + 1]["kwh"] - segment[at]["kwh"]
            at += 1
        else:
            slope, length = slopes[own], lengths[own]
            own += 1
        _set_point(piece[count], kwh, cost, slope)
        count, kwh, cost = count + 1, kwh + length, cost + slope * length
    _set_point(piece[count], kwh, cost, 0.0)
    return count + 1


@compiled
def _merge_tapered(
    segment: Records,
    shift: float,
    slopes: FourFloats,
    lengths: FourFloats,
    car: Record,
    quarters: int,
    piece: Records,
) -> int:
    """Do as `_merge_slopes` for a step that only charges, where a fuller battery takes less.

    The stock before and the charge grow in turn, by slope, until the charge is all that the stock
    allows. From there only the stock grows, and the charge shrinks with it.
    """
    before, cost, charge = segment[0]["kwh"] + shift, segment[0]["cost"], 0.0
    count, at, last, bought = 0, 0, len(segment) - 1, lengths[2]
    while True:
        room = most_stored(car, before, quarters)
        is_flat_out = charge >= room - _SLIVER_KWH
        is_cheap = charge <= bought + _SLIVER_KWH if is_flat_out else charge < bought - _SLIVER_KWH
        price = slopes[2] if is_cheap else slopes[3]
        if at == last and is_flat_out:
            break
        # `to` and `then` are the stock before and the charge at the end of the next piece.
        to, then, slope = before, min(room, bought) if is_cheap else room, price
        if is_flat_out or (at < last and segment[at]["slope"] <= price):
            end = segment[at + 1]["kwh"] + shift
            to, slope = min(end, _next_bend(car, before, quarters)), segment[at]["slope"]
            then = most_stored(car, to, quarters)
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
            _set_point(piece[count], before + charge, cost, slope)
            count, cost = count + 1, cost + slope * length
        before, charge = to, then
    _set_point(piece[count], before + charge, cost, 0.0)
    return count + 1


@compiled
def _next_bend(car: Record, stock: float, quarters: int) -> float:
    """Return the next higher stock from which one more of a step's quarter hours tapers."""
    for full_quarters in range(quarters - 1, -1, -1):
        bend = taper_knee(car) - full_quarters * stored_per_quarter(car)
        if bend > stock + _SLIVER_KWH:
            return bend
    return np.inf


@compiled
def _add_bands(
    curve: Records, shift: float, bands: tuple[Floats, Floats], factor: float, out: Records
) -> int:
    """Write to `out` the curve moved by `shift` kWh, plus `factor` × wear. Return its count."""
    stocks, costs = bands
    if len(curve) + len(stocks) > len(out):
        return _NO_ROOM
    count, band = 0, band_of(bands, curve[0]["kwh"] + shift)
    for at in range(len(curve)):
        point = curve[at]
        kwh, until = point["kwh"] + shift, curve[min(at + 1, len(curve) - 1)]["kwh"] + shift
        while True:
            while band < len(stocks) - 2 and stocks[band + 1] <= kwh + _SLIVER_KWH:
                band += 1
            slope = (costs[band + 1] - costs[band]) / (stocks[band + 1] - stocks[band])
            cost = _cost_at(point, kwh - shift) + factor * banded_cost(bands, kwh)
            _set_point(out[count], kwh, cost, point["slope"] + factor * slope)
            count += 1
            if band == len(stocks) - 2 or stocks[band + 1] >= until - _SLIVER_KWH:
                break
            kwh = stocks[band + 1]
    return count


@compiled
def _lower_envelope(points: Records, stop: int, piece: Records, count: int, spare: Records) -> int:
    """Lower and extend the curve `points[:stop]` by the curve `piece[:count]`. Return its stop.

    Pieces arrive from left to right, so only the curve's tail is rewritten.
    """
    keep = max(stop - 1, 0)
    while keep > 0 and points[keep]["kwh"] > piece[0]["kwh"]:
        keep -= 1
    held = stop - keep
    if held > len(spare) or stop + 2 * (held + count) + 2 > len(points):
        return _NO_ROOM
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
            lead = _cost_at(piece[new], kwh) - _cost_at(spare[old], kwh)
            lead_after = _cost_at(piece[new], until) - _cost_at(spare[old], until)
            if min(lead, lead_after) < -_SAME_COST and max(lead, lead_after) > _SAME_COST:
                crossing = kwh + (until - kwh) * lead / (lead - lead_after)
                lower, other = (piece[new], spare[old]) if lead < 0 else (spare[old], piece[new])
            elif lead + lead_after < 0:
                lower = piece[new]
        for line, begin, end in ((lower, kwh, crossing), (other, crossing, until)):
            if end - begin < _SLIVER_KWH and stop > 0:
                continue
            cost = _cost_at(line, begin)
            if (
                stop == 0
                or abs(points[stop - 1]["slope"] - line["slope"]) > _SAME_SLOPE
                or abs(_cost_at(points[stop - 1], begin) - cost) > _SAME_COST
            ):
                _set_point(points[stop], begin, cost, line["slope"])
                stop += 1
        kwh = until
    cost = _cost_at(points[stop - 1], kwh) if stop > 0 else piece[0]["cost"]
    _set_point(points[stop], kwh, cost, 0.0)
    return stop + 1


@compiled
def _clip(points: Records, stop: int, floor: float, ceiling: float) -> int:
    """Cut the curve `points[:stop]` to a range of stocks, and return its new stop."""
    low = min(max(floor, points[0]["kwh"]), points[stop - 1]["kwh"])
    high = max(min(ceiling, points[stop - 1]["kwh"]), low)
    at = 0
    while at < stop - 2 and points[at + 1]["kwh"] <= low + _SLIVER_KWH:
        at += 1
    _set_point(points[0], low, _cost_at(points[at], low), points[at]["slope"])
    if high - low < _SLIVER_KWH:
        return 1
    kept = 1
    for index in range(at + 1, stop - 1):
        if points[index]["kwh"] < high - _SLIVER_KWH:
            points[kept] = points[index]
            kept += 1
    _set_point(points[kept], high, _cost_at(points[kept - 1], high), 0.0)
    return kept + 1


@compiled
def _set_point(point: Record, kwh: float, cost: float, slope: float) -> None:
    point["kwh"], point["cost"], point["slope"] = kwh, cost, slope


@compiled
def _cost_at(point: Record, kwh: float) -> float:
    cost: float = point["cost"] + point["slope"] * (kwh - point["kwh"])
    return cost
