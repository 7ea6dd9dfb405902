"""Dispatch and prices, worked by arithmetic."""

import numpy as np
import pytest
from pytest import approx

from tests.marketsim.system.systems import PLANTS, demand, mw, prices, row, run, series

COAL = {"name": "coal", "zone": "A", "mw": 100, "eur_mwh": 20}
GAS = {"name": "gas", "zone": "A", "mw": 100, "eur_mwh": 50}


@pytest.mark.parametrize("minutes", [60, 15])
def test_the_price_is_the_cost_of_the_last_plant_needed(tmp_path, minutes):
    results = run(tmp_path, demand(minutes, A=[80, 120, 170]))
    assert prices(results) == [10, 40, 90]
    assert mw(results, "peak") == approx([0, 0, 20])
    assert row(results)["system_cost_eur"] == approx((800 + 1800 + 4800) * minutes / 60)
    assert results.prices["minutes"].to_list() == [minutes] * 3


def test_unserved_load_is_named_with_its_time_and_place(tmp_path):
    links = [{"from": "A", "to": "B", "mw": 100}]
    results = run(tmp_path, demand(A=[50, 190], B=[20, 40]), links=links, unserved_eur_mwh=500)
    assert mw(results, "unserved", zone="B") == approx([0, 30])
    assert prices(results, zone="A") == [10, 500]
    assert "in B: 30 MWh in 1 period, first at 2019-06-03 01:00 CEST" in results.info["notes"][-1]
    assert "2019-06-03 01:00 CEST" in (results.folder / "report.html").read_text("utf-8")


def test_prices_part_where_a_link_is_full(tmp_path):
    links = [{"from": "A", "to": "B", "mw": 30}]
    results = run(
        tmp_path, demand(A=[10, 10], B=[20, 70]), [COAL, GAS | {"zone": "B"}], links=links
    )
    assert (prices(results, zone="A"), prices(results, zone="B")) == ([20, 20], [20, 50])
    assert mw(results, "A to B", zone="B") == approx([20, 30])


def test_wind_beyond_demand_is_curtailed_and_not_burnt_in_storage(tmp_path):
    plants = [{"name": "wind", "zone": "A", "mw": 200, "eur_mwh": 0}, GAS]
    storage = [{"name": "pump", "mw": 50, "mwh": 10, "efficiency": 0.64, "initial_soc": 1}]
    results = run(tmp_path, [60, 60], plants, availability=series(wind=[0.1, 0.5]), storage=storage)
    # 10 MWh give 8, and take 12.5 to put back.
    assert mw(results, "pump") == approx([8, -12.5])
    assert row(results)["curtailed_mwh"] == approx(100 - 60 - 12.5)
    assert prices(results) == [50, 0]


def test_storage_burns_nothing_at_a_negative_price(tmp_path):
    storage = [{"name": "pump", "mw": 50, "mwh": 10, "efficiency": 0.64, "initial_soc": 1}]
    results = run(tmp_path, [60], [COAL | {"eur_mwh": -100}], storage=storage)
    assert (mw(results, "pump"), prices(results)) == ([0], [-100])


def test_storage_with_room_sets_the_price_by_its_losses(tmp_path):
    storage = [{"name": "pump", "mw": 50, "mwh": 500, "efficiency": 0.8, "initial_soc": 0}]
    results = run(tmp_path, [50, 108], storage=storage)
    assert prices(results) == approx([10, 12.5])
    assert mw(results, "base") == approx([60, 100])


def test_a_co2_cap_has_the_price_of_switching_fuels(tmp_path):
    plants = [COAL | {"emissions": 1.0}, GAS | {"emissions": 0.4}]
    results = run(tmp_path, [100], plants, co2_cap_t=70)
    assert mw(results, "coal") == approx([50])
    assert (row(results)["co2_eur_t"], row(results)["co2_t"]) == approx((30 / 0.6, 70))
    assert prices(results) == approx([70])


def test_cost_follows_fuel_efficiency_and_co2(tmp_path):
    plants = [{"name": "gas", "mw": 9, "fuel": "Gas", "efficiency": 0.5, "emissions": 0.2}]
    results = run(tmp_path, [5, 5], plants, fuels=series(gas=[20, 30], co2=[25, 25]))
    assert prices(results) == approx([50, 70])
    assert results.dispatch["co2_t"].to_list() == approx([2, 2])


@pytest.mark.parametrize(
    ("cycling", "coal", "eur"),
    [
        # 40 MW keep 80 online, and the other 20 start again for less than the 30 that gas adds.
        ({"start_eur_mw": 10}, [100, 40, 100], 240 * 20 + 20 * 10),
        ({"start_eur_mw": 40}, [100, 40, 80], 220 * 20 + 20 * 50),
        ({"start_hours": 2}, [100, 40, 80], 220 * 20 + 20 * 50),
        ({"start_eur_mw": 10, "part_load_eur_mwh": 4}, [100, 40, 100], 240 * 20 + 200 + 40 * 4),
    ],
)
def test_cycling_costs_follow_taljegard(tmp_path, cycling, coal, eur):
    plants = [COAL | {"min_load": 0.5} | cycling, GAS]
    results = run(tmp_path, [100, 40, 100], plants)
    assert row(results)["system_cost_eur"] == approx(eur)
    assert sum(mw(results, "coal")) == approx(sum(coal))


def test_slices_carry_stocks_and_start_times_and_find_the_same_cost(tmp_path):
    load = 110 + 60 * np.sin(np.arange(24 * 5) * np.pi / 12)
    plants = [PLANTS[0] | {"min_load": 0.7, "start_eur_mw": 20, "start_hours": 5}, *PLANTS[1:]]
    keys = {"plants": plants, "storage": [{"name": "pump", "mw": 9, "mwh": 40, "efficiency": 0.8}]}
    whole, sliced = (
        run(tmp_path / "a", load, **keys),
        run(tmp_path / "b", load, slice_days=1, **keys),
    )
    assert sliced.info["system"]["seams"] == {"none": [24, 48, 72]}
    assert row(sliced)["system_cost_eur"] == approx(row(whole)["system_cost_eur"])


def test_a_plant_is_built_for_the_load_that_lasts_long_enough(tmp_path):
    # Over three hours a MW costs 45 € and saves 30 € an hour, so it needs two of them.
    new = COAL | {"mw": 0, "invest_eur_mw_year": 15 * 8760}
    results = run(tmp_path, [30, 60, 90], [new, GAS])
    assert results.units.filter(unit="coal")["built_mw"].item() == approx(60)
    assert row(results)["system_cost_eur"] == approx(150 * 20 + 30 * 50 + 60 * 45)
    assert prices(results) == approx([20, 35, 50])


def test_storage_is_built_until_the_spread_just_pays_for_it(tmp_path):
    new = {"name": "new", "mw": 0, "hours": 1, "initial_soc": 0, "invest_eur_mw_year": 20 * 8760}
    results = run(tmp_path, [50, 170], storage=[new])
    assert results.units.filter(unit="new")["built_mw"].item() == approx(20)
    assert prices(results) == approx([10, 50])


def test_like_plants_merge_at_their_mean_cost(tmp_path):
    plants = [*PLANTS, {"name": "old", "zone": "A", "mw": 100, "eur_mwh": 12}]
    results = run(tmp_path, [150], plants, units_per_kind=3)
    assert results.units.select("unit", "mw").rows() == [
        ("plant 1", 200),
        ("mid", 50),
        ("peak", 50),
    ]
    assert prices(results) == [11]


def test_a_negative_demand_is_spilt(tmp_path):
    results = run(tmp_path, [-5, 20])
    assert (mw(results, "surplus"), prices(results)) == ([-5, 0], [0, 10])
