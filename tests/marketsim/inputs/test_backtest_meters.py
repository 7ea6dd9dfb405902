"""The back-test of a home or site, with the car and the prices of `test_backtest.py`.

Unmanaged, the car takes 10 kWh from 13:00 at 200 €/MWh. Smart, it takes them from 22:00 at 20.
A load of 1 kW costs 22 × 0.1 + 0.2 + 0.02 = 2.42 € at these prices.
"""

import json
from copy import deepcopy

import polars as pl
import pytest

import marketsim
from tests.helpers import DAY, LOSSY_CAR, hours
from tests.marketsim.inputs.test_backtest import audited, charging, keys, meter, notes, saved, trips
from tests.meter_runs import series_file, written

CONTRACT = {"kind": "fixed_price", "price_eur_mwh": 300}
FIXED = {"buy_eur_mwh": 250, "feed_in_eur_mwh": 80}
SUN_AT_TEN = hours(*[0] * 10, 5)


def run(folder, reference, home=(), load=0.0, solar=None, profile=None, table="homes", **tables):
    scenario = keys(folder, reference, profile, home, **tables) | {"start": DAY, "end": DAY}
    files = {"load": series_file(folder / "load.parquet", load), "solar_kwp": 0}
    if solar is not None:
        files |= {"solar": series_file(folder / "solar.parquet", solar / 10), "solar_kwp": 10}
    scenario[table] = [scenario.pop("pools")[0] | files]
    return audited(folder, scenario)


@pytest.mark.parametrize("is_metered", [False, True])
def test_a_home_without_load_or_solar_saves_what_its_car_saves_in_a_pool(tmp_path, is_metered):
    reference = meter(tmp_path, charging(15)) if is_metered else CONTRACT
    reference = reference | {"base_eur_per_vehicle_year": 73}
    car = {"initial_soc": 0.5, "final_soc": 0.5, "vehicle": LOSSY_CAR, "strategies": ["smart"]}
    fees = {"purchase_eur_mwh": 50, "components": [{"name": "meter", "eur_per_year": 365}]}
    pool = keys(tmp_path, reference, trips(9), car, fees=fees) | {"start": DAY, "end": DAY}
    expected = [(1.5 + 1.0 if is_metered else 3.0) + 0.2 - (0.7 + 1.0)]
    assert saved(audited(tmp_path, pool)) == pytest.approx(expected)
    home = run(tmp_path, reference, car, profile=trips(9), fees=fees)
    assert saved(home) == pytest.approx(expected)


def test_the_contract_bills_the_load_too(tmp_path):
    results = run(tmp_path, CONTRACT, load=1.0)
    assert saved(results, "unmanaged") == pytest.approx([34 * 0.3 - (2.42 + 2.0)])
    assert saved(results) == pytest.approx([34 * 0.3 - (2.42 + 0.2)])
    assert "pays the contract's price for the building's import too" in notes(results)


def test_feed_in_and_the_charges_of_the_connection_cost_both_sides_the_same(tmp_path):
    home = FIXED | {"peak_eur_kw": 7, "fixed_eur_per_year": 365, "represents": 50}
    results = run(tmp_path, CONTRACT, home, load=1.0, solar=SUN_AT_TEN)
    assert saved(results, "unmanaged") == pytest.approx([33 * (0.3 - 0.25)])
    assert "count as saved" not in notes(results)


def test_feed_in_at_market_prices_earns_both_sides_the_same(tmp_path):
    results = run(tmp_path, CONTRACT, solar=SUN_AT_TEN, fees={"trading_eur_mwh": 3})
    assert saved(results, "unmanaged") == pytest.approx([3.0 - 2.03])


def test_cars_bear_the_reference_in_equal_shares(tmp_path):
    cars = pl.concat([trips(10, "a"), trips(4, "b")])
    results = run(tmp_path, CONTRACT, FIXED, load=1.0, profile=cars)
    assert saved(results) == pytest.approx([(24 + 14) * (0.3 - 0.25) / 2] * 2)


def test_visitors_leave_no_stock_to_the_reference(tmp_path):
    lines = "arrival,departure,energy_kwh", "2019-06-03 13:00,2019-06-03 17:00,10"
    site = {"charging_records": written(tmp_path, *lines), "charger_kw": 11, "buy_eur_mwh": 250}
    scenario = {"start": DAY, "end": DAY, "reference": CONTRACT, "sites": [site]}
    assert saved(audited(tmp_path, scenario), "unmanaged") == pytest.approx([10 * (0.3 - 0.25)])


def test_metered_charging_leaves_the_load_at_the_homes_own_tariff(tmp_path):
    results = run(tmp_path, meter(tmp_path, charging(15)), load=1.0)
    assert saved(results) == pytest.approx([1.0 - 0.2])
    results = run(tmp_path, meter(tmp_path, charging(15), price_eur_mwh=300), load=1.0)
    assert saved(results) == pytest.approx([34 * 0.3 - (2.42 + 0.2)])


@pytest.mark.parametrize(("limit_kw", "unsold_kwh"), [(10, 4), (3, 3)])
def test_metered_solar_charging_costs_the_feed_in_that_it_forgoes(tmp_path, limit_kw, unsold_kwh):
    home = FIXED | {"feed_in_limit_kw": limit_kw}
    results = run(tmp_path, meter(tmp_path, charging(10)), home, load=1.0, solar=SUN_AT_TEN)
    assert saved(results, "unmanaged") == pytest.approx([6 * 0.25 + unsold_kwh * 0.08 - 2.5])


def test_a_meter_of_unmanaged_charging_saves_nothing_beside_a_battery(tmp_path):
    home = {"battery": {"use_eur_mwh": 10}}
    results = run(tmp_path, meter(tmp_path, charging(13)), home, 1.0, hours(*[0] * 12, 5, 5))
    assert saved(results, "unmanaged") == pytest.approx([0], abs=1e-9)


def test_a_battery_that_follows_the_market_under_a_contract_gets_a_note(tmp_path):
    assert "still follows market prices" in notes(run(tmp_path, CONTRACT, {"battery": {}}))


@pytest.mark.parametrize("soc", [0.5, 1.0])
def test_a_site_whose_cars_may_fill_up_on_solar_power_gets_a_note(tmp_path, soc):
    site = {"initial_soc": soc, "charge_at": ["home"]}
    results = run(tmp_path, CONTRACT, site, solar=SUN_AT_TEN, table="sites")
    assert ("may first fill up on solar power" in notes(results)) == (soc < 1)


def test_the_audit_recomputes_the_meters_reference(tmp_path):
    results = run(tmp_path, CONTRACT, FIXED, load=1.0, solar=SUN_AT_TEN)
    for tamper in (
        lambda own: own["meter"].update(feed_in_eur=0.0),
        # The saving stays the same, so only the meter's readings can show this.
        lambda own: own["meter"].update(import_eur=33 * 0.3 + 1, feed_in_eur=4 * 0.08 + 1),
        lambda own: own.pop("meter"),
    ):
        info = deepcopy(results.info)
        tamper(info["reference"]["pools"]["cars"])
        (results.folder / "run.json").write_text(json.dumps(info))
        assert "reference" in marketsim.audit(results.folder)[0]
