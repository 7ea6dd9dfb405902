"""A few bad rows or fixes are left out or mended, and named. Many are refused."""

import json
import re

import polars as pl
import pytest
from pytest import approx

from marketsim.inputs.meters.meter_file import read_meters
from marketsim.inputs.premises.files import read_site_sessions
from marketsim.inputs.vehicle_file import read_vehicles
from marketsim.mobility.gps import logs
from marketsim.mobility.options import Options
from marketsim.scenario.pools import VehicleKeys
from price_data.errors import InputError
from tests.marketsim.mobility.logs import commute, drive, mobility, park, read, read_log, trips_of

SESSIONS = [f"2019-06-0{day} 08:00,2019-06-0{day} 16:00,{day}" for day in (3, 4, 5, 6)]
TRIPS = [f"2019-06-0{day} 08:00,2019-06-0{day} 08:30,{day}" for day in (3, 4, 5, 6)]
LOG = commute([0, 1])
TIME = pl.col("time")


@pytest.fixture
def fleet_of(tmp_path):
    def fleet_of(*lines, **options):
        (tmp_path / "van").write_text("\n".join(lines) + "\n", "utf-8")
        return read(tmp_path / "van", charge_efficiency=1, **options)

    return fleet_of


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    return trips_of(read_log(tmp_path_factory.mktemp("clean"), LOG))


def total(fleet, name="kwh"):
    return sum(getattr(diary.rows(), name).sum() for diary in fleet.diaries)


def noted(fleet, words):
    return any(words in note for note in fleet.notes)


@pytest.mark.parametrize(
    "bad",
    [
        "2019-06-07 08:00,NA,7",
        "2019-06-07 08:00,,7",
        "2019-06-07 08:00,2019-06-07 16:00,",
        "2019-06-07 08:00,2019-06-07 16:00,-1",
        "2019-06-07 08:00,2019-06-07 16:00,error",
        "2019-06-07 08:00,1970-01-01 00:00,7",
        "2019-06-07 08:00,2019-06-07 09:00,910",
    ],
)
def test_a_bad_session_is_left_out_and_named(fleet_of, tmp_path, bad):
    fleet = fleet_of("arrival,departure,kwh", SESSIONS[0], bad, *SESSIONS[1:])
    assert total(fleet) == approx(18) and noted(fleet, "Left out: 1 row of 5 (line 3)")
    sessions, notes = read_site_sessions(tmp_path / "van", Options())
    assert sessions["kwh"].sum() == 18 and "(line 3)" in notes[0]


def test_bad_trips_of_several_kinds_are_each_named(fleet_of):
    bad = ["2019-06-07 08:00,2019-06-07 08:30,", "2019-06-07 18:00,2019-06-07 18:30,900"]
    fleet = fleet_of("start,end,km", *TRIPS, *bad)
    assert (
        total(fleet, "km") == approx(18) and noted(fleet, "(line 6)") and noted(fleet, "(line 7)")
    )


def test_many_bad_rows_are_refused_with_their_count(fleet_of):
    open_ended = [f"2019-06-1{day} 08:00,NA,7" for day in range(4)]
    with pytest.raises(InputError, match=r"line 6: departure .* Too many .*: 4 of 12"):
        fleet_of("arrival,departure,kwh", *SESSIONS, *open_ended, *SESSIONS)


def test_a_session_beyond_any_battery_is_named_even_if_it_has_the_time(fleet_of):
    fleet = fleet_of("arrival,departure,kwh", *SESSIONS, "2019-06-07 08:00,2019-06-07 18:00,910")
    assert noted(fleet, "over 200 kWh are kept (line 6)")


def test_records_that_stand_twice_count_once_without_a_vehicle_too(fleet_of, tmp_path):
    fleet = fleet_of("arrival,departure,kwh", *SESSIONS, *SESSIONS)
    assert total(fleet) == approx(18) and noted(fleet, "count once (4)")
    assert read_site_sessions(tmp_path / "van", Options())[0]["kwh"].sum() == 18


def test_like_cars_one_below_the_other_all_come_to_a_site(tmp_path):
    (tmp_path / "site").write_text("\n".join(["arrival,departure,kwh", *[SESSIONS[0]] * 3]))
    sessions, notes = read_site_sessions(tmp_path / "site", Options())
    assert (sessions.height, "count as further cars (2)" in notes[0]) == (3, True)


@pytest.mark.parametrize(
    ("lines", "name", "amount"),
    [
        (["Started,Ended,TotalEnergy", *(f"{it}000" for it in SESSIONS)], "kwh", 18),
        (["start,end,Trip length", *(f"{it}000" for it in TRIPS)], "km", 18),
        (["start,duration,km", "2019-06-03 08:00,30,5"], "km", 5),
    ],
)
def test_the_unit_that_a_refusal_proposes_works(fleet_of, lines, name, amount):
    with pytest.raises(InputError) as refusal:
        fleet_of(*lines)
    pair = re.search(r'--column "(\w+)=(.*?)"', str(refusal.value))
    assert total(fleet_of(*lines, columns={pair[1]: pair[2]}), name) == approx(amount)


def test_dates_with_whole_stamps_win_over_places_called_start_and_stop(fleet_of):
    fleet = fleet_of("START_DATE*,END_DATE*,MILES*,START*,STOP*", *(f"{it},A,B" for it in TRIPS))
    assert total(fleet, "km") == approx(18 * 1.609344)


def test_a_trip_that_is_also_logged_in_parts_names_both_lines(fleet_of):
    parts = ["c,2019-06-03 08:00,2019-06-03 08:10,1", "c,2019-06-03 08:10,2019-06-03 08:30,2"]
    with pytest.raises(
        InputError, match=r"line 2: .* line 3\. .* either the whole or its parts\.$"
    ):
        fleet_of("vehicle,departure,arrival,km", f"c,{TRIPS[0]}", *parts)


def test_sessions_come_from_json_records(fleet_of):
    names = "connectionTime", "disconnectTime", "kWhDelivered"
    items = [dict(zip(names, it.split(","), strict=True)) for it in SESSIONS]
    assert total(fleet_of(json.dumps({"_meta": {"n": 4}, "_items": items}, indent=1))) == approx(18)


def lines_of(form, times=TIME):
    return [form.format(*row) for row in LOG.select(times, "lat", "lon").rows()]


LOGS = {
    "a fixed preamble": [
        *("Geolife trajectory", "WGS 84", "Altitude is in Feet", "Reserved 3"),
        *("0,2,255,My Track,0,0,2,8421376", "0"),
        *lines_of("{1},{2},0,150,43619.2,{0:%F},{0:%T}"),
    ],
    "JSON in each line": lines_of(
        '{0}\t*\t{{"t":"u","lat":{1},"lon":{2},"tst":{0}}}', TIME.dt.epoch("s")
    ),
    "nested JSON": [
        json.dumps(
            {"fixes": [{"time": str(t), "gps": {"lat": a, "lon": b}} for t, a, b in LOG.rows()]}
        )
    ],
    "the year last": [
        "GPS Time, Latitude, Longitude,Odometer(from ECU)(km)",
        *lines_of("{0:%a %b %d %T} GMT+00:00 {0:%Y},{1},{2},-"),
    ],
}


@pytest.mark.parametrize("lines", LOGS.values(), ids=LOGS)
def test_logs_of_apps_give_the_same_trips(fleet_of, clean, lines):
    assert trips_of(fleet_of(*lines)) == clean


def test_the_columns_of_a_log_without_headings_are_named_by_number(fleet_of, clean):
    lines = lines_of("{1} {2} 0 {0}", TIME.dt.epoch("s"))
    assert trips_of(fleet_of(*lines, columns={"lat": "1", "lon": "2", "time": "4"})) == clean


@pytest.mark.parametrize("early_days", [[0], [1], [1, 2]])
def test_fixes_that_are_1024_weeks_early_get_their_dates_back(tmp_path, monkeypatch, early_days):
    whole = trips_of(read_log(tmp_path, commute(range(3))))
    monkeypatch.setattr(logs, "PART_ROWS", 200)
    for day in range(3):
        weeks = pl.duration(weeks=1024 * (day in early_days))
        commute([day]).with_columns(TIME - weeks).write_csv(tmp_path / f"van_day{day}.csv")
    fleet = read(*tmp_path.glob("van_day*"))
    assert trips_of(fleet) == whole and noted(fleet, "1,024 weeks early")
    assert fleet.quality["days_covered"].item() == 3


@pytest.mark.parametrize(("day", "hours"), [(-3, 0.02), (-3, 30), (5, 0.05)])
def test_fixes_that_stand_on_another_continent_make_no_trip(tmp_path, clean, day, hours):
    factory = park(day, 0, hours).with_columns(lat=22.5, lon=114.0)
    fleet = read_log(tmp_path, pl.concat([factory, LOG]))
    assert trips_of(fleet) == clean and noted(fleet, "over 1,000 km from where the car drives")


def test_a_car_that_drives_far_from_home_keeps_those_trips(tmp_path):
    fleet = read_log(tmp_path, pl.concat([LOG, drive(5, 9, -1200, -1190)]))
    assert fleet.trips["distance_km"].sum() > 1200 and not noted(fleet, "over 1,000 km")


@pytest.mark.parametrize("per_km", [1, 1000])
def test_trips_go_by_the_odometer_while_the_position_is_frozen(tmp_path, per_km):
    km = pl.col("lat").diff().abs().fill_null(0).cum_sum() * 111.195
    log = commute(range(4)).with_columns(odometer=(5000 + km) * per_km)
    frozen = pl.when(TIME.dt.day() == 5).then(pl.col("lat").first()).otherwise("lat")
    true, fleet = (read_log(tmp_path, it) for it in (log, log.with_columns(lat=frozen)))
    assert [trip[:2] for trip in trips_of(fleet)] == [trip[:2] for trip in trips_of(true)]
    assert noted(fleet, "position is frozen") and not noted(true, "frozen")


def test_a_name_with_a_plus_survives_our_own_csv_and_stays_text_in_a_spreadsheet(tmp_path):
    LOG.with_columns(vehicle=pl.lit("+4917")).write_csv(tmp_path / "log.csv")
    mobility("from-gps", tmp_path / "log.csv", "--out", tmp_path / "cars.csv")
    assert "\n'+4917," in (tmp_path / "cars.csv").read_text()
    assert read(tmp_path / "cars.csv").diaries[0].name == "+4917"


def test_no_escape_code_in_a_name_reaches_the_terminal(tmp_path):
    LOG.with_columns(vehicle=pl.lit("\x1b[32mvan\x07")).write_csv(tmp_path / "log.csv")
    printed = mobility("from-gps", tmp_path / "log.csv", "--out", tmp_path / "cars.csv")
    assert "van" in printed and not re.search("[\x1b\x07]|32m", printed)


def test_a_vehicle_file_takes_other_units_and_loses_its_total(tmp_path):
    (tmp_path / "fleet").write_text(
        "vehicle,capacity_wh,Power (W),charge_efficiency\n"
        "a,40000,11000,90%\nb,60000,7400,0.8\nTotal,100000,18400,\n"
    )
    file = read_vehicles(tmp_path / "fleet", VehicleKeys())
    assert (file.names, file.cars.capacity_kwh.tolist()) == (["a", "b"], [40, 60])
    assert [*file.cars.charge_kw, *file.cars.charge_efficiency] == approx([11, 7.4, 0.9, 0.8])
    assert "(line 4)" in file.notes[-1]


def test_a_row_with_too_many_cells_is_left_out_unless_most_have(fleet_of):
    fleet = fleet_of("arrival,departure,kwh", *SESSIONS[:3], SESSIONS[3] + ",5")
    assert total(fleet) == approx(12) and noted(fleet, "more cells than the 3 headings (line 5)")
    with pytest.raises(InputError, match="line 2: this row has more cells"):
        fleet_of("arrival,departure,kwh", *(f"{row},5" for row in SESSIONS))


def test_a_start_and_a_duration_at_a_station_are_a_stay_and_no_trip(fleet_of):
    lines = [f"2019-06-0{day} 08:00,8:00:00,{day},A" for day in (3, 4, 5, 6)]
    timed = fleet_of("start,duration,kwh,station", *lines).diaries[0].rows()
    ended = fleet_of("start,end,kwh,station", *(f"{it},A" for it in SESSIONS)).diaries[0].rows()
    assert timed.place.tolist() == ended.place.tolist() and timed.kwh.sum() == approx(18)


@pytest.mark.parametrize("names", ["Startzeit,Endzeit,Geladene Energie", "Début,Fin,Énergie (kWh)"])
def test_sessions_may_have_german_or_french_headings(fleet_of, names):
    fleet = fleet_of(names, *SESSIONS)
    assert total(fleet) == approx(18) and noted(fleet, "From charging records")


def test_a_column_of_units_may_say_mi(fleet_of):
    fleet = fleet_of("start,end,distance,unit", *(f"{row},mi" for row in TRIPS))
    assert total(fleet, "km") == approx(18 * 1.609344)


def test_an_unnamed_index_may_stand_last(fleet_of):
    fleet = fleet_of("arrival,departure,kwh,", *(f"{it},{at}" for at, it in enumerate(SESSIONS)))
    assert total(fleet) == approx(18)


@pytest.mark.parametrize(
    ("lines", "names"),
    [
        (["Total,120", "a,80", "b,40"], ["a", "b"]),
        (["a,80", "Subtotal,80", "b,40", "Fleet total,120", "Average,60"], ["a", "b"]),
        (["a,80", "b,40", "Gesamt (2 Fahrzeuge),120"], ["a", "b"]),
        (["Total Energies 1,80", "average,40"], ["Total Energies 1", "average"]),
    ],
)
def test_totals_are_no_cars_wherever_they_stand(tmp_path, lines, names):
    (tmp_path / "cars").write_text("\n".join(["vehicle,capacity_kwh", *lines]))
    assert read_vehicles(tmp_path / "cars", VehicleKeys()).names == names


def test_a_battery_that_looks_like_wh_is_named(tmp_path):
    (tmp_path / "cars").write_text("vehicle,capacity\na,80000\nb,40")
    assert noted(read_vehicles(tmp_path / "cars", VehicleKeys()), "over 2,000 (line 2)")


@pytest.mark.parametrize("label", ["driving", "Fahrt", ""])
@pytest.mark.parametrize(
    ("heading", "row"),
    [
        ("timestamp,event_start,event_time,location,energy", "2021-09-17 0{0}:00,{0},1,{1},-{2}"),
        ("date,hh,state,distance,consumption", "2021-09-17 0{0}:00,{0},{1},{2},{2}"),
    ],
)
def test_drives_of_simbev_or_emobpy_without_their_label_are_named(fleet_of, heading, row, label):
    events = [(0, "home", 0), (1, label, 2), (2, "home", 0)]
    fleet = fleet_of(heading, *(row.format(*it) for it in events))
    is_noted = any('"driving" (line 3)' in note for note in fleet.notes)
    assert (total(fleet), is_noted) == ((2, False) if label == "driving" else (0, True))
    parked = fleet_of(heading, *(row.format(*it) for it in events[::2]))
    assert any("No row has" in note for note in parked.notes)


def test_names_that_differ_only_in_case_stay_apart_and_are_named(fleet_of, tmp_path):
    names, path = ["Van", "van", "bus", "bus"], tmp_path / "van"
    trips = fleet_of("vehicle,departure,arrival,km", *map("{},{}".format, names, TRIPS))
    records = fleet_of("vehicle,arrival,departure,kwh", *map("{},{}".format, names, SESSIONS))
    meters = read_meters(path, Options(timezone="UTC"), (), lambda pool, car: 11.0)
    path.write_text("vehicle,capacity_kwh\nVan,50\nvan,60\nbus,70\n")
    assert len(trips.diaries) == len(records.diaries) == len(meters.meters) == 3
    for each in (trips, records, meters, read_vehicles(path, VehicleKeys())):
        assert sum('different cars: "Van" and "van".' in note for note in each.notes) == 1


def test_names_that_differ_only_in_spaces_are_one_car(tmp_path):
    cells = [[name, *row.split(",")] for name, row in zip(["van", "van "], SESSIONS, strict=False)]
    frame = pl.DataFrame(cells, ["vehicle", "arrival", "departure", "kwh"], orient="row")
    frame.write_parquet(tmp_path / "a.parquet")
    frame.write_csv(tmp_path / "a.csv", quote_style="always")
    for path in tmp_path.iterdir():
        assert [diary.name for diary in read(path).diaries] == ["van"]
