"""The planning problem of a home or site.

Arrays have an entry for each quarter hour of the window. Energy is in kWh and prices in €/MWh.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from agents.planning.coupling import Meter, Peak
from agents.planning.fast.merit_order import new_merit_order
from agents.planning.fast.solver import solve_within_budget
from agents.planning.joint import JointProblem
from agents.planning.problem import Window
from price_data.arrays import Bools, Floats, Ints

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


class Orders(NamedTuple):
    """Which energy of the main register is ordered on the market. Traded energy always is."""

    has_import: bool
    has_export: bool
    fee_eur_mwh: Floats  # The fee on changing the position.


@dataclass(frozen=True, kw_only=True)
class MeterProblem(JointProblem):
    """All that is behind one meter, whose cars have the weight 1. What is absent is None.

    Each step is one quarter hour. The windows' prices are only the cars' own costs, such as wear.

    Attributes:
        day: The day of each quarter hour, counted from the window's first.
        own_load_kwh: The most and the least load without any charging, if cars may leave without
            warning. The other devices must then keep the connection's limits on their own.
    """

    meter: Meter
    day: Ints
    orders: Orders
    battery: Window | None = None
    heat: Heat | None = None
    peak: Peak | None = None
    trading: TradedRegister | None = None
    own_load_kwh: tuple[Floats, Floats] | None = None

    @cached_property
    def stay(self) -> Ints:
        """The stay of each step, counted from 1. Each window and each return begins a new one."""
        is_after_gap = np.diff(self.quarter, prepend=-2) != 1
        return np.cumsum(is_after_gap | (np.diff(self.window_of, prepend=-1) != 0))

    @property
    def stores(self) -> list[Window]:
        """The windows of the cars, and then that of the battery if there is one."""
        return [*self.windows, self.battery] if self.battery else self.windows

    @property
    def prices_eur_mwh(self) -> Floats:
        prices = [self.meter.buy_eur_mwh, self.meter.sell_eur_mwh]
        prices += [self.trading.buy_eur_mwh, self.trading.sell_eur_mwh] if self.trading else []
        return np.concatenate(prices)

    @property
    def surcharge_eur_mwh(self) -> float:
        own = [np.abs(super().prices_eur_mwh).max(initial=0), self.orders.fee_eur_mwh.max()]
        own += [self.battery.steps["buy_eur_mwh"].max()] if self.battery else []
        return float(sum(own) + (self.peak.eur_mwh if self.peak else 0.0))

    @property
    def has_costs_on_orders(self) -> bool:
        """Whether a fee, lots or price impact fall on the orders."""
        return bool(self.orders.fee_eur_mwh.any() or self.coupling.has_lots_or_impact)

    @property
    def pays_both_ways(self) -> Bools:
        """Whether importing and exporting at once could pay, in each quarter hour."""
        worth = self.meter.sell_eur_mwh
        if self.orders.has_import != self.orders.has_export:
            # Running both ways would then change the order, and so its fee, lots and impact.
            worth = worth + (
                np.inf if self.coupling.has_lots_or_impact else self.orders.fee_eur_mwh
            )
        return worth > self.meter.buy_eur_mwh

    @property
    def floors_may_fail(self) -> bool:
        """Whether the connection may keep a car from a floor that it could reach on its own."""
        return self.meter.most_in_kwh < np.inf

    def by_quarter(self, values: Floats) -> Floats:
        """Sum values by step into values by quarter hour."""
        return np.asarray(np.bincount(self.quarter, values, self.length), float)

    def by_car(self, values: Floats, quarters: int) -> Floats:
        """Spread values by step over a table with a row for each car, and this many columns."""
        table = np.zeros((len(self.coupling.weights), quarters))
        table[self.rows[self.window_of], self.quarter] = values
        return table

    def plans_alone(self) -> list[Floats]:
        """Plan each car with an equal share of load and solar power, and no other device.

        The price jumps where the meter turns from export to import, as a trading fee does at the
        position. Cars with a register of their own plan at its prices. Self-discharge is left out.
        """
        prices, plans = self.trading or self.meter, []
        middle = (prices.buy_eur_mwh + prices.sell_eur_mwh) / 2
        surplus_kwh = (self.meter.solar_kwh - self.meter.load_kwh) / len(self.owners)
        for row, window in zip(self.rows, self.windows, strict=True):
            steps, at = window.steps.copy(), window.steps["first"]
            steps["buy_eur_mwh"] += middle[at]
            steps["sell_eur_mwh"] += middle[at]
            steps["trading_eur_mwh"] = (prices.buy_eur_mwh[at] - middle[at]).clip(0)
            steps["position_kwh"] = 0.0 if self.trading else surplus_kwh[at]
            plans.append(np.empty(len(steps)))
            budget_kwh, space = self.coupling.budgets.export_kwh[row], new_merit_order(len(steps))
            alone = window._replace(steps=steps, cars=window.cars.copy())
            alone.cars["self_discharge"] = 0.0
            solve_within_budget(alone, budget_kwh, space, plans[-1])
        return plans
