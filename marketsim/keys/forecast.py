"""The keys for forecasts, and for the price of what was not foreseen."""

from typing import Literal, Self

from pydantic import Field, model_validator

from marketsim.keys.kinds import Arguments, Fee, Keys, Texts, Timezone
from price_data.stamps import DateOrder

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
