"""What a pool is: its cars, its drivers' wishes and trips, and the ways it can be run.

MERGED: What shares a meter with a pool's cars, and what that meter is billed.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from agents.planning.problem import CAR
from agents.portfolio.trips import Itineraries, Surprises
from price_data.arrays import Floats, Ints, Records
from price_data.tariffs.tariff import Tariff
from price_data.time_units import STEP_HOURS


class Storage(NamedTuple):
    """A stationary battery. It starts empty, and its power is measured at the grid."""

    capacity_kwh: float
    charge_kw: float
    discharge_kw: float
    charge_efficiency: float
    discharge_efficiency: float
    use_eur_mwh: float
    """On energy charged."""


class HeatPump(NamedTuple):
    """Its store starts empty. A heating rod gives what pump and store cannot."""

    heat_kwh: Floats
    """The demand in each step."""
    cop: Floats
    electric_kw: float
    storage_kwh: float
    loss_per_hour: float

    def direct_kwh(self) -> Floats:
        """For each step, what pump and rod would take without a store."""
        pump = np.minimum(self.heat_kwh / self.cop, self.electric_kw * STEP_HOURS)
        return np.asarray(pump + self.heat_kwh - pump * self.cop)


class Contract(NamedTuple):
    buy_eur_mwh: float | None
    """None for the market price, with the pool's tariff on top. So is the next."""
    feed_in_eur_mwh: float | None
    traded_fee_eur_mwh: float
    """On the import of the register for traded energy."""
    peak_eur_kw: float
    period: Ints
    """For each step, the billing period of its peak, counted from 0."""
    fixed_eur_by_day: Floats


@dataclass(frozen=True)
class Premises:
    """One home or site. Arrays have an entry for each step of the run."""

    load_kwh: Floats
    solar_kwh: Floats
    battery: Storage | None
    battery_strategies: tuple[str, ...]
    """Those under which the battery is there."""
    heat_pump: HeatPump | None
    contract: Contract
    import_limit_kw: float
    """It may be infinite, and so may the next."""
    export_limit_kw: float
    part_load_kw: float
    """What a running charger loses beyond its efficiency, at no power. At full power it is 0."""
    trades: bool
    sees_all: bool
    """Whether the whole run is one plan."""
    has_points: bool
    """Whether each vehicle is a charging point, at which every stay is another car's."""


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
class BatteryOptions:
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
    battery: BatteryOptions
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
