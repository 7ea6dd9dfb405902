"""The keys that say how to read a file of a home or site."""

from typing import Annotated, Any, Literal

from pydantic import Field, model_validator

from marketsim.keys.kinds import FIRST_DAY, LAST_DAY, Keys, Several, Timezone
from price_data.stamps import DateOrder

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
