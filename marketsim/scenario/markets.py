"""The keys for prices, trading and a user's own markets.

MERGED: The keys for how much a market can take.
MERGED: The keys for forecasts, and for the price of what was not foreseen.
"""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from marketsim.scenario.fees import BUILT_IN_ITEMS
from marketsim.scenario.kinds import IDENTIFIER, Arguments, Day, Fee, Keys, Several, Texts, Timezone
from price_data.calendar.markets import MarketRule, mean_volumes_mw
from price_data.tables.times import DateOrder

MEAN_VOLUMES_MW = mean_volumes_mw()


class DepthKeys(Keys):
    spread_eur_mwh: float | dict[str, Fee] = 0.0
    """Between bid and ask: each order pays half. A number for the `continuous` kind of market,
    since an auction has one price, or a table by market."""
    impact_eur_mwh: Fee = 0
    """How far a price moves when all pools' net order equals the market's `volume_mw`."""
    volume_mw: dict[str, Annotated[float, Field(ge=0.001)]] = {}
    """By market. Default: Germany's of 2019, 26,000 MW day-ahead and 800 MW intraday."""
    plan_with_impact: bool = True
    """Whether aggregators allow for the impact of their orders."""

    @field_validator("spread_eur_mwh", mode="before")
    @classmethod
    def _check(cls, value: Any) -> Any:
        spreads = value.values() if isinstance(value, dict) else [value]
        if not all(type(each) in (int, float) and 0 <= each <= 100_000 for each in spreads):
            raise ValueError("must be a number from 0 to 100000, or a table of them by market")
        return value

    def half_spread_eur_mwh(self, market: str, is_auction: bool) -> float:
        if isinstance(self.spread_eur_mwh, dict):
            return self.spread_eur_mwh.get(market, 0.0) / 2
        return 0.0 if is_auction else self.spread_eur_mwh / 2

    def slope_eur_mwh_per_mw(self, market: str) -> float:
        if not self.impact_eur_mwh:
            return 0.0
        return self.impact_eur_mwh / (MEAN_VOLUMES_MW | self.volume_mw)[market]


_MARKUP_EUR_MWH = 25.0
_READING = ("unit", "timezone", "date_order")
_KEYS_OF_KIND = {
    "perfect": (),
    "naive": ("like_days",),
    "noisy": ("error_eur_mwh", "error_growth", "error_memory_hours"),
    "file": ("file", *_READING, "like_days"),
    "python": ("python", "options", "like_days"),
}


class ForecastKeys(Keys):
    kind: Literal["perfect", "naive", "noisy", "file", "python"] = "perfect"
    """What orders are decided on: `perfect`, `naive`, `noisy`, `file` or `python`. They are settled
    at the real price. See [forecasts](forecasts.md)."""
    like_days: int = Field(default=5, ge=1, le=20)
    """`naive` takes the mean of this many working days, or weekend days."""
    error_eur_mwh: float = Field(default=10, ge=0, le=10_000)
    """The standard deviation of `noisy`'s error, 24 hours ahead."""
    error_growth: float = Field(default=0.5, ge=0, le=1)
    """That error grows with this power of the lead time: 0.5 is its square root."""
    error_memory_hours: float = Field(default=4, ge=0, le=168)
    """Errors of periods this far apart have a correlation of 0.37."""
    file: str | None = None
    """For `file`: a table with `issued`, `time` and `price`."""
    unit: str | None = None
    """As `prices.unit`, for that table."""
    timezone: Timezone | None = None
    """As `prices.timezone`, for that table."""
    date_order: DateOrder | None = None
    """As `prices.date_order`, for that table."""
    python: str | None = None
    """For `python`: your class, as `mine.py:MyForecaster` or `module:MyForecaster`."""
    options: Arguments = {}
    """The keyword arguments with which that class is created."""

    def unused(self) -> list[str]:
        """The keys that are set for another kind."""
        return [name for name in _changed(self) if name not in ("kind", *_KEYS_OF_KIND[self.kind])]

    @model_validator(mode="after")
    def _has_its_source(self) -> Self:
        if self.kind in ("file", "python") and not getattr(self, self.kind):
            raise ValueError(f'has kind = "{self.kind}", which needs forecast.{self.kind}')
        return self


class ImbalanceKeys(Keys):
    markup_eur_mwh: Fee | None = None
    """Energy that was not bought costs this much more, and a surplus earns this much less.
    Default: 25, or 0 with a `file`."""
    file: str | None = None
    """Imbalance prices, as a price file or any table. Default: the last market's prices."""
    market: str = Field(default="imbalance", min_length=1)
    """The series to take from a file that names its series."""
    columns: Texts = []
    """As `prices.columns`, for that file."""
    unit: str | None = None
    """As `prices.unit`, for that file."""
    timezone: Timezone | None = None
    """As `prices.timezone`, for that file."""
    date_order: DateOrder | None = None
    """As `prices.date_order`, for that file."""

    @property
    def applied_markup_eur_mwh(self) -> float:
        if self.markup_eur_mwh is not None:
            return self.markup_eur_mwh
        return 0.0 if self.file else _MARKUP_EUR_MWH

    def unused(self) -> list[str]:
        """The keys that are set for a file, if there is none."""
        return [] if self.file else [name for name in _changed(self) if name != "markup_eur_mwh"]


def _changed(keys: Keys) -> list[str]:
    fields = type(keys).model_fields
    return [name for name, field in fields.items() if getattr(keys, name) != field.default]


class PricesKeys(Keys):
    file: str | list[str] | None = None
    """A price file or provider's export, a folder of them, or a list. Without this or `source`,
    prices are generated and labelled synthetic."""
    source: Literal["energy_charts", "smard", "entsoe"] | None = None
    """Download the prices from `energy_charts`, `smard` or `entsoe`. It needs `zone`, `start` and
    `end`."""
    zone: str | None = None
    """The bidding zone. Default: the file's only zone, or `DE_LU` for generated prices."""
    fill_gaps: Literal["none", "previous_day"] = "none"
    """`previous_day` fills gaps of up to 7 days from the same clock time on the day before, or
    the next day where there is none. The run says what it filled."""
    skip_missing_auctions: bool = False
    """An auction after the first market is not held on a day for which it has no price at all."""
    model_intraday: bool = False
    """Model from day-ahead prices each intraday series that has no prices in the period, and label
    it so. The model is fitted to Germany: see [modelled prices](modelled-prices.md)."""
    market: str | None = None
    """The series in a file that does not name it. Default: `day_ahead`."""
    strategy: str | None = None
    """Whose prices to take from a [system's run](system.md). Default: `unmanaged`, or the first."""
    columns: Texts = []
    """`price=HEADING` or just the heading, or a list, for a table that leaves its prices open."""
    unit: str | None = None
    """Such as `GBP/MWh` or `ct/kWh`, for a file that does not say."""
    rates: dict[str, Annotated[float, Field(gt=0)]] = {}
    """Units of other currencies per euro, such as `{ PLN = 4.3 }`."""
    timezone: Timezone | None = None
    """The clock of time stamps that carry no offset, such as `UTC` or `Europe/Berlin`."""
    date_order: DateOrder | None = None
    """`day_first` or `month_first`, for a file whose dates read both ways."""
    prefer: Literal["first", "last"] | None = None
    """`first` or `last`: which to keep of overlapping prices that disagree. Default: refuse."""

    @field_validator("file", mode="before")
    @classmethod
    def _check_file(cls, value: Any) -> Any:
        paths = value if isinstance(value, list) and value else [value]
        if value is not None and not all(isinstance(path, str) and path for path in paths):
            raise ValueError("must be a path in quotes, or a list of them")
        return value

    @model_validator(mode="after")
    def _has_one_origin(self) -> Self:
        if self.file and self.source:
            raise ValueError("has both file and source. Keep one of them")
        return self


class MarketKeys(Keys):
    name: str = Field(default="day_ahead", pattern=IDENTIFIER)
    """For `trading.markets`. It replaces a built-in market of the same name."""
    kind: Literal["auction", "continuous"] = "auction"
    """An `auction` trades its day at once, and a `continuous` market from gate to gate."""
    time: str = Field(default="12:00", pattern=r"^([01]?[0-9]|2[0-3]):[0-5][0-9]$")
    """When an auction closes or continuous trading opens, in Central European time."""
    day: Literal["before", "same"] = "before"
    """Whether that is on the day `before` delivery or on the `same` day."""
    first_hour: int = 0
    """An auction on the same day delivers from this hour to midnight."""
    minutes: int = 15
    """The length of a product: 15, 30 or 60."""
    series: str | None = Field(default=None, pattern=IDENTIFIER)
    """The `market` in the price file at which it trades. Default: its name."""
    forecast_series: str | None = Field(default=None, pattern=IDENTIFIER)
    """The series through which it is seen before it trades. Default: as `series`."""
    start: Day | None = None
    """The first delivery day. A market that changes has a table for each stretch of days."""
    end: Day | None = None
    """The last delivery day."""

    def rule(self) -> MarketRule:
        return MarketRule.of(self.model_dump())

    @model_validator(mode="after")
    def _is_sound(self) -> Self:
        if self.name in BUILT_IN_ITEMS:
            raise ValueError("has the name of an item of the bill. Give it another")
        if self.rule().begins > self.rule().ends:
            raise ValueError("ends before it starts")
        return self


class TradingKeys(Keys):
    markets: Annotated[Several[str], Field(min_length=1)] | None = None
    """Any of `day_ahead`, `intraday_auction`, `ida1`, `ida2`, `ida3`, `continuous`, and your own.
    Default: all that have prices for the period, or only the first if there is no `[[pools]]`."""
    calendar: Annotated[
        Literal["auto", "2019", "2024", "2025"],
        BeforeValidator(lambda name: str(name) if type(name) is int else name),
    ] = "auto"
    """`auto` gives each delivery day the markets that it had. `"2019"`, `"2024"` (from June) and
    `"2025"` (from October: today's) hold for every day."""
    horizon_days: int = Field(default=2, ge=1, le=14)
    """Plans reach to the midnight that closes the day this many days ahead, 1 to 14."""
    engine: Literal["auto", "milp"] = "auto"
    """`auto` takes the fast exact solver and checks a sample of its plans against the MILP.
    `milp` solves every plan with OR-Tools. Coupled pools take the MILP where they need it."""
    lot_mw: float = Field(default=0, ge=0, le=1000)
    """Managed pools order whole lots of this power. The exchanges' is 0.1."""
    mip_gap: float = Field(default=0.005, ge=0, le=1)
    """A coupled pool's plan will do once it is proven to lie within this share of the optimum."""
    time_limit_s: float = Field(default=10, gt=0, le=1e6)
    """For each plan by the MILP. Then the best plan found is used, or else the last
    plan, and the run says how often."""
    min_spread_eur_mwh: Fee = 0
    """Discharge only for at least this spread. It acts in the plan and is never billed."""
    end_value_eur_mwh: float | None = Field(default=None, ge=-100_000, le=100_000)
    """The value of a stored MWh, at each horizon's end and in the accounts. By default, plans
    take the mean price in view, and a short run's yearly figures what the car itself paid."""
