"""What tables of stays and drives share, and the diaries of those that mobility tools write."""

from dataclasses import replace
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl

from marketsim.mobility.consumption import modelled_kwh
from marketsim.mobility.diary import UNKNOWN, Diary
from marketsim.mobility.headings import spellings
from marketsim.mobility.options import Options
from marketsim.mobility.profiles import DRIVING, HOME, PUBLIC, WORK
from marketsim.mobility.trips import Trips, lay_out, whole_days
from marketsim.mobility.wall_clock import DAY_SECONDS
from price_data.table import Table
from price_data.table_reader import without_footer
from price_data.timegrid import MOST_DAYS

_LONGEST_DAYS = 366
_PLACES = {
    **dict.fromkeys(["home", "depot", "base", "residence", "zuhause"], HOME),
    **dict.fromkeys(["work", "workplace", "office", "arbeit", "arbeitsplatz"], WORK),
    "driving": DRIVING,
}


def read_purposes(table: Table, column: str) -> pl.Series:
    """Whatever is not home, work or driving is a public place."""
    cells = table.frame[column].cast(pl.String)
    places = {cell: _PLACES.get(spellings(cell)[0], PUBLIC) for cell in cells.drop_nulls().unique()}
    return cells.replace_strict(places, default=PUBLIC, return_dtype=pl.Int8).alias("place")


def without_totals(table: Table) -> Table:
    """Without last rows that have neither a departure nor an arrival."""
    times = [column for column in ("departure", "arrival") if column in table]
    texts = [pl.col(column) for column in times if table.frame[column].dtype == pl.String]
    # A word such as "Total" is no time.
    stamps = table.frame.with_columns(pl.when(it.str.contains(r"\d")).then(it) for it in texts)
    kept = len(without_footer(replace(table, frame=stamps), times)) if times else 0
    return replace(table, frame=table.frame.head(kept)) if kept else table


def check_lengths(table: Table, seconds: pl.Series, column: str) -> None:
    """Each step of a trip or stay is laid out, so a wrong year would fill memory."""
    table.refuse(seconds > _LONGEST_DAYS * DAY_SECONDS, column, "makes this last over a year.")


def check_span(table: Table, seconds: pl.Series, column: str) -> None:
    """For a car that is known from its first row to its last."""
    is_far = (seconds - seconds.median()).abs() > MOST_DAYS * DAY_SECONDS / 2
    table.refuse(is_far, column, "lies decades from the other rows.")


def synthetic_diary(name: str, events: pl.DataFrame, clock: ZoneInfo, options: Options) -> Diary:
    """Events have `begins` and `ends` in seconds, `place`, and `km`, `kwh` or both."""
    drives = pl.col("place") == DRIVING
    events = events.sort("begins", "ends").with_columns(
        pl.lit(None, pl.Float64).alias(name) for name in ("km", "kwh") if name not in events.columns
    )
    stay = pl.when(~drives).then("place").backward_fill().fill_null(HOME)
    trips = events.with_columns(
        stay=stay,
        kwh=pl.col("kwh").fill_null(
            modelled_kwh(pl.col("km"), pl.col("ends") - pl.col("begins"), options.kwh_per_100km)
        ),
    )
    first_place = PUBLIC if events["place"][0] == DRIVING else trips["stay"][0]
    trips = trips.filter(drives)
    begins, ends, km, kwh = (trips[name].to_numpy() for name in ("begins", "ends", "km", "kwh"))
    place = np.append(first_place, trips["stay"].to_numpy())
    known = events.select(pl.col("begins").min(), pl.col("ends").max()).to_numpy().T
    (steps,) = whole_days(known[0], known[1], clock)
    rows = lay_out(Trips(begins, ends, km, kwh, place, np.full(len(place), UNKNOWN)), steps)
    return Diary.of(name, clock, "synthetic", rows)
