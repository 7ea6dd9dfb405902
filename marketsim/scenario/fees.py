"""The keys for fees."""

import re
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, field_validator, model_validator

from marketsim.scenario.kinds import ONE_LINE, Day, Fee, Keys, Several, Share, Texts
from price_data.tariffs.times import standard_hours, standard_season, standard_weekdays

GRID_OPERATOR, STATE, UNSPECIFIED = "grid operator", "state", "unspecified"
BUILT_IN_ITEMS = {
    "trades": "market",
    "trading_fee": "market",
    "bid_ask_spread": "market",
    "imbalance": "market",
    "purchase_fee": UNSPECIFIED,
    "public_charging": "public chargers",
    "supply": "supplier",
    "feed_in": GRID_OPERATOR,
    "traded_fee": UNSPECIFIED,
    "peak_charge": GRID_OPERATOR,
    "connection_charge": GRID_OPERATOR,
    "battery_use": "battery",
    "vat": STATE,
    "aggregator_share": "aggregator",
    "wear": "battery",
    "stock_change": "battery",
}
"""Of ledger and bill, with whom each goes to."""

_Rate = Annotated[float, Field(ge=-100_000, le=100_000)]
_Text = Annotated[str, Field(min_length=1, max_length=80, pattern=ONE_LINE)]


def plain_name(name: str) -> str:
    """What two names share that a reader would take for one."""
    return re.sub(r"[\s_-]+", "_", name.strip().casefold())


class RateKeys(Keys):
    eur_mwh: _Rate | None = None
    """The rate before VAT. Below 0 it is a payment to the driver."""
    hours: Annotated[Several[str], AfterValidator(lambda it: list(map(standard_hours, it)))] = []
    """Only at these times on the zone's clock, such as `"21:30-05:30"`, or a list."""
    weekdays: Annotated[Several[str], AfterValidator(standard_weekdays)] = []
    """Only on these days, such as `"mon-fri"` or `["sat", "sun"]`."""
    season: Annotated[Several[str], AfterValidator(lambda it: list(map(standard_season, it)))] = []
    """Only in this part of each year, such as `"oct-mar"` or `"15 nov-14 mar"`, or a list."""
    start: Day | None = None
    """Only from this delivery day."""
    end: Day | None = None
    """Only up to this delivery day, included."""
    pools: Texts = []
    """Only for these pools."""
    places: Several[Literal["home", "work", "public"]] = []
    """Only at these chargers: any of `home`, `work` and `public`."""

    @model_validator(mode="after")
    def _has_days(self) -> Self:
        if self.start and self.end and self.start > self.end:
            raise ValueError("ends before it starts")
        return self


class ComponentKeys(RateKeys):
    name: _Text = "fee"
    """Names its line in ledger and bill. With the name of a preset's component, the keys given
    here replace the preset's."""
    on: Literal["import", "export", "trade"] = "import"
    """What `eur_mwh` falls on: each car's metered `import` or `export`, or each `trade` of the
    pool, bought or sold."""
    eur_per_year: _Rate | None = None
    """In place of `eur_mwh`: a fixed cost for each car, VAT included. It accrues by day."""
    strategies: Texts = []
    """A fixed cost falls only on these strategies."""
    recipient: _Text = UNSPECIFIED
    """Who gets the money: `grid operator`, `state`, `supplier`, or any other name."""
    bears_vat: bool = True
    """Whether `fees.vat` falls on it. Only components on import can bear VAT."""
    refund: Literal["none", "export", "export_and_losses"] = "none"
    """Its lowest rate is paid back on energy fed back (`export`), or on that ÷ round-trip
    efficiency (`export_and_losses`), up to what the car has paid."""
    rates: list[RateKeys] = []

    @property
    def refund_name(self) -> str:
        return f"{self.name} refund"

    @property
    def items(self) -> list[str]:
        """Its lines in ledger and bill."""
        return [self.name] if self.refund == "none" else [self.name, self.refund_name]

    @field_validator("recipient")
    @classmethod
    def _one_spelling(cls, name: str) -> str:
        known = {plain_name(it): it for it in (GRID_OPERATOR, "supplier", *BUILT_IN_ITEMS.values())}
        return known.get(plain_name(name), name)

    @field_validator("name")
    @classmethod
    def _is_free(cls, name: str) -> str:
        if not name.strip():
            raise ValueError("must not be empty")
        if plain_name(name) in (*BUILT_IN_ITEMS, "total", "change_of_stock"):
            raise ValueError("is taken by a built-in item of the bill. Give it another")
        return name

    @model_validator(mode="after")
    def _is_sound(self) -> Self:
        if any(rate.eur_mwh is None for rate in self.rates):
            raise ValueError("has a table of rates without eur_mwh")
        if self.eur_per_year is not None:
            self._check_fixed_cost()
        elif self.eur_mwh is not None and self.strategies:
            raise ValueError("has strategies, which only a fixed cost (eur_per_year) can have")
        rates: list[RateKeys] = [self, *self.rates]
        is_negative = any((rate.eur_mwh or 0) < 0 for rate in rates)
        if self.refund != "none" and (self.on != "import" or is_negative):
            raise ValueError("has a refund, which needs rates on import of at least 0")
        if self.on == "trade":
            if is_negative:
                raise ValueError("is on trades, so its rates must be at least 0")
            if any(rate.places for rate in rates):
                raise ValueError("is on trades, which have no place. Leave out places")
            if any(re.search(":(?!00)", span) for rate in rates for span in rate.hours):
                raise ValueError("is on trades, so its hours must be whole hours, as products are")
        return self

    def _check_fixed_cost(self) -> None:
        for key in ("eur_mwh", "on", "hours", "weekdays", "season", "places", "refund", "rates"):
            if getattr(self, key) != ComponentKeys.model_fields[key].default:
                raise ValueError(f"is a fixed cost (eur_per_year), so it cannot have {key}")


class FeesKeys(Keys):
    preset: str | None = None
    """A dated regime from the [list of presets](fees.md#presets), or `household` for that of the
    zone's country. The other keys add to it."""
    purchase_eur_mwh: Fee = 0
    """On each car's metered import. It bears VAT."""
    trading_eur_mwh: Fee = 0
    """On the pool's net order in each product, bought or sold."""
    vat: Share | None = None
    """Such as 0.19. It falls on each quarter hour's import, at the market price plus the fees that
    bear it, and is never negative. Default: the preset's, or 0."""
    aggregator_share: Annotated[Share, Field(le=0.99)] = 0
    """What the aggregator keeps of each car's revenue over `unmanaged`, where that is positive."""
    components: list[ComponentKeys] = []

    def recipients(self) -> dict[str, str]:
        """By item of the bill, but for markets."""
        own = {item: each.recipient for each in self.components for item in each.items}
        return BUILT_IN_ITEMS | own
