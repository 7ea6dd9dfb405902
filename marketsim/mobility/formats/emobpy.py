"""Read emobpy's `timeseries` and `profile` tables, saved from Python. Each file is one car."""

from collections.abc import Sequence
from datetime import UTC, datetime

import polars as pl

from marketsim.mobility.diary import DAY_SECONDS, Diary, FleetDiaries
from marketsim.mobility.formats.events import (
    check_lengths,
    check_span,
    read_purposes,
    synthetic_diary,
)
from marketsim.mobility.headings import KM, locate, read_amounts
from marketsim.mobility.local_times import on_clock
from marketsim.mobility.options import Options, file_names
from marketsim.mobility.profiles import DRIVING
from price_data.tables.batches import TableFile
from price_data.tables.table import Table, read_numbers
from price_data.tables.times import parse_stamps

SERIES = {"date": ("date",), "hh": ("hh",), "state": ("state",), "distance": ("distance",)}
PROFILE = {"hr": ("hr",), "state": ("state",), "weekday": ("weekday",), "distance": ("distance",)}
_WEEKDAYS = ["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"]
_A_MONDAY = datetime(2019, 12, 30, tzinfo=UTC).timestamp()
"""The start of the week in which a `profile` table is placed, since it has no dates."""


def read_emobpy(files: Sequence[TableFile], options: Options) -> FleetDiaries:
    cars: dict[bytes, tuple[bool, Diary]] = {}
    for name, file in zip(file_names([file.path for file in files]), files, strict=True):
        patterns = {**SERIES, **PROFILE, "consumption": ("consumption",)}
        table = file.read(locate(file, patterns, options))
        events = _events(table, options)
        diary = synthetic_diary(name, events, options)
        # Each stage of emobpy saves the same car anew. Those after the first add its consumption.
        trips = events.filter(place=DRIVING).select("begins", "km").to_numpy()
        key = trips.tobytes() or name.encode()
        if key not in cars or ("consumption" in table and not cars[key][0]):
            cars[key] = ("consumption" in table, diary)
    note = "Files of emobpy with the same trips count as one car."
    diaries = [diary for _, diary in cars.values()]
    return FleetDiaries(diaries, [note] if len(cars) < len(files) else [])


def _events(table: Table, options: Options) -> pl.DataFrame:
    place, km = read_purposes(table, "state"), read_amounts(table, "distance", "km", KM)
    table.refuse((place == DRIVING) & km.is_null(), "distance", "needs a number while driving.")
    begins, ends = _series_times(table, options) if "date" in table else _profile_times(table)
    check_span(table, begins, "date" if "date" in table else "hr")
    check_lengths(table, ends - begins, "date" if "date" in table else "hr")
    events = pl.DataFrame({"place": place, "km": km})
    for name, seconds in (("begins", begins), ("ends", ends)):
        shown = (seconds.round() * 1000).cast(pl.Int64).cast(pl.Datetime("ms"))
        events = events.with_columns(on_clock(shown, options.clock).alias(name))
    if "consumption" in table:
        events = events.with_columns(kwh=read_numbers(table, "consumption").clip(0))
    return events


def _series_times(table: Table, options: Options) -> tuple[pl.Series, pl.Series]:
    begins = parse_stamps(table, "date", options.hints).shown.dt.epoch("s").cast(pl.Float64)
    return begins, begins + (begins.sort().diff().median() or 900)


def _profile_times(table: Table) -> tuple[pl.Series, pl.Series]:
    """Return when each state begins and ends. `hr` is the hour at which its last step begins."""
    hours = read_amounts(table, "hr", "", {"": 3600})
    table.refuse(
        (hours.diff() <= 0) | hours.is_null(), "hr", "must be above that of the row before."
    )
    # Hours count from the first midnight. The last row ends at one, which gives a step's length.
    ends = hours + (-hours[-1] % DAY_SECONDS)
    days = table.frame["weekday"].cast(pl.String).str.to_lowercase()
    table.refuse(~days.is_in(_WEEKDAYS), "weekday", "is not the English name of a day.")
    zero = _A_MONDAY
    if days.null_count() < len(days):
        # A stay has the weekday of the trip that ends it.
        row = days.is_not_null().arg_true()[0]
        zero += (_WEEKDAYS.index(days[row]) - ends[row] // DAY_SECONDS) % 7 * DAY_SECONDS
    return zero + ends.shift(fill_value=0), zero + ends
