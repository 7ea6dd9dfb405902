"""Fixes from the tracks of a GPX file. Waypoints and routes are plans, and are left out."""

from collections.abc import Iterator
from pathlib import Path
from xml.etree.ElementTree import Element

import polars as pl
from defusedxml import DefusedXmlException, ElementTree

from marketsim.mobility.gps.log_times import read_log_stamps
from marketsim.mobility.options import Options
from price_data.errors import InputError
from price_data.table import LINE, Table
from price_data.table_batches import open_unpacked

_BATCH_POINTS = 200_000
_Point = tuple[str | None, ...]


def is_gpx(head: bytes) -> bool:
    text = head.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")
    return text.startswith(b"<") and (b"<gpx" in text or b":gpx" in text)


def gpx_fixes(path: Path, options: Options) -> Iterator[pl.DataFrame]:
    points: list[_Point] = []
    for point in _points(path):
        points.append(point)
        if len(points) == _BATCH_POINTS:
            yield _fixes(path, points, options)
            points = []
    if points:
        yield _fixes(path, points, options)


def _points(path: Path) -> Iterator[_Point]:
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
                    yield _point(element)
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


def _point(point: Element) -> _Point:
    """A logger's extensions may add a temperature and a speed, but replace nothing of GPX's own."""
    space = point.tag.removesuffix("trkpt")
    own = {child.tag.removeprefix(space): child.text for child in point}
    nested = {each.tag.rpartition("}")[2]: each.text for each in point.iter()}
    lat = None if own.get("fix") == "none" else point.get("lat")
    speed = own.get("speed") or nested.get("speed")
    return lat, point.get("lon"), own.get("time"), nested.get("atemp"), speed


def _fixes(path: Path, points: list[_Point], options: Options) -> pl.DataFrame:
    schema = dict.fromkeys(["lat", "lon", "time", "celsius", "speed"], pl.String)
    cells = pl.DataFrame(points, schema, orient="row").select(pl.all().str.strip_chars())
    table = Table(path, cells.with_row_index(LINE, 1), {"time": ""}, None, "point")
    stamps = read_log_stamps(table, options.hints)
    # GPX prescribes UTC.
    unmarked = stamps.shown.dt.replace_time_zone(
        options.timezone or "UTC", ambiguous="earliest", non_existent="null"
    )
    fixes = cells.select(
        pl.col("lat", "lon").str.replace(",", ".").cast(pl.Float64, strict=False),
        pl.col("celsius").cast(pl.Float32, strict=False),
        pl.col("speed").cast(pl.Float32, strict=False).clip(0) * 3.6,
        ms=(stamps.shown - stamps.offset).dt.epoch("ms").fill_null(unmarked.dt.epoch("ms")),
    )
    return fixes.drop(name for name in ("celsius", "speed") if fixes[name].is_null().all())
