"""What plans learn about the days after their horizon: the price of a cap, and the end value."""

import numpy as np
import pytest
from pytest import approx

import marketsim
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
