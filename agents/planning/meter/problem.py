"""What the planner of a home or site is given, and what it gives back.

Arrays have an entry for each quarter hour of the window. Units are as for a car's window.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from agents.planning.problem import STEP, Window, marginal_efficiencies
from price_data.arrays import Floats, Ints, Records


class Meter(NamedTuple):
    """The main register, and what the plan cannot move behind it."""

    load_kwh: Floats
    solar_kwh: Floats
    buy_eur_mwh: Floats
    sell_eur_mwh: Floats
    most_in_kwh: float
    """On the net energy of both registers in a quarter hour. So is the next."""
    most_out_kwh: float


class Heat(NamedTuple):
    demand_kwh: Floats
    cop: Floats
    most_kwh: float
    """Of power for the pump, in a quarter hour."""
    storage_kwh: float
    kept: float
    """The share of the store that outlasts a quarter hour."""
    start_kwh: float
    direct_kwh: Floats
    """The power that pump and rod would take without a store."""


class Peak(NamedTuple):
    period: Ints
    """Counted from the window's first."""
    eur_mwh: float
    """On the energy of a period's highest quarter hour."""
    paid_kwh: float
    """The first period's highest so far."""


class Exempt(NamedTuple):
    """The register on which cars trade (Kern et al. 2022, section 2.2)."""

    buy_eur_mwh: Floats
    sell_eur_mwh: Floats
    round_trip: float
    is_trading: bool | None
    """Whether the first day is one of trading, if its earlier steps have settled that."""
    owed_kwh: float
    """What those steps have imported, and not yet fed back."""


class Orders(NamedTuple):
    """What it costs to change the position in each block that is traded as one."""

    block: Ints
    eur_mwh: Floats
    position_kwh: Floats
    has_import: bool
    """Whether the main register's import is part of the position. The traded register's is."""
    has_export: bool


class Rations(NamedTuple):
    """What each car may use in the window, unless a floor needs more. Infinite without a cap."""

    quarters: Floats
    stored_kwh: Floats
    drawn_kwh: Floats
    """From the battery, by discharging."""


@dataclass(frozen=True)
class MeterProblem:
    meter: Meter
    day: Ints
    """Counted from the window's first."""
    windows: list[Window]
    """One for each car, or for each stay at a charging point. Their prices are only what the car
    itself adds, such as wear."""
    rows: Ints
    """The car of each window."""
    rations: Rations
    battery: Window | None = None
    heat: Heat | None = None
    peak: Peak | None = None
    exempt: Exempt | None = None
    orders: Orders | None = None

    @property
    def length(self) -> int:
        return len(self.meter.load_kwh)

    @cached_property
    def steps(self) -> Records:
        """Those of all windows, one after the other."""
        return np.concatenate([np.empty(0, STEP), *(window.steps for window in self.windows)])

    @cached_property
    def window_of(self) -> Ints:
        """For each of `steps`, as are the next."""
        return np.repeat(np.arange(len(self.windows)), [len(it.steps) for it in self.windows])

    @cached_property
    def owner(self) -> Ints:
        return self.rows[self.window_of]

    @cached_property
    def quarter(self) -> Ints:
        return np.ascontiguousarray(self.steps["first"])

    @cached_property
    def stay(self) -> Ints:
        """Counted from 1. A new one begins with each window, and after each absence."""
        is_after_gap = np.diff(self.quarter, prepend=-2) != 1
        return np.cumsum(is_after_gap | (np.diff(self.window_of, prepend=-1) != 0))

    @cached_property
    def losses(self) -> Floats:
        """The part-load loss and both marginal efficiencies, a row each."""
        cars = [window.cars[0] for window in self.windows]
        rows = np.array([(car["part_load_kwh"], *marginal_efficiencies(car)) for car in cars])
        return np.asarray(rows.reshape(-1, 3)[self.window_of].T)

    @property
    def idle_eur(self) -> float:
        """The objective's part that is the value of the stock at the start."""
        return -sum(it.end_value_eur_mwh * it.start_kwh for it in self.windows) / 1000

    def by_quarter(self, values: Floats) -> Floats:
        return np.asarray(np.bincount(self.quarter, values, self.length), float)


@dataclass(frozen=True)
class MeterPlan:
    cars_kwh: Floats
    """For each of the problem's `steps`."""
    flows: dict[str, Floats]
    """Those of `FLOWS` that are not all 0."""
    objective_eur: float
    bound_eur: float
    penalty_eur: float = 0.0
    """Of the objective, for rules that cannot be kept."""
    shortfall: float = 0.0
    """How far drivers' floors are missed, as `Breaches.shortfall` weighs it."""


FLOWS = (
    "curtailed_kwh",
    "traded_kwh",
    "battery_kwh",
    "battery_stored_kwh",
    "heat_pump_kwh",
    "heating_rod_kwh",
    "heat_stored_kwh",
)
CURTAILING_EUR_MWH = 1e-4
"""Settles a tie with exporting for nothing. It is too little to make burning energy pay."""
LEAST_KWH = 1e-3
"""A running charger moves at least this, so that no plan runs one only to lose energy."""
