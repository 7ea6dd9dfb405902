"""A network's snapshots, and which of them holds in each step of a run."""

from dataclasses import dataclass, field, replace
from datetime import time
from pathlib import Path

import numpy as np
import polars as pl

from marketsim.system.grid.components import Components, open_csv, spelt_alike
from price_data.arrays import Ints
from price_data.errors import InputError
from price_data.stamps import DateOrder, Stamps, TimeHints, parse_stamps
from price_data.table import Table, no_rows
from price_data.table_reader import find_columns, naming
from price_data.table_times import on_the_grid, to_utc
from price_data.timegrid import EXCHANGE_CLOCK, STEP_MINUTES

_KEYS = "system.redispatch."
_MINUTE = 60_000_000
_MOST_YEARS = 100
_WEIGHTINGS = ("objective", "stores", "generators")
_ALIASES = {"snapshot": ("timestep", "name", "time"), "objective": ("weightings",)}


@dataclass(frozen=True)
class Snapshots:
    path: Path
    count: int = 1
    minutes: int = 60
    first: int | None = None
    """In microseconds from 1970. None if snapshots are only counted: they begin with the run."""
    labels: list[dict[str, int]] = field(default_factory=lambda: [{"now": 0}, {"0": 0}])
    """Each way in which a series may name them."""
    notes: tuple[str, ...] = ()
    has_period: bool = False
    """Whether they belong to an investment period."""

    def at(self, microseconds: Ints) -> Ints:
        """The snapshot in which each of a run's times lies, or -1."""
        if self.first is None and self.count == 1:
            return np.zeros(len(microseconds), int)
        first = microseconds[0] if self.first is None else self.first
        index = (microseconds - first) // (self.minutes * _MINUTE)
        return np.where((index >= 0) & (index < self.count), index, -1)


def read_snapshots(path: Path, timezone: str | None, date_order: DateOrder | None) -> Snapshots:
    if not path.exists():
        return Snapshots(path)
    sheet = open_csv(path, naming(["snapshot", "objective"], _ALIASES))
    found = find_columns(sheet, [], ["snapshot", "period", *_WEIGHTINGS], _ALIASES)
    table = sheet.pick({"index": 0, "snapshot": 0} | found)
    if not len(table):
        raise no_rows(path)
    if "period" in table and table.frame["period"].n_unique() > 1:
        raise InputError(f"{path}: the network has several investment periods. Export one of them.")
    cells = table.frame["snapshot"]
    table.refuse(cells.is_null(), "snapshot", "needs a value.")
    names = (table.frame["index"], cells, map(str, range(len(table))))
    labels = [{label: row for row, label in enumerate(each) if label} for each in names]
    hours = Components(table).numbers("objective", 1, low=0)

    if cells.str.contains(r"^(now|[0-9]{1,4})$").all():
        minutes = 60 * hours[0]
        is_odd = (hours != hours[0]) | (minutes % STEP_MINUTES != 0) | (minutes == 0)
        cause = "must be the same whole number of quarter hours in all rows."
        table.refuse(pl.Series(is_odd), "objective", cause)
        cause = f"takes the snapshots beyond {_MOST_YEARS} years."
        table.refuse(pl.Series(hours.cumsum() > _MOST_YEARS * 8784), "objective", cause)
        note = (
            f"The network's snapshots have no times. Each lasts {minutes:g} minutes from `start`."
        )
        notes = ((note,) if len(table) > 1 else ()) + _weighting_notes(table, int(minutes))
        return Snapshots(path, len(table), int(minutes), None, labels, notes, "period" in table)

    stamps = parse_stamps(table, "snapshot", TimeHints("system.", None, date_order))
    labels.append({label: row for row, label in enumerate(spelt_alike(stamps))})
    times, notes = _times(table, stamps, timezone)
    starts = times.dt.epoch("us").to_numpy()
    gaps = np.diff(starts) // _MINUTE
    minutes = int(np.median(gaps)) if len(gaps) else 60
    cause = "does not follow the row before it. Snapshots must rise in equal steps, without gaps."
    table.refuse(pl.Series([False, *((gaps != minutes) | (gaps <= 0)).tolist()]), "snapshot", cause)
    notes += _weighting_notes(table, minutes)
    return Snapshots(path, len(table), minutes, int(starts[0]), labels, notes, "period" in table)


def _weighting_notes(table: Table, minutes: int) -> tuple[str, ...]:
    """PyPSA takes a snapshot's hours from its weightings, and not from its time."""
    hours = minutes / 60
    differing = [it for it in _WEIGHTINGS if (Components(table).numbers(it, hours) != hours).any()]
    if not differing:
        return ()
    return (
        f"The snapshots' weightings are not used ({', '.join(differing)}): each lasts {minutes} "
        "minutes.",
    )


def _times(table: Table, stamps: Stamps, timezone: str | None) -> tuple[pl.Series, tuple[str, ...]]:
    hints, notes = TimeHints(_KEYS, timezone), tuple[str, ...]()
    if not timezone and stamps.offset.has_nulls() and not table.units["snapshot"]:
        # A run has the market's days, which a network of whole days should fill. Its clock
        # cannot change for summer, since snapshots are evenly spaced.
        first, hours = stamps.shown[0], 0
        if first.time() == time():
            hours = first.replace(tzinfo=EXCHANGE_CLOCK).utcoffset().seconds // 3600
        hints = replace(hints, timezone=f"Etc/GMT{-hours:+d}")
        clock = f"UTC+{hours}, so that they begin with a market day" if hours else "UTC"
        notes = (f"The network's snapshots are read as {clock}. {_KEYS}timezone sets the clock.",)
    return on_the_grid(table, "snapshot", to_utc(table, "snapshot", stamps, hints)), notes
