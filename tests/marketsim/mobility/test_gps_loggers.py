"""What loggers in the field do: sparse fixes, sleep, exports cut at any hour, other spellings."""

from datetime import date

import numpy as np
import polars as pl
import pytest
from pytest import approx

from marketsim.mobility.repetition import repeat_days
from price_data.errors import InputError
from tests.marketsim.mobility.logs import (
    HOME_LAT,
    KM,
    LON,
    commute,
    drive,
    fixes,
    gpx,
    park,
    read,
    read_log,
    trips_of,
)


def staircase(day, hour, back=False):
    """12 km at 36 km/h, 300 m north and 300 m east in turn. A fix a minute sees 8.5 km."""
    blocks = np.arange(21)
    km = 0.3 * (blocks[::-1] if back else blocks)
    lon = LON + km * KM / np.cos(np.radians(HOME_LAT))
    return fixes(day, hour, 60 * blocks, km).with_columns(lon=pl.Series(lon))


def town():
    return pl.concat([staircase(0, 7), staircase(0, 16, back=True)])


@pytest.mark.parametrize(
    ("heading", "speed", "source"),
    [
        ("Speed", 36, "speed"),
        ("speed", 10, "speed in m/s"),
        ("speed_kmh", 36, "speed"),
        ("Speed (m/s)", 10, "speed"),
        ("speed_mph", 36 / 1.609344, "speed"),
        ("GPS Speed [kn]", 36 / 1.852, "speed"),
    ],
)
def test_speed_restores_the_corners_that_sparse_fixes_cut(tmp_path, heading, speed, source):
    fleet = read_log(tmp_path, town().with_columns(pl.lit(speed).alias(heading)))
    assert fleet.trips["distance_km"].to_list() == approx([12, 12], rel=0.005)
    assert fleet.quality["distance_from"].item() == source
    assert not fleet.notes


def test_speed_in_a_gpx_file_is_in_metres_a_second(tmp_path):
    (tmp_path / "van.gpx").write_text(gpx(town()).replace("</trkpt>", "<speed>10</speed></trkpt>"))
    assert read(tmp_path / "van.gpx").quality["km"].item() == approx(24, rel=0.005)


def test_a_guess_of_mph_is_said(tmp_path):
    log = drive(0, 7, 0, 15, seconds=60).with_columns(speed=45 / 1.609344)
    fleet = read_log(tmp_path, log)
    assert fleet.quality["km"].item() == approx(15, rel=0.005)
    assert "mph" in fleet.notes[-1]


@pytest.mark.parametrize("speed", [None, 0, -1, 200])
def test_sparse_fixes_without_a_usable_speed_are_said_to_fall_short(tmp_path, speed):
    fleet = read_log(tmp_path, town().with_columns(speed=speed))
    assert fleet.quality["km"].item() == approx(24 / 2**0.5, rel=0.005)
    assert "cut corners" in fleet.notes[0]


def test_dense_fixes_need_no_speed(tmp_path):
    fleet = read_log(tmp_path, drive(0, 7, 0, 15, seconds=1).with_columns(speed=50))
    assert fleet.quality["km"].item() == approx(15, rel=0.005)


def test_miles_are_recognised_where_positions_fall_far_short(tmp_path):
    km = 1000 + 0.6 * np.append(np.arange(21), np.arange(20, 41))
    fleet = read_log(tmp_path, town().with_columns(odometer=pl.Series(km / 1.609344)))
    assert fleet.quality["km"].item() == approx(24, rel=0.005)


def test_parked_hours_at_the_ends_of_an_export_are_no_days_without_driving(tmp_path):
    """One week, cut two hours early and two hours late. Each week has five commutes of 30 km."""
    log = pl.concat([park(-1, 22, 9), commute(), park(4, 17, 57)])
    fleet = read_log(tmp_path, log)
    assert fleet.diaries[0].span() == (date(2019, 6, 3), date(2019, 6, 9))
    weeks = repeat_days(fleet.diaries[0], date(2020, 1, 6), date(2020, 2, 2))
    assert weeks.rows().km.sum() == approx(4 * 150, rel=0.005)


def test_a_log_of_a_few_parked_hours_keeps_a_day(tmp_path):
    assert read_log(tmp_path, park(0, 22, 4)).quality["days_covered"].item() == 1


def test_a_sparse_logger_that_sleeps_short_of_home_still_comes_home(tmp_path):
    """With a fix each 750 m, the last lies up to that far from where the car stops."""
    short = [0, 0.7, 0, 0.6, 0]
    log = pl.concat(
        part
        for day, km in enumerate(short)
        for part in (
            drive(day, 7, short[day - 1], 15, seconds=60),
            drive(day, 16, 15 + km, km, seconds=60)[1:],
        )
    )
    assert [trip[3] for trip in trips_of(read_log(tmp_path, log))] == ["work", "home"] * 5


def test_the_first_report_after_parking_is_no_trip_of_its_own(tmp_path):
    """The last fix on the road lies 750 m before work, and the next comes an hour later."""
    there = drive(0, 7, 0, 15, seconds=60)[:-1]
    log = pl.concat([there, park(0, 7.3, 8, 15, seconds=3600), drive(0, 16, 15, 0)])
    trips = trips_of(read_log(tmp_path, log))
    assert [trip[:2] for trip in trips] == [("Mon 07:00", 15), ("Mon 16:00", 15)]


def lisbon():
    return commute([0]).with_columns(pl.col("lat") - 9.4, lon=-9.14)


def shown(log, zone):
    return log.with_columns(pl.col("time").dt.convert_time_zone(zone).dt.replace_time_zone(None))


def test_cars_in_one_file_each_have_the_local_time_of_their_own_position(tmp_path):
    west = shown(lisbon(), "Europe/Lisbon").with_columns(car=pl.lit("a"))
    east = shown(commute([0]), "Europe/Berlin").with_columns(car=pl.lit("b"))
    trips = trips_of(read_log(tmp_path, pl.concat([west, east])))
    assert [trip[0] for trip in trips] == ["Mon 07:00", "Mon 16:00"] * 2


def test_the_heading_of_the_date_may_name_the_clock(tmp_path):
    time = pl.col("time")
    log = commute([0]).with_columns(date_utc=time.dt.date(), time=time.dt.to_string("%H:%M:%S"))
    assert trips_of(read_log(tmp_path, log))[0][0] == "Mon 07:00"


def test_a_column_may_give_the_side_of_a_position(tmp_path):
    log = lisbon().with_columns(pl.lit("N").alias("N/S"), pl.lit("W").alias("E/W"), lon=9.14)
    assert read_log(tmp_path, log).quality["timezone"].item() == "Europe/Lisbon"


def test_a_log_at_sea_is_doubted(tmp_path):
    fleet = read_log(tmp_path, lisbon().with_columns(pl.col("lat") - 10, lon=-40))
    assert "swapped" in fleet.notes[-1]


@pytest.mark.parametrize("heading", ["Reg No", "Kfz", "serial_number"])
def test_cars_are_told_apart_by_registration_or_serial_number(tmp_path, heading):
    log = pl.concat(commute([day]).with_columns(pl.lit(day).alias(heading)) for day in (0, 1))
    assert read_log(tmp_path, log).quality["vehicle"].to_list() == ["0", "1"]


def test_files_whose_days_follow_each_other_may_be_of_one_car(tmp_path):
    for day in range(3):
        commute([day]).write_csv(tmp_path / f"{day:04}.csv")
    assert "folder" in read(tmp_path).notes[0]


def test_a_log_without_headings_is_refused_without_quoting_a_position(tmp_path):
    commute([0]).write_csv(tmp_path / "van.csv", include_header=False)
    with pytest.raises(InputError, match="no row of headings") as refusal:
        read(tmp_path / "van.csv")
    assert "48.1" not in str(refusal.value)


def test_fixes_from_a_receiver_that_lost_the_weeks_count_make_no_days(tmp_path):
    log = town()
    early = log[3:8].with_columns(pl.col("time") - pl.duration(weeks=1024))
    clean, fleet = (read_log(tmp_path, each) for each in (log, pl.concat([log, early])))
    assert fleet.diaries[0].span() == clean.diaries[0].span()
    assert fleet.diaries[0].rows().kwh.sum() == approx(clean.diaries[0].rows().kwh.sum())
