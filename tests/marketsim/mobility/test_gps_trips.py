"""Cleaning, trips, places and sensors. Cases 21 to 24 and 32 are those of the worked cases."""

from datetime import date, timedelta

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from benchmarks.gps import accuracy
from benchmarks.gps_truth import Logger
from marketsim.mobility.diary import date_of
from marketsim.mobility.profiles import DRIVING, HOME, PUBLIC, WORK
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
    shared,
    trips_of,
)

TWO_DAYS = [
    ("Mon 07:00", 15, "home", "work"),
    ("Mon 16:00", 15, "work", "home"),
    ("Tue 07:00", 15, "home", "work"),
    ("Tue 16:00", 15, "work", "home"),
]


def quality(fleet):
    return fleet.quality.row(0, named=True)


def test_a_commute_becomes_quarter_hours_with_its_distance_and_energy(tmp_path):
    fleet = read_log(tmp_path, commute([0, 1]))
    assert trips_of(fleet) == TWO_DAYS
    rows = fleet.diaries[0].rows()
    day = np.repeat([HOME, DRIVING, WORK, DRIVING, HOME], [28, 2, 34, 2, 30])
    assert rows.place.tolist() == [*day, *day]
    # 17 kWh/100 km at 45 km/h, and three quarters of each trip in its first quarter hour.
    assert rows.kwh.sum() == approx(60 * 0.17, rel=1e-3)
    assert rows.km[28:30] == approx([11.25, 3.75], abs=0.15)
    assert (quality(fleet)["home_confidence"], quality(fleet)["work_confidence"]) == (1, 1)
    assert quality(fleet)["timezone"] == "Europe/Berlin"


def test_case_21_a_late_wake_counts_its_distance_and_the_stay_keeps_its_place(tmp_path):
    late = drive(1, 7 + 2 / 45, 2, 15)
    fleet = read_log(tmp_path, pl.concat([commute([0]), late, drive(1, 16, 15, 0)]))
    assert trips_of(fleet) == TWO_DAYS
    assert (quality(fleet)["gaps_bridged"], quality(fleet)["bridged_km"]) == (
        1,
        approx(2, abs=0.01),
    )


def test_a_log_that_begins_on_the_road_near_home_began_there(tmp_path):
    log = pl.concat([drive(0, 7, 2, 15), drive(0, 16, 15, 0), commute([1])])
    assert trips_of(read_log(tmp_path, log))[0] == ("Mon 07:00", 13, "home", "work")


def test_a_log_that_breaks_off_on_the_way_home_still_ends_there(tmp_path):
    days = [
        commute([0, 1]),
        drive(2, 7, 0, 15),
        drive(2, 16, 15, 3),
        drive(3, 7 + 0.25 / 45, 0.25, 15),
        drive(3, 16, 15, 0),
    ]
    assert [trip[3] for trip in trips_of(read_log(tmp_path, pl.concat(days)))[-3:-1]] == [
        "home",
        "work",
    ]


def test_a_tunnel_or_a_red_light_splits_no_trip_but_a_stop_does(tmp_path):
    tunnel = drive(0, 7, 0, 15).filter(~pl.int_range(pl.len()).is_between(30, 80))
    light = [drive(0, 16, 15, 7.5), park(0, 16 + 1 / 6, 0.05, 7.5, 10), drive(0, 16.22, 7.5, 0)]
    stop = [drive(1, 7, 0, 7.5), drive(1, 7.5, 7.5, 15)]
    fleet = read_log(tmp_path, pl.concat([tunnel, *light, *stop]))
    assert [trip[1] for trip in trips_of(fleet)] == [15, 15, 7.5, 7.5]
    assert quality(fleet)["bridged_km"] == approx(6.5, abs=0.01)


def test_case_22_a_disorderly_gpx_file_gives_the_clean_tracks_trips(tmp_path):
    log = commute([0, 1])
    (tmp_path / "clean.gpx").write_text(gpx(log, offset="UTC"))
    shuffled = pl.concat([log, log[::7]]).sample(fraction=1, shuffle=True, seed=1)
    (tmp_path / "messy.gpx").write_text(gpx(shuffled[:100], shuffled[100:], offset="Asia/Kolkata"))
    clean, messy = (read(tmp_path / f"{name}.gpx") for name in ("clean", "messy"))
    assert trips_of(clean) == TWO_DAYS
    assert messy.trips.drop("vehicle").equals(clean.trips.drop("vehicle"))
    assert quality(messy)["fixes_doubled"] == log[::7].height


@pytest.mark.parametrize("seconds", [1, 60, 1800, 7200])
@pytest.mark.parametrize("row", [5, -3])
def test_case_23_one_far_fix_is_no_trip(tmp_path, seconds, row):
    log = park(0, 0, 24 if seconds > 1 else 1, seconds=seconds)
    log[row, "lat"] = HOME_LAT + 50 * KM
    fleet = read_log(tmp_path, log)
    assert (fleet.trips.height, quality(fleet)["fixes_off_track"]) == (0, 1)
    assert (fleet.diaries[0].rows().place == HOME).all()


@pytest.mark.parametrize("seconds", [1, 30, 600, 3600])
@pytest.mark.parametrize("metres", [10, 40, 80])
def test_case_23_jitter_is_no_trip(tmp_path, seconds, metres):
    log = park(0, 0, min(seconds * 2, 24 * 14), seconds=seconds)
    north, east = np.random.default_rng(1).normal(0, metres / 1000 * KM, (2, log.height))
    log = log.with_columns(lat=pl.col("lat") + north, lon=pl.col("lon") + 1.5 * east)
    assert read_log(tmp_path, log).trips.is_empty()


@pytest.mark.parametrize(
    "rows", [[0], [1], [60], [60, 61], [60, 62], list(range(50, 70)), [120], [121], [483]]
)
def test_far_fixes_anywhere_in_a_trip_leave_it_as_it_is(tmp_path, rows):
    is_far = pl.int_range(pl.len()).is_in(rows)
    log = commute([0, 1]).with_columns(lon=pl.col("lon") + 0.7 * is_far)
    fleet = read_log(tmp_path, log)
    # At a trip's end, up to two steps of 125 m go with the fix.
    assert fleet.trips["distance_km"].to_list() == approx([15] * 4, abs=0.26)
    assert [trip[2:] for trip in trips_of(fleet)] == [trip[2:] for trip in TWO_DAYS]


def test_the_track_between_many_stray_fixes_is_kept(tmp_path):
    log, rng = commute(range(20)), np.random.default_rng(1)
    rows = np.flatnonzero(rng.random(log.height) < 0.03)
    # Some of these are within a car's reach from one neighbour, and not from the other.
    log[rows.tolist(), "lat"] = log["lat"][rows] + rng.choice([-0.9, 0.9], len(rows)) * KM
    fleet = read_log(tmp_path, log)
    # A stray fix may take a true neighbour with it, but no stretch of the track.
    assert len(rows) <= quality(fleet)["fixes_off_track"] <= 2 * len(rows)
    assert (fleet.trips.height, quality(fleet)["km"]) == (40, approx(600, rel=0.03))


def test_a_far_fix_alone_in_a_silent_night_is_no_trip(tmp_path):
    assert (
        trips_of(read_log(tmp_path, pl.concat([commute([0, 1]), fixes(1, 1, [0], [50])])))
        == TWO_DAYS
    )


def test_a_fix_beside_the_road_adds_no_distance_to_a_sparse_log(tmp_path):
    log = drive(0, 7, 0, 15, seconds=30)
    log[20, "lon"] = LON + 1.5 * KM
    assert trips_of(read_log(tmp_path, log))[0][1] == 15


def test_turning_round_between_sparse_fixes_is_no_outlier(tmp_path):
    there_and_back = [drive(0, 7, 0, 7.5, seconds=60), drive(0, 7 + 1 / 6, 7.5, 0, seconds=60)]
    assert trips_of(read_log(tmp_path, pl.concat(there_and_back))) == [
        ("Mon 07:00", 15, "home", "home")
    ]


def test_a_bend_is_not_taken_for_noise(tmp_path):
    angle = np.linspace(0, 20 * np.pi, 1800)
    road = fixes(0, 7, np.arange(1800), angle * 0.2)
    road = road.with_columns(lon=LON + 0.2 * np.sin(angle) * KM / np.cos(np.radians(HOME_LAT)))
    km = np.hypot(np.diff(angle * 0.2), np.diff(0.2 * np.sin(angle))).sum()
    assert read_log(tmp_path, road).trips["distance_km"].sum() == approx(km, rel=0.015)


def test_case_24_three_silent_days_are_parking_and_nine_are_unknown(tmp_path):
    log = commute([0, 4, 14])
    fleet = read_log(tmp_path, log)
    days = [date_of(day) - date(2019, 6, 3) for day in fleet.diaries[0].known_days()]
    assert days == [timedelta(day) for day in (0, 1, 2, 3, 4, 14)]
    assert (fleet.diaries[0].rows().place[96 : 4 * 96] == HOME).all()
    assert (quality(fleet)["days_covered"], quality(fleet)["days_unknown"]) == (6, 9)
    assert quality(read_log(tmp_path, log, silence_days=10))["days_covered"] == 15


def test_no_distance_leads_across_a_long_silence(tmp_path):
    fleet = read_log(tmp_path, pl.concat([commute([0]), drive(14, 7, 300, 315)]))
    assert quality(fleet)["km"] == approx(45, abs=0.01)


def test_case_32_a_night_at_0_and_0_changes_nothing(tmp_path):
    night = park(0, 17, 13.9).with_columns(lat=0.0, lon=0.0)
    fleet = read_log(tmp_path, pl.concat([commute([0, 1]), night]).sort("time"))
    assert trips_of(fleet) == TWO_DAYS
    assert (quality(fleet)["home_lat"], quality(fleet)["home_lon"]) == approx(
        (HOME_LAT, LON), abs=1e-4
    )
    assert quality(fleet)["fixes_invalid"] == night.height


def test_a_fix_with_a_wrong_date_adds_no_day(tmp_path):
    strays = [fixes(-days, 0, [0], [0]) for days in (7000, 14_392)]
    assert quality(read_log(tmp_path, pl.concat([*strays, commute([0, 1])])))["days_covered"] == 2


def test_a_trip_across_the_date_line_has_its_true_length(tmp_path):
    log = drive(0, 7, 0, 15).select(
        "time", lon=(pl.col("lat") - HOME_LAT + 359.95) % 360 - 180, lat=0.1
    )
    assert read_log(tmp_path, log).trips["distance_km"].to_list() == approx([15], abs=0.05)


def test_errands_make_no_workplace(tmp_path):
    errands = [
        drive(day, hour, *way) for day in range(7) for hour, way in ((9, (0, 5)), (10, (5, 0)))
    ]
    fleet = read_log(tmp_path, pl.concat(errands))
    assert set(fleet.trips["destination"]) == {"home", "public"}
    assert quality(fleet)["work_confidence"] is None


def test_declared_places_come_before_those_found(tmp_path):
    yard = f"depot={HOME_LAT + 15.4 * KM},{LON},500"
    fleet = read_log(tmp_path, commute(), place=[yard])
    assert trips_of(fleet)[0][2:] == ("public", "home")
    assert quality(fleet)["home_confidence"] == 0
    (places := tmp_path / "places.txt").write_text(
        f"Vehicle;Place;Latitude;Longitude\nvan;public;{HOME_LAT + 15 * KM};{LON}\n"
    )
    assert PUBLIC in read_log(tmp_path, commute(), places=places).diaries[0].rows().place
    with pytest.raises(InputError, match=r"places.txt: the logs have no vehicle van"):
        read_log(tmp_path, commute(), "bus.csv", places=places)


@pytest.mark.parametrize(
    ("kmh", "columns", "factor"),
    [
        (100, {}, 1.25),
        (45, {"outside_temp": 10}, 1),
        (45, {"outside_temp": -10}, 1.45 / 1.15),
        (45, {"Temperature (°F)": 68}, 1 / 1.15),
        (45, {"outside_temp": -999}, 1),
    ],
)
def test_consumption_follows_speed_and_temperature(tmp_path, kmh, columns, factor):
    log = drive(0, 7, 0, 100, kmh).with_columns(**columns)
    kwh = read_log(tmp_path, log, kwh_per_100km=20).diaries[0].rows().kwh.sum()
    assert kwh == approx(20 * factor, rel=2e-3)


@pytest.mark.parametrize(
    ("heading", "per_km"),
    [
        ("odometer", 1),
        ("Odometer [mi]", 0.621371),
        ("odometer_m", 1000),
        ("odometer", 1000),
        ("mileage", 0.621371),
    ],
)
def test_the_odometer_gives_the_distance_that_positions_miss(tmp_path, heading, per_km):
    straight = pl.col("lat").diff().abs().fill_null(0).cum_sum() / KM
    log = commute([0, 1]).with_columns(((5000 + 1.2 * straight) * per_km).alias(heading))
    assert [trip[1] for trip in trips_of(read_log(tmp_path, log))] == approx([18] * 4, abs=0.2)


def test_an_odometer_that_is_stuck_is_ignored(tmp_path):
    fleet = read_log(tmp_path, commute([0, 1]).with_columns(odometer=5000))
    assert (trips_of(fleet), quality(fleet)["distance_from"]) == (TWO_DAYS, "positions")
    assert "odometer" in fleet.notes[0]


@pytest.mark.parametrize("full", [1, 100])
def test_the_state_of_charge_gives_energy_and_shows_charging(tmp_path, full):
    # Each trip takes 8 %, and the car is charged at night.
    falling = [
        drive(day, hour, *way).with_columns(soc=(start - 0.08 * pl.int_range(121) / 120) * full)
        for day in (0, 1)
        for hour, way, start in ((7, (0, 15), 0.9), (16, (15, 0), 0.82))
    ]
    fleet = read_log(tmp_path, pl.concat(falling), battery_kwh=50)
    assert fleet.trips["driving_kwh"].to_list() == approx([4] * 4, abs=0.1)
    assert (quality(fleet)["energy_from"], quality(fleet)["charging_stops"]) == ("charge", 1)
    unsized = read_log(tmp_path, pl.concat(falling))
    assert quality(unsized)["energy_from"] == "model"
    assert any("--battery-kwh" in note for note in unsized.notes)


@pytest.mark.parametrize(
    "logger", [Logger(1, noise_m=15), Logger(10, 300, noise_m=25), Logger(60, 3600)], ids=str
)
def test_noisy_logs_with_gaps_meet_the_targets(tmp_path, logger):
    shares = accuracy(tmp_path, logger, cars=5, days=14)
    assert min(shares["trips found"], shares["found trips that are true"]) >= 0.95
    assert (shares["distance"], shares["homes within 100 m"]) == (approx(1, abs=0.03), 1)


def test_the_real_cars_drive_as_far_as_their_speed_column_says():
    files = sorted(shared("gps/ved").glob("*.parquet"))
    seconds = pl.col("Timestamp(ms)").diff().over("VehId", "Trip") / 1000
    by_speed = pl.scan_parquet(files).select((pl.col("Vehicle Speed[km/h]") * seconds / 3600).sum())
    cars = read(*files).quality
    assert (cars["km"] - cars["bridged_km"]).sum() == approx(by_speed.collect().item(), rel=0.05)
    assert cars["timezone"].to_list() == ["America/Detroit"] * 6


def test_the_published_text_and_real_gpx_files_are_read():
    assert read(shared("gps/ved/VehId_450_four_weeks.csv")).trips.height == 22
    cars = read(shared("gps/gpx")).quality
    assert cars["fixes"].to_list() == [104, 747, 1199]
    # The third track has 10.5 km, but 1.6 km of them are a walk.
    assert cars["km"].to_list() == approx([2.7, 68, 8.9], rel=0.03)


WAITS = st.sampled_from([1, 10, 200, 400, 3600, 86_400, 10 * 86_400])


@settings(max_examples=30, deadline=None)
@given(
    st.lists(
        st.tuples(WAITS, st.sampled_from([0, 0.1, -0.3, 2, -60]), st.integers(0, 1)), min_size=1
    )
)
def test_any_log_gives_whole_days_that_hold_its_trips_and_no_jump(tmp_path_factory, moves):
    seconds, km, car = np.array(moves).T
    log = fixes(145, 23, seconds.cumsum(), km.cumsum()).with_columns(car=car, soc=50, odometer=9)
    try:
        fleet = read_log(tmp_path_factory.mktemp("log"), log)
    except InputError as error:
        assert "several cars" in str(error) or "lies on a track" in str(error)
        return
    for diary, known in zip(fleet.diaries, fleet.quality.iter_rows(named=True), strict=True):
        rows = diary.rows()
        assert (np.diff(rows.step) > 0).all() and len(rows.step) - 96 * known["days_covered"] in (
            0,
            4,
        )
        assert (rows.km.sum(), rows.kwh.sum()) == approx((known["km"], known["kwh"]), abs=1e-3)
        parked = rows.place != DRIVING
        stays = parked[1:] & parked[:-1] & (np.diff(rows.step) == 1)
        assert (np.diff(rows.place)[stays] == 0).all()
