"""What plans learn about the days after their horizon: the price of a cap, and the end value."""

import numpy as np
import pytest
from pytest import approx

import marketsim
from agents.planning.problem import CAR
from agents.portfolio.pool import StationaryBattery
from agents.portfolio.trips import Itineraries, Timetable
from agents.strategies.peaks import UsualPeak
from tests.helpers import ENGINES, hours, price_rows, profile_rows, real_prices, run, summary


def test_a_car_saves_its_cycles_for_the_days_with_wide_spreads(tmp_path):
    # Each fourth day has a spread of 200, and the others of 20. The cap allows a cycle for each.
    days = [hours(*[10] * 12, rest=210 if day % 4 == 1 else 30) for day in range(20)]
    pool = {"initial_soc": 0, "max_cycles_per_year": 365 / 4}
    prices = price_rows(days=20, day_ahead=np.concatenate(days))
    found = summary(run(tmp_path, prices, pool=pool))
    assert found["cost_eur"] == approx(-5 * 40 * 200 / 1000, rel=0.1)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_warrantys_cap_on_export_is_spent_on_the_best_hour(tmp_path, engine):
    prices = price_rows(days=2, day_ahead=hours(100, 300, rest=50, days=2))
    pool, trading = {"max_export_kwh_per_year": 365 * 4}, {"engine": engine}
    results = run(tmp_path, prices, pool=pool, trading=trading | {"end_value_eur_mwh": 50})
    assert summary(results)["export_kwh"] == approx(8)
    assert summary(results)["cost_eur"] == approx(-8 * 300 / 1000)


@pytest.mark.parametrize("engine", ENGINES)
def test_with_a_learned_end_value_a_car_waits_for_the_weekend(tmp_path, engine):
    # The car drives 4 kWh a day. Nights cost 40 on working days and 10 at weekends, days cost 100.
    days = [hours(*[10 if day % 7 > 4 else 40] * 6, rest=100) for day in range(21)]
    prices = price_rows(days=21, day_ahead=np.concatenate(days))
    away = np.arange(21 * 96) % 96 == 48
    profile, pool = profile_rows(~away, 4.0 * away, days=21), {"strategies": ["smart"]}
    dear_kwh = {}
    for end_value in ("mean", "learned"):
        trading = {"end_value": end_value, "horizon_days": 1, "engine": engine}
        trades = run(tmp_path / end_value, prices, profile, pool=pool, trading=trading).trades
        later = trades.filter(trades["time"].dt.day() >= 10, price_eur_mwh=40)
        dear_kwh[end_value] = later["volume_kwh"].sum()
    assert dear_kwh["learned"] == 0 < dear_kwh["mean"]


@pytest.mark.parametrize("year", [2019, 2022, 2025])
def test_a_learned_end_value_comes_within_10_eur_of_a_horizon_of_a_week(year):
    keys = {
        "prices": {"file": real_prices(f"de_{year}.parquet"), "fill_gaps": "previous_day"},
        "start": f"{year}-01-01",
        "end": f"{year}-12-31",
        "forecast": {"kind": "naive"},
        "output": {"schedule": "none"},
        "pools": [{"size": 10}],
    }
    learned, week = (
        marketsim.run(keys | {"trading": {"markets": ["day_ahead"], **it}}).summary
        for it in ({"end_value": "learned"}, {"horizon_days": 7})
    )
    revenue = "revenue_eur_per_vehicle_year"
    assert learned[revenue].to_list() == approx(week[revenue].to_list(), abs=10)


def test_two_end_values_are_refused():
    with pytest.raises(marketsim.InputError, match="Keep one"):
        marketsim.run({"trading": {"end_value": "learned", "end_value_eur_mwh": 5}})


def test_a_usual_week_needs_the_peak_that_its_battery_cannot_shave():
    # For four hours a day the load is 40 kW in place of 10, and the battery holds 60 kWh.
    load_kwh = np.tile(hours(40, 40, 40, 40, rest=10), 7) / 4
    parked = Itineraries(np.array([0, 1]), np.array([0]), np.array([0]), np.zeros(1), 700)
    (timetable := Timetable(parked, None, 700)).roll_to(0)
    usual = UsualPeak(load_kwh, np.zeros(0, CAR), timetable, StationaryBattery(60, 50, 50, 1, 1, 0))
    assert 4 * usual.expected_kwh(672, 20, 10) == approx(40 - 60 / 4, abs=0.01)
    assert 4 * usual.expected_kwh(672, 1, 10) == approx(25 / 7, abs=0.01)
    # The last kW would cost 4 hours × 20 days × 0.20 €, which is 16 € against a charge of 10.
    dear = UsualPeak(
        load_kwh, np.zeros(0, CAR), timetable, StationaryBattery(60, 50, 50, 1, 1, 200)
    )
    assert 4 * dear.expected_kwh(672, 20, 10) == approx(40 - 15 * 10 / 16, abs=0.01)


def test_cars_do_not_sell_what_they_must_buy_back_above_the_peak():
    site = {"size": 3, "mobility": "non_commuter", "vehicle": "ev1", "charge_at": ["home"]}
    keys = {"seed": 922, "start": "2019-12-30", "end": "2019-12-31"}
    keys |= {"trading": {"horizon_days": 1, "markets": ["day_ahead"]}}
    results = marketsim.run(keys | {"sites": [site | {"peak_eur_kw": 7}]})
    assert summary(results)["cost_eur"] <= summary(results, "smart")["cost_eur"]


def test_over_real_months_a_battery_or_discharging_lowers_a_sites_bill():
    site = {"size": 4, "load_kwh_per_year": 50_000, "solar_kwp": 15, "peak_eur_kw": 10}
    results = marketsim.run(
        {
            "prices": {"file": real_prices("de_2025.parquet"), "fill_gaps": "previous_day"},
            "start": "2025-02-01",
            "end": "2025-03-31",
            "trading": {"markets": ["day_ahead"]},
            "fees": {"purchase_eur_mwh": 50},
            "sites": [site | {"battery": {"capacity_kwh": 30}}],
        }
    )
    eur = dict(results.summary.select("strategy", "bill_eur_per_vehicle_year").rows())
    assert eur["bidirectional_battery"] < eur["bidirectional"] < eur["smart"] < eur["unmanaged"]
    assert eur["smart_battery"] < eur["smart"]
