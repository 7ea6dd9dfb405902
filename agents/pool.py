"""What a pool is: its cars, its drivers' wishes and trips, and the ways it can be run."""

from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from agents.itineraries import Itineraries
from agents.planning.problem import CAR
from price_data.arrays import Floats, Records
from price_data.tariffs import Tariff
from price_data.timegrid import STEP_HOURS


class Strategy(StrEnum):
    UNMANAGED = "unmanaged"
    SMART = "smart"
    BIDIRECTIONAL = "bidirectional"


class Cars(NamedTuple):
    """Each field has an entry for each car. Power is measured at the grid."""

    capacity_kwh: Floats
    charge_kw: Floats
    discharge_kw: Floats
    charge_efficiency: Floats
    discharge_efficiency: Floats


@dataclass(frozen=True)
class Wishes:
    """Shares of the battery's capacity."""

    initial_soc: float
    safety_soc: float
    departure_soc: float
    max_soc: float
    final_soc: float | None


@dataclass(frozen=True)
class Pool:
    name: str
    cars: Cars
    wishes: Wishes
    tariff: Tariff
    vehicle_names: tuple[str, ...]
    weights: Floats
    """How many cars each vehicle counts as."""
    itineraries: Itineraries

    def planning_cars(self, strategy: Strategy, min_spread_eur_mwh: float) -> Records:
        """The cars as the planner sees them under a strategy."""
        car, wishes = self.cars, self.wishes
        may_discharge = strategy is Strategy.BIDIRECTIONAL
        round_trip = car.charge_efficiency * car.discharge_efficiency
        cars = np.empty(len(self.weights), CAR)
        cars["charge_kwh"] = car.charge_kw * STEP_HOURS
        cars["discharge_kwh"] = car.discharge_kw * STEP_HOURS if may_discharge else 0.0
        cars["charge_efficiency"] = car.charge_efficiency
        cars["discharge_efficiency"] = car.discharge_efficiency
        cars["max_kwh"] = wishes.max_soc * car.capacity_kwh
        cars["safety_kwh"] = wishes.safety_soc * car.capacity_kwh
        cars["departure_kwh"] = max(wishes.departure_soc, wishes.safety_soc) * car.capacity_kwh
        # The spread is taken off the selling price as in Kern et al. 2020, section 3.2.2.
        cars["discharge_eur_mwh"] = (
            self.tariff.wear_eur_mwh
            + (min_spread_eur_mwh - self.tariff.loss_refund_eur_mwh) / round_trip
        )
        return cars
