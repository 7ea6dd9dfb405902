"""Read SimBEV's event files. Each is one car, with a row for each stay and drive."""

from collections.abc import Sequence

import polars as pl

from marketsim.mobility.diary import Diary, FleetDiaries
from marketsim.mobility.formats.events import (
    check_lengths,
    check_span,
    read_purposes,
    synthetic_diary,
)
from marketsim.mobility.headings import locate, read_amounts
from marketsim.mobility.local_times import on_clock
from marketsim.mobility.options import Options, file_names
from marketsim.mobility.profiles import DRIVING
from price_data.errors import listed
from price_data.tables.batches import TableFile
from price_data.tables.table import read_numbers
from price_data.tables.times import parse_stamps

PATTERNS = {
    "timestamp": ("timestamp",),
    "event_start": ("eventstart",),
    "event_time": ("eventtime",),
    "location": ("location",),
    "energy": ("energy",),
}


def read_simbev(files: Sequence[TableFile], options: Options) -> FleetDiaries:
    diaries = [
        _car(name.removesuffix("_events"), file, options)
        for name, file in zip(file_names([file.path for file in files]), files, strict=True)
    ]
    hybrids = [diary.name for diary in diaries if "phev" in diary.name.rpartition("/")[2]]
    note = f"SimBEV gives only the electric driving of plug-in hybrids: {listed(hybrids)}."
    return FleetDiaries(diaries, [note] if hybrids else [])


def _car(name: str, file: TableFile, options: Options) -> Diary:
    table = file.read(locate(file, PATTERNS, options))
    shown = parse_stamps(table, "timestamp", options.hints).shown
    first = read_amounts(table, "event_start", "", {"": 1})
    steps = read_amounts(table, "event_time", "", {"": 1})
    place, kwh = read_purposes(table, "location"), -read_numbers(table, "energy")
    table.refuse(steps.is_null(), "event_time", "needs a number.")
    is_bad = (place == DRIVING) & (kwh < 0).fill_null(True)
    table.refuse(is_bad, "energy", "must be 0 or less while driving.")
    step_seconds = (shown.diff().dt.total_seconds() / first.diff()).fill_nan(None).median() or 900
    check_span(table, shown.dt.epoch("s"), "timestamp")
    table.refuse(steps * step_seconds < 0, "event_start", "must rise with the timestamp.")
    check_lengths(table, (steps * step_seconds).fill_nan(float("inf")), "event_time")
    ends = shown + (steps * step_seconds * 1e6).cast(pl.Int64).cast(pl.Duration("us"))
    times = {"begins": on_clock(shown, options.clock), "ends": on_clock(ends, options.clock)}
    events = pl.DataFrame({**times, "place": place, "kwh": kwh.abs()})
    return synthetic_diary(name, events, options)
