"""Continuous, piecewise linear curves of cost over stock.

A curve is a run of points. Each holds the slope up to the next, and the last marks the end.
"""

import numpy as np

from agents.compiled import compiled
from agents.planning.car import band_of, banded_cost
from agents.planning.problem import Record
from price_data.arrays import Floats, Records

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
