"""The keys for prices, trading and a user's own markets."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from marketsim.keys.fees import BUILT_IN_ITEMS
from marketsim.keys.kinds import IDENTIFIER, Day, Fee, Keys, Several, Texts, Timezone
from price_data.market_rules import Rule
from price_data.stamps import DateOrder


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

    def rule(self) -> Rule:
        return Rule.of(self.model_dump())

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
