"""A mixed fleet: each car has its own battery, power and efficiency."""

import polars as pl
import pytest
from pytest import approx

import marketsim
from price_data.errors import InputError
from tests.helpers import ENGINES, hours, price_rows, profile_rows, run, summary

FLEET = """vehicle,capacity_kwh,charge_kw,can_discharge,charge_efficiency,discharge_efficiency
van,80,20,yes,0.9,0.9
small,20,4,yes,1,1
old,40,10,no,1,1
"""
PRICES = price_rows(day_ahead=hours(20, 100, rest=60))


def run_fleet(folder, text=FLEET, profile=None, pool=None, **tables):
    folder.mkdir(exist_ok=True)
    (folder / "fleet.csv").write_text(text)
    keys = {"vehicle": str(folder / "fleet.csv"), "size": None, **(pool or {})}
    return run(folder, PRICES, profile, pool=keys, **tables)


def cars(results, *columns, strategy="bidirectional"):
    return results.vehicles.filter(strategy=strategy).select("vehicle", *columns).rows()


@pytest.mark.parametrize("engine", ENGINES)
def test_each_car_trades_as_it_would_in_a_pool_of_its_own(tmp_path, engine):
    wishes = {"final_soc": 0.5, "safety_soc": 0.2}
    mixed = run_fleet(tmp_path / "mixed", pool=wishes, trading={"engine": engine})
    for car in mixed.vehicles.filter(strategy="bidirectional").iter_rows(named=True):
        keys = {key: car[key] for key in mixed.vehicles.columns[-5:]}
        alone = summary(run(tmp_path / car["vehicle"], PRICES, pool={"vehicle": keys, **wishes}))
        for measure in ("cost_eur", "stock_value_eur", "revenue_eur_per_vehicle_year"):
            assert car[measure] == approx(alone[measure], abs=1e-4)


def test_cars_earn_by_their_own_power_and_losses(tmp_path):
    results = run_fleet(tmp_path, pool={"final_soc": 0.5})
    # The van buys 20 kWh at 20 and 4.69 at 60, and sells 81 % of them at 100.
    van = (20 * 20 + (20 / 0.81 - 20) * 60 - 20 * 100) / 1000
    assert cars(results, "cost_eur", "initial_kwh", "export_kwh") == [
        ("van", approx(van), 40, approx(20)),
        ("small", approx(-4 * 80 / 1000), 10, approx(4)),
        ("old", 0, 20, 0),
    ]
    assert [file["key"] for file in results.info["inputs"]][-1] == "pools.0.vehicle"
    assert "3 cars of fleet.csv" in (results.folder / "report.html").read_text("utf-8")


def test_rows_are_matched_to_a_mobility_files_cars_by_name(tmp_path):
    profile = pl.concat(profile_rows(range(96), vehicle=name) for name in ("van", "old"))
    assert cars(run_fleet(tmp_path, profile=profile), "capacity_kwh") == [("old", 40), ("van", 80)]
    with pytest.raises(InputError, match="no row for vehicle bus"):
        run_fleet(tmp_path, profile=profile_rows(range(96), vehicle="bus"))


def test_the_pools_keys_fill_in_what_the_file_leaves_out(tmp_path):
    text = "Battery (kWh);Power [kW];Colour\n37,5;7,4;red\n60;;blue\n"
    keys = {"file": str(tmp_path / "fleet.csv"), "charge_kw": 22}
    results = run_fleet(tmp_path, text, pool={"vehicle": keys, "mobility": "commuter"})
    found = cars(results, "capacity_kwh", "charge_kw", "discharge_kw")
    assert found == [("car_0001", 37.5, 7.4, 7.4), ("car_0002", 60, 22, 22)]
    assert "charge_kw = 22" in results.info["notes"][0] and "Colour" in results.info["notes"][1]


def test_charging_records_are_imported_as_metered_at_any_efficiency(tmp_path):
    rows = [f"{name},2019-06-03 08:00,2019-06-03 16:00,10" for name in ("van", "small")]
    (path := tmp_path / "records.csv").write_text("\n".join(["car,arrival,departure,kwh", *rows]))
    results = run_fleet(tmp_path, pool={"mobility": str(path), "initial_soc": None})
    found = cars(results, "import_kwh", "driving_kwh", strategy="unmanaged")
    assert found == [("small", approx(10), approx(10)), ("van", approx(10), approx(9))]


@pytest.mark.parametrize("schedule", ["all", "none"])
@pytest.mark.parametrize(
    "change", [{"discharge_kw": 0.0}, {"capacity_kwh": 15.0}, {"charge_efficiency": 0.8}]
)
def test_the_audit_holds_each_car_to_its_own_figures(tmp_path, schedule, change):
    results = run_fleet(tmp_path, output={"schedule": schedule})
    ((column, value),) = change.items()
    wrong = pl.when(vehicle="small").then(value).otherwise(column).alias(column)
    results.vehicles.with_columns(wrong).write_parquet(results.folder / "vehicles.parquet")
    assert any('"small"' in message for message in marketsim.audit(results.folder))


@pytest.mark.parametrize(
    ("text", "pool", "message"),
    [
        (FLEET.replace("80", "0"), {}, "line 2: capacity_kwh .* between"),
        (FLEET.replace("0.9,0.9", "90,90"), {}, "line 2: charge_efficiency .* and 1"),
        (FLEET.replace("no", "maybe"), {}, "line 4: can_discharge .* yes or no"),
        (FLEET.replace("old", "van"), {}, "line 4: vehicle .* twice"),
        (
            FLEET.replace("capacity_kwh", "capacity (Ah)"),
            {},
            'is in "ah". Give it in one of kWh, Wh',
        ),
        (FLEET, {"size": 4}, "size is 4, but the file has 3"),
        ("vehicle,colour\nvan,red", {}, "needs any of the columns"),
    ],
)
def test_a_bad_vehicle_file_is_refused_with_place_and_cause(tmp_path, text, pool, message):
    with pytest.raises(InputError, match=f"fleet.csv.*{message}"):
        run_fleet(tmp_path, text, pool=pool)
