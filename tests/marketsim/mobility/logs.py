"""Small GPS logs with known answers, near Munich."""

from datetime import datetime, timedelta

import numpy as np
import polars as pl
import pytest
from typer.testing import CliRunner

from marketsim.cli.app import app
from marketsim.mobility.options import Options
from marketsim.mobility.sources import find_source
from tests.helpers import BERLIN, ROOT

MONDAY = datetime(2019, 6, 3, tzinfo=BERLIN)
HOME_LAT, LON = 48.1234, 11.5678
KM = 1 / 111.195
"""In degrees of latitude."""


def drive(day, hour, from_km, to_km, kmh=45, seconds=10):
    """Due north or south. Positions are in km north of home."""
    duration = abs(to_km - from_km) / kmh * 3600
    elapsed = np.append(np.arange(0, duration, seconds), duration)
    return fixes(day, hour, elapsed, from_km + (to_km - from_km) * elapsed / duration)


def park(day, hour, hours, km=0.0, seconds=60):
    elapsed = np.arange(seconds, hours * 3600, seconds)
    return fixes(day, hour, elapsed, np.full(len(elapsed), float(km)))


def fixes(day, hour, seconds, km):
    start = (MONDAY + timedelta(days=day, hours=hour)).timestamp()
    times = pl.Series(((start + np.asarray(seconds)) * 1e6).round().astype(np.int64))
    lat = HOME_LAT + np.asarray(km) * KM
    return pl.DataFrame({"time": times.cast(pl.Datetime("us", "UTC")), "lat": lat, "lon": LON})


def commute(days=range(5), km=15):
    """To work at 7:00 and home at 16:00, in 20 minutes each."""
    return pl.concat(part for day in days for part in (drive(day, 7, 0, km), drive(day, 16, km, 0)))


def gpx(*segments, offset="Europe/Berlin"):
    def points(segment):
        times = segment["time"].dt.convert_time_zone(offset).dt.to_string("%Y-%m-%dT%H:%M:%S%:z")
        return "".join(
            f'<trkpt lat="{lat}" lon="{lon}"><time>{time}</time></trkpt>\n'
            for time, lat, lon in zip(times, segment["lat"], segment["lon"], strict=True)
        )

    track = "".join(f"<trkseg>{points(segment)}</trkseg>" for segment in segments)
    return (
        '<?xml version="1.0"?><gpx version="1.1" xmlns="http://www.topografix.com/GPX/1/1">'
        f'<wpt lat="10" lon="10"><time>2019-06-03T12:00:00Z</time></wpt><trk>{track}</trk></gpx>'
    )


def read(*paths, **options):
    return find_source(paths, Options(**options)).read(Options(**options))


def read_log(folder, log, name="van.csv", **options):
    log.write_csv(folder / name)
    return read(folder / name, **options)


def trips_of(fleet):
    """Departure on the local clock, km, origin and destination."""
    departure = pl.col("departure").dt.round("5m").dt.convert_time_zone("Europe/Berlin")
    columns = departure.dt.to_string("%a %H:%M"), pl.col("distance_km").round(1)
    return fleet.trips.select(*columns, "origin", "destination").rows()


def mobility(*words):
    """Run a command, and return what it prints."""
    result = CliRunner().invoke(app, ["mobility", *map(str, words)], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.output


def shared(name):
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"needs the real data {name}, which is not part of the project")
    return path
