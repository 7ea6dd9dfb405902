"""The keys of `[[pools]]` with their vehicles, and of `[[strategies]]`, the user's own."""

from typing import Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from marketsim.scenario.cars import CHEMISTRIES, VEHICLES, find_vehicle, nearest_vehicles
from marketsim.scenario.kinds import (
    IDENTIFIER,
    ONE_LINE,
    Arguments,
    CarsBy,
    Efficiency,
    Fee,
    Keys,
    Several,
    Share,
    Timezone,
)
from price_data.tables.times import DateOrder
from price_data.tariffs.tariff import CHARGING_PLACES

CAR_KEYS = (
    "capacity_kwh",
    "charge_kw",
    "discharge_kw",
    "charge_efficiency",
    "discharge_efficiency",
)
GENERATED_MOBILITY = ("commuter", "non_commuter", "parked")
DEFAULT_POOL_SIZE = 50
BUILT_IN_STRATEGIES = ("unmanaged", "smart", "bidirectional")
REFERENCE_STRATEGIES = BUILT_IN_STRATEGIES[:2]


class VehicleKeys(Keys):
    capacity_kwh: float = Field(default=100, gt=0, le=100_000)
    """The energy that the car's battery can hold, in kWh."""
    charge_kw: float = Field(default=11, ge=0.01, le=100_000)
    """The highest charging power in kW, measured at the grid."""
    discharge_kw: float = Field(
        default_factory=lambda keys: keys.get("charge_kw"), ge=0, le=100_000
    )
    """The highest discharging power in kW, measured at the grid. Default: as `charge_kw`."""
    charge_efficiency: Efficiency = 0.945
    """The share of the energy from the grid that reaches the battery."""
    discharge_efficiency: Efficiency = 0.945
    """The share of the energy from the battery that reaches the grid."""
    file: str | None = None
    """A vehicle file with a row for each car. The other vehicle keys fill in what it omits."""


class PoolKeys(Keys):
    name: str = Field(default="cars", min_length=1, max_length=200, pattern=ONE_LINE)
    """The pool's name in every table. With the seed, it also picks the generated drivers."""
    vehicle: VehicleKeys = Field(default="ev2")  # type: ignore[assignment]
    """The car: `ev1`, `ev2`, `ev3`, a [real model](../how-to/cars.md) such as `renault_5`, a file
    for a mixed fleet, or a table of `[pools.vehicle]`."""
    drivers: str | None = Field(default=None, min_length=1, max_length=200, pattern=ONE_LINE)
    """The name of another pool, home or site with the same `mobility`, whose drivers this one gets
    too: their generated trips, their plugging in and their unplanned trips."""
    mobility: str = "commuter"
    """How the cars drive: `commuter`, `non_commuter`, `parked` (always at home), or a file or
    folder of profiles, GPS logs, trips, charging records, or SimBEV, emobpy or venco.py tables."""
    mobility_timezone: Timezone | None = None
    """The time zone of the mobility file's time stamps that have no offset, such as `UTC`."""
    mobility_date_order: DateOrder | None = None
    """`day_first` or `month_first`, if the mobility file's dates can be read both ways."""
    mobility_local_timezone: Timezone | None = None
    """The time zone in which the mobility file's drivers lived. Default: that of their positions,
    or else that of the bidding zone."""
    mobility_columns: Several[str] = Field(default=[])
    """Names mobility columns that are not recognised, as in `["lat=Breite", "vehicle=Wagen"]`."""
    mobility_cars_by: CarsBy = "name"
    """How logs without a vehicle column are grouped into cars: by `name`, `file` or `folder`."""
    mobility_places: str | None = None
    """A file that declares places in GPS logs, such as a depot."""
    mobility_silence_days: float = Field(default=7, ge=1, le=3660)
    """A log's silence of up to this many days counts as parking. A longer one is left out."""
    mobility_kwh_per_100km: float = Field(default=17, gt=0, le=500)
    """The consumption in kWh/100 km at 45 km/h and 10 °C, for files that give no energy."""
    mobility_battery_kwh: float | None = Field(default=None, gt=0, le=100_000)
    """The logged cars' capacity in kWh. If set, consumption comes from the state of charge."""
    mobility_repeat: bool = False
    """Whether a profile file without a `timezone` column repeats its days to fill the run."""
    size: int | None = Field(default=None, ge=1, le=100_000)
    """The number of vehicles. Default: 50, or all of a mobility file or else of a vehicle file."""
    strategies: Several[str] = Field(default=list(BUILT_IN_STRATEGIES), min_length=1)
    """The strategies to report, which may include your own. `unmanaged` and `smart` are always
    computed, as references."""
    represents: float | None = Field(default=None, gt=0, le=1e9)
    """How many real cars the pool stands for. Weights, totals and orders are scaled to them."""
    connection_kw: float | None = Field(default=None, gt=0, le=1e9)
    """A limit in kW on the cars' net power, in both directions. It scales with `represents`."""
    min_power_kw: float = Field(default=0, ge=0, le=100_000)
    """The least power in kW at which a managed car runs in a quarter hour, if it runs at all."""
    charge_at: Several[Literal["home", "work", "public"]] = Field(default=["home"])
    """The places that have a charger: any of `home`, `work` and `public`."""
    charge_at_stops_over_hours: float | None = Field(default=None, ge=0, le=168)
    """If set, there is also a charger at [every stop](../how-to/mobility.md#where-cars-charge) that
    lasts longer than this many hours, whatever its place. Homes and sites cannot have it."""
    plug_in_probability: Share = 1.0
    """The probability that a driver plugs in on arriving at a charger."""
    forgotten_plug_probability: Share = 0
    """The probability that a driver forgets to plug in on arrival. Plans do not foresee it."""
    late_return_probability: Share = 0
    """The probability that a car arrives late at a charger. Plans do not foresee it."""
    late_return_hours: float = Field(default=2, ge=0.25, le=100)
    """The mean delay of a late return, in hours."""
    early_departure_probability: Share = 0
    """The probability that a car leaves a charger early. Plans do not foresee it."""
    early_departure_hours: float = Field(default=2, ge=0.25, le=100)
    """The mean time by which an early departure is early, in hours."""
    departure_soc: Share = 0.7
    """The least state of charge on leaving a charger, as a share of capacity."""
    departure_trip_factor: float | None = Field(default=None, ge=1, le=100)
    """If set, a car must leave with `safety_soc` plus this many times the energy that it drives
    until the next charger. That replaces `departure_soc`."""
    safety_soc: Share = 0.2
    """The least state of charge while plugged in, from 0 to 1. For `ev1` the default is 0.3."""
    max_soc: Share = 1.0
    """The highest state of charge, as a share of capacity."""
    initial_soc: Share = 0.7
    """The state of charge at `start` (0 to 1). With charging records the default is `max_soc`."""
    final_soc: Share | None = None
    """The state of charge (0 to 1) that managed cars reach at `end`, as nearly as they can.
    Default: free. It lowers a short run's revenue, as cars cannot charge ahead for later days."""
    public_eur_mwh: Fee = 500
    """The price in €/MWh of charging on the road when the battery is empty."""
    wear_eur_mwh: Fee = 0
    """The cost of battery wear, in € for each MWh discharged to the grid."""
    battery_eur_kwh: float = Field(default=0, ge=0, le=100_000)
    """The battery's price in €/kWh. Above 0, discharging to the grid costs wear by its depth."""
    chemistry: Literal["nmc", "lfp"] | None = None
    """Sets the defaults of `cycle_life` and `cycle_life_exponent` to those of `nmc` or `lfp`
    [cells](../how-to/cars.md#battery-chemistry)."""
    cycle_life: float = Field(default=2744, ge=1, le=1e7)
    """The number of full-depth cycles that a battery lasts. The default is the USABC goal as fitted
    by Link et al. (2010)."""
    cycle_life_exponent: float = Field(default=1.682, ge=1, le=5)
    """At a depth d from 0 to 1, a battery lasts `cycle_life` ÷ d ^ `cycle_life_exponent` cycles.
    The default is the USABC goal as fitted by Link et al. (2010)."""
    max_cycles_per_year: float | None = Field(default=None, ge=0, le=1e6)
    """A cap on each managed car's full cycles a year, as one budget for the whole run. Driving
    counts towards it, and has priority."""
    max_hours_per_day: float | None = Field(default=None, ge=0, le=24)
    """A cap on each managed car's hours of charging and discharging a day, as a mean over the run.
    Charging for driving counts towards it, and has priority."""
    max_export_kwh_per_year: float | None = Field(default=None, ge=0, le=1e9)
    """A cap on the kWh that each car feeds back in a year, as a warranty may set. It is one budget
    for the whole run."""
    taper_soc: Share = 1.0
    """The state of charge, from 0 to 1, above which charging power falls in a straight line."""
    taper_end_share: float = Field(default=0.25, ge=0.01, le=1)
    """The share of the charging power that the taper leaves when the battery is full."""
    standby_kw: float = Field(default=0, ge=0, le=1000)
    """The power in kW that a plugged-in car draws from its battery."""
    standby_strategies: Several[str] | None = None
    """The strategies under which cars draw `standby_kw`. Default: all."""
    standby_sleeps: bool = False
    """Whether `standby_kw` is drawn only while power flows, as a loss of the running charger."""

    @property
    def has_surprises(self) -> bool:
        late, early = self.late_return_probability, self.early_departure_probability
        return bool(late or early or self.forgotten_plug_probability)

    @property
    def charging_places(self) -> list[str]:
        """The places at which a car may be plugged in, beginning with those of `charge_at`."""
        anywhere = () if self.charge_at_stops_over_hours is None else CHARGING_PLACES
        return list(dict.fromkeys([*self.charge_at, *anywhere]))

    @property
    def drawn_as(self) -> str:
        """The name that, with the seed, picks all that is random about the drivers."""
        return self.drivers or self.name

    def strategy_under(self, strategy: str) -> str:
        """Return the strategy that this pool follows while the run simulates `strategy`."""
        return (
            strategy
            if strategy in (*REFERENCE_STRATEGIES, *self.strategies)
            else self.strategies[-1]
        )

    @model_validator(mode="before")
    @classmethod
    def _defaults_of_car(cls, keys: Any) -> Any:
        if not isinstance(keys, dict):
            return keys
        defaults = CHEMISTRIES.get(str(keys.get("chemistry")), {})
        if find_vehicle(str(keys.get("vehicle"))) == "ev1":
            # Kern et al. 2020, section 3.3.1. Its Table 3 has the cars the wrong way round.
            defaults = {"safety_soc": 0.3, **defaults}
        return {**defaults, **keys}

    @field_validator("vehicle", mode="before")
    @classmethod
    def _look_up_vehicle(cls, value: Any) -> Any:
        if not isinstance(value, str):
            return value
        if name := find_vehicle(value):
            return dict(zip(CAR_KEYS, VEHICLES[name], strict=True))
        if any(mark in value for mark in "./\\"):
            return {"file": value}
        nearest = nearest_vehicles(value)
        names = (
            f"The nearest: {', '.join(nearest)}" if nearest else f"They are {', '.join(VEHICLES)}"
        )
        raise ValueError(f"is no file, and none of the built-in cars. {names}")

    @model_validator(mode="after")
    def _fits_battery(self) -> Self:
        for key in ("departure_soc", "safety_soc", "initial_soc", "final_soc"):
            if (getattr(self, key) or 0) > self.max_soc:
                raise ValueError(
                    f"has {key} = {getattr(self, key):g}, above max_soc = {self.max_soc:g}. "
                    f"Lower {key}, or raise max_soc"
                )
        return self


class StrategyKeys(Keys):
    name: str = Field(default="own", pattern=IDENTIFIER)
    """The name by which a pool's `strategies` refers to this strategy."""
    python: str = "strategy.py:Strategy"
    """The strategy's file or module and class. Its code is run: see
    [strategies](../how-to/own-code.md)."""
    options: Arguments = {}
    """The keyword arguments with which the strategy's class is created."""
    discharges: bool = True
    """Whether cars under this strategy have a charger that can feed back."""

    @field_validator("name")
    @classmethod
    def _is_free(cls, name: str) -> str:
        if name in BUILT_IN_STRATEGIES:
            raise ValueError("is a built-in strategy. Give yours another name")
        return name
