"""Homes and sites take the options of a pool. A car alone at a meter earns what a pool's does."""

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from pytest import approx

import marketsim
from marketsim.testing import plain_scenarios, some_options
from tests.helpers import DAY, LOSSY_CAR, PLAIN_POOL, hours, price_rows, profile_rows, summary
from tests.meter_runs import metered
from tests.random_scenarios import EVERY

BARE = {"load_kwh_per_year": 0, "solar_kwp": 0, "buy_eur_mwh": None, "feed_in_eur_mwh": None}
# A meter gets no refunds, and its standby is a load. The second test has a connection's limit.
_LEFT_OUT = ("fees", "standby", "limit", "limit prices", "end value")
OPTIONS = {name: each for name, each in EVERY.items() if name not in _LEFT_OUT}


def as_pool_and_as_home(scenario, overrides, home_keys):
    pool = marketsim.run(scenario, overrides=overrides)
    (keys,) = scenario["pools"]
    at_home = {name: it for name, it in scenario.items() if name != "pools"}
    at_home["homes"] = [keys | BARE | home_keys]
    renamed = {key.replace("pools.", "homes."): it for key, it in overrides.items()}
    home = marketsim.run(at_home, overrides=renamed)
    assert marketsim.audit(home) == []
    return pool.summary, home.summary


@settings(max_examples=settings().max_examples // 4, phases=[Phase.generate])
@given(plain_scenarios(days=(1, 2), cars=(1,)), some_options(OPTIONS, 1, 3))
def test_a_home_without_load_or_solar_earns_what_the_same_car_earns_as_a_pool(scenario, overrides):
    pool, home = as_pool_and_as_home(scenario, overrides | {"trading.mip_gap": 1.0}, {})
    for column in ("cost_eur", "import_kwh", "shortfall_kwh", "revenue_eur_per_vehicle_year"):
        assert home[column].to_list() == approx(pool[column].to_list(), rel=1e-6, abs=1e-6)


@pytest.mark.parametrize(
    "overrides",
    [
        {},
        {"pools.taper_soc": 0.5},
        {"pools.min_power_kw": 7},
        {"pools.battery_eur_kwh": 100},
        {"pools.wear_eur_mwh": 20},
        {"pools.standby_kw": 0.3, "pools.standby_sleeps": True},
        {"pools.max_export_kwh_per_year": 3650},
        {"pools.late_return_probability": 1, "pools.early_departure_probability": 1},
        {"pools.connection_kw": 4},
        {"trading.lot_mw": 0.004, "trading.engine": "milp"},
        {"depth.impact_eur_mwh": 30, "depth.volume_mw": {"day_ahead": 0.02}},
        {"depth.spread_eur_mwh": 6},
        {"fees.trading_eur_mwh": 8},
    ],
    ids=str,
)
def test_the_blocks_of_a_meter_plan_a_car_as_those_of_a_pool_do(overrides):
    """A connection, even one that never binds, keeps a home from being planned as a pool."""
    prices = np.repeat(np.random.default_rng(1).normal(80, 50, 24).round(2), 4)
    is_home = np.abs(np.arange(96) - 48) > 14
    car = {"vehicle": LOSSY_CAR, "mobility": profile_rows(is_home, 0.3 * ~is_home), "size": None}
    scenario = {
        "start": DAY,
        "end": DAY,
        "prices": {"file": price_rows(day_ahead=prices)},
        "trading": {"markets": ["day_ahead"], "mip_gap": 0, "end_value_eur_mwh": 80},
        "pools": [PLAIN_POOL | car | {"departure_soc": 0.6}],
    }
    pool, home = as_pool_and_as_home(scenario, overrides, {"connection_kw": 1000})
    net_eur = [(it["cost_eur"] - it["stock_value_eur"]).to_list() for it in (pool, home)]
    assert net_eur[1] == approx(net_eur[0], abs=0.005)


class SecondHour:
    def plan(self, seen):
        return 2.0 * (seen.time.dt.hour().to_numpy() == 1)


def home_under_own_strategy(**keys):
    prices = price_rows(day_ahead=hours(10, 300, rest=10))
    home = PLAIN_POOL | BARE | {"strategies": ["mine"]} | keys
    scenario = {"start": DAY, "end": DAY, "prices": {"file": prices}, "homes": [home]}
    results = marketsim.run(scenario | {"strategies": [{"name": "mine", "python": SecondHour}]})
    assert marketsim.audit(results) == []
    return results


def test_a_connection_cuts_the_plan_of_an_own_strategy():
    results = home_under_own_strategy(connection_kw=6)
    assert metered(results, "cars_kwh", "mine") == approx(hours(0, 6 / 4))
    assert summary(results, "mine")["repaired_kwh"] == approx(8 - 6)


def test_the_battery_of_a_home_serves_the_plan_of_an_own_strategy():
    """It fills in the cheap first hour, and gives the car 5 of its 8 kWh in the dear second."""
    battery = {"capacity_kwh": 5, "charge_kw": 5, "discharge_kw": 5}
    battery |= {"charge_efficiency": 1, "discharge_efficiency": 1}
    results = home_under_own_strategy(battery=battery)
    assert summary(results, "mine")["cost_eur"] == approx((5 * 10 + 3 * 300) / 1000)
