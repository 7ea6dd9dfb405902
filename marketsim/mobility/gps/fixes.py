"""Read GPS fixes from tables and GPX files. A bad cell costs its row, and not the whole file.

A table of fixes has `ms` (from 1970 in UTC), `lat`, `lon` and any of `SENSORS`. From `logs.py` on
it also has a number `car`, and holds many cars at once, in order of car and time.
"""

import re
from collections.abc import Iterator, Mapping
from datetime import UTC, datetime
from itertools import islice
from pathlib import Path
from xml.etree.ElementTree import Element
from zoneinfo import ZoneInfo

import polars as pl
import tzfpy
from defusedxml import DefusedXmlException, ElementTree

from marketsim.mobility.options import VEHICLE, Options
from price_data.errors import InputError
from price_data.tables.columns import KM, Hints, spellings
from price_data.tables.file import TableFile, open_unpacked
from price_data.tables.sheets import Sheet
from price_data.tables.table import Table, in_celsius, read_flags, read_numbers, record
from price_data.tables.times import Stamps, from_local, known_clock, parse_stamps, with_date

SENSORS = ("celsius", "odometer", "soc", "plugged", "speed")
_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ])\d\d:\d\d:\d\d(\.\d+)?(Z|[+-]00:00|[+-]\d\d:?\d\d)?")
_FIRST_MS, _LAST_MS = 631_152_000_000, 4_102_444_800_000
"""Valid times lie from 1990 to 2099. A receiver without a fix counts from 1970 or 1980."""

HAS_POSITION = (
    pl.col("lat").is_between(-90, 90)
    & pl.col("lon").is_between(-180, 180)
    # A tracker without a fix reports 0 and 0, where there is only sea.
    & ((pl.col("lat").abs() > 0.01) | (pl.col("lon").abs() > 0.01))
).fill_null(False)
IS_VALID = HAS_POSITION & pl.col("ms").is_between(_FIRST_MS, _LAST_MS).fill_null(False)

_BATCH_POINTS = 200_000
_Point = tuple[str | None, ...]
_POSITION = "(gps|gnss|pos|position|location|coords?)?"
PATTERNS = {
    "lat": (rf"{_POSITION}(lat|latitude)(dd|wgs84)?|breite|breitengrad",),
    "lon": (rf"{_POSITION}(lon|lng|long|longitude)(dd|wgs84)?|l(ä|ae)nge|l(ä|ae)ngengrad",),
    "time": (
        r"(gps|gnss|fix|position|location|utc)(timestamp|datetime|time)",
        r"timestamp|datetime|zeitstempel|datumzeit",
        r"time|zeit|uhrzeit|zeitpunkt",
        r"(device|local|event|record|log|iso)(timestamp|datetime|time)",
        r"(unix|epoch|posix)(time|timestamp|ts|seconds|millis)?|time(stamp)?(unix|epoch)",
        "tst",
        r"utc|ts|t|dt|(recorded|logged|measured|captured|created)(at)?",
    ),
    "date": (r"(gps|utc|local)?date|datum",),
    "vehicle": (*VEHICLE, "id"),
    "temperature": (
        r"(outside|outdoor|ambient|external|exterior|air)(air)?temp(erature)?|oat",
        r"au(ß|ss)entemperatur|temp|temperature?",
    ),
    "odometer": (r"odo|(total)?odometer|mileage|kilometerstand|kmstand",),
    "speed": (
        r"(gps|gnss|vehicle|ground)?(speed|velocity|vel|spd|geschwindigkeit)"
        r"(kmh|kmph|kph|mph|mps|ms|kn|kts?|knots)?|kmh",
    ),
    "north_south": (r"ns|lat(itude)?(dir|direction|ref|hemisphere)",),
    "east_west": (r"ew|lon(gitude)?(dir|direction|ref|hemisphere)",),
    "soc": (r"(hv)?(battery)?(soc|stateofcharge)|ladestand|ladezustand",),
    "plugged": (r"(is)?plugged(in)?|plug(state|status|connected)?|(charger|cable)connected",),
    "charging": (r"(is)?charging|charging(state|status)",),
    "day_number": ("daynum",),
}
GEOLIFE = ("lat", "lon", "", "altitude", "", "date", "time (UTC)")
"""The columns of a `.plt` file from the GeoLife project, which has no headings."""
_NUMBERS = ("lat", "lon", "temperature", "odometer", "speed", "soc", "day_number")
_KMH = {r"(?<!k)mph": 1.609344, r"mps|m[/_]?s|met(er|re)s ?(/|per) ?s": 3.6, r"kn|kt": 1.852}
VED_DAY_0 = datetime(2017, 10, 31, tzinfo=UTC).timestamp()
"""The Vehicle Energy Dataset counts days from 1 on 1 November 2017, and milliseconds in a trip."""


class NotLocalTimeError(Exception):
    """A stamp lies in the hour that local clocks skip, so the log's stamps are not local."""


class LogClock:
    """Reads stamps without an offset in the heading's time zone, the user's, or the local one."""

    def __init__(self, options: Options, unmarked_is_utc: bool) -> None:
        self.options, self.unmarked_is_utc = options, unmarked_is_utc
        self.assumed: set[str] = set()

    def milliseconds(self, table: Table, fixes: pl.DataFrame) -> pl.Series:
        """Return milliseconds from 1970 in UTC, and null for a cell that is not a time."""
        stamps = _read_stamps(table, self.options)
        times = (stamps.shown - stamps.offset).dt.epoch("ms")
        if times.null_count() == stamps.shown.null_count():
            record("Clock", "as each time stamp states it")
            return times
        shown = stamps.shown.set(stamps.offset.is_not_null(), None)
        timezone = known_clock(table, "time", self.options)
        local = _from_local(shown, timezone, fixes) if timezone else self._assume(shown, fixes)
        is_skipped = local.is_null() & shown.is_not_null()
        if timezone is None and is_skipped.any():
            raise NotLocalTimeError
        cause = f"does not exist in {timezone}, where clocks skip that hour."
        table.refuse(is_skipped, "time", f"{cause} Check {self.options.key('timezone')}.")
        return times.fill_null(local)

    def _assume(self, shown: pl.Series, fixes: pl.DataFrame) -> pl.Series:
        """Read each car's stamps in the time zone of its median position, unless one is given."""
        fixes = fixes if "vehicle" in fixes.columns else fixes.with_columns(vehicle=0)
        medians = fixes.filter(HAS_POSITION).group_by("vehicle").agg(pl.col("lat", "lon").median())
        given = "UTC" if self.unmarked_is_utc else self.options.local_timezone
        zones = [given or clock_at(lat, lon).key for _, lat, lon in medians.iter_rows()]
        cars = medians.with_columns(zone=pl.Series(zones, dtype=pl.String))
        self.assumed.update(zones)
        times = shown.dt.epoch("ms")
        for (zone,), in_zone in cars.group_by("zone"):
            is_in_zone = fixes["vehicle"].is_in(in_zone["vehicle"].implode()).fill_null(False)
            times = _from_local(shown, zone, fixes).zip_with(is_in_zone, times)
        return times


def table_fixes(file: TableFile, options: Options, clock: LogClock) -> Iterator[pl.DataFrame]:
    """Yield batches of a table's fixes, with a column `vehicle` if the table names cars."""
    positions = file.locate(PATTERNS)
    if "time" not in positions:
        positions["time"] = positions.pop("date")
    has_names = None
    for table in file.batches(positions, _NUMBERS):
        if has_names is None:
            has_names = "vehicle" in table and not _counts_rows(table, options)
        fixes = pl.DataFrame({name: _degrees(table.frame[name]) for name in ("lat", "lon")})
        for name, side in (("lat", "north_south"), ("lon", "east_west")):
            if side in table:
                is_negative = table.frame[side].cast(pl.String).str.contains(r"(?i)^\s*[SW]")
                degrees = pl.when(is_negative).then(-pl.col(name).abs()).otherwise(name)
                fixes = fixes.with_columns(degrees.alias(name))
        if has_names:
            fixes = fixes.with_columns(table.frame["vehicle"])
        if "day_number" in table:
            days, ms = (_numbers(table.frame[name]) for name in ("day_number", "time"))
            times = ((VED_DAY_0 + days * 86_400) * 1000 + ms).round().cast(pl.Int64, strict=False)
        else:
            times = clock.milliseconds(with_date(table, "time"), fixes)
        yield fixes.with_columns(ms=times, **_sensors(table))


def gpx_fixes(path: Path, options: Options) -> Iterator[pl.DataFrame]:
    """Yield batches of a GPX file's track points. Waypoints and routes are only plans."""
    points = _gpx_points(path)
    while batch := list(islice(points, _BATCH_POINTS)):
        yield _gpx_batch(path, batch, options)


def is_log(positions: Mapping[str, int]) -> bool:
    return {"lat", "lon"} <= positions.keys() and bool({"time", "date"} & positions.keys())


def is_gpx(head: bytes) -> bool:
    text = head.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")
    return text.startswith(b"<") and (b"<gpx" in text or b":gpx" in text)


def clock_at(lat: float, lon: float) -> ZoneInfo:
    return ZoneInfo(tzfpy.get_tz(lon, lat) or "UTC")


def _read_stamps(table: Table, hints: Hints) -> Stamps:
    """Parse the column `time`, with a fast path for numbers and for a single ISO spelling."""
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
        for seconds in ["%.f"] if fraction else ["", "%.f"]:
            times = cells.str.to_datetime(
                spelling + seconds + mark, time_unit="us", strict=False, cache=False
            )
            if times.null_count() == cells.null_count():
                zero = pl.repeat(0 if offset else None, len(cells), dtype=pl.Int64, eager=True)
                return Stamps(times.dt.replace_time_zone(None), zero.cast(pl.Duration("us")))
    return parse_stamps(table, "time", hints, lenient=True)


def _from_local(shown: pl.Series, timezone: str, fixes: pl.DataFrame) -> pl.Series:
    cars = fixes.select(pl.selectors.matches("^vehicle$"))
    return from_local(shown, timezone, cars).dt.epoch("ms")


def _counts_rows(table: Table, options: Options) -> bool:
    """Return whether the vehicle column is a bare `id` that numbers the fixes, and not cars."""
    if "vehicle" in options.columns or table.headings["vehicle"].lower() != "id":
        return False
    return table.frame["vehicle"].n_unique() > len(table) / 2


def _numbers(cells: pl.Series) -> pl.Series:
    if not cells.dtype.is_numeric():
        text = cells.cast(pl.String, strict=False).str.strip_chars(" °%")
        cells = text.str.replace(",", ".", literal=True).str.replace("−", "-", literal=True)
    return cells.cast(pl.Float64, strict=False).fill_nan(None)


def _degrees(cells: pl.Series) -> pl.Series:
    """Return signed degrees, also from cells with a letter for the hemisphere, like `83.7 W`."""
    if cells.dtype != pl.String:
        return _numbers(cells)
    sign = 1 - 2 * cells.str.contains(r"^[SW]|[SW]$").cast(pl.Int8)
    return _numbers(cells.str.strip_chars("NSEWO")) * sign


def _sensors(table: Table) -> dict[str, pl.Series]:
    sensors, units = {}, {name: spellings(it)[2].strip("° ") for name, it in table.headings.items()}
    if "speed" in table:
        # If the heading has no unit, `car.py` infers it from the positions.
        label = table.headings["speed"].lower()
        factor = next((kmh for unit, kmh in _KMH.items() if re.search(unit, label)), 1.0)
        # Loggers write -1 for a speed that they do not know.
        sensors["speed"] = _within(_numbers(table.frame["speed"]) * factor, 0, 300).cast(pl.Float32)
    if "temperature" in table:
        degrees = in_celsius(_numbers(table.frame["temperature"]), units["temperature"])
        sensors["celsius"] = _within(degrees, -50, 60).cast(pl.Float32)
    if "odometer" in table:
        if units["odometer"] not in ("", *KM):
            cause = f'the odometer is in "{units["odometer"]}". Give km, m or miles.'
            raise InputError(f"{table.path}: {cause}")
        try:
            # Only an odometer's readings are large enough to have thousands separators.
            readings = read_numbers(table, "odometer")
        except InputError:
            readings = _numbers(table.frame["odometer"])
        sensors["odometer"] = _within(readings * KM.get(units["odometer"], 1), 1e-6, 1e10)
    if "soc" in table:
        # Loggers write 0 while the car does not answer.
        sensors["soc"] = _within(_numbers(table.frame["soc"]), 1e-6, 100).cast(pl.Float32)
    if "plugged" in table:
        sensors["plugged"] = read_flags(table, "plugged")
    elif "charging" in table:
        # A car that does not charge may be plugged in all the same.
        sensors["plugged"] = _within(read_flags(table, "charging"), 1, 1)
    return sensors


def _within(numbers: pl.Series, lowest: float, highest: float) -> pl.Series:
    return pl.select(pl.when(numbers.is_between(lowest, highest)).then(numbers)).to_series()


def _gpx_points(path: Path) -> Iterator[_Point]:
    segment, open_extensions = Element("trkseg"), 0
    try:
        with open_unpacked(path) as file:
            for event, element in ElementTree.iterparse(file, ("start", "end")):
                name = element.tag.rpartition("}")[2]
                if name == "extensions":
                    open_extensions += 1 if event == "start" else -1
                elif name == "trkseg" and event == "start" and not open_extensions:
                    segment = element
                elif name == "trkpt" and event == "end" and not open_extensions:
                    yield _gpx_point(element)
                    segment.clear()
    except ElementTree.ParseError as error:
        raise InputError(
            f"{path}, line {error.position[0]}: the GPX file is damaged or cut short."
        ) from None
    except DefusedXmlException:
        raise InputError(f"{path}: the file declares XML entities, which are not read.") from None
    except (LookupError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(f"{path}: the GPX file's encoding cannot be read. Use UTF-8.") from None


def _gpx_point(point: Element) -> _Point:
    """Return a point's cells. Extensions may add temperature and speed, but replace nothing."""
    space = point.tag.removesuffix("trkpt")
    standard = {child.tag.removeprefix(space): child.text for child in point}
    nested = {element.tag.rpartition("}")[2]: element.text for element in point.iter()}
    lat = None if standard.get("fix") == "none" else point.get("lat")
    speed = standard.get("speed") or nested.get("speed")
    return lat, point.get("lon"), standard.get("time"), nested.get("atemp"), speed


def _gpx_batch(path: Path, points: list[_Point], options: Options) -> pl.DataFrame:
    schema = dict.fromkeys(["lat", "lon", "time", "celsius", "speed"], pl.String)
    cells = pl.DataFrame(points, schema, orient="row").select(pl.all().str.strip_chars())
    stamps = _read_stamps(Sheet.of(path, cells, "point").pick({"time": 2}), options)
    unmarked = from_local(stamps.shown, options.timezone or "UTC")  # GPX prescribes UTC.
    fixes = cells.select(
        pl.col("lat", "lon").str.replace(",", ".").cast(pl.Float64, strict=False),
        pl.col("celsius").cast(pl.Float32, strict=False),
        pl.col("speed").cast(pl.Float32, strict=False).clip(0) * 3.6,
        ms=(stamps.shown - stamps.offset).dt.epoch("ms").fill_null(unmarked.dt.epoch("ms")),
    )
    return fixes.drop(name for name in ("celsius", "speed") if fixes[name].is_null().all())
