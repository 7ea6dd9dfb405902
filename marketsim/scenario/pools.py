"""The keys for a user's own strategy.

MERGED: The keys of a pool.
"""

from typing import Any, Literal, Self

from pydantic import Field, field_validator, model_validator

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

VEHICLES = {
    # Kern et al. 2020, Table 1: kWh, kW in, kW out, efficiency in, efficiency out.
    "ev1": (38, 11, 10, 0.925, 0.92),
    "ev2": (100, 11, 11, 0.945, 0.945),
    "ev3": (100, 22, 22, 0.95, 0.95),
}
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
REFERENCES = BUILT_IN_STRATEGIES[:2]


class VehicleKeys(Keys):
    capacity_kwh: float = Field(default=100, gt=0, le=100_000)
    """What the battery can hold."""
    charge_kw: float = Field(default=11, ge=0.01, le=100_000)
    """Measured at the grid."""
    discharge_kw: float = Field(
        default_factory=lambda keys: keys.get("charge_kw"), ge=0, le=100_000
    )
    """Measured at the grid. Default: as `charge_kw`."""
    charge_efficiency: Efficiency = 0.945
    """From grid to battery."""
    discharge_efficiency: Efficiency = 0.945
    """From battery to grid."""
    file: str | None = None
    """A vehicle file with a row for each car. The other keys then fill in what it leaves out."""


class PoolKeys(Keys):
    name: str = Field(default="cars", min_length=1, max_length=200, pattern=ONE_LINE)
    """Names the pool in every table. With the seed, it also picks the generated drivers."""
    vehicle: VehicleKeys = Field(default="ev2")  # type: ignore[assignment]
    """`ev1`, `ev2`, `ev3`, a vehicle file for a mixed fleet, or a table of the keys below."""
    mobility: str = "commuter"
    """`commuter`, `non_commuter`, `parked` (always at home), or a file or folder: profiles, GPS
    logs, trips, charging records, or tables of SimBEV, emobpy or venco.py."""
    mobility_timezone: Timezone | None = None
    """As `prices.timezone`, for the mobility file."""
    mobility_date_order: DateOrder | None = None
    """As `prices.date_order`, for the mobility file."""
    mobility_local_timezone: Timezone | None = None
    """The clock that the file's drivers lived by. Default: by position, or else the zone's."""
    mobility_columns: Several[str] = Field(default=[])
    """Headings that are not recognised, as in `["lat=Breite", "vehicle=Wagen"]`."""
    mobility_cars_by: CarsBy = "name"
    """Which logs without a vehicle column are one car: by `name`, `file` or `folder`."""
    mobility_places: str | None = None
    """A file that declares places in GPS logs, such as a depot."""
    mobility_silence_days: float = Field(default=7, ge=1, le=3660)
    """A log's silence up to this long is parking. A longer one is left out."""
    mobility_kwh_per_100km: float = Field(default=17, gt=0, le=500)
    """At 45 km/h and 10 °C, for files that give no energy."""
    mobility_battery_kwh: float | None = Field(default=None, gt=0, le=100_000)
    """Of the logged cars. If set, consumption comes from a log's state of charge."""
    mobility_repeat: bool = False
    """Whether a profile file without a `timezone` column repeats its days to fill the run."""
    size: int | None = Field(default=None, ge=1, le=100_000)
    """The number of vehicles. Default: 50, or all of a mobility file or else of a vehicle file."""
    strategies: Several[str] = Field(default=list(BUILT_IN_STRATEGIES), min_length=1)
    """Those to report, your own among them. `unmanaged` and `smart` are always computed, as
    references."""
    represents: float | None = Field(default=None, gt=0, le=1e9)
    """How many real cars the pool stands for. Weights, totals and orders are scaled to them."""
    connection_kw: float | None = Field(default=None, gt=0, le=1e9)
    """A limit on the cars' net power, in and out. It is scaled along with `represents`."""
    min_power_kw: float = Field(default=0, ge=0, le=100_000)
    """A managed car runs with at least this power in a quarter hour, or not at all."""
    charge_at: Several[Literal["home", "work", "public"]] = Field(default=["home"])
    """Where there is a charger: any of `home`, `work` and `public`."""
    plug_in_probability: Share = 1.0
    """On each arrival at a charger."""
    forgotten_plug_probability: Share = 0
    """On each arrival, and unknown until then."""
    late_return_probability: Share = 0
    """On each arrival at a charger, and unknown until then."""
    late_return_hours: float = Field(default=2, ge=0.25, le=100)
    """The mean delay."""
    early_departure_probability: Share = 0
    """On each departure from a charger, and unknown until then."""
    early_departure_hours: float = Field(default=2, ge=0.25, le=100)
    """The mean lead."""
    departure_soc: Share = 0.7
    """The least charge on leaving a charger, as a share of capacity."""
    departure_trip_factor: float | None = Field(default=None, ge=1, le=100)
    """If set, it replaces `departure_soc` by `safety_soc` plus this many times the energy driven
    until the next charger."""
    safety_soc: Share = 0.2
    """The least charge while plugged in. It is 0.3 for `ev1`."""
    max_soc: Share = 1.0
    """The highest charge."""
    initial_soc: Share = 0.7
    """The charge at `start`. With charging records it is `max_soc`."""
    final_soc: Share | None = None
    """The charge at `end`, as nearly as it can be reached. Not for `unmanaged`. Default: free.
    In a short run it lowers the revenue, since cars cannot charge ahead for the days after."""
    public_eur_mwh: Fee = 500
    """The price of charging on the road with an empty battery."""
    wear_eur_mwh: Fee = 0
    """The cost of each MWh discharged to the grid."""
    battery_eur_kwh: float = Field(default=0, ge=0, le=100_000)
    """The battery's price. Above 0, discharging to the grid costs wear by its depth."""
    cycle_life: float = Field(default=2744, ge=1, le=1e7)
    """Cycles of full depth that a battery lasts. This default and the next are the USABC goal as
    fitted by Link et al. (2010)."""
    cycle_life_exponent: float = Field(default=1.682, ge=1, le=5)
    """At the depth d it lasts `cycle_life` ÷ d to this power."""
    max_cycles_per_year: float | None = Field(default=None, ge=0, le=1e6)
    """A cap on each managed car's full cycles over the run. Driving counts, and comes first."""
    max_hours_per_day: float | None = Field(default=None, ge=0, le=24)
    """The same for operating hours, as a mean over the run."""
    taper_soc: Share = 1.0
    """Above this charge, charging power falls in a straight line."""
    taper_end_share: float = Field(default=0.25, ge=0.01, le=1)
    """The share of the power that is left at 100 %."""
    standby_kw: float = Field(default=0, ge=0, le=1000)
    """What a plugged car draws from its battery."""
    standby_strategies: Several[str] | None = None
    """Those under which it does. Default: all."""

    @property
    def has_surprises(self) -> bool:
        late, early = self.late_return_probability, self.early_departure_probability
        return bool(late or early or self.forgotten_plug_probability)

    def strategy_beside(self, strategy: str) -> str:
        """What this pool does in the markets of a run under that strategy."""
        return strategy if strategy in (*REFERENCES, *self.strategies) else self.strategies[-1]

    @model_validator(mode="before")
    @classmethod
    def _ev1_keeps_more(cls, keys: Any) -> Any:
        # Kern et al. 2020, section 3.3.1. Its Table 3 has the cars the wrong way round.
        if isinstance(keys, dict) and keys.get("vehicle") == "ev1":
            return {"safety_soc": 0.3, **keys}
        return keys

    @field_validator("vehicle", mode="before")
    @classmethod
    def _look_up(cls, value: Any) -> Any:
        if not isinstance(value, str):
            return value
        if {*value} & {*"./\\"}:
            return {"file": value}
        if value not in VEHICLES:
            raise ValueError(
                f"is not one of {', '.join(VEHICLES)}, a file, or a table of a car's keys"
            )
        return dict(zip(CAR_KEYS, VEHICLES[value], strict=True))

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
    """For a pool's `strategies`."""
    python: str = "strategy.py:Strategy"
    """A file or module and the class in it, whose code is run: see [strategies](strategies.md)."""
    options: Arguments = {}
    """Keyword arguments for the class."""
    discharges: bool = True
    """Whether its cars have a charger that can feed back."""

    @field_validator("name")
    @classmethod
    def _is_free(cls, name: str) -> str:
        if name in BUILT_IN_STRATEGIES:
            raise ValueError("is a built-in strategy. Give yours another name")
        return name
