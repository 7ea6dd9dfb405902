"""The scenario's keys, their defaults and limits. `docs/scenario.md` is generated from here."""

from datetime import date
from functools import cache
from typing import Annotated, Any, Literal, Self, TypeVar
from zoneinfo import available_timezones

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    field_validator,
    model_validator,
)

from price_data.calendars import Calendar, select_markets
from price_data.errors import suggest
from price_data.table_times import DateOrder
from price_data.timegrid import TimeGrid

VEHICLES = {
    # Kern et al. 2020, Table 1: kWh, kW in, kW out, efficiency in, efficiency out.
    "ev1": (38, 11, 10, 0.925, 0.92),
    "ev2": (100, 11, 11, 0.945, 0.945),
    "ev3": (100, 22, 22, 0.95, 0.95),
}
GENERATED_MOBILITY = ("commuter", "non_commuter", "parked")
DEFAULT_POOL_SIZE = 50
FIRST_DAY, LAST_DAY = date(1990, 1, 1), date(2100, 12, 31)


def _listed(value: Any) -> Any:
    """Take `"a"` and `"a,b"` for lists, which is how they are typed on a command line."""
    if isinstance(value, str):
        return [word.strip(" '\"") for word in value.strip("[]").split(",")]
    return value


def _day(value: Any) -> Any:
    try:
        day = date.fromisoformat(value) if isinstance(value, str) else value
    except ValueError:
        day = None
    if type(day) is not date:
        raise ValueError("must be a date like 2019-01-31")
    if not FIRST_DAY <= day <= LAST_DAY:
        raise ValueError(f"must lie between {FIRST_DAY} and {LAST_DAY}")
    return day


@cache  # Listing the zones walks the disk.
def _timezone(name: str) -> str:
    if name not in available_timezones():
        hint = suggest(name, ["UTC", "Europe/Berlin", "Europe/Helsinki", "Europe/Lisbon"])
        raise ValueError(f"is not a time zone of the IANA database. {hint}")
    return name


def _share(value: float) -> float:
    if not 0 <= value <= 1:
        raise ValueError("must be a share from 0 to 1, such as 0.7 for 70 %")
    return value


_Item = TypeVar("_Item")
Several = Annotated[
    list[_Item], BeforeValidator(_listed), AfterValidator(lambda items: list(dict.fromkeys(items)))
]
Day = Annotated[date, BeforeValidator(_day)]
Timezone = Annotated[str, AfterValidator(_timezone)]
Share = Annotated[float, AfterValidator(_share)]
Efficiency = Annotated[Share, Field(ge=0.1)]
Fee = Annotated[float, Field(ge=0, le=100_000)]
MarketName = Literal["day_ahead", "intraday_auction", "continuous"]
StrategyName = Literal["unmanaged", "smart", "bidirectional"]


class _Keys(BaseModel):
    model_config = ConfigDict(
        extra="forbid",
        strict=True,
        frozen=True,
        allow_inf_nan=False,
        use_attribute_docstrings=True,
        validate_default=True,
    )


class PricesKeys(_Keys):
    file: str | None = None
    """A price file. Without one, prices are generated and labelled synthetic."""
    zone: str | None = None
    """The bidding zone. Default: the file's only zone, or `DE_LU` for generated prices."""
    fill_gaps: Literal["none", "previous_day"] = "none"
    """`previous_day` fills gaps of up to 7 days from the same clock time on the day before, or
    the next day where there is none. The run says what it filled."""
    timezone: Timezone | None = None
    """The clock of time stamps that carry no offset, such as `UTC` or `Europe/Berlin`."""
    date_order: DateOrder | None = None
    """`day_first` or `month_first`, for a file whose dates read both ways."""


class TradingKeys(_Keys):
    markets: Several[MarketName] = Field(
        default=["day_ahead", "intraday_auction", "continuous"], min_length=1
    )
    """Any of these, in any combination."""
    horizon_days: int = Field(default=2, ge=1, le=14)
    """Plans reach to the midnight that closes the day this many days ahead, 1 to 14."""
    engine: Literal["auto", "milp"] = "auto"
    """`auto` takes the fast exact solver and checks a sample of its plans against the MILP.
    `milp` solves every plan with OR-Tools."""
    time_limit_s: float = Field(default=10, gt=0, le=1e6)
    """For each MILP of the `milp` engine. Then the best plan found is used, or else the last
    plan, and the run says how often."""
    min_spread_eur_mwh: Fee = 0
    """Discharge only for at least this spread. It acts in the plan and is never billed."""
    end_value_eur_mwh: float | None = Field(default=None, ge=-100_000, le=100_000)
    """The value of a stored MWh, at each horizon's end and in the accounts. Default: from the
    mean price."""


class FeesKeys(_Keys):
    purchase_eur_mwh: Fee = 0
    """On each car's metered import."""
    trading_eur_mwh: Fee = 0
    """On the pool's net order in each product, bought or sold."""


class ForecastKeys(_Keys):
    kind: Literal["perfect"] = "perfect"
    """Forecasts are the real later prices of the market in view."""


class OutputKeys(_Keys):
    schedule: Literal["all", "none"] | int = "all"
    """`all`, `none`, or how many cars of each pool to keep in `schedule.parquet`."""

    @field_validator("schedule", mode="before")
    @classmethod
    def _check(cls, value: Any) -> Any:
        if value not in ("all", "none") and not (type(value) is int and value >= 0):
            raise ValueError('must be "all", "none" or a number of cars')
        return value

    def cars_kept(self, size: int) -> int:
        if isinstance(self.schedule, int):
            return min(self.schedule, size)
        return size if self.schedule == "all" else 0


class VehicleKeys(_Keys):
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


class PoolKeys(_Keys):
    name: str = Field(default="cars", min_length=1, max_length=200, pattern=r"^\P{Cc}*$")
    """Names the pool in every table. With the seed, it also picks the generated drivers."""
    vehicle: VehicleKeys = Field(default="ev2")  # type: ignore[assignment]
    """`ev1`, `ev2`, `ev3`, or a table of the keys below."""
    mobility: str = "commuter"
    """`commuter`, `non_commuter`, `parked` (always at home), or a profile file."""
    mobility_timezone: Timezone | None = None
    """As `prices.timezone`, for the profile file."""
    mobility_date_order: DateOrder | None = None
    """As `prices.date_order`, for the profile file."""
    size: int | None = Field(default=None, ge=1, le=100_000)
    """The number of vehicles. Default: 50, or all of a profile file."""
    strategies: Several[StrategyName] = Field(
        default=["unmanaged", "smart", "bidirectional"], min_length=1
    )
    """Those to report. `unmanaged` and `smart` are always computed, as references."""
    charge_at: Several[Literal["home", "work", "public"]] = Field(default=["home"])
    """Where there is a charger: any of `home`, `work` and `public`."""
    plug_in_probability: Share = 1.0
    """On each arrival at a charger."""
    departure_soc: Share = 0.7
    """The least charge on leaving a charger, as a share of capacity."""
    safety_soc: Share = 0.2
    """The least charge while plugged in. It is 0.3 for `ev1`."""
    max_soc: Share = 1.0
    """The highest charge."""
    initial_soc: Share = 0.7
    """The charge at `start`."""
    final_soc: Share | None = None
    """The charge at `end`, as nearly as it can be reached. Not for `unmanaged`. Default: free."""
    public_eur_mwh: Fee = 500
    """The price of charging on the road with an empty battery."""
    wear_eur_mwh: Fee = 0
    """The cost of each MWh discharged to the grid."""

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
        if value not in VEHICLES:
            raise ValueError(f"is not one of {', '.join(VEHICLES)}, or a table of a car's keys")
        return dict(zip(VehicleKeys.model_fields, VEHICLES[value], strict=True))

    @model_validator(mode="after")
    def _fits_battery(self) -> Self:
        for key in ("departure_soc", "safety_soc", "initial_soc", "final_soc"):
            if (getattr(self, key) or 0) > self.max_soc:
                raise ValueError(
                    f"has {key} = {getattr(self, key):g}, above max_soc = {self.max_soc:g}. "
                    f"Lower {key}, or raise max_soc"
                )
        return self


class Scenario(_Keys):
    seed: int = Field(default=1, ge=0)
    """Fixes everything that is drawn at random."""
    start: Day | None = None
    """The first delivery day. Default: the price file's first whole day, or 2019-01-01."""
    end: Day | None = None
    """The last delivery day, included. Default: the price file's last whole day, or four weeks
    of generated prices."""
    prices: PricesKeys = PricesKeys()
    trading: TradingKeys = TradingKeys()
    fees: FeesKeys = FeesKeys()
    forecast: ForecastKeys = ForecastKeys()
    output: OutputKeys = OutputKeys()
    pools: list[PoolKeys] = Field(default=[PoolKeys()], min_length=1)

    @field_validator("pools")
    @classmethod
    def _names_differ(cls, pools: list[PoolKeys]) -> list[PoolKeys]:
        names = [pool.name for pool in pools]
        for name in names:
            if names.count(name) > 1:
                raise ValueError(f'has two pools called "{name}". Give each a name of its own')
        return pools

    def calendar(self) -> Calendar:
        """Of a scenario whose period has been filled in."""
        assert self.start and self.end
        grid, markets = TimeGrid(self.start, self.end), select_markets(self.trading.markets)
        return Calendar(grid, markets, self.trading.horizon_days)
