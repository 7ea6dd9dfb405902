"""What a user can say about logs and tables, on the command line or in a pool's keys."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal
from zoneinfo import ZoneInfo

from price_data.errors import InputError
from price_data.stamps import DateOrder, TimeHints
from price_data.timegrid import EXCHANGE_CLOCK

CarsBy = Literal["name", "file", "folder"]


@dataclass(frozen=True)
class Options:
    prefix: str = "--"
    """How the names of these options begin, for messages."""
    timezone: str | None = None
    date_order: DateOrder | None = None
    local_timezone: str | None = None
    columns: Mapping[str, str] = field(default_factory=dict)
    """The heading of each column that the user has named."""
    cars_by: CarsBy = "name"
    places: Path | None = None
    place: Sequence[str] = ()
    silence_days: float = 7
    kwh_per_100km: float = 17
    battery_kwh: float | None = None
    charge_efficiency: float = 0.945
    """Of the cars that charging records are for."""
    default_clock: ZoneInfo = EXCHANGE_CLOCK

    def named(self, option: str) -> str:
        return self.hints.key(option)

    def column_example(self, name: str) -> str:
        pair = f"{name}=HEADING"
        return f"--column {pair}" if self.prefix == "--" else f'{self.prefix}columns = ["{pair}"]'

    @property
    def silence_seconds(self) -> float:
        """At least the longest day, so that no day is both known and left out."""
        return max(self.silence_days * 24, 25) * 3600

    @property
    def hints(self) -> TimeHints:
        return TimeHints(self.prefix, self.timezone, self.date_order)

    @property
    def clock(self) -> ZoneInfo:
        """The drivers' clock, where no position or column tells it."""
        return ZoneInfo(self.local_timezone) if self.local_timezone else self.default_clock


def parse_columns(pairs: Sequence[str], where: str) -> dict[str, str]:
    columns = {}
    for pair in pairs:
        name, _, heading = (part.strip() for part in pair.partition("="))
        if not name or not heading:
            raise InputError(f'{where}: "{pair}" must be NAME=HEADING, such as lat=Breite.')
        columns[name.lower()] = heading
    return columns
