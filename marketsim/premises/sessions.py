"""A site's charging records, and the part of each session that lies in a run."""

from dataclasses import replace
from pathlib import Path

import polars as pl

from marketsim.meters.meter import plain_name
from marketsim.mobility.formats.charging_records import read_sessions, record_patterns
from marketsim.mobility.formats.events import without_totals
from marketsim.mobility.headings import locate, match
from marketsim.mobility.options import Options
from price_data.errors import InputError
from price_data.sheet import best_row
from price_data.table_batches import TableFile
from price_data.timegrid import STEP_SECONDS, STEPS_PER_DAY, TimeGrid

_NEEDED = ("arrival", "departure", "energy")
_NEAR_SECONDS = 3 * 3600
_SILENCE_DAYS = 7


def read_site_sessions(path: Path, options: Options) -> tuple[pl.DataFrame, list[str]]:
    """As `read_sessions`, with a column `station`, in the order of arrival."""

    def find(rows: list[list[str]]) -> tuple[int, int]:
        return best_row([len(match(row, record_patterns(row), options.columns)) for row in rows])

    file = TableFile(path, find)
    positions = locate(file, record_patterns(file.headings), options)
    if missing := [name for name in _NEEDED if name not in positions]:
        raise InputError(
            f"{path}: no column holds the {' or '.join(missing)}. The headings are: "
            f"{', '.join(file.headings)[:200]}. Name it, as in "
            f"{options.column_example(missing[0])}."
        )
    table, notes = without_totals(file.read(positions)), []
    exact = replace(options, local_timezone=options.clock.key)
    sessions, shown = (read_sessions(file, table, positions, it) for it in (exact, options))
    if (abs((sessions["second"] - shown["second"]).to_numpy()) > _NEAR_SECONDS).any():
        sessions = shown
        notes.append(f"Its clock is far from {options.clock.key}, so cars keep their time of day.")
    station = table.frame["station"].cast(pl.String) if "station" in table else None
    if station is not None:
        station = station.replace({it: plain_name(it) for it in station.drop_nulls().unique()})
    sessions = sessions.with_columns(station=pl.lit(station, pl.String))
    is_first = pl.struct("vehicle", "station", "second", "kwh").is_first_distinct()
    once = sessions.filter(pl.col("vehicle").is_null() | is_first)
    if doubled := sessions.height - once.height:
        notes.append(f"Records that stand twice count once ({doubled:,}).")
    return once.sort("arrives", "departs", "kwh"), notes


def within(path: Path, sessions: pl.DataFrame, grid: TimeGrid) -> tuple[pl.DataFrame, list[str]]:
    """Steps now count from the run's start. A session across its ends keeps its share."""
    zero = int(grid.origin.timestamp()) // STEP_SECONDS
    sessions = sessions.with_columns(pl.col("arrives", "departs") - zero)
    first, stop = sessions["arrives"][0], sessions["departs"].to_numpy().max()
    days = f"{grid.moment(first).date()} to {grid.moment(stop - 1).date()}"
    arrives, departs = (pl.col(name).clip(0, grid.steps) for name in ("arrives", "departs"))
    share = (departs - arrives) / (pl.col("departs") - pl.col("arrives"))
    inside = sessions.with_columns(arrives, departs, kwh=pl.col("kwh") * share, share=share)
    inside = inside.filter(pl.col("share") > 0)
    if inside.is_empty():
        raise InputError(
            f"{path}: no session lies in the run, {grid.start} to {grid.end}. The records run "
            f"from {days}, and are used on their own dates. Change start and end."
        )
    notes = []
    if cut := (inside["share"] < 1).sum():
        notes.append(f"Sessions across the run's ends keep their share of the energy ({cut:,}).")
    edges = pl.concat([pl.Series([0]), inside["arrives"], pl.Series([grid.steps])])
    silences = edges.diff().filter(edges.diff() > _SILENCE_DAYS * STEPS_PER_DAY)
    if len(silences):
        notes.append(
            f"For {silences.sum() / STEPS_PER_DAY:.0f} of the run's {grid.days} days, in stretches "
            f"of over a week, no car comes. The records run from {days}."
        )
    return inside, notes
