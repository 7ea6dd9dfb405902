"""The times of fixes, and the clock at a position."""

import re
from collections.abc import Sequence
from zoneinfo import ZoneInfo

import polars as pl
import tzfpy

from marketsim.mobility.options import Options
from price_data.stamps import Stamps, TimeHints, parse_stamps
from price_data.table import Table
from price_data.table_times import named_clock

_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ])\d\d:\d\d:\d\d(\.\d+)?(Z|[+-]00:00|[+-]\d\d:?\d\d)?")
_FIRST_MS, _LAST_MS = 631_152_000_000, 4_102_444_800_000
"""1990 and the end of 2099. A receiver without a fix counts from 1970 or 1980."""

HAS_POSITION = (
    pl.col("lat").is_between(-90, 90)
    & pl.col("lon").is_between(-180, 180)
    # A tracker without a fix reports 0 and 0, where there is only sea.
    & ((pl.col("lat").abs() > 0.01) | (pl.col("lon").abs() > 0.01))
).fill_null(False)
IS_VALID = HAS_POSITION & pl.col("ms").is_between(_FIRST_MS, _LAST_MS).fill_null(False)


class NotLocalTimeError(Exception):
    """A stamp lies in the hour that local clocks skip, so the log's stamps are not local."""


def clock_at(lat: float, lon: float) -> ZoneInfo:
    return ZoneInfo(tzfpy.get_tz(lon, lat) or "UTC")


class LogClock:
    """Stamps without an offset follow the user's time zone, the heading's, or the local one."""

    def __init__(self, options: Options, unmarked_is_utc: bool) -> None:
        self.options, self.unmarked_is_utc = options, unmarked_is_utc
        self.assumed: set[str] = set()

    def milliseconds(self, table: Table, headings: Sequence[str], fixes: pl.DataFrame) -> pl.Series:
        """From 1970 in UTC, and null for a cell that is no time."""
        stamps = read_log_stamps(table, self.options.hints)
        times = (stamps.shown - stamps.offset).dt.epoch("ms")
        if times.null_count() == stamps.shown.null_count():
            return times
        shown = stamps.shown.set(stamps.offset.is_not_null(), None)
        said = next(filter(None, map(named_clock, headings)), self.options.timezone)
        local = _from_local(shown, said, fixes) if said else self._assume(shown, fixes)
        is_skipped = local.is_null() & shown.is_not_null()
        if said is None and is_skipped.any():
            raise NotLocalTimeError
        table.refuse(
            is_skipped,
            "time",
            f"does not exist in {said}, where clocks skip that hour. "
            f"Check {self.options.named('timezone')}.",
        )
        return times.fill_null(local)

    def _assume(self, shown: pl.Series, fixes: pl.DataFrame) -> pl.Series:
        """Each car's stamps are on the clock of where it is."""
        if "vehicle" not in fixes.columns:
            fixes = fixes.with_columns(vehicle=0)
        middles = fixes.filter(HAS_POSITION).group_by("vehicle").agg(pl.col("lat", "lon").median())
        given = "UTC" if self.unmarked_is_utc else self.options.local_timezone
        zones = [given or clock_at(lat, lon).key for _, lat, lon in middles.iter_rows()]
        cars = middles.with_columns(zone=pl.Series(zones, dtype=pl.String))
        self.assumed.update(zones)
        times = shown.dt.epoch("ms")
        for (zone,), own in cars.group_by("zone"):
            is_own = fixes["vehicle"].is_in(own["vehicle"].implode()).fill_null(False)
            times = _from_local(shown, zone, fixes).zip_with(is_own, times)
        return times


def read_log_stamps(table: Table, hints: TimeHints) -> Stamps:
    """Millions of different stamps in one ISO spelling, or as numbers, take a short cut."""
    cells = table.frame["time"]
    first = cells.drop_nulls().first() if cells.dtype == pl.String else None
    if isinstance(first, str) and re.fullmatch(r"\d{9,}(\.\d*)?", first):
        numbers = cells.cast(pl.Float64, strict=False)
        if numbers.null_count() == cells.null_count() and len(first) not in (12, 14):
            table = table.with_columns(time=numbers)
    elif isinstance(first, str) and (iso := _ISO.fullmatch(first)):
        separator, fraction, offset = iso.groups()
        mark = offset if offset in ("Z", "+00:00") else "%z" if offset else ""
        spelling = f"%Y-%m-%d{separator}%H:%M:%S"
        for seconds in ("", "%.f")[bool(fraction) :]:
            times = cells.str.to_datetime(
                spelling + seconds + mark, time_unit="us", strict=False, cache=False
            )
            if times.null_count() == cells.null_count():
                zero = pl.select(pl.repeat(0 if offset else None, len(cells), dtype=pl.Int64))
                return Stamps(
                    times.dt.replace_time_zone(None), zero.to_series().cast(pl.Duration("us"))
                )
    return parse_stamps(table, "time", hints, lenient=True)


def _from_local(shown: pl.Series, timezone: str, fixes: pl.DataFrame) -> pl.Series:
    """When clocks go back, a car's stamps do so too, which begins the hour's second pass."""
    time = pl.col("time")
    early, late = (
        shown.dt.replace_time_zone(timezone, ambiguous=which, non_existent="null").dt.epoch("ms")
        for which in ("earliest", "latest")
    )
    if not (is_doubled := early != late).any():
        return early
    rows = fixes.select(pl.selectors.matches("^vehicle$"), time=shown, doubled=is_doubled)
    went_back = (pl.col("doubled") & (time.diff().dt.total_minutes() < -10)).cum_max()
    is_second = rows.select(went_back.over(time.dt.date(), *rows.columns[:-2])).to_series()
    return late.zip_with(is_second.fill_null(False), early)
