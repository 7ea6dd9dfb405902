"""Solve a window exactly where it is not convex, by dynamic programming over break points.

The least cost of holding each stock after a step is a continuous, piecewise linear curve. To add
a step, cut the curve into convex stretches, merge each stretch's slopes with those of the step,
and keep the lower envelope of the results. There is no grid of states.

A curve is a run of points. Each holds the slope up to the next, and the last marks the end.
"""

import numpy as np

from agents.compiled import compiled
from agents.planning.problem import DUST_KWH, Record, Window, grid_energy
from agents.planning.slopes import Four, step_slopes
from price_data.arrays import Floats, Records

_POINT = np.dtype([("kwh", "f8"), ("cost", "f8"), ("slope", "f8")])
_SLIVER_KWH = 1e-11
_SAME_COST = 1e-9
_NO_ROOM = -1


@compiled
def solve_exactly(window: Window, grid_kwh: Floats) -> None:
    firsts = np.empty(len(window.steps) + 2, np.int64)
    room = 64 * len(firsts)
    while True:
        points = np.empty(room, _POINT)
        if _build_curves(window, points, firsts):
            _trace_back(window, points, firsts, grid_kwh)
            return
        room *= 4


@compiled
def _build_curves(window: Window, points: Records, firsts: Records) -> bool:
    """Put the curve before step k at `points[firsts[k] : firsts[k + 1]]`. False if out of room."""
    gain, loss = window.charge_efficiency, window.discharge_efficiency
    piece, spare = np.empty(len(points) // 8, _POINT), np.empty(len(points) // 8, _POINT)
    _set(points[0], window.start_kwh, 0.0, 0.0)
    firsts[0], firsts[1] = 0, 1
    for index in range(len(window.steps)):
        step = window.steps[index]
        slopes, lengths = step_slopes(step, gain, loss)
        # What idling costs is the same for every plan, so the step's cost counts from there.
        down_kwh = lengths[0] + lengths[1]
        down_cost = slopes[0] * lengths[0] + slopes[1] * lengths[1]
        dearest_discharge = slopes[1] if lengths[1] > 0 else slopes[0]
        cheapest_charge = slopes[2] if lengths[2] > 0 else slopes[3]
        is_convex = down_kwh == 0 or dearest_discharge <= cheapest_charge

        left, old_stop = firsts[index], firsts[index + 1]
        stop = old_stop
        while True:
            right = min(left + 1, old_stop - 1)
            while right < old_stop - 1 and points[right]["slope"] >= points[right - 1]["slope"]:
                right += 1
            if right - left + 6 > len(piece):
                return False
            for side in range(1 if is_convex else 2):
                kwh, cost = points[left]["kwh"] - step["drain_kwh"], points[left]["cost"]
                if side == 0:
                    kwh, cost = kwh - down_kwh, cost - down_cost
                used = (2 * side, 4 if is_convex else 2 * side + 2)
                count = _merge_slopes(points, left, right, slopes, lengths, used, kwh, cost, piece)
                stop = _lower_envelope(points, old_stop, stop, piece, count, spare)
                if stop == _NO_ROOM:
                    return False
            left = right
            if left == old_stop - 1:
                break
        firsts[index + 2] = _clip(points, old_stop, stop, step["floor_kwh"], step["ceiling_kwh"])
    return True


@compiled
def _set(point: Record, kwh: float, cost: float, slope: float) -> None:
    point["kwh"], point["cost"], point["slope"] = kwh, cost, slope


@compiled
def _cost_at(point: Record, kwh: float) -> float:
    cost: float = point["cost"] + point["slope"] * (kwh - point["kwh"])
    return cost


@compiled
def _merge_slopes(
    points: Records,
    left: int,
    right: int,
    slopes: Four,
    lengths: Four,
    used: tuple[int, int],
    kwh: float,
    cost: float,
    piece: Records,
) -> int:
    """From (kwh, cost), lay a convex stretch and the step's `used` pieces end to end by slope."""
    count = 0
    own, own_stop = used
    while left < right or own < own_stop:
        if own < own_stop and lengths[own] <= 0:
            own += 1
            continue
        if own == own_stop or (left < right and points[left]["slope"] <= slopes[own]):
            slope, length = points[left]["slope"], points[left + 1]["kwh"] - points[left]["kwh"]
            left += 1
        else:
            slope, length = slopes[own], lengths[own]
            own += 1
        _set(piece[count], kwh, cost, slope)
        count, kwh, cost = count + 1, kwh + length, cost + slope * length
    _set(piece[count], kwh, cost, 0.0)
    return count + 1


@compiled
def _lower_envelope(
    points: Records, first: int, stop: int, piece: Records, count: int, spare: Records
) -> int:
    """Lower and extend the curve `points[first:stop]` by a piece, and return its new stop.

    Pieces arrive from left to right, so only the curve's tail is rewritten.
    """
    keep = max(stop - 1, first)
    while keep > first and points[keep]["kwh"] > piece[0]["kwh"]:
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
            if end - begin < _SLIVER_KWH and stop > first:
                continue
            cost = _cost_at(line, begin)
            if (
                stop == first
                or points[stop - 1]["slope"] != line["slope"]
                or abs(_cost_at(points[stop - 1], begin) - cost) > _SAME_COST
            ):
                _set(points[stop], begin, cost, line["slope"])
                stop += 1
        kwh = until
    cost = _cost_at(points[stop - 1], kwh) if stop > first else piece[0]["cost"]
    _set(points[stop], kwh, cost, 0.0)
    return stop + 1


@compiled
def _clip(points: Records, first: int, stop: int, floor: float, ceiling: float) -> int:
    """Cut the curve `points[first:stop]` to a range of stocks, and return its new stop."""
    low = min(max(floor, points[first]["kwh"]), points[stop - 1]["kwh"])
    high = max(min(ceiling, points[stop - 1]["kwh"]), low)
    at = first
    while at < stop - 2 and points[at + 1]["kwh"] <= low + _SLIVER_KWH:
        at += 1
    _set(points[first], low, _cost_at(points[at], low), points[at]["slope"])
    if high - low < _SLIVER_KWH:
        return first + 1
    kept = first + 1
    for index in range(at + 1, stop - 1):
        if points[index]["kwh"] < high - _SLIVER_KWH:
            points[kept] = points[index]
            kept += 1
    _set(points[kept], high, _cost_at(points[kept - 1], high), 0.0)
    return kept + 1


@compiled
def _trace_back(window: Window, points: Records, firsts: Records, grid_kwh: Floats) -> None:
    """Pick the best last stock, then the cheapest way into each stock from the curve before."""
    gain, loss = window.charge_efficiency, window.discharge_efficiency
    stock, least = 0.0, np.inf
    for at in range(firsts[-2], firsts[-1]):
        cost = points[at]["cost"] - window.end_value_eur_mwh * points[at]["kwh"]
        if cost < least:
            stock, least = points[at]["kwh"], cost

    for index in range(len(window.steps) - 1, -1, -1):
        step = window.steps[index]
        _, lengths = step_slopes(step, gain, loss)
        down, up = lengths[0] + lengths[1], lengths[2] + lengths[3]
        idle = stock + step["drain_kwh"]
        first, last = firsts[index], firsts[index + 1] - 1
        least = np.inf
        for at in range(first, max(last, first + 1)):
            low, high = points[at]["kwh"], points[min(at + 1, last)]["kwh"]
            if high < idle - up - DUST_KWH:
                continue
            if low > idle + down + DUST_KWH:
                break
            # The sum of two piecewise linear costs is least at a break point of one of them.
            for change in (0.0, lengths[2] - lengths[1], up, -down):
                before = min(max(idle - change, low), high)
                grid = grid_energy(idle - before, gain, loss)
                price = step["buy_eur_mwh"] if grid >= 0 else step["sell_eur_mwh"]
                cost = _cost_at(points[at], before) + price * grid
                cost += step["trading_eur_mwh"] * abs(grid - step["position_kwh"])
                if cost < least:
                    stock, least, grid_kwh[index] = before, cost, grid
