"""Read a table with a row for each trip, such as a logbook or a fleet system's export."""

import re
from collections.abc import Mapping, Sequence
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl

from marketsim.mobility.consumption import modelled_kwh
from marketsim.mobility.diary import DAY_SECONDS, UNKNOWN, FleetDiaries, Trips, wall_seconds
from marketsim.mobility.formats.events import (
    TablePeriod,
    check_lengths,
    read_purposes,
    without_totals,
)
from marketsim.mobility.gps.fixes import VED_DAY_0, clock_at
from marketsim.mobility.gps.places import DeclaredPlace, Stays, declared_places, find_places
from marketsim.mobility.headings import KM, KWH, SECONDS, VEHICLE, locate, read_amounts, unit_of
from marketsim.mobility.local_times import read_seconds, read_span, with_date
from marketsim.mobility.options import Options, car_name
from marketsim.mobility.profiles import HOME, PUBLIC
from price_data.arrays import Ints
from price_data.errors import listed
from price_data.tables.batches import TableFile
from price_data.tables.table import LINE, Table, read_numbers
from price_data.time_units import STEP_SECONDS

_AT = "(time|timestamp|datetime|at|zeit)?"
_FROM, _TO = "(start|origin|from|departure)", "(end|destination|dest|to|arrival)"
PATTERNS = {
    "departure": (rf"(trip)?(departure|depart|start|started|begin|beginn|abfahrt){_AT}",),
    "arrival": (rf"(trip)?(arrival|arrive|end|ended|stop|ende|ankunft){_AT}",),
    "duration": (r"(trip)?duration|traveltime|dauer",),
    "departure_date": (r"(trip)?(departure|start|begin|abfahrts?)(date|datum)",),
    "arrival_date": (r"(trip)?(arrival|end|stop|ankunfts?)(date|datum)",),
    "date": ("date|datum",),
    "distance": (r"(trip|driven)?(distance|dist|length)|strecke|km|miles|gpskm",),
    "energy": (
        r"(driving|trip|used|consumed)(kwh|energy)|consumption|verbrauch",
        "energy|kwh",
        r"(consumption|verbrauch)?kwh(per)?100km",
    ),
    "destination": (rf"{_TO}(place|location|type)|destination|ziel", "purpose|zweck|place|to"),
    "origin": (rf"{_FROM}(place|location|type)|origin|from",),
    "vehicle": VEHICLE,
    "start_lat": (rf"{_FROM}(lat|latitude)",),
    "start_lon": (rf"{_FROM}(lon|lng|longitude)",),
    "end_lat": (rf"{_TO}(lat|latitude)",),
    "end_lon": (rf"{_TO}(lon|lng|longitude)",),
    "day_number": ("daynum",),
}
_POSITIONS = ("start_lat", "start_lon", "end_lat", "end_lon")
_OVERLAP_SECONDS = 300
_MOST_KM, _MOST_KWH = 3000, 3000
_FASTEST_KMH = 250
_USUAL_MOST_KWH_PER_KM = 0.5


def read_trips(files: Sequence[TableFile], options: Options) -> FleetDiaries:
    tables = [without_totals(file.read(locate(file, PATTERNS, options))) for file in files]
    clock = _clock(tables[0], options)
    trips = pl.concat(
        [
            _trips(file, table, clock, options).with_columns(file=index)
            for index, (file, table) in enumerate(zip(files, tables, strict=True))
        ],
        how="diagonal",
    )
    same_trip = ["vehicle", "departs", "arrives", "kwh"]
    trips = trips.unique(same_trip, keep="first", maintain_order=True)
    trips = trips.sort("vehicle", "departs", "arrives")
    early = pl.col("arrives").shift().over("vehicle") - pl.col("departs") > _OVERLAP_SECONDS
    if (overlapping := trips.filter(early)).height:
        index, row = overlapping.select("file", "row").row(0)
        tables[index].fail(
            row,
            "this trip begins before the car's last one has ended. If the table holds several "
            f"cars, name their column ({options.column_example('vehicle')}).",
        )
    declared, diaries, guessed = declared_places(options), [], False
    period = TablePeriod.of(trips["departs"].to_numpy(), clock, options)
    for (name,), car in trips.partition_by("vehicle", as_dict=True).items():
        departs, arrives = car["departs"].to_numpy(), car["arrives"].to_numpy()
        steps = period.known_steps(departs, arrives)
        place = _named_places(car)
        if place is None:
            place = _located_places(name, car, steps, clock, declared)
        if place is None:
            place, guessed = _overnight_places(departs, arrives, clock), True
        km, kwh = car["km"].to_numpy(), car["kwh"].to_numpy()
        car_trips = Trips(departs, arrives, km, kwh, place, np.full(len(place), UNKNOWN))
        diaries.append(period.diary(name, car_trips, steps))
    notes = []
    if guessed:
        notes.append("Where no trip's destination is home, stays over 3:00 at night count as home.")
    notes += period.notes
    if any(heading.lower() == "weight" for file in files for heading in file.headings):
        notes.append("The column weight is not used, since it may be a mass. Each car counts once.")
    others: set[str] = set()
    for table in tables:
        if "destination" in table:
            is_public = read_purposes(table, "destination") == PUBLIC
            cells = table.frame["destination"].filter(is_public).drop_nulls()
            others.update(map(str, cells.unique()))
    if others - {"public"} and not guessed:
        # A destination with a digit may be an address or a position, which is personal data.
        words = {"addresses" if re.search(r"\d", other) else other for other in others}
        notes.append(f"These destinations count as public: {listed(sorted(words))}.")
    km, kwh = trips.drop_nulls("km").select(pl.col("km", "kwh").sum()).row(0)
    if km and kwh / km > _USUAL_MOST_KWH_PER_KM:
        notes.append(
            f"The trips use {100 * kwh / km:,.0f} kWh/100 km. If their energy is not in kWh a "
            "trip, put the unit in its heading: (Wh) or (kWh/100 km)."
        )
    return FleetDiaries(diaries, notes)


def is_trips(positions: Mapping[str, int]) -> bool:
    needs = (("departure", "day_number"), ("arrival", "duration"), ("distance", "energy"))
    return all(any(name in positions for name in either) for either in needs)


def _clock(table: Table, options: Options) -> ZoneInfo:
    if options.local_timezone or "end_lat" not in table or "end_lon" not in table:
        return options.clock
    lat, lon = (_degrees(table, name).median() for name in ("end_lat", "end_lon"))
    if isinstance(lat, float) and isinstance(lon, float):
        return clock_at(lat, lon)
    return options.clock


def _degrees(table: Table, column: str) -> pl.Series:
    degrees, most = read_numbers(table, column), 90 if column.endswith("lat") else 180
    table.refuse(degrees.abs() > most, column, f"must be degrees from -{most} to {most}.")
    return degrees


def _trips(file: TableFile, table: Table, clock: ZoneInfo, options: Options) -> pl.DataFrame:
    positions = locate(file, PATTERNS, options)

    def amounts(column: str, factors: Mapping[str, float]) -> pl.Series:
        if column not in table:
            return pl.Series([None] * len(table), dtype=pl.Float64)
        return read_amounts(table, column, unit_of(file, table, positions, column), factors)

    if "departure" in table and "arrival" in table:
        departs, arrives = read_span(table, "departure", "arrival", options, clock)
    else:
        departs = _departures(table, clock, options)
        if "arrival" in table:
            arrives = read_seconds(with_date(table, "arrival"), "arrival", options, clock)
        else:
            arrives = departs + amounts("duration", SECONDS).cast(pl.Int64)
            table.refuse(arrives.is_null(), "duration", "needs a number.")
    if "arrival" in table:
        table.refuse(arrives < departs, "arrival", "lies before the departure.")
    check_lengths(table, arrives - departs, "arrival" if "arrival" in table else "duration")
    km = amounts("distance", KM)
    heading = ""
    if "energy" in table:
        heading = f"{file.headings[positions['energy']]} {table.units['energy']}"
    if "distance" in table and re.search(r"(?i)kwh.*100.?km", heading):
        kwh = read_amounts(table, "energy", "kwh", KWH) * km / 100
    else:
        kwh = amounts("energy", KWH)
    measure = "distance" if "distance" in table else "energy"
    table.refuse(km.is_null() & kwh.is_null(), measure, "needs a number.")
    table.refuse(km > _MOST_KM, "distance", "is too much in km. Put the unit in the heading.")
    table.refuse(kwh > _MOST_KWH, "energy", "is too much in kWh. Put the unit in the heading.")
    if "distance" in table:
        # A quarter hour of slack allows for logbooks that round their times.
        is_too_fast = km > _FASTEST_KMH * (arrives - departs + STEP_SECONDS) / 3600
        cause = "is too far for the trip's time. Put the unit in the heading."
        table.refuse(is_too_fast, "distance", cause)

    if "vehicle" in table:
        vehicle: pl.Series | pl.Expr = table.names("vehicle")
    else:
        vehicle = pl.lit(car_name(file.path, options.cars_by))
    seconds = pl.lit(arrives - departs)
    return table.frame.select(LINE).select(
        row=pl.int_range(pl.len()),
        vehicle=vehicle.cast(pl.String),
        departs=departs,
        arrives=arrives,
        km=km,
        kwh=pl.lit(kwh).fill_null(modelled_kwh(pl.lit(km), seconds, options.kwh_per_100km)),
        **{
            name: read_purposes(table, name)
            .clip(None, PUBLIC)
            .set(table.frame[name].is_null(), None)
            for name in ("origin", "destination")
            if name in table
        },
        **{name: _degrees(table, name) for name in _POSITIONS if name in table},
    )


def _departures(table: Table, clock: ZoneInfo, options: Options) -> pl.Series:
    if "departure" in table:
        return read_seconds(with_date(table, "departure"), "departure", options, clock)
    departs = (VED_DAY_0 + read_numbers(table, "day_number") * DAY_SECONDS).cast(pl.Int64)
    table.refuse(departs.is_null(), "day_number", "needs a number.")
    return departs


def _named_places(trips: pl.DataFrame) -> Ints | None:
    """Return each stay's place from the trips' named places, or None if they never name home.

    A stay is where the trip before it ends, or else where the next one begins. If neither is named,
    the first and last stay are at home, since they reach to midnight.
    """
    origins, destinations = (
        trips[name].to_list() if name in trips.columns else [None] * trips.height
        for name in ("origin", "destination")
    )
    places = pl.Series([None, *destinations], dtype=pl.Int64)
    places = places.fill_null(pl.Series([*origins, None], dtype=pl.Int64))
    if HOME not in places[1:]:
        return None
    unnamed = pl.Series([HOME, *[PUBLIC] * (trips.height - 1), HOME])
    return places.fill_null(unnamed).to_numpy()


def _located_places(
    vehicle: str, trips: pl.DataFrame, steps: Ints, clock: ZoneInfo, declared: list[DeclaredPlace]
) -> Ints | None:
    """Return each stay's place from the trips' positions, or None if positions are missing."""
    if any(name not in trips or trips[name].has_nulls() for name in ("end_lat", "end_lon")):
        return None
    ends = trips.select("end_lat", "end_lon").to_numpy()
    start = ends[-1:]
    if {"start_lat", "start_lon"} <= set(trips.columns):
        start = trips[:1].select("start_lat", "start_lon").to_numpy()
    position = np.vstack([ends[-1:] if np.isnan(start).any() else start, ends])
    arrives = np.append(steps[0] * STEP_SECONDS, trips["arrives"].to_numpy())
    departs = np.append(trips["departs"].to_numpy(), (steps[-1] + 1) * STEP_SECONDS)
    no_fallback, is_unseen = np.full(position.shape, np.nan), np.zeros(len(position), np.bool_)
    stays = Stays(arrives, np.maximum(departs, arrives), position, no_fallback, is_unseen)
    return find_places(vehicle, stays, steps, clock, declared).place


def _overnight_places(departs: Ints, arrives: Ints, clock: ZoneInfo) -> Ints:
    """Return home for the first and last stay and for those over 3:00, and public for others."""
    left, came = ((wall_seconds(t, clock) - 3 * 3600) // DAY_SECONDS for t in (departs, arrives))
    return np.concatenate([[HOME], np.where(left[1:] > came[:-1], HOME, PUBLIC), [HOME]])
