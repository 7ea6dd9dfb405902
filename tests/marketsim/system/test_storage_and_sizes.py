"""Reservoirs, storage that is built in parts, and plants that retire."""

import shutil
from datetime import date, timedelta

import numpy as np
import polars as pl
import pytest
from pytest import approx

import marketsim
from marketsim.system import problem
from tests.marketsim.system.systems import (
    MIDNIGHT,
    PLANTS,
    THOUSAND,
    demand,
    mw,
    prices,
    row,
    run,
    series,
)

CHEAP = {"name": "cheap", "zone": "A", "mw": 150, "eur_mwh": 20}
DEAR = {"name": "dear", "zone": "A", "mw": 500, "eur_mwh": 80}
LAKE = {"name": "lake", "zone": "A", "mw": 100, "mwh": 100_000}
HOURLY = 8760
"""A yearly cost of this many euros is one euro for each hour of a run."""


def stock(results, column, unit="lake"):
    return results.storage.filter(unit=unit)[column].to_numpy()


def test_a_reservoir_keeps_its_inflow_for_the_dear_hours(tmp_path):
    keys = {"reservoirs": [LAKE], "inflow": [{"name": "lake", "mw": 25}]}
    results = run(tmp_path, [100] * 12 + [200] * 12, [CHEAP, DEAR], **keys)
    assert mw(results, "lake") == approx([0] * 12 + [50] * 12)
    assert mw(results, "dear") == approx([0] * 24)
    assert results.stores["start_mwh"].item() == stock(results, "stored_mwh")[-1] == approx(50_000)


@pytest.fixture(scope="module")
def flood(tmp_path_factory):
    """A pond of 30 MWh gets 100 MWh in an hour in which its turbine takes 20."""
    pond = LAKE | {"mw": 20, "mwh": 30}
    keys = {"reservoirs": [pond], "inflow": series(lake=[100, 0, 0])}
    return run(tmp_path_factory.mktemp("flood"), [100, 200, 200], [CHEAP, DEAR], **keys)


def test_what_a_reservoir_can_neither_hold_nor_use_is_spilt(flood):
    assert stock(flood, "spill_mwh") == approx([50, 0, 0])
    assert flood.stores["start_mwh"].item() == approx(0)
    assert row(flood)["system_cost_eur"] == approx(380 * 20 + 70 * 80)
    assert "Spill" in (flood.folder / "report.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("changes", "rule"),
    [
        ({"inflow_mwh": 1}, "stored energy follows its flows"),
        ({"spill_mwh": 1}, "only inflow is spilt"),
        ({"spill_mwh": 1, "inflow_mwh": 1}, "water is spilt only where it has no value"),
    ],
)
def test_the_audit_follows_the_water(flood, tmp_path, changes, rule):
    path = shutil.copytree(flood.folder, tmp_path / "run") / "storage.parquet"
    frame = pl.read_parquet(path)
    for column, change in changes.items():
        frame[1, column] += change
    frame.write_parquet(path)
    assert rule in " ".join(marketsim.audit(path.parent))


def test_pumps_lose_a_quarter_unless_the_file_says_otherwise(tmp_path):
    lakes = [LAKE | {"pump_mw": 8}, LAKE | {"name": "new", "pump_mw": 10, "efficiency": 0.9}]
    results = run(tmp_path, [100, 200], [CHEAP, DEAR], reservoirs=lakes)
    assert (mw(results, "lake"), mw(results, "new")) == (approx([-8, 6]), approx([-10, 9]))
    assert "There is no inflow for lake, new" in " ".join(results.info["notes"])


def test_given_levels_hold(tmp_path):
    lake = LAKE | {"mwh": 100, "initial_soc": 0.9, "final_soc": 0.2}
    results = run(tmp_path, [200, 200], [CHEAP, DEAR], reservoirs=[lake])
    assert sum(mw(results, "lake")) == approx(70)


@pytest.mark.parametrize("keys", [{"slice_days": 1}, {"clearing": "gate", "pools": [THOUSAND]}])
def test_water_is_carried_from_slice_to_slice(tmp_path, keys):
    # The first six days bring 6 × 24 × 50 MWh, which is what the last six lack.
    load, inflow = np.repeat([100, 200], 6 * 24), series(lake=np.repeat([50, 0], 6 * 24))
    keys = keys | {"reservoirs": [LAKE], "inflow": inflow}
    results = run(tmp_path, load, [CHEAP | {"mw": 149}, DEAR], **keys)
    strategy = results.summary["strategy"][0]
    assert sum(mw(results, "lake", strategy=strategy)[: 6 * 24]) == approx(0, abs=1e-6)
    assert sum(mw(results, "dear", strategy=strategy)) == approx(6 * 24)


def test_hydrogen_of_a_given_size_is_carried_from_slice_to_slice(tmp_path):
    cavern = {"name": "cavern", "mw": 50, "mwh": 5000, "efficiency": 0.5, "initial_soc": 0}
    load = np.repeat([100, 200], 5 * 24)
    results = run(tmp_path, load, [CHEAP, DEAR], storage=[cavern], slice_days=1)
    assert sum(mw(results, "dear")) == approx(120 * 50 / 2)


def test_a_part_of_a_year_has_the_levels_of_the_year(tmp_path):
    # 100 wet days fill the lake with what the other 265 lack.
    days = pl.Series("time", [MIDNIGHT + timedelta(day) for day in range(365)])
    is_wet = np.arange(365) >= 265
    load = pl.DataFrame({"time": days, "mw": np.where(is_wet, 100, 160)})
    inflow = pl.DataFrame({"time": days, "lake": is_wet * 26.5})
    top = {"start": date(2019, 6, 10), "end": date(2019, 6, 11)}
    results = run(tmp_path, load, [CHEAP, DEAR], top=top, reservoirs=[LAKE], inflow=inflow)
    assert mw(results, "lake") == approx([10] * 48, rel=1e-4)
    assert "a daily dispatch without cars, from 2019-06-03" in " ".join(results.info["notes"])

    short = run(tmp_path, load, [CHEAP, DEAR], top=top, reservoirs=[LAKE], inflow=inflow[:20])
    assert mw(short, "lake") == approx([0] * 48)
    assert "the files do not give the whole year" in " ".join(short.info["notes"])


@pytest.mark.parametrize(
    ("given", "built", "eur"),
    [
        # Three cheap hours put 40 MWh into the store, which give 20 in the dear one.
        ({"invest_charge_eur_mw_year": HOURLY}, (20, 50 / 3, 40), 4 * (20 + 50 / 3 + 10)),
        ({}, (20, 0, 40), 4 * (20 + 10)),
        ({"charge_mw": 5}, (6, 0, 12), 4 * (6 + 3)),
        ({"max_mwh": 30}, (15, 0, 30), 4 * (15 + 7.5)),
    ],
)
def test_the_parts_of_a_store_are_built_apart(tmp_path, given, built, eur):
    store = {"name": "h2", "mw": 0, "charge_efficiency": 0.8, "discharge_efficiency": 0.5}
    store |= {"invest_eur_mw_year": HOURLY, "invest_eur_mwh_year": HOURLY / 4} | given
    results = run(tmp_path, [170, 100, 100, 100], [CHEAP, DEAR], storage=[store])
    unit = results.units.row(by_predicate=pl.col("unit") == "h2", named=True)
    assert (unit["built_mw"], unit["built_charge_mw"], unit["built_mwh"]) == approx(built)
    assert unit["investment_eur"] == approx(eur)
    # The dear hour comes first, so the store starts full.
    assert results.stores["start_mwh"].item() == approx(built[2])


def test_a_plant_retires_as_far_as_it_does_not_earn_its_fixed_cost(tmp_path):
    # Over three hours a MW costs 90 € and saves 60 € an hour, so it needs two of them.
    results = run(tmp_path, [30, 60, 90], [CHEAP | {"fixed_eur_mw_year": 30 * HOURLY}, DEAR])
    assert results.units.filter(unit="cheap").select("mw", "retired_mw").row(0) == approx((60, 90))
    assert row(results)["system_cost_eur"] == approx(150 * 20 + 30 * 80 + 60 * 90)
    assert prices(results) == approx([20, 50, 80])


@pytest.mark.parametrize(("year", "built"), [(None, 0), (2037, 0), (2038, 100)])
def test_a_future_system_builds_what_has_retired(tmp_path, year, built):
    backup = DEAR | {"mw": 0, "invest_eur_mw_year": HOURLY}
    results = run(tmp_path, [100], [CHEAP | {"retire_year": 2038}, backup], year=year)
    assert results.units.filter(unit="dear")["built_mw"].item() == approx(built)
    assert prices(results) == approx([81 if built else 20])


@pytest.mark.parametrize("more", [{}, {"co2_cap_t": 1500}])
def test_the_interior_point_method_finds_the_optimum_of_highs(tmp_path, monkeypatch, more):
    rng = np.random.default_rng(5)
    keys = more | {
        "mw": demand(A=rng.uniform(40, 150, 24), B=rng.uniform(20, 90, 24)),
        "plants": [
            PLANTS[0] | {"fixed_eur_mw_year": 9e4, "invest_eur_mw_year": 3e5, "emissions": 1},
            PLANTS[2] | {"zone": "B", "fixed_eur_mw_year": 1e4, "min_load": 0.3, "start_eur_mw": 9},
            {"name": "wind", "zone": "B", "mw": 0, "eur_mwh": 0, "invest_eur_mw_year": 1.5e5},
        ],
        "availability": series(wind=rng.uniform(0, 1, 24)),
        "links": [{"from": "A", "to": "B", "mw": 30}],
        "storage": [
            {"name": "new", "zone": "B", "mw": 0, "efficiency": 0.8}
            | {"invest_eur_mw_year": 2e4, "invest_eur_mwh_year": 1e4}
        ],
        "reservoirs": [LAKE | {"mw": 10, "mwh": 40}],
        "inflow": [{"name": "lake", "mw": 4}],
        "pools": [THOUSAND],
        "adoption": {"smart_eur": 100, "bidirectional_eur": 6000},
    }
    exact = run(tmp_path / "highs", **keys)
    monkeypatch.setattr(problem, "_MOST_WORK_FOR_HIGHS", 0)
    near = run(tmp_path / "interior", **keys)
    assert "gaps_eur" not in exact.info["system"]
    gaps = near.info["system"]["gaps_eur"]
    for strategy, cost in exact.summary.select("strategy", "system_cost_eur").rows():
        excess = row(near, strategy)["system_cost_eur"] - cost
        assert -1e-3 <= excess <= gaps[strategy] + 1e-3 <= 2e-5 * cost
    sizes = [it.units.filter(pl.col("role") != "unserved") for it in (near, exact)]
    for column in ("built_mw", "retired_mw"):
        assert sizes[0][column].to_numpy() == approx(sizes[1][column].to_numpy(), abs=0.05)


def test_each_zone_adopts_for_itself_and_pays_for_its_own_chargers(tmp_path):
    # Only in A is there a spread to earn. A charger costs 50 cents a day.
    plants = [CHEAP, DEAR, CHEAP | {"name": "flat", "zone": "B", "mw": 500}]
    load = np.repeat([200, 100], 12)
    adoption = {"bidirectional_eur": 182.5, "years": 1, "interest": 0}
    results = run(tmp_path, demand(A=load, B=load), plants, [THOUSAND], adoption=adoption)
    cars = results.units.filter(strategy="optimal", role="cars")
    assert cars["bidirectional_cars"].to_list() == approx([500, 0])
    assert cars["investment_eur"].to_list() == approx([250, 0])
    assert "Optimal adoption" in (results.folder / "report.html").read_text("utf-8")
