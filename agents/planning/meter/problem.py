"""The planning problem of a home or site, and its plan.

Arrays have an entry for each quarter hour of the window. Energy is in kWh and prices in €/MWh.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from agents.planning.coupling import Meter, Peak
from agents.planning.problem import STEP, Window, added_end_value, marginal_efficiencies
from price_data.arrays import Floats, Ints, Records

FLOWS = (
    "curtailed_kwh",
    "traded_kwh",
    "battery_kwh",
    "battery_stored_kwh",
    "heat_pump_kwh",
    "heating_rod_kwh",
    "heat_stored_kwh",
)
"""The energies of a plan other than the cars'. Those named `stored` are stocks."""
LEAST_KWH = 1e-3
"""A running charger moves at least this, so that no plan runs one only to lose energy."""


class Heat(NamedTuple):
    """A heat pump with a store of heat and a heating rod."""

    demand_kwh: Floats
    cop: Floats
    most_kwh: float  # The most electricity that the pump takes in a quarter hour.
    storage_kwh: float
    kept: float  # The share of the stored heat that outlasts a quarter hour.
    start_kwh: float
    direct_kwh: Floats  # The electricity that pump and rod would take without a store.


class TradedRegister(NamedTuple):
    """The second register, on which cars trade without fees (Kern et al. 2022, section 2.2)."""

    buy_eur_mwh: Floats
    sell_eur_mwh: Floats
    round_trip: float
    is_trading: bool | None  # Whether the first day is a trading day, or None if that is open.
    owed_kwh: float  # What that day has imported before the window, and not yet fed back.


class OrderFees(NamedTuple):
    """The fee on changing the position, in each block that is traded as one."""

    block: Ints
    eur_mwh: Floats
    position_kwh: Floats
    has_import: bool  # Whether the main register's import is ordered. Traded energy always is.
    has_export: bool


class MeterBudgets(NamedTuple):
    """What each car may use in the window, unless a floor needs more. Infinite without a cap."""

    quarters: Floats  # Quarter hours with power.
    stored_kwh: Floats  # Energy into the battery, by charging.
    drawn_kwh: Floats  # Energy out of the battery, by discharging.


@dataclass(frozen=True)
class MeterProblem:
    """All that is behind one meter. A device or rule that is absent is None.

    Attributes:
        day: The day of each quarter hour, counted from the window's first.
        windows: One for each car, or for each stay at a charging point. Their prices are only the
            car's own costs, such as wear.
        rows: The car of each window.
    """

    meter: Meter
    day: Ints
    windows: list[Window]
    rows: Ints
    budgets: MeterBudgets
    battery: Window | None = None
    heat: Heat | None = None
    peak: Peak | None = None
    trading: TradedRegister | None = None
    order_fees: OrderFees | None = None

    @property
    def length(self) -> int:
        return len(self.meter.load_kwh)

    @cached_property
    def steps(self) -> Records:
        """The steps of all windows, one after the other."""
        return np.concatenate([np.empty(0, STEP), *(window.steps for window in self.windows)])

    @cached_property
    def window_of(self) -> Ints:
        """The index of each step's window."""
        return np.repeat(np.arange(len(self.windows)), [len(car.steps) for car in self.windows])

    @cached_property
    def owner(self) -> Ints:
        """The car of each step."""
        return self.rows[self.window_of]

    @cached_property
    def quarter(self) -> Ints:
        return np.ascontiguousarray(self.steps["first"])

    @cached_property
    def stay(self) -> Ints:
        """The stay of each step, counted from 1. Each window and each return begins a new one."""
        is_after_gap = np.diff(self.quarter, prepend=-2) != 1
        return np.cumsum(is_after_gap | (np.diff(self.window_of, prepend=-1) != 0))

    @cached_property
    def losses(self) -> Floats:
        """Three rows by step: the part-load loss in kWh, and the two marginal efficiencies."""
        cars = [window.cars[0] for window in self.windows]
        rows = np.array([(car["part_load_kwh"], *marginal_efficiencies(car)) for car in cars])
        return np.asarray(rows.reshape(-1, 3)[self.window_of].T)

    @cached_property
    def idle_eur(self) -> float:
        """The part of the objective that is the value of the stores' first stock."""
        return (
            -sum(
                it.end_value_eur_mwh * it.start_kwh + added_end_value(it.cars[0], it.start_kwh)
                for it in self.stores
            )
            / 1000
        )

    @property
    def stores(self) -> list[Window]:
        """The windows of the cars, and then that of the battery if there is one."""
        return [*self.windows, self.battery] if self.battery else self.windows

    def by_quarter(self, values: Floats) -> Floats:
        """Sum values by step into values by quarter hour."""
        return np.asarray(np.bincount(self.quarter, values, self.length), float)


@dataclass(frozen=True)
class MeterPlan:
    """The energies of all cars and devices behind a meter, with their cost and its lower bound."""

    cars_kwh: Floats  # The grid energy in each of the problem's `steps`.
    flows: dict[str, Floats]  # By name in `FLOWS`. A flow that is missing is 0.
    objective_eur: float
    bound_eur: float
    penalty_eur: float = 0.0  # The part of the objective for rules that cannot be kept.
    shortfall: float = 0.0  # How far floors are missed, as `Slacks.shortfall` weighs it.
