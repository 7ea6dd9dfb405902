"""From logs to a run, as a user goes."""

import json
from datetime import date

import numpy as np
import polars as pl
import pytest
from pytest import approx

import marketsim
from price_data.errors import InputError
from tests.helpers import price_rows, profile_rows, real_prices, run, steps, summary
from tests.marketsim.mobility.logs import commute, mobility, park, shared

WINTER_MONDAY = date(2021, 1, 11)


@pytest.fixture
def logs(tmp_path):
    (folder := tmp_path / "logs").mkdir()
    commute([*range(5), *range(7, 12)]).write_csv(folder / "van.csv")
    return folder


def run_with(tmp_path, source, start=WINTER_MONDAY, days=1, zone="DE_LU", **keys):
    pool = {"mobility": str(source), "size": None, **keys}
    return run(tmp_path / "study", price_rows(start, days, zone, day_ahead=50), pool=pool)


@pytest.mark.parametrize("name", ["cars.parquet", "cars.csv"])
def test_written_profiles_drive_like_their_logs_in_any_period(tmp_path, logs, name):
    assert "van" in mobility("from-gps", logs, "--out", tmp_path / name)
    from_file = run_with(tmp_path, tmp_path / name, days=7)
    kwh = steps(from_file, "driving_kwh")
    assert np.flatnonzero(kwh).tolist() == [96 * d + s for d in range(5) for s in (28, 29, 64, 65)]
    assert kwh.sum() == approx(150 * 0.17, rel=1e-3)
    assert from_file.info["synthetic"]["mobility"] == []
    assert any("repeated by weekday" in note for note in from_file.info["notes"])
    assert steps(run_with(tmp_path, logs, days=7), "driving_kwh") == approx(kwh)


def test_drivers_keep_their_clock_time_in_another_zone(tmp_path, logs):
    # 7:00 in Portugal is 8:00 at the exchange.
    assert np.flatnonzero(steps(run_with(tmp_path, logs, zone="PT"), "driving_kwh"))[0] == 32


def test_a_period_can_be_written_out(tmp_path, logs):
    mobility("from-gps", logs, "--out", out := tmp_path / "cars.parquet", "--start", "2020-01-01")
    rows = pl.read_parquet(out)
    assert rows.columns[:5] == ["vehicle", "time", "place", "driving_kwh", "weight"]
    assert (rows.height, rows["time"].n_unique(), set(rows["origin"])) == (
        35_136,
        35_136,
        {"repeated"},
    )


def test_no_output_holds_coordinates_unless_asked(tmp_path, logs):
    out, trips = tmp_path / "out" / "cars.csv", tmp_path / "out" / "trips.csv"
    said = mobility("from-gps", logs, "--out", out, "--trips", trips)
    (places := tmp_path / "places.csv").write_text("place,lat,lon\ndepot,48.1234,11.5678\n")
    folder = run_with(tmp_path, logs, mobility_places=str(places)).folder
    files = [*out.parent.iterdir(), folder / "run.json", folder / "report.html"]
    assert len(files) == 6
    for text in (said, *(path.read_text("utf-8") for path in files)):
        assert "48.123" not in text and "11.567" not in text
    mobility("from-gps", logs, "--out", out, "--trips", trips, "--coordinates")
    assert pl.read_csv(out.with_suffix(".quality.csv"))["home_lat"][0] == approx(48.1234, abs=1e-4)
    assert pl.read_csv(trips)["start_lon"][0] == approx(11.5678, abs=1e-4)


def test_a_cars_name_stays_text(tmp_path):
    commute([0]).with_columns(car=pl.lit("=<b>[red]")).write_csv(log := tmp_path / "log.csv")
    assert "=<b>[red]" in mobility("from-gps", log, "--out", tmp_path / "cars.parquet")
    assert "<td>=&lt;b&gt;[red]</td>" in (tmp_path / "cars.report.html").read_text("utf-8")
    assert "\n'=<b>[red]," in (tmp_path / "cars.quality.csv").read_text()


def test_outputs_beside_the_logs_do_not_disturb_the_next_call(logs):
    first, second = (mobility("from-gps", logs, "--out", logs / "cars.parquet") for _ in range(2))
    assert first == second


def test_a_car_that_was_not_plugged_in_is_not_plugged_in(tmp_path):
    nights = [park(day, 16.4, 14.5).with_columns(plugged=day == 0) for day in (0, 1)]
    log = pl.concat([commute([0, 1, 2]).with_columns(plugged=False), *nights])
    log.write_csv(path := tmp_path / "van.csv")
    mobility("from-gps", path, "--out", out := tmp_path / "cars.csv")
    for source in (path, out):
        plugged = steps(run_with(tmp_path, source, date(2019, 6, 3), 2), "plugged")
        assert (plugged[90], plugged[96 + 90]) == (True, False)


def test_a_plain_profile_repeats_only_on_request(tmp_path):
    profile_rows(range(4, 96), [1.0] * 4 + [0] * 92).write_parquet(path := tmp_path / "day.parquet")
    with pytest.raises(InputError, match="mobility_repeat = true"):
        run_with(tmp_path, path)
    kwh = steps(run_with(tmp_path, path, mobility_repeat=True), "driving_kwh")
    assert np.flatnonzero(kwh).tolist() == [0, 1, 2, 3]


def test_a_folders_hash_follows_its_files(tmp_path, logs):
    before = run_with(tmp_path, logs).info["inputs"][-1]
    commute([14]).write_csv(logs / "van_day15.csv")
    after = run_with(tmp_path, logs).info["inputs"][-1]
    assert (before["file"], before["sha256"] != after["sha256"]) == ("logs", True)


def test_generated_and_clustered_cars_stay_synthetic_and_carry_their_weights(tmp_path):
    cars, few = tmp_path / "cars.parquet", tmp_path / "few.csv"
    mobility(
        "generate", "--out", cars, "--size", 20, "--start", "2019-06-03", "--end", "2019-06-16"
    )
    assert "3 synthetic cars that stand for 20" in mobility("cluster", cars, "--out", few, "-k", 3)
    results = run_with(tmp_path, few, days=2)
    assert summary(results)["synthetic_inputs"] == "mobility"
    own = results.vehicles.filter(strategy="bidirectional")
    assert (own.height, own["weight"].sum()) == (3, 20)
    assert summary(results)["cost_eur"] == approx((own["weight"] * own["cost_eur"]).sum())

    pl.read_parquet(cars).drop("timezone").write_parquet(cars)
    plain = run_with(tmp_path, cars, date(2019, 6, 3))
    assert plain.info["synthetic"]["mobility"] == ["cars"]
    said = json.loads((plain.folder / "run.json").read_text())
    said["synthetic"]["mobility"] = []
    (plain.folder / "run.json").write_text(json.dumps(said))
    assert marketsim.audit(plain.folder)


def test_a_generated_file_holds_the_cars_of_a_generated_pool(tmp_path):
    mobility("generate", "--out", out := tmp_path / "c.parquet", "--kind", "commuter", "--size", 3)
    from_file, direct = (
        steps(run_with(tmp_path, source, date(2019, 3, 29), 4, size=3), "driving_kwh")
        for source in (out, "commuter")
    )
    assert from_file.any() and from_file == approx(direct)


def test_groups_can_be_adjusted(tmp_path):
    mobility("groups", "--out", path := tmp_path / "groups.csv")
    groups = pl.read_csv(path)
    assert (groups.height, groups["share"].sum()) == (15, approx(1))
    own = groups[:2].with_columns(
        share=pl.Series([3, 1]), km_per_year=9000, arrives_from=10, arrives_to=10
    )
    own.write_csv(path)
    mobility("generate", "--out", out := tmp_path / "cars.parquet", "--groups", path, "--size", 20)
    rows = pl.read_parquet(out).with_columns(pl.col("time").dt.convert_time_zone("Europe/Berlin"))
    assert rows.group_by("group").agg(pl.col("vehicle").n_unique())["vehicle"].sort().to_list() == [
        5,
        15,
    ]
    assert rows["driving_km"].sum() / 20 == approx(9000, rel=0.01)
    arrivals = rows.filter(pl.col("place") == "work", pl.col("place").shift() != "work")["time"]
    assert (arrivals.dt.hour() + arrivals.dt.minute() / 60).mean() == approx(10, abs=0.4)
    own.with_columns(commute_km=100).write_csv(path)
    with pytest.raises(InputError, match=r"groups.csv, line 2: km_per_year .* 46 weeks"):
        mobility("generate", "--out", out, "--groups", path)


def test_show_gives_the_electric_share_and_a_page(tmp_path, logs):
    said = mobility("show", logs, "--batteries", "2.55,30", "--out", page := tmp_path / "page.html")
    assert said.split("2.55 kWh")[1].split()[:6] == ["50", "%", "100", "%", "100", "%"]
    assert "Each car&#39;s week" in page.read_text("utf-8")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("from-gps logs --out logs/van.csv", "this is one of the inputs"),
        ("from-gps logs --out cars.txt", "must end in .parquet or .csv"),
        ("from-gps logs --out logs", "this is a folder"),
        ("from-gps logs --out logs/van.csv/cars.csv", "cannot be written"),
        ("from-gps logs --out cars.csv --trips cars.csv", "its own file"),
        ("from-gps nothing.csv --out cars.csv", "no such file"),
        ("from-gps logs --out cars.csv --place shop=1,2", "PLACE=LAT,LON"),
        ("from-gps logs --out cars.csv --column lati=x", 'Did you mean "lat"'),
        ("from-gps logs --out cars.csv --timezone Berlin", "Europe/Berlin"),
        ("from-gps logs --out cars.csv --silence-days nan", "must lie between"),
        ("from-gps logs --out cars.csv --start 2020-01-02 --end 2020-01-01", "lies before"),
        ("cluster logs --out cars.csv -k 2", "between 1 and the 1 car of"),
        ("generate --out cars.csv --size 0", "--size"),
        ("groups --out logs/van.csv", "left alone"),
        ("show logs --batteries many", "15,30,85"),
    ],
)
def test_a_bad_call_is_refused_and_writes_nothing(tmp_path, logs, monkeypatch, words, message):
    monkeypatch.chdir(tmp_path)
    before = (logs / "van.csv").read_bytes()
    with pytest.raises(InputError, match=message):
        mobility(*words.split())
    assert sorted(tmp_path.rglob("*")) == [logs, logs / "van.csv"]
    assert (logs / "van.csv").read_bytes() == before


def test_the_real_logs_trade_for_a_year_and_pass_the_audit(tmp_path):
    scenario = {
        "start": date(2019, 1, 1),
        "end": date(2019, 12, 31),
        "prices": {"file": str(real_prices("de_2019.parquet")), "fill_gaps": "previous_day"},
        "pools": [{"mobility": str(shared("gps/ved"))}],
    }
    results = marketsim.run(scenario, tmp_path / "run")
    assert marketsim.audit(results.folder) == []
    row = summary(results)
    assert (row["vehicles"], row["extrapolated"], row["synthetic_inputs"]) == (6, False, "none")
