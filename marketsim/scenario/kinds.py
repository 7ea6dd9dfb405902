"""The kinds of value that scenario keys take."""

import re
from datetime import date
from functools import cache
from typing import Annotated, Any, Literal, TypeVar
from zoneinfo import available_timezones

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, field_validator
from pydantic_core import PydanticSerializationError, to_json

from price_data.errors import suggest
from price_data.time_units import LAST_YEAR

FIRST_DAY, LAST_DAY = date(1990, 1, 1), date(LAST_YEAR, 12, 31)
IDENTIFIER = r"^[a-z][a-z0-9_]{0,39}$"
ONE_LINE = r"^\P{Cc}*$"


def _listed(value: Any) -> Any:
    """Take `"a"` and `"a,b"` for lists, which is how they are typed on a command line."""
    if isinstance(value, str):
        return [word.strip(" '\"") for word in re.split("[,+]", value.strip("[]"))]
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
def check_timezone(name: str) -> str:
    if (fixed := re.fullmatch(r"UTC([+-](?:[1-9]|1[0-2]))", name)) is not None:
        return f"Etc/GMT{-int(fixed[1]):+d}"
    if name not in available_timezones():
        hint = suggest(name, ["UTC", "Europe/Berlin", "Europe/Helsinki", "Europe/Lisbon"])
        raise ValueError(f"is not a time zone of the IANA database. {hint}")
    return name


def _share(value: float) -> float:
    if not 0 <= value <= 1:
        raise ValueError("must be a share from 0 to 1, such as 0.7 for 70 %")
    return value


def _can_be_recorded(options: dict[str, Any]) -> dict[str, Any]:
    try:
        to_json(options)
    except PydanticSerializationError:
        raise ValueError("may hold only numbers, text, dates, lists and tables") from None
    return options


_Item = TypeVar("_Item")
Several = Annotated[
    list[_Item], BeforeValidator(_listed), AfterValidator(lambda items: list(dict.fromkeys(items)))
]
Texts = Annotated[list[str], BeforeValidator(lambda it: [it] if type(it) is str else it)]
"""Users' names may hold commas, so one text is one item."""
Arguments = Annotated[dict[str, Any], AfterValidator(_can_be_recorded)]
"""For a user's class. They go into `run.json`."""
Day = Annotated[date, BeforeValidator(_day)]
Timezone = Annotated[str, AfterValidator(check_timezone)]
Share = Annotated[float, AfterValidator(_share)]
Efficiency = Annotated[Share, Field(ge=0.1)]
Fee = Annotated[float, Field(ge=0, le=100_000)]


class Keys(BaseModel):
    model_config = ConfigDict(
        extra="forbid",
        strict=True,
        frozen=True,
        allow_inf_nan=False,
        use_attribute_docstrings=True,
        validate_default=True,
    )

    @field_validator("*")
    @classmethod
    def _can_divide(cls, value: Any) -> Any:
        if type(value) is float and 0 < abs(value) < 1e-100:
            raise ValueError("is too near to 0")
        return value


CarsBy = Literal["name", "file", "folder"]
