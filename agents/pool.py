"""What a pool is: its cars, its drivers' wishes and trips, and the ways it can be run."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from agents.itineraries import Itineraries
from agents.planning.problem import CAR
from agents.premises import Premises
from agents.surprises import Surprises
from price_data.arrays import Floats, Records
from price_data.tariffs import Tariff
from price_data.timegrid import STEP_HOURS


class Strategy(StrEnum):
    """The built-in ones. A strategy is known by its name, and a user's own may have any other."""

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

    initial_soc: float | Floats
    """For all cars, or for each."""
    safety_soc: float
    departure_soc: float
    max_soc: float
    final_soc: float | None
    trip_factor: float | None
    """If set, the wish on leaving is the safety charge plus this × the coming trip's energy."""


@dataclass(frozen=True)
class Battery:
    """How all of a pool's batteries behave, beyond size, power and efficiency."""

    battery_eur_kwh: float
    cycle_life: float
    cycle_life_exponent: float
    counts_cycles: bool
    max_cycles_per_year: float | None
    max_hours_per_day: float | None
    min_power_kw: float
    taper_soc: float
    taper_end_share: float
    standby_kw: float
    standby_strategies: Sequence[str] | None

    def standby_kw_under(self, strategy: str) -> float:
        is_on = self.standby_strategies is None or strategy in self.standby_strategies
        return self.standby_kw * is_on

    @property
    def has_caps(self) -> bool:
        return self.max_cycles_per_year is not None or self.max_hours_per_day is not None


@dataclass(frozen=True)
class Pool:
    name: str
    cars: Cars
    wishes: Wishes
    battery: Battery
    tariff: Tariff
    vehicle_names: tuple[str, ...]
    weights: Floats
    """How many cars each vehicle counts as."""
    scale: float
    """How many real cars each of the scenario's stands for. The weights include it."""
    limit_kwh: float
    """What all real cars together may take or give in a step. It may be infinite."""
    itineraries: Itineraries
    surprises: Surprises | None
    premises: Premises | None = None
    """Of a home or site. Its weights are then all `scale`, and its limit is that of the meter."""

    @property
    def initial_kwh(self) -> Floats:
        return self.wishes.initial_soc * self.cars.capacity_kwh

    @property
    def final_or_initial_kwh(self) -> Floats:
        """The last stock that a cap must leave room to charge. No car may live off its first."""
        final_soc = self.wishes.final_soc
        return self.initial_kwh if final_soc is None else final_soc * self.cars.capacity_kwh

    @property
    def has_visitors(self) -> bool:
        """Whether each vehicle is a site's charging point, at which every stay is another car's."""
        return self.premises is not None and self.premises.has_points

    def planning_cars(
        self, strategy: str, may_discharge: bool, min_spread_eur_mwh: float
    ) -> Records:
        """The cars as the planner sees them under a strategy."""
        car, wishes = self.cars, self.wishes
        round_trip = car.charge_efficiency * car.discharge_efficiency
        cars = np.zeros(len(self.weights), CAR)
        cars["capacity_kwh"] = car.capacity_kwh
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
        if wishes.trip_factor is not None:
            cars["departure_kwh"], cars["trip_factor"] = cars["safety_kwh"], wishes.trip_factor
        self._add_battery(cars, strategy)
        return cars

    def _add_battery(self, cars: Records, strategy: str) -> None:
        battery, capacity = self.battery, self.cars.capacity_kwh
        cars["wear_eur"] = battery.battery_eur_kwh * capacity / battery.cycle_life
        cars["wear_exponent"] = battery.cycle_life_exponent
        if strategy != Strategy.UNMANAGED:
            cars["least_kwh"] = battery.min_power_kw * STEP_HOURS
        if self.premises:
            # Behind a meter, standby is part of the load.
            cars["part_load_kwh"] = self.premises.part_load_kw * STEP_HOURS
            cars["is_point"] = self.premises.has_points
        else:
            cars["standby_kwh"] = battery.standby_kw_under(strategy)
        if battery.taper_soc < 1 and battery.taper_end_share < 1:
            # Power falls in a straight line with the stock at the end of its quarter hour.
            fade_kwh = capacity * (1 - battery.taper_soc) / (1 - battery.taper_end_share)
            gain_kwh = cars["charge_kwh"] * cars["charge_efficiency"]
            cars["taper_top_kwh"] = capacity * battery.taper_soc + fade_kwh
            cars["taper_share"] = gain_kwh / (gain_kwh + fade_kwh)
