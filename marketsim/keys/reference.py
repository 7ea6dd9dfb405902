"""The keys for what a back-test compares with."""

from typing import Literal, Self

from pydantic import Field, model_validator

from marketsim.keys.kinds import Fee, Keys, Several, Timezone
from price_data.stamps import DateOrder


class ReferenceKeys(Keys):
    kind: Literal["unmanaged", "fixed_price", "metered"] = "unmanaged"
    """What `saving_over_reference_eur_per_vehicle_year` compares with: `unmanaged` charging on the
    markets, a `fixed_price` contract, or your `metered` charging. See [back-test](backtest.md)."""
    price_eur_mwh: Fee | None = None
    """The contract's price, with all fees and taxes. Without it, `metered` charging pays the first
    market's prices and the pool's fees."""
    base_eur_per_vehicle_year: float = Field(default=0, ge=0, le=1_000_000)
    """What the reference pays besides energy, such as a base charge."""
    file: str | None = None
    """For `metered`: a meter's power, energy or readings, or charging records."""
    columns: Several[str] = Field(default=[])
    """Headings that are not recognised, as in `["reading=Stand", "end=Zeit"]`."""
    timezone: Timezone | None = None
    """As `prices.timezone`, for this file."""
    date_order: DateOrder | None = None
    """As `prices.date_order`, for this file."""
    skip_gaps: bool = False
    """Whether to leave out the times that the file does not cover. The run says how much."""

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        if self.kind == "fixed_price" and self.price_eur_mwh is None:
            raise ValueError('has kind = "fixed_price", which needs price_eur_mwh')
        if self.kind == "metered" and self.file is None:
            raise ValueError('has kind = "metered", which needs a file')
        return self
