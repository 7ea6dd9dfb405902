"""The keys of `[[homes]]` and `[[sites]]` beyond those of a pool, with their devices and files."""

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

from marketsim.scenario.fees import ComponentKeys, FeesKeys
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

FILE_KEYS = ("load", "solar", "heat", "temperature", "charging_records")
BATTERY_STRATEGIES = {"smart_battery": "smart", "bidirectional_battery": "bidirectional"}
"""The strategies that use a site's stationary battery, and what the cars do under each."""
MOST_CARS_AT_METER = 1000
HOME_KWH_PER_YEAR, HEAT_KWH_PER_YEAR = 3800, 9000

_Headings = Annotated[list[str], Field(max_length=100)]
_Kw = Annotated[float, Field(ge=0.01, le=1e6)]
_LossPerHour = Annotated[Share, Field(le=0.5)]
_Price = Annotated[float, Field(ge=-100_000, le=100_000)]


class FileKeys(Keys):
    file: str
    """The file's path. If no other key is needed, the path alone may replace this table."""
    columns: Several[str] = Field(default=[])
    """Names the file's columns that are not recognised, as in `["reading=Stand", "end=Zeit"]`."""
    timezone: Timezone | None = None
    """The time zone of time stamps that have no offset. Default: the one that the file states, or
    else that of the bidding zone."""
    date_order: DateOrder | None = None
    """`day_first` or `month_first`, if the file's dates can be read both ways."""

    @model_validator(mode="before")
    @classmethod
    def _from_path(cls, keys: Any) -> Any:
        if not isinstance(keys, str | dict | FileKeys):
            raise ValueError("must be a path in quotes, or a table with the key file")
        return {"file": keys} if isinstance(keys, str) else keys


class SeriesKeys(FileKeys):
    add: _Headings = []
    """The headings of further columns of the same kind, whose values are added."""
    subtract: _Headings = []
    """The headings of columns to subtract, such as a heat pump or car behind the same meter."""
    unit: Literal["W", "kW", "MW", "Wh", "kWh", "MWh"] | None = None
    """The unit of the values, if their heading names none. Default: kW or kWh."""
    fill_gaps: Literal["none", "previous_day"] = "none"
    """With `previous_day`, a gap takes the values at the same time on the last day that has them.
    The run says what it filled."""
    year: int | None = Field(default=None, ge=FIRST_DAY.year, le=LAST_DAY.year)
    """The year of the file that stands in for the year of the run. A load keeps its weekdays."""
    true_timezone: Timezone | None = None
    """The real time zone of time stamps that are wrongly marked as UTC."""
    shift_minutes: int = Field(default=0, ge=-1440, le=1440, multiple_of=15)
    """Moves all values later by this many minutes, or earlier if it is negative."""


class SolarFileKeys(SeriesKeys):
    kwp: float | None = Field(default=None, gt=0, le=1e6)
    """The size in kWp of the array that was measured. Default: what the file states, or 1."""


class StorageKeys(Keys):
    capacity_kwh: float = Field(default=5.5, ge=0, le=1e6)
    """The capacity in kWh of the stationary battery, which starts empty. With 0 there is none, and
    a site's `smart_battery` and `bidirectional_battery` equal `smart` and `bidirectional`."""
    charge_kw: _Kw = Field(default_factory=lambda keys: max(keys.get("capacity_kwh", 1) / 2, 0.01))
    """The highest charging power in kW, at the grid. Default: half the capacity in an hour."""
    discharge_kw: _Kw = Field(default_factory=lambda keys: keys.get("charge_kw"))
    """The highest discharging power in kW, at the grid. Default: as `charge_kw`."""
    charge_efficiency: Efficiency = 0.938
    """The share of grid energy that reaches the battery. The defaults give a round trip of 88 %."""
    discharge_efficiency: Efficiency = 0.938
    """The share of the energy from the battery that reaches the grid."""
    use_eur_mwh: Fee = 0
    """The cost in € of each MWh charged: the battery's price ÷ (cycle life × capacity)."""
    self_discharge_per_hour: _LossPerHour = 0
    """The share of its stored energy that the battery loses in an hour."""

    def __bool__(self) -> bool:
        """Count a battery of 0 kWh as none, so that `if keys.battery` covers both cases."""
        return self.capacity_kwh > 0


class HeatPumpKeys(Keys):
    heat: SeriesKeys | None = None
    """A file of the demand for heat. Default: generated from the temperature."""
    heat_kwh_per_year: float | None = Field(default=None, ge=0, le=1e8)
    """Scales the demand for heat to this many kWh a year. Default: 9000, or a file as it is."""
    temperature: SeriesKeys | None = None
    """A file of the outdoor temperature in °C. Default: generated."""
    cop: float | None = Field(default=None, ge=1, le=10)
    """The kWh of heat for each kWh of electricity. Default: set by the outdoor temperature."""
    electric_kw: _Kw = 3
    """The pump's highest electric power in kW. A heating rod adds what pump and store cannot."""
    storage_kwh: float = Field(default=15, ge=0, le=1e6)
    """The capacity of the heat store, in kWh of heat. The store starts empty."""
    storage_loss_per_hour: _LossPerHour = 0.005
    """The share of its heat that the store loses in an hour."""

    @property
    def needs_temperature(self) -> bool:
        return self.heat is None or self.cop is None


class HomeKeys(PoolKeys):
    name: str = Field(default="home", min_length=1, max_length=200, pattern=ONE_LINE)
    """The home's name under `pool` in every table. With the seed, it picks generated profiles."""
    mobility: str = "non_commuter"
    """How the cars drive: `commuter`, `non_commuter`, `parked`, or a mobility file or folder."""
    size: int | None = Field(default=None, ge=1, le=MOST_CARS_AT_METER)
    """The number of cars behind the meter. Default: 1, or all of a mobility or vehicle file."""
    connection_kw: float | None = Field(default=None, gt=0, le=1e9)
    """A limit in kW on the power through the meter, in both directions."""
    load: SeriesKeys | None = None
    """A [file](../how-to/homes-and-sites.md#use-your-own-files) of the load, as power, energy or
    readings. Default: generated."""
    load_kwh_per_year: float | None = Field(default=None, ge=0, le=1e9)
    """Scales the load to this many kWh a year. Default: 3800, or a file as it is."""
    solar: SolarFileKeys | None = None
    """A [file](../how-to/homes-and-sites.md#use-your-own-files) of the solar power for each kWp.
    Default: generated."""
    solar_kwp: float = Field(default=5.5, ge=0, le=1e6)
    """The size of the solar array in kWp. If `solar.kwp` is set, that is the default."""
    feed_in_limit_kw: float | None = Field(default=None, ge=0, le=1e9)
    """A limit in kW on export alone. Solar power beyond it is stored or curtailed."""
    buy_eur_mwh: _Price | None = None
    """A fixed import price in €/MWh, with all fees and taxes. Default: market price plus fees."""
    feed_in_eur_mwh: _Price | None = None
    """A fixed export price in €/MWh. Default: 116 with `buy_eur_mwh`, or else the market price."""
    peak_eur_kw: Fee = 0
    """The peak charge in €/kW on the highest quarter hour of import. It is billed for each
    `peak_period` that the run touches."""
    peak_period: Literal["month", "year"] = "month"
    """The peak charge's billing period: the calendar `month` or `year`, on the zone's clock."""
    fixed_eur_per_year: Fee = 0
    """The fixed charge for the grid connection, in € a year. It accrues by day."""
    losses: Literal["fixed", "power"] = "fixed"
    """With `fixed`, a charger always has the vehicle's efficiency. With `power`, it reaches that
    efficiency only at full power."""
    part_load_kw: float = Field(default=0.25, ge=0, le=1000)
    """With `losses = "power"`, the loss in kW of a running charger at zero power. The default is
    our own assumption."""
    standby_kw: float = Field(default=0, ge=0, le=1000)
    """The power in kW that each plugged-in car's charger draws at the meter."""
    self_discharge_per_hour: _LossPerHour = 0
    """The share of its stored energy that a plugged-in car
    [loses](../how-to/homes-and-sites.md#self-discharge) in an hour. With `charging_records`, it is
    a share of what the car has been charged since it arrived."""
    trade: bool = False
    """Whether cars may trade through a meter register of their own, which is exempt from fees."""
    traded_fee_eur_mwh: Fee = 0
    """With `trade`, the fee in €/MWh that the cars' own register still pays on its import."""
    foresight: Literal["rolling", "full"] = "rolling"
    """`rolling` plans anew at each gate. `full` plans the whole run at once, as the published
    studies of [homes and sites](../how-to/homes-and-sites.md) do."""
    battery: StorageKeys | None = None
    heat_pump: HeatPumpKeys | None = None

    @property
    def takes_market_prices(self) -> bool:
        return self.trade or self.buy_eur_mwh is None or self.feed_in_eur_mwh is None

    @property
    def has_records(self) -> bool:
        return False

    @property
    def fixed_in_advance_by(self) -> str | None:
        """The key that needs cars to follow the built-in plan, if one is set.

        Full foresight plans only once, and a day of trading must feed back all that it has bought.
        """
        if self.foresight == "full":
            return 'foresight = "full"'
        return "trade = true" if self.trade else None

    @property
    def needs_no_surprises_by(self) -> str | None:
        """The key that rules out unplanned trips and the activation of reserves, if one is set."""
        return "charging_records" if self.has_records else self.fixed_in_advance_by

    def pays_peak_of_partial_period(self, start: date, end: date) -> bool:
        """Return whether a peak is billed for a period that these days cover only in part."""
        edges, is_monthly = (start, end + timedelta(1)), self.peak_period == "month"
        is_whole = all(edge.day == 1 and (edge.month == 1 or is_monthly) for edge in edges)
        return bool(self.peak_eur_kw) and not is_whole

    def yearly_peak_factor(self, start: date, end: date) -> float:
        """Return the factor that scales the peak charges billed for these days to a year."""
        years = end.year - start.year
        if self.peak_period == "year":
            return 1 / (years + 1)
        return 12 / (12 * years + end.month - start.month + 1)

    def fees_of(self, fees: FeesKeys) -> FeesKeys:
        """Return the fees that the main register pays. A fixed price includes its fees."""
        prices = {"import": self.buy_eur_mwh, "export": self.feed_in_eur_mwh}
        components = [
            fee.model_copy(update={"refund": "export" if self._gets_refund(fee) else "none"})
            for fee in fees.components
            if fee.basis == "year" or prices.get(fee.on) is None
        ]
        untaxed = {} if self.buy_eur_mwh is None else {"purchase_eur_mwh": 0.0, "vat": 0.0}
        return fees.model_copy(update={"components": components, **untaxed})

    def _gets_refund(self, fee: ComponentKeys) -> bool:
        """A fixed price for export is the whole price, as one for import is."""
        return "none" not in (fee.refund, fee.refund_at_meter) and self.feed_in_eur_mwh is None

    @model_validator(mode="before")
    @classmethod
    def _derived_defaults(cls, keys: Any) -> Any:
        return {**cls._defaults(keys), **keys} if isinstance(keys, dict) else keys

    @classmethod
    def _defaults(cls, keys: dict[str, Any]) -> dict[str, Any]:
        feed_in = {} if keys.get("buy_eur_mwh") is None else {"feed_in_eur_mwh": 116}
        return _default_solar_kwp(keys) | feed_in

    @model_validator(mode="after")
    def _fits_a_meter(self) -> Self:
        if (key := self.needs_no_surprises_by) and self.has_surprises:
            raise ValueError(f"has unplanned trips, which do not work together with {key}")
        if len(self.charge_at) > 1:
            raise ValueError("has several places in charge_at. Give the one where its meter is")
        if self.charge_at_stops_over_hours is not None:
            raise ValueError(
                "has charge_at_stops_over_hours, but a stop elsewhere is not behind its meter. "
                "Leave the key out, or make these cars one of the [[pools]]"
            )
        return self


class SiteKeys(HomeKeys):
    name: str = Field(default="site", min_length=1, max_length=200, pattern=ONE_LINE)
    """The site's name under `pool` in every table. With the seed, it picks generated profiles."""
    mobility: str = "commuter"
    """How the cars drive: `commuter`, `non_commuter`, `parked`, or a mobility file or folder. It is
    not used with `charging_records`."""
    size: int | None = Field(default=None, ge=1, le=MOST_CARS_AT_METER)
    """The number of cars, or of chargers if there are `charging_records`. Default: 10, or the
    number that the files or `charger_kw` give."""
    charge_at: Several[Literal["home", "work", "public"]] = Field(default=["work"])
    """The place in the cars' profiles that is the site. If they are never at work, it is `home`."""
    charging_records: FileKeys | None = None
    """A file of the sessions metered at the chargers: `arrival`, `departure` and `energy_kwh`."""
    charger_kw: _Kw | list[_Kw] | dict[str, _Kw] | None = None
    """Charger power in kW: one for all, a list by charger, or a table by the records' station."""
    load: SeriesKeys | None = None
    """A [file](../how-to/homes-and-sites.md#use-your-own-files) of the building's load, as power,
    energy or readings. Default: no load, or a generated one if `load_kwh_per_year` is set."""
    solar_kwp: float = Field(default=0, ge=0, le=1e6)
    """The size of the solar array in kWp. It must be set if there is a `solar` file."""
    feed_in_eur_mwh: _Price | None = None
    """A fixed price in €/MWh for all export. Default: the market price."""
    strategies: Several[str] = Field(default=list(BUILT_IN_STRATEGIES), min_length=1)
    """The strategies to report. A `battery` adds `smart_battery` and `bidirectional_battery` to the
    default, and is used only under those two."""

    @classmethod
    def _defaults(cls, keys: dict[str, Any]) -> dict[str, Any]:
        defaults = _default_solar_kwp(keys)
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
    def _check_charger_kw(cls, value: Any, validate: ValidatorFunctionWrapHandler) -> Any:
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


def _default_solar_kwp(keys: dict[str, Any]) -> dict[str, Any]:
    solar = keys.get("solar")
    kwp = solar.get("kwp") if isinstance(solar, dict) else None
    return {"solar_kwp": kwp} if isinstance(kwp, int | float) and 0 < kwp <= 1e6 else {}
