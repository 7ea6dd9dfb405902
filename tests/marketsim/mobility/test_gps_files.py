"""Logs as loggers and people save them."""

import gzip

import polars as pl
import pytest

from marketsim.mobility.gps import logs as store
from marketsim.mobility.gps.fixes import gpx_fixes
from marketsim.mobility.options import Options, car_name
from price_data.errors import InputError
from price_data.tables import file as table_batches
from tests.marketsim.mobility.logs import commute, drive, gpx, park, read, read_log, trips_of

LOG = commute([0, 1])
TIME = pl.col("time")
LOCAL = TIME.dt.convert_time_zone("Europe/Berlin")


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    return trips_of(read_log(tmp_path_factory.mktemp("clean"), LOG))


@pytest.mark.parametrize(
    "times",
    [
        {"timestamp": TIME.dt.epoch("s")},
        {"ts": TIME.dt.epoch("ms")},
        {"Unix Time": TIME.dt.epoch("ms") / 1000},
        {"time": TIME.dt.to_string("%Y-%m-%dT%H:%M:%SZ")},
        {"GPS Time": TIME.dt.to_string("%Y-%m-%d %H:%M:%S%.3f+00:00")},
        {"recordedAt": LOCAL.dt.to_string("%Y-%m-%dT%H:%M:%S%:z")},
        {"datetime": LOCAL.dt.to_string("%Y-%m-%d %H:%M:%S")},
        {"datetime": LOCAL.dt.replace_time_zone(None)},
        {"time_utc": TIME.dt.to_string("%Y-%m-%d %H:%M:%S")},
        {"Zeitstempel": LOCAL.dt.to_string("%d.%m.%Y %H:%M:%S")},
        {"time": LOCAL.dt.to_string("%Y%m%d%H%M%S")},
        {"Date": LOCAL.dt.date(), "Time": LOCAL.dt.time()},
    ],
    ids=lambda times: "+".join(times),
)
@pytest.mark.parametrize("write", [pl.DataFrame.write_csv, pl.DataFrame.write_parquet])
def test_times_in_any_usual_form_give_the_same_trips(tmp_path, clean, times, write):
    write(LOG.select("lat", "lon", **times), tmp_path / "van")
    assert trips_of(read(tmp_path / "van")) == clean


@pytest.mark.parametrize(
    "names",
    [
        ("Latitude", "Longitude"),
        ("LAT", "LNG"),
        ("lat_deg", "long_deg"),
        ("gpsLatitude", "gpsLongitude"),
        ("Breite [°]", "Länge [°]"),
        ("position.lat", "position.lon"),
    ],
)
def test_usual_headings_are_recognised(tmp_path, clean, names):
    log = LOG.rename(dict(zip(("lat", "lon"), names, strict=True)))
    assert trips_of(read_log(tmp_path, log)) == clean


def test_any_heading_can_be_named(tmp_path, clean):
    log = LOG.rename({"lat": "y", "lon": "x", "time": "wann"}).with_columns(w=pl.lit("A 1"))
    columns = {"lat": "y", "lon": "X", "time": "wann", "vehicle": "w"}
    fleet = read_log(tmp_path, log, columns=columns)
    assert (trips_of(fleet), fleet.diaries[0].name) == (clean, "A 1")
    with pytest.raises(InputError, match=r'no column "wan", .* Did you mean "wann"'):
        read_log(tmp_path, log, columns=columns | {"time": "wan"})


@pytest.mark.parametrize(
    "save",
    [
        lambda text: gzip.compress(text.encode()),
        lambda text: text.encode("utf-16"),
        lambda text: ("Fleet export\n\n" + text).replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: text.replace(",", ";").replace(".", ",").encode(),
        lambda text: text.replace(",", ", ").encode(),
        lambda text: (text + text).encode(),
        lambda text: text.replace("\n", "\nUTC,deg,deg\n", 1).encode(),
        lambda text: (text + "2019-06-04T14:20:10Z,n/a,oops\nnever,48.1,11.5\n2019-06-0").encode(),
    ],
)
@pytest.mark.parametrize("batch_bytes", [3000, 1_000_000])
def test_files_as_they_are_saved_read_alike(tmp_path, clean, monkeypatch, save, batch_bytes):
    monkeypatch.setattr(table_batches, "BATCH_BYTES", batch_bytes)
    (tmp_path / "van.csv").write_bytes(save(LOG.write_csv()))
    assert trips_of(read(tmp_path / "van.csv")) == clean


def test_an_excel_workbook_is_read(tmp_path, clean):
    LOG.with_columns(LOCAL.dt.replace_time_zone(None)).write_excel(tmp_path / "van.xlsx")
    assert trips_of(read(tmp_path / "van.xlsx")) == clean


def test_stamps_without_an_offset_are_local_unless_said_or_shown_otherwise(tmp_path, clean):
    log = LOG.with_columns(TIME.dt.replace_time_zone(None))
    assert "read as Europe/Berlin" in read_log(tmp_path, log).notes[0]
    assert trips_of(read_log(tmp_path, log, timezone="UTC")) == clean
    # German clocks never showed 2:30 on 31 March.
    skipped = park(-64, 5, 0.2).with_columns(TIME.dt.replace_time_zone(None) - pl.duration(hours=1))
    fleet = read_log(tmp_path, pl.concat([skipped, log]))
    assert (trips_of(fleet), "read as UTC" in fleet.notes[0]) == (clean, True)


def test_a_drive_through_the_repeated_hour_stays_one_trip(tmp_path):
    log = drive(146, 1.5, 0, 135).with_columns(LOCAL.dt.replace_time_zone(None))
    fleet = read_log(tmp_path, log)
    assert (trips_of(fleet)[0][:2], len(fleet.diaries[0].rows().step)) == (("Sun 01:30", 135), 100)


def test_batches_parts_and_the_order_of_rows_change_nothing(tmp_path, monkeypatch):
    cars = [commute(range(6), 5 + n).with_columns(car=pl.lit(f"car {n}")) for n in (2, 10, 1)]
    pl.concat(cars).write_parquet(tmp_path / "a.parquet")
    whole = read(tmp_path / "a.parquet")
    assert whole.quality["vehicle"].to_list() == ["car 1", "car 2", "car 10"]
    assert whole.quality["km"].round().to_list() == [72, 84, 180]
    monkeypatch.setattr(store, "PART_ROWS", 300)
    monkeypatch.setattr(table_batches, "BATCH_ROWS", 170)
    pl.concat(cars).sample(fraction=1, shuffle=True, seed=1).write_parquet(tmp_path / "b.parquet")
    assert read(tmp_path / "b.parquet").quality.equals(whole.quality)


@pytest.mark.parametrize("parks", [False, True])
def test_a_car_too_large_for_one_part_keeps_its_trips(tmp_path, monkeypatch, parks):
    days = [*range(5), 15, 16]
    log = pl.concat([commute(days), *(park(day, 16.4, 14.5) for day in days if parks)])
    whole = read_log(tmp_path, log.sort("time"))
    monkeypatch.setattr(store, "PART_ROWS", 200)
    cut = read_log(tmp_path, log.sort("time"))
    assert (trips_of(cut), cut.diaries[0].rows().place.tolist()) == (
        trips_of(whole),
        whole.diaries[0].rows().place.tolist(),
    )
    assert len(trips_of(cut)) == 14


def test_an_id_names_cars_only_if_it_repeats(tmp_path):
    assert read_log(tmp_path, LOG.with_row_index("id")).quality["vehicle"].to_list() == ["van"]
    two = pl.concat([LOG.with_columns(id=pl.lit(name)) for name in ("007", "7")])
    assert read_log(tmp_path, two).quality["vehicle"].to_list() == ["007", "7"]


@pytest.mark.parametrize(
    ("path", "name"),
    [
        ("logs/van3_2024-05-01.gpx", "van3"),
        ("van3/track_12.gpx", "van3"),
        ("van3/2024-05/20240501T0700.csv.gz", "van3"),
        ("vehicle=van3/part-0.parquet", "van3"),
        ("fleet/M-AB 1234.csv", "M-AB 1234"),
        ("fleet/17.gpx", "17"),
    ],
)
def test_a_file_is_of_the_car_that_its_name_gives(tmp_path, path, name):
    assert car_name(tmp_path / path, "name") == name


def test_a_folder_joins_a_cars_files_and_names_those_left_out(tmp_path, clean):
    for day in (0, 1):
        (tmp_path / f"van_2019-06-0{day + 3}.gpx").write_text(gpx(commute([day])))
    (tmp_path / "prices.csv").write_text("time,price\n2019-01-01,3\n")
    (tmp_path / "route.gpx").write_text(gpx())
    fleet = read(tmp_path)
    assert trips_of(fleet) == clean
    assert "prices.csv" in fleet.notes[0] and "route.gpx" in fleet.notes[1]
    assert len(read(tmp_path, cars_by="file").diaries) == 2


@pytest.mark.parametrize(
    "foreign",
    [
        "<extensions><time>2019-06-03T12:00:00Z</time></extensions>",
        '<extensions><lap xmlns="urn:logger"><time>17</time><fix>none</fix></lap></extensions>',
        '<extensions><trkpt lat="1" lon="1"><time>2019-06-03T12:00:00Z</time></trkpt></extensions>',
        '<time xmlns="urn:logger">17</time>',
    ],
)
def test_what_a_logger_adds_to_a_gpx_point_replaces_nothing_of_its_own(tmp_path, clean, foreign):
    (tmp_path / "van.gpx").write_text(gpx(LOG).replace("</trkpt>", f"{foreign}</trkpt>"))
    fleet = read(tmp_path / "van.gpx")
    assert (trips_of(fleet), fleet.quality["fixes"].item()) == (clean, LOG.height)


@pytest.mark.parametrize(("own", "kmh"), [("<speed>10</speed>", 36), ("", 18)])
def test_gpx_extensions_give_a_temperature_and_a_speed_that_the_point_lacks(tmp_path, own, kmh):
    added = '<extensions><e xmlns="urn:logger"><atemp>7</atemp><speed>5</speed></e></extensions>'
    (tmp_path / "van.gpx").write_text(gpx(LOG[:1]).replace("</trkpt>", f"{own}{added}</trkpt>"))
    (fixes,) = gpx_fixes(tmp_path / "van.gpx", Options())
    assert fixes.select("celsius", "speed").row(0) == pytest.approx((7, kmh))


def test_two_cars_in_one_log_are_not_taken_for_one(tmp_path):
    other = LOG.with_columns(pl.col("lon") + 1, TIME + pl.duration(seconds=5))
    with pytest.raises(InputError, match=r"several cars.*--column vehicle="):
        read_log(tmp_path, pl.concat([LOG, other]))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        (b"time,lat,lon\n", "no rows"),
        (b"time,lat,x\n1559538000,48,11\n", "no column for lon.* --column lon=HEADING"),
        (b"time,lat,lon\n1559538000,4807.4,1134.1\n", "no fix has a position in degrees"),
        (b"time,lat,lon\n12,48.1,11.5\n", "no fix has a time"),
        (b"time,lat,lon\n01/02/2019 10:00,48.1,11.5\n", "line 2: .* --date-order"),
        (b"time,lat,lon\n1559538000,48.1,11.5\n1559538001,48,1,11,5\n", "line 3: .* more cells"),
        (b"PAR1 and no more", "damaged"),
        (gzip.compress(LOG.write_csv().encode())[:-50], "damaged"),
        (gpx(LOG).encode()[:2000], "line 2.: the GPX file is damaged"),
        (b'<!DOCTYPE gpx [<!ENTITY a "b">]><gpx>&a;</gpx>', "entities"),
        (gzip.compress(b"\x80\x04N."), "pickle"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_log_is_refused_with_its_cause(tmp_path, content, message):
    (tmp_path / "van.log").write_bytes(content)
    with pytest.raises(InputError, match=f"van.log.*{message}"):
        read(tmp_path / "van.log")
