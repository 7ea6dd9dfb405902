"""The keys of a home and of a site, beyond those of a pool.

MERGED: The keys that say how to read a file of a home or site.
"""

from contextlib import suppress
from datetime import date, timedelta
from typing import Annotated, Any, Literal, Self

from pydantic import (
    Field,
    ValidationError,
    ValidatorFunctionWrapHandler,
    field_validator,
    model_validator,
)

from marketsim.scenario.fees import FeesKeys
from marketsim.scenario.kinds import (
    FIRST_DAY,
    LAST_DAY,
    ONE_LINE,
    Efficiency,
    Fee,
    Keys,
    Several,
    Share,
    Timezone,
)
from marketsim.scenario.pools import BUILT_IN_STRATEGIES, PoolKeys
from price_data.tables.times import DateOrder

_Headings = Annotated[list[str], Field(max_length=100)]
FILE_KEYS = ("load", "solar", "heat", "temperature", "charging_records")


class FileKeys(Keys):
    file: str
    """A path alone stands for a table with only this key."""
    columns: Several[str] = Field(default=[])
    """Headings that are not recognised, as in `["reading=Stand", "end=Zeit"]`."""
    timezone: Timezone | None = None
    """The clock of time stamps without an offset. Default: the file's word, or else the zone's."""
    date_order: DateOrder | None = None
    """As `prices.date_order`, for this file."""

    @model_validator(mode="before")
    @classmethod
    def _from_path(cls, keys: Any) -> Any:
        if not isinstance(keys, str | dict | FileKeys):
            raise ValueError("must be a path in quotes, or a table with the key file")
        return {"file": keys} if isinstance(keys, str) else keys


class SeriesKeys(FileKeys):
    add: _Headings = []
    """Headings of further columns of the same kind, whose values are added."""
    subtract: _Headings = []
    """The same, to take away: a heat pump or a car behind the house's meter."""
    unit: Literal["W", "kW", "MW", "Wh", "kWh", "MWh"] | None = None
    """For a heading that names none. Default: kW or kWh."""
    fill_gaps: Literal["none", "previous_day"] = "none"
    """`previous_day` takes the same time of the last day that has it. The run says so."""
    year: int | None = Field(default=None, ge=FIRST_DAY.year, le=LAST_DAY.year)
    """The file's year that stands in for that of the run. A load keeps its weekdays."""
    true_timezone: Timezone | None = None
    """For stamps that are wrongly marked as UTC: the clock that they really show."""
    shift_minutes: int = Field(default=0, ge=-1440, le=1440, multiple_of=15)
    """Moves all values to so much later."""


class SolarFileKeys(SeriesKeys):
    kwp: float | None = Field(default=None, gt=0, le=1e6)
    """The size of the array that the file measured. Default: what the file states, or else 1."""


BATTERY_STRATEGIES = {"smart_battery": "smart", "bidirectional_battery": "bidirectional"}
"""Those of a site that use its stationary battery, and what the cars do under each."""
MOST_CARS = 1000
HOME_KWH_PER_YEAR, HEAT_KWH_PER_YEAR = 3800, 9000

_Kw = Annotated[float, Field(ge=0.01, le=1e6)]
_Price = Annotated[float, Field(ge=-100_000, le=100_000)]
_ONLY_IN_POOLS = (
    "min_power_kw",
    "forgotten_plug_probability",
    "late_return_probability",
    "early_departure_probability",
    "battery_eur_kwh",
    "taper_soc",
)


class StorageKeys(Keys):
    capacity_kwh: float = Field(default=5.5, ge=0, le=1e6)
    """Of the stationary battery, which starts empty. With 0 there is no battery, and a site's
    `smart_battery` and `bidirectional_battery` do what `smart` and `bidirectional` do."""
    charge_kw: _Kw = Field(default_factory=lambda keys: max(keys.get("capacity_kwh", 1) / 2, 0.01))
    """Measured at the grid. Default: half its capacity an hour."""
    discharge_kw: _Kw = Field(default_factory=lambda keys: keys.get("charge_kw"))
    """Measured at the grid. Default: as `charge_kw`."""
    charge_efficiency: Efficiency = 0.938
    """From grid to battery. With the next, the round trip is 88 %."""
    discharge_efficiency: Efficiency = 0.938
    """From battery to grid."""
    use_eur_mwh: Fee = 0
    """The cost of each MWh charged: the battery's price ÷ (cycle life × capacity)."""

    def __bool__(self) -> bool:
        """A battery of 0 kWh counts as none, so that `if keys.battery` covers both."""
        return self.capacity_kwh > 0


class HeatPumpKeys(Keys):
    heat: SeriesKeys | None = None
    """A file of the demand for heat. Default: generated from the temperature."""
    heat_kwh_per_year: float | None = Field(default=None, ge=0, le=1e8)
    """Scales the demand. Default: 9000, or a file as it is."""
    temperature: SeriesKeys | None = None
    """A file of the outdoor temperature in °C. Default: generated."""
    cop: float | None = Field(default=None, ge=1, le=10)
    """Heat for each kWh of power. Default: by the outdoor temperature."""
    electric_kw: _Kw = 3
    """The most that the pump takes. A heating rod gives what pump and store cannot."""
    storage_kwh: float = Field(default=15, ge=0, le=1e6)
    """Of heat. The store starts empty."""
    storage_loss_per_hour: Annotated[Share, Field(le=0.5)] = 0.005
    """The share of its heat that the store loses."""

    @property
    def needs_temperature(self) -> bool:
        return self.heat is None or self.cop is None


class HomeKeys(PoolKeys):
    name: str = Field(default="home", min_length=1, max_length=200, pattern=ONE_LINE)
    """Names it under `pool` in every table. With the seed, it also picks the generated profiles."""
    mobility: str = "non_commuter"
    """As for a pool."""
    size: int | None = Field(default=None, ge=1, le=MOST_CARS)
    """The cars behind this one meter. Default: 1, or all of a mobility or vehicle file."""
    connection_kw: float | None = Field(default=None, gt=0, le=1e9)
    """A limit on the power through the meter, in and out."""
    load: SeriesKeys | None = None
    """A [file](meter-files.md) of the load, as power, energy or readings. Default: generated."""
    load_kwh_per_year: float | None = Field(default=None, ge=0, le=1e9)
    """Scales the load. Default: 3800, or a file as it is."""
    solar: SolarFileKeys | None = None
    """A file of the solar power for each kWp. Default: generated."""
    solar_kwp: float = Field(default=5.5, ge=0, le=1e6)
    """The size of the solar array. With `solar.kwp`, the default is that."""
    feed_in_limit_kw: float | None = Field(default=None, ge=0, le=1e9)
    """A limit on export alone. Solar power beyond it is stored or curtailed."""
    buy_eur_mwh: _Price | None = None
    """A fixed price for all import, fees and taxes included. Default: the market price and fees."""
    feed_in_eur_mwh: _Price | None = None
    """A fixed price for all export. Default: 116 with `buy_eur_mwh`, else the market price."""
    peak_eur_kw: Fee = 0
    """On the highest quarter hour of import, for each billing period that the run touches."""
    peak_period: Literal["month", "year"] = "month"
    """By the calendar, on the zone's clock."""
    fixed_eur_per_year: Fee = 0
    """For the connection. It accrues by day."""
    losses: Literal["fixed", "power"] = "fixed"
    """With `power`, a charger reaches the vehicle's efficiency only at full power."""
    part_load_kw: float = Field(default=0.25, ge=0, le=1000)
    """With `losses = "power"`, what a running charger loses at no power. The default is ours."""
    standby_kw: float = Field(default=0, ge=0, le=1000)
    """What each plugged car's charger draws at the meter."""
    trade: bool = False
    """Whether cars may trade on a register of their own, which is exempt from fees."""
    traded_fee_eur_mwh: Fee = 0
    """What that register still pays on its import."""
    foresight: Literal["rolling", "full"] = "rolling"
    """`rolling` plans at each gate. `full` plans the whole run at once, as the papers do."""
    battery: StorageKeys | None = None
    heat_pump: HeatPumpKeys | None = None

    @property
    def takes_market_prices(self) -> bool:
        return self.trade or self.buy_eur_mwh is None or self.feed_in_eur_mwh is None

    @property
    def has_records(self) -> bool:
        return False

    def pays_peak_beyond(self, start: date, end: date) -> bool:
        """Whether these days cover only a part of a period whose peak is billed."""
        edges, is_monthly = (start, end + timedelta(1)), self.peak_period == "month"
        is_whole = all(it.day == 1 and (it.month == 1 or is_monthly) for it in edges)
        return bool(self.peak_eur_kw) and not is_whole

    def yearly_peak_factor(self, start: date, end: date) -> float:
        """What turns the peak charges of the billing periods of these days into a year's."""
        years = end.year - start.year
        if self.peak_period == "year":
            return 1 / (years + 1)
        return 12 / (12 * years + end.month - start.month + 1)

    def fees_of(self, fees: FeesKeys) -> FeesKeys:
        """Those that fall on its main register. A fixed price is the whole price."""
        prices = {"import": self.buy_eur_mwh, "export": self.feed_in_eur_mwh}
        components = [
            each.model_copy(update={"refund": "none"})
            for each in fees.components
            if each.eur_per_year is not None or prices.get(each.on) is None
        ]
        untaxed = {} if self.buy_eur_mwh is None else {"purchase_eur_mwh": 0.0, "vat": 0.0}
        return fees.model_copy(update={"components": components, **untaxed})

    @model_validator(mode="before")
    @classmethod
    def _derived_defaults(cls, keys: Any) -> Any:
        return {**cls._defaults(keys), **keys} if isinstance(keys, dict) else keys

    @classmethod
    def _defaults(cls, keys: dict[str, Any]) -> dict[str, Any]:
        return _measured_array(keys) | (
            {"feed_in_eur_mwh": 116} if keys.get("buy_eur_mwh") is not None else {}
        )

    @model_validator(mode="after")
    def _fits_a_meter(self) -> Self:
        for key in _ONLY_IN_POOLS:
            if getattr(self, key) != PoolKeys.model_fields[key].default:
                raise ValueError(f"has {key}, which works only in [[pools]]")
        if len(self.charge_at) > 1:
            raise ValueError("has several places in charge_at. Give the one where its meter is")
        return self


class SiteKeys(HomeKeys):
    name: str = Field(default="site", min_length=1, max_length=200, pattern=ONE_LINE)
    """As for a home."""
    mobility: str = "commuter"
    """As for a pool. It is not used with `charging_records`."""
    size: int | None = Field(default=None, ge=1, le=MOST_CARS)
    """The cars, or with records the chargers. Default: 10, or what files or `charger_kw` give."""
    charge_at: Several[Literal["home", "work", "public"]] = Field(default=["work"])
    """Which place of the cars' profiles is the site. It is `home` if they are never at work."""
    charging_records: FileKeys | None = None
    """A file of `arrival`, `departure` and `energy_kwh`, as metered at the charger."""
    charger_kw: _Kw | list[_Kw] | dict[str, _Kw] | None = None
    """The power of all chargers, a list with that of each, or a table by the records' station."""
    load: SeriesKeys | None = None
    """The building's load, as for a home. Default: none, or generated for `load_kwh_per_year`."""
    solar_kwp: float = Field(default=0, ge=0, le=1e6)
    """The size of the solar array. A `solar` file needs it."""
    feed_in_eur_mwh: _Price | None = None
    """A fixed price for all export. Default: the market price."""
    strategies: Several[str] = Field(default=list(BUILT_IN_STRATEGIES), min_length=1)
    """With a `battery`, also `smart_battery` and `bidirectional_battery`, which alone use it."""

    @classmethod
    def _defaults(cls, keys: dict[str, Any]) -> dict[str, Any]:
        defaults = _measured_array(keys)
        if keys.get("battery") is not None:
            defaults["strategies"] = [*BUILT_IN_STRATEGIES, *BATTERY_STRATEGIES]
        if keys.get("charging_records") is not None:
            full = keys.get("max_soc", 1.0)
            full = full if type(full) in (int, float) and 0 < full <= 1 else 1.0
            defaults |= {"safety_soc": 0, "departure_soc": full, "initial_soc": full}
            defaults["public_eur_mwh"] = 0
        return defaults

    @property
    def has_records(self) -> bool:
        return self.charging_records is not None

    @field_validator("charger_kw", mode="wrap")
    @classmethod
    def _one_message(cls, value: Any, validate: ValidatorFunctionWrapHandler) -> Any:
        with suppress(ValidationError):
            if value not in ([], {}):
                return validate(value)
        raise ValueError("must be a power of at least 0.01, a list of them, or a table by station")

    @model_validator(mode="after")
    def _fits_a_site(self) -> Self:
        if self.solar and "solar_kwp" not in self.model_fields_set:
            raise ValueError("has a solar file, which needs solar_kwp")
        if isinstance(self.charger_kw, list) and self.size not in (None, len(self.charger_kw)):
            raise ValueError(f"has size = {self.size}, but {len(self.charger_kw)} in charger_kw")
        if isinstance(self.charger_kw, dict) and not self.has_records:
            raise ValueError("has charger_kw by station, which needs charging_records")
        if self.has_records and self.vehicle.file:
            raise ValueError("has charging_records, whose cars no vehicle file can name")
        if self.has_records and not self.max_soc:
            raise ValueError("has charging_records, which need a max_soc above 0")
        return self


def _measured_array(keys: dict[str, Any]) -> dict[str, Any]:
    solar = keys.get("solar")
    kwp = solar.get("kwp") if isinstance(solar, dict) else None
    return {"solar_kwp": kwp} if isinstance(kwp, int | float) and 0 < kwp <= 1e6 else {}
