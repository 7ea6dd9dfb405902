"""The user's options for reading mobility files, and the names that cars get from files."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from zoneinfo import ZoneInfo

from marketsim.scenario.kinds import CarsBy
from price_data.calendar.time_grid import EXCHANGE_CLOCK
from price_data.errors import InputError
from price_data.files.reading import MemoryFile
from price_data.tables.columns import Hints, without_controls

VEHICLE = (
    r"(vehicle|veh|car|ev|fahrzeug|van|truck|taxi|bus)(id|name|no|nr|number)?",
    r"vin|(licen[cs]e|number)?plate|reg(istration)?(no|nr|number)?|(kfz)?kennzeichen|kfz",
    r"(device|tracker|logger|unit|asset|object)(id|name|no|nr|number)?|imei|serial(no|nr|number)?",
    r"(driver|user|person|fahrer)(id|name)?",
)
"""The headings of a column that tells cars apart."""
_SUFFIXES = re.compile(
    r"(\.(csv|tsv|txt|gpx|jsonl?|plt|rec|parquet|pq|xlsx?|gz|zip))+$", re.IGNORECASE
)
_DAYS = "mon|tue|wed|thu|fri|sat|sun|(mon|tues|wednes|thurs|fri|satur|sun)day"
_MONTHS = "january|february|march|april|june|july|august|september|october|november|december"
_DATES_AND_FILLERS = re.compile(
    r"(?<!\d)(19|20)\d\d(?P<mark>[-_.]?)[01]\d(?P=mark)[0-3]\d"
    r"([T_ -]?\d\d([-_.:h]?\d\d){1,2}Z?)?(?!\d)"
    r"|(?<!\d)(19|20)\d\d[-_](w\d\d|[01]\d)(?!\d)|(?<!\d)[0-3]\d[-_.][01]\d[-_.](19|20)\d\d(?!\d)"
    r"|(?<![a-z])(day|week|month|year|part|trip|track|drive|log|chunk|segment)s?[-_ =]?\d*(?![a-z])"
    rf"|(?<![a-z])({_DAYS}|{_MONTHS}|morning|evening|gps|gpx|data|export|fixes|date)(?![a-z])",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Options(Hints):
    """How to read a file, from command-line options or the `mobility_` keys of `PoolKeys`."""

    local_timezone: str | None = None
    cars_by: CarsBy = "name"
    places: Path | None = None
    place: Sequence[str] = ()
    silence_days: float = 7
    kwh_per_100km: float = 17
    battery_kwh: float | None = None
    charge_efficiency: float = 0.945
    """The share of a charging record's metered energy that reaches the battery."""
    default_clock: ZoneInfo = EXCHANGE_CLOCK

    @property
    def silence_seconds(self) -> float:
        """The longest silence that counts as parking."""
        # It is at least the longest day, so that no day is both known and left out.
        return max(self.silence_days * 24, 25) * 3600

    @property
    def clock(self) -> ZoneInfo:
        """The drivers' time zone, unless a position or a column gives it."""
        return ZoneInfo(self.local_timezone) if self.local_timezone else self.default_clock


def parse_columns(pairs: Sequence[str], where: str) -> dict[str, str]:
    """Return the heading of each column from `NAME=HEADING` pairs. `where` begins a message."""
    columns = {}
    for pair in pairs:
        name, _, heading = (part.strip() for part in pair.partition("="))
        if not name or not heading:
            raise InputError(f'{where}: "{pair}" must be NAME=HEADING, such as lat=Breite.')
        columns[name.lower()] = heading
    return columns


def car_name(path: Path, cars_by: CarsBy) -> str:
    """Return the name of the car that a file belongs to, if no column names it.

    By name, `van3_2024-05-01.gpx` and `van3/track_12.gpx` both belong to `van3`.
    """
    if isinstance(path, MemoryFile):
        return _stem(path)
    path = path.absolute()
    if cars_by != "name":
        return _stem(path) if cars_by == "file" else without_controls(path.parent.name)
    for name in (_stem(path), *(folder.name for folder in path.parents[:3])):
        # Folders of a partitioned table are named like vehicle=van3.
        rest = _DATES_AND_FILLERS.sub("", without_controls(name)).rpartition("=")[2]
        if rest := re.sub(r"([-_. ])[-_. ]+", r"\1", rest).strip("-_. ()"):
            return rest
    return _stem(path)


def file_names(paths: Sequence[Path]) -> list[str]:
    """Return a name for each file, with as much of its folders as tells the files apart."""
    root = os.path.commonpath([path.absolute().parent for path in paths])
    return [path.absolute().with_name(_stem(path)).relative_to(root).as_posix() for path in paths]


def _stem(path: Path) -> str:
    if isinstance(path, MemoryFile):
        return "car"  # A frame has no name or folder that could name its car.
    return without_controls(_SUFFIXES.sub("", path.name) or path.name) or "car"
