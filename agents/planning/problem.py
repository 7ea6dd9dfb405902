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
    """Neighbouring quarter hours with the same number are one product."""
    trading_eur_mwh: Floats
    """On a change of position, in each quarter hour of the window."""
    last_stock_kwh: Floats
    """A row per car: the least and most that it should hold as the window ends, if it can."""


class Window(NamedTuple):
    """One car's problem: choose the grid energy of each step, positive when charging.

    Minimise what is bought less what is sold, plus the trading fee on each step's distance from
    its position, less the value of the last stock. The bounds can always be met.
    """

    steps: Records
    start_kwh: float
    charge_efficiency: float
    discharge_efficiency: float
    end_value_eur_mwh: float


@compiled
def stock_change(grid_kwh: float, charge_efficiency: float, discharge_efficiency: float) -> float:
    return grid_kwh * charge_efficiency if grid_kwh >= 0 else grid_kwh / discharge_efficiency


@compiled
def grid_energy(change_kwh: float, charge_efficiency: float, discharge_efficiency: float) -> float:
    return change_kwh / charge_efficiency if change_kwh >= 0 else change_kwh * discharge_efficiency


def stocks(window: Window, grid_kwh: Floats) -> Floats:
    """The stock after each step of a plan."""
    change = np.where(
        grid_kwh >= 0, grid_kwh * window.charge_efficiency, grid_kwh / window.discharge_efficiency
    )
    return np.asarray(window.start_kwh + np.cumsum(change - window.steps["drain_kwh"]))


def objective_eur(window: Window, grid_kwh: Floats) -> float:
    steps = window.steps
    price = np.where(grid_kwh >= 0, steps["buy_eur_mwh"], steps["sell_eur_mwh"])
    fee = steps["trading_eur_mwh"] @ np.abs(grid_kwh - steps["position_kwh"])
    last = stocks(window, grid_kwh)[-1] if len(steps) else window.start_kwh
    return float((price * grid_kwh).sum() + fee - window.end_value_eur_mwh * last) / 1000


def violation_kwh(window: Window, grid_kwh: Floats) -> float:
    """By how much a plan breaks its worst bound."""
    steps, stock = window.steps, stocks(window, grid_kwh)
    excess = [
        grid_kwh - steps["charge_kwh"],
        -grid_kwh - steps["discharge_kwh"],
        steps["floor_kwh"] - stock,
        stock - steps["ceiling_kwh"],
    ]
    return float(np.max(excess, initial=0.0))
