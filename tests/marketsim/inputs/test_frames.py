"""A frame may stand wherever a scenario takes the path of a table."""

import copy
import pickle
from datetime import UTC, datetime, timedelta

import polars as pl
import pytest

import marketsim
from marketsim import InputError
from marketsim.runs.writer import prepare_run
from marketsim.scenario.reader import load_scenario
from tests.marketsim.system import systems

TIMES = systems.times(24)
PRICES = pl.DataFrame({"time": TIMES, "zone": "DE_LU", "price": [20.0] * 12 + [60.0] * 12})
DEAR = PRICES.with_columns(pl.col("price") * 2)
CARS = pl.DataFrame({"vehicle": ["van"], "capacity_kwh": 40, "charge_kw": 10, "colour": "red"})
POWER = pl.DataFrame({"time": TIMES, "power_kw": [0.5, 1.0] * 12})
SESSIONS = pl.DataFrame({"arrival": [TIMES[8]], "departure": TIMES[16], "energy_kwh": 12.0})
TRIPS = pl.DataFrame(
    {
        "departure": [TIMES[hour] + timedelta(day) for day in range(7) for hour in (8, 17)],
        "arrival": [TIMES[hour] + timedelta(day) for day in range(7) for hour in (9, 18)],
        "distance_km": 30.0,
        "destination": ["work", "home"] * 7,
    }
)
ONE_CAR = {"prices": {"file": PRICES}, "pools": [{"size": 1, "mobility": "parked"}]}
SCENARIOS = {
    "pool": {
        "prices": {"file": [PRICES[:12], PRICES[12:].lazy()]},
        "forecast": {
            "kind": "file",
            "file": DEAR.with_columns(issued=datetime(2019, 6, 1, tzinfo=UTC)),
        },
        "imbalance": {"file": DEAR},
        "reference": {"kind": "metered", "file": POWER},
        "pools": [{"vehicle": CARS, "mobility": TRIPS.with_columns(vehicle=pl.lit("van"))}],
    },
    "meters": {
        "prices": {"file": PRICES},
        "homes": [{"load": POWER, "solar": {"file": POWER}, "heat_pump": {"heat": POWER}}],
        "sites": [{"charging_records": SESSIONS}],
    },
    "system": {
        "system": {
            "plants": pl.DataFrame(systems.PLANTS),
            "demand": systems.demand(A=[80] * 12 + [170] * 12),
            "storage": pl.DataFrame({"name": ["lake"], "zone": "A", "mw": 10, "mwh": 40}),
        }
    },
}


def with_files(value, folder):
    if isinstance(value, dict):
        return {key: with_files(item, folder) for key, item in value.items()}
    if isinstance(value, list):
        return [with_files(item, folder) for item in value]
    if isinstance(value, pl.DataFrame | pl.LazyFrame):
        path = folder / f"table{len(list(folder.iterdir()))}.csv"
        value.lazy().collect().write_csv(path)
        return path
    return value


def prepared(scenario, overrides=None):
    return prepare_run(*load_scenario(scenario, overrides))


def day_ahead(frame):
    return prepared(ONE_CAR, {"prices.file": frame}).prices.series["day_ahead"].eur_mwh[:96:4]


@pytest.mark.parametrize("scenario", SCENARIOS.values(), ids=SCENARIOS)
def test_a_frame_gives_the_results_of_the_same_table_in_a_file(tmp_path, scenario):
    from_files = marketsim.run(with_files(scenario, tmp_path))
    marketsim.run(scenario, tmp_path / "run")
    stored = marketsim.load(tmp_path / "run")
    assert stored.summary.equals(from_files.summary)
    assert marketsim.audit(stored) == []
    assert "the frame given as" in marketsim.report(stored).read_text("utf-8")
    assert len(stored.info["inputs"]) == len(from_files.info["inputs"])
    assert all(file["file"].startswith("the frame given as ") for file in stored.info["inputs"])


def test_the_hash_of_a_frame_depends_only_on_its_content():
    in_pieces = pl.concat([PRICES[:5], PRICES[5:]], rechunk=False)
    categories = PRICES.cast({"zone": pl.Categorical})
    frames = PRICES, PRICES.lazy(), in_pieces, PRICES.reverse().sort("time"), categories, DEAR
    *same, other = (prepared(ONE_CAR, {"prices.file": frame}).files for frame in frames)
    assert len(set(same)) == 1
    assert other != same[0]


def test_a_pandas_index_is_kept_unless_it_only_numbers_the_rows():
    pytest.importorskip("pandas")
    plain = PRICES.to_pandas()
    by_time = plain.set_index("time")
    for frame in (
        plain.set_axis(range(100, 124)),
        by_time,
        by_time.rename_axis(None).tz_convert("Europe/Berlin"),
        plain.set_index("time", drop=False),
        plain.set_index(["zone", "time"]),
    ):
        before = frame.copy()
        assert list(day_ahead(frame)) == [20] * 12 + [60] * 12
        assert frame.equals(before)


def test_messages_and_notes_call_a_frame_by_its_key():
    notes = prepared(ONE_CAR, {"pools.vehicle": CARS}).notes
    assert "the frame given as pools.0.vehicle: These columns are not used: colour." in notes
    with pytest.raises(InputError, match=r"^the frame given as prices\.file\.1, row 1: .* 40"):
        day_ahead([PRICES, DEAR])


@pytest.mark.parametrize("cars_by", ["name", "file", "folder"])
def test_a_mobility_frame_without_names_is_one_car(cars_by):
    overrides = {"pools.mobility": TRIPS, "pools.mobility_cars_by": cars_by}
    assert set(marketsim.run(ONE_CAR, overrides=overrides).vehicles["vehicle"]) == {"car"}


@pytest.mark.parametrize(
    ("scenario", "message"),
    [
        ({"prices": PRICES}, "scenario: prices cannot be a frame"),
        ({"pools": [{"name": PRICES}]}, "pools.name cannot be a frame"),
        ({"strategies": [{"options": {"file": PRICES}}]}, "options.file cannot be a frame"),
        ({"system": {"redispatch": {"network": PRICES}}}, "network cannot be a frame"),
        ({"prices": {"fiel": PRICES}}, 'Did you mean "prices.file"'),
        ({"prices": {"file": PRICES.lazy().select("cost")}}, "prices.file: this cannot be read"),
        ({"prices": {"file": pl.DataFrame({"price": [object()]})}}, "this cannot be read"),
        ({"prices": {"file": PRICES.clear()}}, "^the frame given as prices.file: "),
        ({"prices": {"file": pl.DataFrame()}}, "^the frame given as prices.file: "),
    ],
)
def test_a_misplaced_or_faulty_frame_gets_one_message(scenario, message):
    with pytest.raises(InputError, match=message):
        marketsim.run(scenario)


def test_the_callers_keys_are_left_as_they_were():
    scenario = {"homes": [{"load": POWER}]}
    keys, _ = load_scenario(scenario, {"homes.load.unit": "kW"})
    assert keys.homes[0].load.unit == "kW"
    assert scenario["homes"][0]["load"] is POWER


@pytest.mark.parametrize("scenario", SCENARIOS.values(), ids=SCENARIOS)
def test_inputs_from_frames_can_be_copied_and_pickled(scenario):
    inputs = prepared(scenario)
    assert pickle.loads(pickle.dumps(copy.deepcopy(inputs))).files == inputs.files
