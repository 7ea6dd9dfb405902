"""Cars in the dispatch: their representations, adoption, and trading at the gate."""

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

import marketsim
from tests.helpers import DAY as RUN_DAY
from tests.helpers import LOSSY_CAR, profile_rows
from tests.marketsim.system.systems import PLANTS, THOUSAND, demand, mw, prices, row, run

FLEETS = ["aggregate", "discrete", "clusters", "daily"]
DAY = np.repeat([70, 120, 155, 120], 6)
"""This demand sets prices of 10, 40, 90 and 40 €/MWh."""
DAY_EUR = 6 * (700 + 1800 + 3450 + 1800)
COMMUTERS = {"vehicle": "ev1", "size": 6, "represents": 3000}
SHARES = st.integers(0, 100).map(lambda percent: percent / 100)


@pytest.mark.parametrize("fleet", FLEETS)
def test_parked_cars_shave_the_peak_however_they_are_represented(tmp_path, fleet):
    results = run(tmp_path, DAY, pools=[THOUSAND | {"size": 3}], fleet=fleet)
    # 30 MWh replace the peaker, and 10 more the mid plant. A daily battery may start empty, but
    # either way only what is charged in the six cheap hours costs 10.
    cheap = 40 if fleet == "daily" else 20
    saved = 30 * 90 + 10 * 40 - cheap * 10 - (40 - cheap) * 40
    assert row(results, "bidirectional")["system_cost_eur"] == approx(DAY_EUR - saved)
    assert row(results, "smart")["system_cost_eur"] == approx(DAY_EUR)
    assert max(prices(results, strategy="bidirectional")) < 90


def test_revenue_is_at_the_prices_that_the_cars_make(tmp_path):
    pool = THOUSAND | {"vehicle": LOSSY_CAR, "wear_eur_mwh": 5}
    results = run(tmp_path, [50, 170], pools=[pool])
    found = row(results, "bidirectional")
    assert mw(results, "cars", strategy="bidirectional") == approx([-10, 8.1])
    assert found["cost_eur"] == approx(10 * 10 - 8.1 * (90 - 5))
    booked = results.ledger.filter(pl.col("eur") != 0, strategy="bidirectional")
    assert dict(booked["component", "eur"].rows()) == approx({"trades": -629, "wear": 40.5})
    assert found["gain_over_smart_eur_per_vehicle_year"] == approx(588.5 / 1000 * 8760 / 2)
    # Unmanaged cars store 18 MWh for 1,000 €, which is just their worth at the mean price.
    assert row(results, "unmanaged")["stock_value_eur"] == approx(18 * 50 / 0.9)
    assert found["revenue_eur_per_vehicle_year"] == approx(588.5 / 1000 * 8760 / 2)


def test_filling_up_at_the_start_is_not_multiplied_up_to_a_year(tmp_path):
    """Unmanaged cars store 20 MWh at 10 €/MWh, far below the mean price. Nobody drives."""
    results = run(tmp_path, [50, 50, 170, 170], pools=[THOUSAND])
    assert row(results, "unmanaged")["cost_eur"] == approx(20 * 10)
    assert row(results, "smart")["revenue_eur_per_vehicle_year"] == approx(0, abs=1e-6)
    assert row(results, "unmanaged")["full_cycles_per_year"] == approx(0, abs=1e-6)


@pytest.mark.parametrize("fleet", FLEETS[:3])
def test_an_unreachable_wish_is_shortfall_and_a_long_trip_is_charged_in_public(tmp_path, fleet):
    kwh = np.zeros(96)
    kwh[2:8] = 10
    profile_rows([0, 1, *range(8, 96)], kwh).write_parquet(tmp_path / "car.parquet")
    pool = THOUSAND | {"mobility": str(tmp_path / "car.parquet"), "departure_soc": 0.75}
    found = row(run(tmp_path, DAY, pools=[pool], fleet=fleet), "bidirectional")
    assert (found["shortfall_kwh"], found["public_kwh"]) == approx((5_000, 35_000))


@pytest.mark.parametrize("fleet", FLEETS[:3])
def test_cars_keep_to_their_connection_and_their_final_charge(tmp_path, fleet):
    pool = THOUSAND | {"size": 2, "connection_kw": 8, "final_soc": 0.25}
    results = run(tmp_path, DAY, pools=[pool], fleet=fleet)
    assert max(map(abs, mw(results, "cars"))) == approx(4)
    assert sum(mw(results, "cars", strategy="bidirectional")) == approx(10)


def test_a_car_that_is_away_at_the_end_has_charged_for_its_whole_trip(tmp_path):
    """It leaves at 01:00, and drives 2 kWh before the run ends at 02:00 and 4 kWh after."""
    kwh = np.zeros(96)
    kwh[4:16] = 0.5
    profile_rows(kwh == 0, kwh).write_parquet(tmp_path / "car.parquet")
    pool = THOUSAND | {"mobility": str(tmp_path / "car.parquet"), "initial_soc": 0, "final_soc": 0}
    results = run(tmp_path, [50, 50], pools=[pool], top={"start": RUN_DAY, "end": RUN_DAY})
    assert mw(results, "cars", strategy="smart") == approx([-6, 0])


def test_the_aggregate_and_clusters_of_all_bracket_discrete_cars(tmp_path):
    keys = {"mw": np.tile(DAY, 2), "pools": [COMMUTERS]}
    runs = {it: run(tmp_path / it, fleet=it, **keys).summary for it in FLEETS[:3]}
    eur = {name: summary["system_cost_eur"].to_numpy() for name, summary in runs.items()}
    assert eur["clusters"] == approx(eur["discrete"])
    assert eur["aggregate"][0] == approx(eur["discrete"][0])
    assert (eur["aggregate"] <= eur["discrete"] + 1e-3).all()
    assert eur["discrete"][2] < eur["discrete"][1] < eur["discrete"][0]


def test_the_aggregate_hands_energy_from_car_to_car_without_discharging(tmp_path):
    # Of two half-full cars, one returns at 01:00 with 10 kWh, and must leave with 20 at 02:00.
    # Only the other is at home in the first hour, when power costs 10 and not 90.
    kwh = np.zeros(96)
    kwh[0] = 10
    away = profile_rows([4, 5, 6, 7, *range(12, 96)], kwh).with_columns(vehicle=pl.lit("away"))
    pl.concat([away, profile_rows(range(96), 0 * kwh)]).write_parquet(tmp_path / "cars.parquet")
    pool = THOUSAND | {"mobility": str(tmp_path / "cars.parquet"), "size": 2, "represents": 2000}
    pool |= {"departure_soc": 0.5}
    found = {it: run(tmp_path / it, [50, 170, 170], pools=[pool], fleet=it) for it in FLEETS[:2]}
    # The aggregate's floor holds only for the sum, so even its smart cars use the cheap hour.
    assert [row(it, "smart")["energy_eur"] for it in found.values()] == approx([100, 900])
    assert [row(it, "bidirectional")["energy_eur"] for it in found.values()] == approx([100, 100])
    assert [row(it, "bidirectional")["export_kwh"] for it in found.values()] == approx(
        [0, 10_000], abs=1e-3
    )


def test_each_daily_profile_begins_with_the_stock_that_suits_it(tmp_path):
    # Cheap then dear, and dear then cheap. Each day moves all 40 MWh from 10 to 90 €/MWh, though
    # no real car is empty at one midnight and full a moment later.
    load = np.repeat([50, 190, 190, 50], 12)
    results = run(tmp_path, load, pools=[THOUSAND], fleet="daily")
    assert row(results, "bidirectional")["cost_eur"] == approx(-2 * 40 * 80)
    trades = results.ledger.filter(strategy="bidirectional", component="trades")
    assert trades["eur"].to_list() == approx([-40 * 80] * 2)


def test_an_aggregate_sums_all_cars_of_a_large_pool(tmp_path):
    pool = COMMUTERS | {"size": 60, "strategies": ["unmanaged"]}
    loads = [
        mw(run(tmp_path / it, DAY, pools=[pool | more]), "cars")
        for it, more in {"in turns": {}, "at once": {"connection_kw": 10_000}}.items()
    ]
    assert loads[0] == approx(loads[1])


def test_a_small_fleet_costs_what_it_does_as_a_trader_at_the_written_prices(tmp_path):
    pool = COMMUTERS | {"represents": 6, "final_soc": 0.7}
    system = run(tmp_path, DAY, pools=[pool], fleet="discrete")
    traded = marketsim.run({"prices": {"file": system.folder / "prices.parquet"}, "pools": [pool]})
    assert system.summary["cost_eur"].to_list() == approx(traded.summary["cost_eur"].to_list())
    assert "the prices under unmanaged are taken" in " ".join(traded.info["notes"])


def test_cars_are_spread_over_zones_by_demand_unless_placed(tmp_path):
    plants = [PLANTS[0], PLANTS[1] | {"zone": "B"}]
    pools = [THOUSAND, THOUSAND | {"name": "vans", "strategies": ["unmanaged"]}]
    results = run(tmp_path, demand(A=[30], B=[10]), plants, pools, pool_zones={"vans": "b"})
    assert mw(results, "cars", strategy="unmanaged") == approx([-7.5, -2.5])
    vans = results.dispatch.filter(unit="vans", strategy="unmanaged")
    assert vans.select("zone", "mw").rows() == [("B", -10)]


@pytest.mark.parametrize(("eur_day", "cars"), [(0.5, 3000), (2.5, 750), (5, 0)])
def test_cars_adopt_while_the_last_one_pays_for_its_charger(tmp_path, eur_day, cars):
    # Each car moves 40 kWh from 10 €/MWh: for 3.2 € while 30 MWh of the peaker last, then 1.2 €.
    adoption = {"smart_eur": 1, "bidirectional_eur": eur_day * 365, "years": 1, "interest": 0}
    pool = THOUSAND | {"represents": 3000, "initial_soc": 1}
    results = run(tmp_path, np.repeat([155, 120, 120, 70], 6), pools=[pool], adoption=adoption)
    found = row(results, "optimal")
    assert (found["smart_cars"], found["bidirectional_cars"]) == approx((0, cars))
    assert found["investment_eur"] == approx(cars * eur_day)
    assert found["system_cost_eur"] == approx(results.summary["system_cost_eur"].min())


def test_a_smart_car_takes_the_place_of_an_unmanaged_load(tmp_path):
    # Unmanaged, 2,000 cars take 20 MW at once, of which 10 need the peaker. Moving those 10 MWh
    # saves 0.8 € a car, and any more only 0.3 €.
    adoption = {"smart_eur": 0.5 * 8760 / 2, "years": 1, "interest": 0}
    pool = THOUSAND | {"represents": 2000, "initial_soc": 0.75, "strategies": ["smart"]}
    results = run(tmp_path, [140, 50], pools=[pool], adoption=adoption)
    assert row(results, "optimal")["smart_cars"] == approx(1000)
    assert mw(results, "cars", strategy="optimal") == approx([-10, -10])


def test_at_the_gate_orders_move_the_price_and_following_it_makes_a_new_peak(tmp_path):
    # 10,000 cars need 100 MWh, and expect 10 €/MWh in just one hour.
    load = np.array([110, *[120] * 2, 90, *[120] * 20])
    pool = THOUSAND | {"represents": 10_000, "initial_soc": 0.75, "final_soc": 1}
    plants = [*PLANTS[:2], PLANTS[2] | {"mw": 200}]
    gate = run(tmp_path / "gate", load, plants, [pool], clearing="gate")
    assert mw(gate, "cars", strategy="smart")[3] == approx(-100)
    assert prices(gate, strategy="smart")[3] == 90
    assert (row(gate, "smart")["cost_eur"], row(gate, "smart")["peak_load_mw"]) == approx(
        (9000, 190)
    )
    best = row(run(tmp_path / "best", load, plants, [pool]), "smart")
    assert best["system_cost_eur"] == approx(row(gate, "smart")["system_cost_eur"] - 40 * 50)


@settings(max_examples=8)
@given(
    load=st.lists(st.floats(-20, 260), min_size=1, max_size=30),
    minutes=st.sampled_from([15, 60]),
    fleet=st.sampled_from(FLEETS),
    initial=SHARES,
    final=st.none() | SHARES,
    seed=st.integers(0, 99),
)
def test_energy_balances_in_the_grid_and_in_the_cars(
    tmp_path_factory, load, minutes, fleet, initial, final, seed
):
    pool = COMMUTERS | {"size": 3, "initial_soc": initial, "final_soc": final}
    keys = {"fleet": fleet, "profiles": 2, "storage": [{"name": "pump", "mw": 9, "mwh": 20}]}
    folder = tmp_path_factory.mktemp("system")
    results = run(folder, demand(minutes, A=load), pools=[pool], top={"seed": seed}, **keys)
    for found in results.summary.rows(named=True):
        rows = results.dispatch.filter(strategy=found["strategy"])
        supply = rows.group_by("time").agg(pl.sum("mw")).sort("time")["mw"].to_list()
        assert supply == approx(load, abs=1e-5)
        drained = results.storage.filter(strategy=found["strategy"], kind="cars")["drain_mwh"]
        if len(drained):
            assert drained.sum() == approx((found["driving_kwh"] - found["public_kwh"]) / 1000)
