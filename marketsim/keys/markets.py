"""The keys for prices and trading."""

from typing import Literal

from pydantic import (
    Field,
)

from marketsim.keys.kinds import Fee, Keys, Several, Timezone
from price_data.stamps import DateOrder

MarketName = Literal["day_ahead", "intraday_auction", "continuous"]


class PricesKeys(Keys):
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


class TradingKeys(Keys):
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
