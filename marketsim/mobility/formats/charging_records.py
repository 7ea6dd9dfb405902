"""Read charging records: when a car came, when it left, and the energy that was metered."""

import heapq
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import ArrayLike, NDArray

from marketsim.mobility.diary import PLUGGED, UNPLUGGED, Diary, FleetDiaries, Trips
from marketsim.mobility.formats import events
from marketsim.mobility.formats.events import TablePeriod, read_purposes
from marketsim.mobility.options import VEHICLE, Options
from marketsim.mobility.profiles import HOME, PUBLIC
from price_data.arrays import Ints
from price_data.tables.columns import KWH, Patterns, match
from price_data.tables.file import TableFile
from price_data.tables.table import LINE, Table, read_amounts, without_bad_rows
from price_data.time_units import STEP_SECONDS

_AT = "(time|timestamp|datetime|at)?"
_CHARGE = "(charge|charging|lade)"
PATTERNS = {
    "arrival": (
        rf"(arrival|ankunft|connection|connect|(start)?plug(ged)?in){_AT}|created",
        rf"(session|charge|charging|transaction)?(start|started|begin|beginn){_AT}|startzeit|début",
    ),
    "departure": (
        rf"(departure|abfahrt|disconnect|disconnection|unplug(ged)?|(end)?plug(ged)?out){_AT}|ended",
        rf"(session|charge|charging|transaction)?(end|stop|ende){_AT}|endzeit|fin|finished",
    ),
    "arrival_date": (r"(arrival|connection|plugin|start|begin)(date|datum)",),
    "departure_date": (r"(departure|disconnection|plugout|end|stop)(date|datum)",),
    "date": ("date|datum",),
    "energy": (
        r"(delivered|charged|total|metered)(energy|kwh)|(energy|kwh)(delivered|charged|total)",
        r"energy|energie|(el)?kwh|lademenge|geladeneenergie|énergie",
    ),
    "vehicle": (*VEHICLE, r"rfid|idtag|(card|token)(id)?"),
    "station": (r"(station|evse|charger|charg(e|ing)point|space|ladepunkt)(id|name|no|nr)?",),
    "place": ("place",),
    "charging_end": (rf"(done|end|stop|finished)(of)?charging{_AT}|{_CHARGE}(end|stop|done){_AT}",),
}
_REQUIRED = ("arrival", "departure", "energy")
_MOST_KWH, _MOST_KWH_OF_A_CAR = 2000, 200


def read_records(files: Sequence[TableFile], options: Options) -> FleetDiaries:
    """Return diaries in which a car arrives lacking the metered energy, less charging losses."""
    read = partial(read_sessions, options=options)
    cars, remarks = by_vehicle(pl.concat(without_bad_rows(open_records(it), read) for it in files))
    notes = [
        "From charging records, a car is at home while at the charger, unless they name a place. "
        "It uses each charge in the quarter hour before it arrives.",
        *remarks,
    ]
    period = TablePeriod.of((cars["arrives"].to_numpy() - 1) * STEP_SECONDS, options.clock, options)
    # A charging point that nobody uses for weeks is known to be free while others have records.
    site_steps = _known_steps(cars, period)
    diaries = []
    for (name,), sessions in cars.partition_by("vehicle", as_dict=True).items():
        steps = _known_steps(sessions, period) if sessions["is_driver"][0] else site_steps
        diaries.append(_diary(name, sessions, steps, period))
    return FleetDiaries(diaries, [*notes, *period.notes], starts_full=True)


def open_records(file: TableFile, more: Patterns | None = None) -> Table:
    """Read the columns of charging records, and any `more`."""
    patterns = {**record_patterns(file.headings), **(more or {})}
    required = () if is_records(file.match(patterns)) else _REQUIRED
    return file.read(file.locate(patterns, required))


def read_sessions(table: Table, options: Options) -> pl.DataFrame:
    """Return a session for each row of a table of charging records.

    `arrives` and `departs` count steps from 1970, and `second` and `last_second` are the exact
    times. The other columns are `vehicle`, `is_driver` (it is no station), `station`, `kwh`,
    `place` and `LINE`.
    """
    arrives, departs = events.read_span(table, "arrival", "departure", options, options.clock)
    # An hour of slack allows for the night in which clocks go back.
    table.refuse(departs < arrives - 3600, "departure", "lies before the arrival.")
    events.check_lengths(table, departs - arrives, "departure")
    kwh = read_amounts(table, "energy", KWH)
    table.refuse(kwh.is_null(), "energy", "needs a number.")
    remedy = events.unit_remedy(table, "energy", "Wh", options)
    table.refuse(kwh > _MOST_KWH, "energy", f"is too much in kWh. {remedy}")
    is_too_strong = kwh > events.MOST_KW * (departs - arrives + STEP_SECONDS) / 3600
    table.refuse(is_too_strong, "energy", f"is too much in kWh for its time. {remedy}")
    if (is_large := kwh > _MOST_KWH_OF_A_CAR).any():
        records = f"Records of over {_MOST_KWH_OF_A_CAR} kWh are kept ({table.places(is_large)})."
        table.note(f"{records} No car takes that much, so they may show a meter's lifetime total.")
    place = read_purposes(table, "place").clip(None, PUBLIC) if "place" in table else None
    first = (arrives + STEP_SECONDS // 2) // STEP_SECONDS
    return table.frame.select(
        LINE,
        station=table.text("station"),
        vehicle=table.text("vehicle").fill_null(table.text("station")),
        is_driver=table.text("vehicle").is_not_null(),
        second=arrives,
        last_second=departs,
        arrives=first,
        departs=pl.max_horizontal((departs + STEP_SECONDS // 2) // STEP_SECONDS, first + 1),
        kwh=kwh,
        place=pl.lit(HOME, pl.Int8) if place is None else place,
    )


def once_each(read: pl.DataFrame, keep: pl.Expr | bool = False) -> tuple[pl.DataFrame, list[str]]:
    """Drop the sessions that repeat an earlier one, unless they are to `keep`, and note that."""
    end = pl.when(pl.col("vehicle").is_null()).then("last_second")
    is_new = pl.struct("vehicle", "station", "second", "kwh", end).is_first_distinct()
    sessions = read.filter(is_new | keep)
    note = f"Charging records that stand twice count once ({read.height - sessions.height:,})."
    if sessions["vehicle"].has_nulls():
        note += " If they are of different cars, tell them apart by a column vehicle or station."
    return sessions, [note] if sessions.height < read.height else []


def by_vehicle(read: pl.DataFrame) -> tuple[pl.DataFrame, list[str]]:
    """Return the sessions sorted, deduplicated and each with a vehicle, and notes on that."""
    sessions, notes = once_each(read.with_columns(station=None))
    sessions = sessions.sort("arrives", "departs")
    if sessions["vehicle"].has_nulls() or not sessions["is_driver"].all():
        notes.append("Where the records name no car or driver, a vehicle is a charging point.")
    nameless = sessions.filter(pl.col("vehicle").is_null())
    points = _assign_points(nameless["arrives"].to_list(), nameless["departs"].to_list())
    nameless = nameless.with_columns(vehicle=pl.Series(points, dtype=pl.String))
    return pl.concat([sessions.drop_nulls("vehicle"), nameless]).sort("arrives", "departs"), notes


def record_patterns(headings: Sequence[str]) -> Patterns:
    """Return the heading patterns that suit a table with these headings."""
    plain = {**PATTERNS, **{name: PATTERNS[name][:1] for name in ("arrival", "departure")}}
    if {"arrival", "departure"} <= match(headings, plain, {}).keys():
        return plain
    # An `Arrival` beside `Start` and `End` is something else, such as the hour of the day.
    loose = {**PATTERNS, **{name: PATTERNS[name][::-1] for name in ("arrival", "departure")}}
    # The end of charging stands for the departure only where nothing else does.
    apart = {"charging_end": PATTERNS["charging_end"], **loose}
    timed = {**loose, "duration": ("(session|total|connection|plugin|parking)?duration|dauer",)}
    return next((it for it in (apart, loose) if "departure" in match(headings, it)), timed)


def is_records(positions: Mapping[str, int]) -> bool:
    # A start with a duration could also be a trip, unless it is at a station.
    has_end = "departure" in positions or {"duration", "station"} <= positions.keys()
    return has_end and {"arrival", "energy"} <= positions.keys()


def _assign_points(arrives: list[int], departs: list[int]) -> list[str]:
    """Give each session the first charging point that has been free for at least a step."""
    busy: list[tuple[int, int]] = []
    free: list[int] = []
    points = []
    for arrival, departure in zip(arrives, departs, strict=True):
        while busy and busy[0][0] < arrival:
            heapq.heappush(free, heapq.heappop(busy)[1])
        point = heapq.heappop(free) if free else len(busy) + 1
        heapq.heappush(busy, (departure, point))
        points.append(f"point {point}")
    return points


def _known_steps(sessions: pl.DataFrame, period: TablePeriod) -> Ints:
    begins, ends = sessions["arrives"].to_numpy() - 1, sessions["departs"].to_numpy()
    return period.known_steps(begins * STEP_SECONDS, ends * STEP_SECONDS)


def _diary(name: str, sessions: pl.DataFrame, steps: Ints, period: TablePeriod) -> Diary:
    count = sessions.height
    # Each session needs one step plugged in and one to drive there, even if records overlap.
    room = 2 * np.arange(count)
    arrives = np.maximum.accumulate(sessions["arrives"].to_numpy() - room) + room
    departs = np.maximum(sessions["departs"].to_numpy(), arrives + 1)
    departs[:-1] = np.minimum(departs[:-1], arrives[1:] - 1)

    def interleave(coming: ArrayLike, going: ArrayLike) -> NDArray[Any]:
        return np.column_stack([np.broadcast_to(part, count) for part in (coming, going)]).ravel()

    drives = interleave(arrives - 1, departs) * STEP_SECONDS
    stored = sessions["kwh"].to_numpy() * period.options.charge_efficiency
    trips = Trips(
        drives,
        drives + STEP_SECONDS,
        np.full(2 * count, np.nan),
        interleave(stored, 0.0),
        np.append(PUBLIC, interleave(sessions["place"].to_numpy(), PUBLIC)),
        np.append(UNPLUGGED, interleave(PLUGGED, UNPLUGGED)),
    )
    return period.diary(name, trips, steps)
