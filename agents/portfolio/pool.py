"""The description of a pool, home or site: its cars, drivers, devices and contract.

All of it is fixed before a run, and shared by all strategies. A step is a quarter hour.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from agents.planning.problem import CAR
from agents.portfolio.trips import Itineraries, Surprises
from price_data.arrays import Floats, Ints, Records
from price_data.tariffs.tariff import Tariff
from price_data.time_units import STEP_HOURS


class Strategy(StrEnum):
    """The names of the built-in strategies. A user's own strategy may have any other name."""

    UNMANAGED = "unmanaged"
    SMART = "smart"
    BIDIRECTIONAL = "bidirectional"


class Cars(NamedTuple):
    """The technical data of a pool's cars, with an entry for each. Power is that at the grid."""

    capacity_kwh: Floats
    charge_kw: Floats
    discharge_kw: Floats
    charge_efficiency: Floats
    discharge_efficiency: Floats


@dataclass(frozen=True)
class SocLimits:
    """The drivers' limits on the state of charge, as shares of the battery's capacity."""

    initial_soc: float | Floats  # One value for all cars, or one for each.
    safety_soc: float
    departure_soc: float
    max_soc: float
    final_soc: float | None
    trip_factor: float | None  # If set, a car leaves with the safety charge + this × its trip.


@dataclass(frozen=True)
class BatteryOptions:
    """A pool's battery options. Most are scenario keys, as in docs/how-to/realistic-trading.md."""

    battery_eur_kwh: float
    cycle_life: float
    cycle_life_exponent: float
    counts_cycles: bool
    max_cycles_per_year: float | None
    max_hours_per_day: float | None
    max_export_kwh_per_year: float | None
    min_power_kw: float
    taper_soc: float
    taper_end_share: float
    standby_kw: float
    standby_strategies: Sequence[str] | None
    standby_sleeps: bool

    def standby_kw_under(self, strategy: str, while_running: bool = False) -> float:
        """Return the standby of a plugged-in car, or else that drawn only while power flows."""
        is_on = self.standby_strategies is None or strategy in self.standby_strategies
        return self.standby_kw if is_on and self.standby_sleeps == while_running else 0.0

    @property
    def has_caps(self) -> bool:
        caps = self.max_cycles_per_year, self.max_hours_per_day, self.max_export_kwh_per_year
        return any(cap is not None for cap in caps)


def lost_per_step(share_per_hour: float) -> float:
    """Return the share of a stock that is lost in a step, if this share is lost in an hour."""
    return float(1 - (1 - share_per_hour) ** STEP_HOURS)


class StationaryBattery(NamedTuple):
    """A stationary battery. It starts empty, and its power is measured at the grid."""

    capacity_kwh: float
    charge_kw: float
    discharge_kw: float
    charge_efficiency: float
    discharge_efficiency: float
    use_eur_mwh: float  # The cost of use, on the energy charged.
    self_discharge_per_hour: float = 0.0


class HeatPump(NamedTuple):
    """A heat pump whose store starts empty. A heating rod gives what pump and store cannot."""

    heat_kwh: Floats  # The demand for heat in each step.
    cop: Floats
    electric_kw: float
    storage_kwh: float
    loss_per_hour: float

    def direct_kwh(self, steps: slice = slice(None)) -> Floats:
        """Return the electricity that pump and rod would take in each step without a store."""
        pump = self.pumped_kwh(steps)
        return np.asarray(pump + self.heat_kwh[steps] - pump * self.cop[steps])

    def pumped_kwh(self, steps: slice) -> Floats:
        """Return the pump's part of `direct_kwh`."""
        return np.minimum(self.heat_kwh[steps] / self.cop[steps], self.electric_kw * STEP_HOURS)


class Contract(NamedTuple):
    """What a meter is billed. A price of None means the market price, with the pool's tariff."""

    buy_eur_mwh: float | None
    feed_in_eur_mwh: float | None
    traded_fee_eur_mwh: float  # Falls on the import of the register for traded energy.
    peak_eur_kw: float
    period: Ints  # The billing period of the peak charge in each step, counted from 0.
    fixed_eur_by_day: Floats


@dataclass(frozen=True)
class Premises:
    """What shares the meter of one home or site. Arrays have an entry for each step of the run."""

    load_kwh: Floats
    solar_kwh: Floats
    battery: StationaryBattery | None
    battery_strategies: tuple[str, ...]  # The strategies under which the battery works.
    heat_pump: HeatPump | None
    contract: Contract
    import_limit_kw: float  # This and the export limit are infinite without a limit.
    export_limit_kw: float
    part_load_kw: float  # A running charger's extra loss near no power. At full power it is 0.
    self_discharge_per_hour: float  # That of the cars, while they are plugged in.
    trades: bool  # Whether cars have a second register, on which they trade.
    has_full_foresight: bool  # Whether the whole run is one plan.
    has_visitors: bool  # Whether each vehicle is a charging point, with another car in each stay.

    @property
    def has_limit(self) -> bool:
        return min(self.import_limit_kw, self.export_limit_kw) < np.inf


@dataclass(frozen=True)
class Pool:
    """The cars that one aggregator trades together.

    Attributes:
        weights: The number of real cars that each vehicle stands for.
        scale: The factor by which the scenario's `represents` has multiplied the weights.
        limit_kwh: The most that all real cars together may take or give in a step, or infinity.
        places: Where a car is in each interval of `itineraries`, as an index into `PLACES`.
        premises: Set for a home or site, whose weights are all `scale`. The limit is the meter's.
    """

    name: str
    cars: Cars
    soc_limits: SocLimits
    battery: BatteryOptions
    tariff: Tariff
    vehicle_names: tuple[str, ...]
    weights: Floats
    scale: float
    limit_kwh: float
    itineraries: Itineraries
    places: Ints
    surprises: Surprises | None
    premises: Premises | None = None

    @property
    def initial_kwh(self) -> Floats:
        return self.soc_limits.initial_soc * self.cars.capacity_kwh

    @property
    def final_or_initial_kwh(self) -> Floats:
        """The last stock that a cap must leave room for, so that no car lives off its first."""
        final_soc = self.soc_limits.final_soc
        return self.initial_kwh if final_soc is None else final_soc * self.cars.capacity_kwh

    @property
    def has_visitors(self) -> bool:
        """Whether each vehicle is a site's charging point, with another car in each stay."""
        return self.premises is not None and self.premises.has_visitors

    @cached_property
    def shares_meter(self) -> bool:
        """Whether a meter's plan differs from a pool's. A car alone at market prices is a pool."""
        if (it := self.premises) is None:
            return False
        contract, battery = it.contract, self.battery
        devices = it.load_kwh.any(), it.solar_kwh.any(), it.battery, it.heat_pump, it.has_limit
        standby = battery.standby_kw and not battery.standby_sleeps
        losses = it.part_load_kw, standby, it.self_discharge_per_hour
        is_fixed = contract.buy_eur_mwh is not None or contract.feed_in_eur_mwh is not None
        terms = is_fixed, contract.peak_eur_kw, it.trades, it.has_full_foresight
        return len(self.weights) > 1 or it.has_visitors or any((*devices, *losses, *terms))

    def planning_cars(
        self, strategy: str, may_discharge: bool, min_spread_eur_mwh: float
    ) -> Records:
        """Return a record of type `CAR` for each car, as the planner sees it under a strategy."""
        car, limits = self.cars, self.soc_limits
        round_trip = car.charge_efficiency * car.discharge_efficiency
        cars = np.zeros(len(self.weights), CAR)
        cars["capacity_kwh"] = car.capacity_kwh
        cars["charge_kwh"] = car.charge_kw * STEP_HOURS
        cars["discharge_kwh"] = car.discharge_kw * STEP_HOURS if may_discharge else 0.0
        cars["charge_efficiency"] = car.charge_efficiency
        cars["discharge_efficiency"] = car.discharge_efficiency
        cars["max_kwh"] = limits.max_soc * car.capacity_kwh
        cars["safety_kwh"] = limits.safety_soc * car.capacity_kwh
        cars["departure_kwh"] = max(limits.departure_soc, limits.safety_soc) * car.capacity_kwh
        # The spread is taken off the selling price as in Kern et al. 2020, section 3.2.2.
        cars["discharge_eur_mwh"] = (
            self.tariff.wear_eur_mwh
            + (min_spread_eur_mwh - self.tariff.loss_refund_eur_mwh) / round_trip
        )
        if limits.trip_factor is not None:
            cars["departure_kwh"], cars["trip_factor"] = cars["safety_kwh"], limits.trip_factor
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
            cars["has_visitors"] = self.premises.has_visitors
            cars["self_discharge"] = lost_per_step(self.premises.self_discharge_per_hour)
            cars["arrival_kwh"] = self.initial_kwh * self.premises.has_visitors
        else:
            cars["standby_kwh"] = battery.standby_kw_under(strategy)
        if running_kwh := battery.standby_kw_under(strategy, while_running=True) * STEP_HOURS:
            # Power flows at its limit for as long as it takes, so this loss is linear in energy.
            cars["running_kwh"], most_out = running_kwh, cars["discharge_kwh"]
            cars["charge_efficiency"] -= running_kwh / cars["charge_kwh"]
            drawn = 1 / cars["discharge_efficiency"] + running_kwh / np.where(
                most_out, most_out, np.inf
            )
            cars["discharge_efficiency"] = 1 / drawn
        if battery.taper_soc < 1 and battery.taper_end_share < 1:
            # Power falls in a straight line with the stock at the end of its quarter hour.
            fade_kwh = capacity * (1 - battery.taper_soc) / (1 - battery.taper_end_share)
            quarter_kwh = cars["charge_kwh"] * cars["charge_efficiency"]
            cars["taper_top_kwh"] = capacity * battery.taper_soc + fade_kwh
            cars["taper_share"] = quarter_kwh / (quarter_kwh + fade_kwh)
