"""Trip tables, charging records, and the tables of other tools."""

import numpy as np
import polars as pl
import pytest
from pytest import approx

from marketsim.mobility.diary import PLUGGED
from marketsim.mobility.overview import usual_week
from marketsim.mobility.profiles import DRIVING, HOME, PUBLIC, WORK
from price_data.errors import InputError
from tests.helpers import LOSSY_CAR, booked, price_rows, profile_rows, run, steps, summary
from tests.marketsim.mobility.logs import read, shared

WORKDAY = np.repeat([HOME, DRIVING, WORK, DRIVING, HOME], [28, 2, 34, 2, 30]).tolist()


def read_text(tmp_path, text, **options):
    (tmp_path / "cars.csv").write_text(text)
    return read(tmp_path / "cars.csv", **options)


def total_kwh(fleet):
    return sum(diary.rows().kwh.sum() for diary in fleet.diaries)


@pytest.mark.parametrize(
    "text",
    [
        "vehicle,departure,arrival,distance_km,destination\n"
        "a,2019-06-03 07:00,2019-06-03 07:20,15,Work\na,2019-06-03 16:00,2019-06-03 16:20,15,home",
        "Datum;Abfahrt;Ankunft;Strecke (m);Ziel\n03.06.2019;16:00;16:20;15000;zu Hause\n"
        "03.06.2019;07:00;07:20;15000;Arbeit\nSumme;;;30000;",
        "start_time,duration_min,miles,purpose\n"
        "2019-06-03T05:00Z,20,9.32057,office\n2019-06-03T14:00Z,20,9.32057,depot",
        "departure,arrival,energy_kwh,to\n2019-06-03 07:00-07:00,2019-06-03 07:20-07:00,2.55,work\n"
        "2019-06-03 16:00-07:00,2019-06-03 16:20-07:00,2.55,home",
        "start,end,km,start_lat,start_lon,end_lat,end_lon\n"
        "2019-06-03T11:00Z,2019-06-03T11:20Z,15,42.2,-83.7,42.3,-83.7\n"
        "2019-06-03T20:00Z,2019-06-03T20:20Z,15,42.3,-83.7,42.2,-83.7",
    ],
)
def test_trip_tables_give_the_same_day(tmp_path, text):
    rows = read_text(tmp_path, text).diaries[0].rows()
    assert (rows.place.tolist(), rows.kwh.sum()) == (WORKDAY, approx(30 * 0.17))


def test_without_destinations_the_night_is_spent_at_home(tmp_path):
    trips = [f"2019-06-0{d} {h}:00,2019-06-0{d} {h}:20,15" for d in (3, 4) for h in ("07", "16")]
    fleet = read_text(tmp_path, "\n".join(["start,end,distance", *trips]))
    assert (
        fleet.diaries[0].rows().place.tolist() == [PUBLIC if p == WORK else p for p in WORKDAY] * 2
    )
    assert "count as home" in fleet.notes[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("start,end,km\n2019-06-03 08:00,2019-06-03 07:00,5", "line 2: arrival .* before the dep"),
        ("start,end,km\n2019-06-03 08:00,2019-06-03 09:00,", "line 2: distance is empty"),
        ("start,end,km\n2019-06-03 08:00,2019-06-03 09:00,-4", "line 2: .* negative"),
        ("start,duration,km\n2019-06-03 08:00,20,4", "duration has no unit"),
        (
            "start,end,km\n2019-06-03 08:00,2019-06-03 09:00,4\n"
            "2019-06-03 08:30,2019-06-03 10:00,4",
            "line 3: .* several cars",
        ),
        ("start,end,energy\n2019-06-03 08:00,2019-06-03 09:00,9000", r"line 2: .* \(Wh\)"),
        ("a,b\n1,2", "Nor are these GPS logs"),
    ],
)
def test_a_bad_table_is_refused_with_place_and_cause(tmp_path, text, message):
    with pytest.raises(InputError, match=f"cars.csv.*{message}"):
        read_text(tmp_path, text)


def test_a_profile_cut_at_midnight_utc_keeps_its_nearly_whole_days(tmp_path):
    rows = profile_rows(range(192), days=2).with_columns(pl.col("time") + pl.duration(hours=2))
    fleet = read_text(tmp_path, rows.write_csv())
    assert len(fleet.diaries[0].rows().step) == 192
    assert "lack rows on 2 local days" in fleet.notes[0]
    with pytest.raises(InputError, match="two different rows for 2019-06-03 00:00 UTC"):
        read_text(tmp_path, pl.concat([rows, rows[0].with_columns(driving_kwh=1.0)]).write_csv())


def test_case_31_a_metered_10_kwh_is_imported_and_billed_and_9_are_stored(tmp_path):
    (path := tmp_path / "records.csv").write_text(
        "arrival,departure,energy_kwh\n2019-06-03 08:00,2019-06-03 16:00,10\n"
    )
    pool = {"mobility": str(path), "vehicle": LOSSY_CAR, "size": None, "initial_soc": None}
    results = run(tmp_path, price_rows(day_ahead=50), pool=pool, fees={"purchase_eur_mwh": 100})
    assert summary(results, "unmanaged")["import_kwh"] == approx(10)
    assert booked(results, "purchase_fee", "unmanaged") == approx(1)
    assert np.flatnonzero(steps(results, "plugged", "unmanaged")).tolist() == list(range(32, 64))
    assert np.ptp(steps(results, "stored_kwh", "unmanaged")) == approx(9)


def test_records_without_names_share_as_few_charging_points_as_they_can(tmp_path):
    hours = [(8, 12), (9, 10), (11, 15), (13, 14), (16, 16)]
    rows = [f"2019-06-03 {a}:00,2019-06-03 {b}:05,5000" for a, b in hours]
    fleet = read_text(
        tmp_path, "\n".join(["plug_in,plug_out,Energy [Wh]", *rows]), charge_efficiency=1
    )
    assert [diary.rows().kwh.sum() for diary in fleet.diaries] == [15, 10]
    plugged = sum((diary.rows().plugged == PLUGGED).sum() for diary in fleet.diaries)
    assert plugged == 4 * (4 + 1 + 4 + 1) + 1


def test_a_drivers_overlapping_records_keep_their_energy(tmp_path):
    rows = [f"ann,2019-06-03 08:0{minute},2019-06-03 09:00,{minute + 1}" for minute in range(3)]
    fleet = read_text(
        tmp_path, "\n".join(["user,arrival,departure,kwh", *rows, rows[0]]), charge_efficiency=1
    )
    assert (total_kwh(fleet), "stand twice count once (1)" in fleet.notes[1]) == (6, True)


@pytest.mark.parametrize(
    ("name", "column"),
    [
        ("acn_jpl_sessions.csv", "Energy"),
        ("acn_jpl_2019-05_2019-08.csv.gz", "delivered_energy (kWh)"),
        ("station_data_dataverse.csv", "kwhTotal"),
    ],
)
def test_real_charging_records_keep_their_energy(name, column):
    path = shared(f"charging/{name}")
    metered = pl.read_csv(path, columns=[column], infer_schema_length=None)[column].sum()
    assert total_kwh(read(path, charge_efficiency=0.9)) == approx(0.9 * metered)


def test_simbev_events_become_places_and_energy(tmp_path):
    events = [
        ("00:00", 0, 28, "home", 0),
        ("07:00", 28, 2, "driving", -2),
        ("07:30", 30, 34, "work", 5),
        ("16:00", 64, 2, "driving", -3),
        ("16:30", 66, 30, "home", 0),
    ]
    rows = [f"{n},2021-09-17 {t}:00,{a},{b},{p},{e}" for n, (t, a, b, p, e) in enumerate(events)]
    fleet = read_text(
        tmp_path, "\n".join([",timestamp,event_start,event_time,location,energy", *rows])
    )
    assert (fleet.diaries[0].rows().place.tolist(), total_kwh(fleet), fleet.synthetic) == (
        WORKDAY,
        5,
        True,
    )


def test_a_real_simbev_run_keeps_its_cars_and_energy():
    folder = shared("trips/simbev")
    events = pl.concat(pl.read_csv(path) for path in folder.glob("*/*_events.csv"))
    fleet = read(folder)
    assert len(fleet.diaries) == 7
    assert total_kwh(fleet) == approx(-events.filter(location="driving")["energy"].sum())


def test_every_table_of_an_emobpy_car_gives_its_week():
    folder = shared("trips/emobpy")
    series = pl.read_csv(folder / "consumption_timeseries.csv", infer_schema_length=None)
    places = series["state"].replace_strict({"home": HOME, "driving": DRIVING}, default=PUBLIC)
    for path in (folder, folder / "charging_timeseries.csv", folder / "driving_profile.csv"):
        (car,) = read(path).diaries
        assert (car.rows().place.tolist(), car.rows().km.sum()) == (places.to_list(), approx(277))
        assert car.span()[0].weekday() == 2
    assert total_kwh(read(folder)) == approx(series["consumption"].sum())


def test_vencopys_days_are_joined_by_weekday_and_weight(tmp_path):
    heading = (
        "unique_id,trip_id,trip_weight,trip_distance,trip_start_weekday,purpose_string,"
        "timestamp_start,timestamp_end,drain"
    )
    rows = [
        f"{day},{trip},{weight},{trip and 10},{day_of_week},HOME,"
        f"2018-04-12 {a},2018-04-12 {b},{trip and kwh}"
        for day, (day_of_week, weight, kwh) in enumerate(
            [(1, 3, 1), (1, 1, 5), (1, 0, 9), (1, 0, 9), (6, 1, 7)]
        )
        for trip, a, b in (("", "00:00", "08:00"), (1, "08:00", "08:10"), ("", "08:10", "23:59"))
    ]
    fleet = read_text(tmp_path, "\n".join([heading, *rows]))
    by_day = np.mean([diary.rows().kwh.reshape(7, 96).sum(axis=1) for diary in fleet.diaries], 0)
    assert by_day.tolist() == [2] * 5 + [7] * 2


def test_real_vencopy_activities_keep_the_energy_of_a_mean_week():
    folder = shared("trips/vencopy")
    table = pl.read_csv(next(folder.glob("flexestimator/*.csv")), infer_schema_length=None)
    days = table.group_by("trip_start_weekday").agg(
        pl.col("drain").sum() / pl.col("unique_id").n_unique()
    )
    yearly = np.mean([usual_week(diary).kwh_per_year for diary in read(folder).diaries])
    # Weekdays with fewer days than others use some of theirs once more than the rest.
    assert yearly == approx(days["drain"].sum() * 365 / 7, rel=0.05)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("emobpy/db/sample_W2_813bd.pickle", "pickle"),
        ("emobpy/bev_time_series.csv", "timeseries table"),
        ("vencopy/diarybuilder", "flexestimator"),
        ("vencopy/postprocessor", "flexestimator"),
    ],
)
def test_a_tools_table_that_holds_no_car_points_to_one_that_does(name, message):
    with pytest.raises(InputError, match=message):
        read(shared(f"trips/{name}"))
