"""What a planner is given: a pool by quarter hour, or one car's window by step.

Energy is in kWh and prices in €/MWh, so objectives are in thousandths of a euro.
"""

from typing import Any, NamedTuple

import numpy as np

from agents.compiled import compiled
from price_data.arrays import Bools, Floats, Ints, Records

Record = Any
"""One row of a structured array."""

DUST_KWH = 1e-9
"""Less than this is rounding, not energy."""

CAR = np.dtype(
    [
        ("charge_kwh", "f8"),  # the most in a quarter hour, at the grid
        ("discharge_kwh", "f8"),
        ("charge_efficiency", "f8"),
        ("discharge_efficiency", "f8"),
        ("max_kwh", "f8"),
        ("safety_kwh", "f8"),
        ("departure_kwh", "f8"),  # never below safety_kwh
        ("discharge_eur_mwh", "f8"),  # what the plan takes off the selling price
        # Each of the rest is switched off by 0.
        ("trip_factor", "f8"),  # the wish on leaving is safety_kwh + this × the coming trip
        ("least_kwh", "f8"),  # in a quarter hour with power, at the grid
        ("standby_kwh", "f8"),  # leaves a plugged battery at each full hour
        ("taper_share", "f8"),  # a quarter hour stores at most this share of the way
        ("taper_top_kwh", "f8"),  # up to this stock, at which power would vanish
        ("capacity_kwh", "f8"),
        ("wear_eur", "f8"),  # of one discharge through the whole capacity
        ("wear_exponent", "f8"),
        ("part_load_kwh", "f8"),  # lost in a quarter hour at nearly no power, and none at full
        ("is_point", "f8"),  # a charging point, whose next car lacks nothing of the last one's
    ]
)

STEP = np.dtype(
    [
        ("first", "i8"),  # quarter hours since the window began
        ("quarters", "i8"),
        ("drain_kwh", "f8"),  # leaves the battery between the step before and this one
        ("charge_kwh", "f8"),  # the most in this step, at the grid
        ("discharge_kwh", "f8"),
        ("buy_eur_mwh", "f8"),
        ("sell_eur_mwh", "f8"),
        ("trading_eur_mwh", "f8"),
        ("position_kwh", "f8"),
        ("floor_kwh", "f8"),  # on the stock after the step
        ("ceiling_kwh", "f8"),
    ]
)


class PoolProblem(NamedTuple):
    """Tables have a row per car and a column per quarter hour, and reach past the window."""

    cars: Records
    start_kwh: Floats
    end_value_eur_mwh: Floats
    charger: Ints
    """Where the car is plugged in, counted from 1, and 0 if it is not."""
    driving_kwh: Floats
    position_kwh: Floats
    beyond_kwh: Floats
    """Driving from the tables' end until the car next plugs in."""
    returns: Bools
    """Whether it is known to plug in again after the tables' end."""
    first: int
    """The column in which the window begins."""
    buy_eur_mwh: Floats
    """A column for each quarter hour of the window, and a row for each place or one for all."""
    sell_eur_mwh: Floats
    product: Ints
    """Neighbouring quarter hours with the same number are one product, at the same rates."""
    trading_eur_mwh: Floats
    """On a change of position, in each quarter hour of the window."""
    last_stock_kwh: Floats
    """A row per car: the least and most that it should hold as the window ends, if it can."""


class Window(NamedTuple):
    """One car's problem: choose the grid energy of each step, positive when charging.

    Minimise what is bought less what is sold, plus the trading fee on each step's distance from
    its position and the wear by depth, less the value of the last stock. The bounds can always
    be met.
    """

    steps: Records
    start_kwh: float
    charge_efficiency: float
    discharge_efficiency: float
    end_value_eur_mwh: float
    cars: Records
    """Just this one. Compiled code cannot return a single record."""


@compiled
def stock_change(grid_kwh: float, charge_efficiency: float, discharge_efficiency: float) -> float:
    return grid_kwh * charge_efficiency if grid_kwh >= 0 else grid_kwh / discharge_efficiency


@compiled
def grid_energy(change_kwh: float, charge_efficiency: float, discharge_efficiency: float) -> float:
    return change_kwh / charge_efficiency if change_kwh >= 0 else change_kwh * discharge_efficiency
