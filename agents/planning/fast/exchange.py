"""Let two cars exchange energy between steps, so that fewer steps run at part power.

Plans that are mixed from many answers spread a little power over many cars, which would overstate
their operating hours. If one car charges more now and less later, and another does the opposite,
their sum in each step and their later stocks stay as they were.
"""

import numpy as np

from agents.planning.compiled import compiled
from agents.planning.objective import stocks
from agents.planning.problem import DUST_KWH, Record, Window, stock_change
from price_data.arrays import Floats


@compiled
def exchange(one: Window, one_kwh: Floats, other: Window, other_kwh: Floats, ratio: float) -> bool:
    """Change both plans, within their bounds on power and stock. Return whether anything changed.

    `ratio` is the weight of the one car ÷ that of the other. Taper and costs are not checked.
    """
    one_stock, other_stock, has_changed = stocks(one, one_kwh), stocks(other, other_kwh), False
    for side in (1.0, -1.0):
        j, early_i, early_j = 0, -1, -1
        for i in range(len(one_kwh)):
            step = one.steps[i]
            while j < len(other_kwh) - 1 and other.steps[j]["first"] < step["first"]:
                j += 1
            match = other.steps[j]
            if (match["first"], match["quarters"]) != (step["first"], step["quarters"]):
                continue
            if not (_is_part(step, one_kwh[i], side) and _is_part(match, other_kwh[j], side)):
                continue
            if early_i >= 0:
                up, down = _room(one, one_kwh, one_stock, early_i, i, side)
                other_up, other_down = _room(other, other_kwh, other_stock, early_j, j, side)
                up, down = min(up, other_down / ratio), min(down, other_up / ratio)
                kwh = side * (up if up >= down else -down)
                if abs(kwh) > DUST_KWH:
                    _move(one, one_kwh, one_stock, early_i, i, kwh, side)
                    _move(other, other_kwh, other_stock, early_j, j, -kwh * ratio, side)
                    has_changed = True
            if _is_part(step, one_kwh[i], side) and _is_part(match, other_kwh[j], side):
                early_i, early_j = i, j
            elif early_i >= 0 and not (
                _is_part(one.steps[early_i], one_kwh[early_i], side)
                and _is_part(other.steps[early_j], other_kwh[early_j], side)
            ):
                early_i = -1
    return has_changed


@compiled
def _most_kwh(step: Record, side: float) -> float:
    kwh: float = step["charge_kwh"] if side > 0 else step["discharge_kwh"]
    return kwh


@compiled
def _is_part(step: Record, kwh: float, side: float) -> bool:
    return DUST_KWH < side * kwh < _most_kwh(step, side) - DUST_KWH


@compiled
def _room(
    window: Window, grid_kwh: Floats, stock: Floats, early: int, late: int, side: float
) -> tuple[float, float]:
    """Return how much of a car's flow can move from the late step to the early one, and back."""
    steps, above, below = window.steps, np.inf, np.inf
    for at in range(early, late):
        above = min(above, steps[at]["ceiling_kwh"] - stock[at])
        below = min(below, stock[at] - steps[at]["floor_kwh"])
    per_kwh = abs(stock_change(side, window.charge_efficiency, window.discharge_efficiency))
    earlier, later = (above, below) if side > 0 else (below, above)
    early_kwh, late_kwh = side * grid_kwh[early], side * grid_kwh[late]
    return (
        min(late_kwh, _most_kwh(steps[early], side) - early_kwh, earlier / per_kwh),
        min(early_kwh, _most_kwh(steps[late], side) - late_kwh, later / per_kwh),
    )


@compiled
def _move(
    window: Window, grid_kwh: Floats, stock: Floats, early: int, late: int, kwh: float, side: float
) -> None:
    grid_kwh[early] += kwh
    grid_kwh[late] -= kwh
    per_kwh = abs(stock_change(side, window.charge_efficiency, window.discharge_efficiency))
    stock[early:late] += kwh * per_kwh
