"""Homes and sites take the options of a pool, and a car alone at a meter earns what a pool's does."""

from datetime import timedelta

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from pytest import approx

import marketsim
from marketsim.testing import plain_scenarios, some_options
from tests.helpers import DAY, LOSSY_CAR, PLAIN_POOL, hours, price_rows, profile_rows, summary
from tests.meter_runs import PLAIN_HOME, metered, run_home
from tests.random_scenarios import EVERY

BARE = {"load_kwh_per_year": 0, "solar_kwp": 0, "buy_eur_mwh": None, "feed_in_eur_mwh": None}
# A meter has one place and gets no refunds, and its standby is a load on the meter.
_DIFFERS_BY_DESIGN = ("fees", "standby", "limit", "limit prices", "end value")
OPTIONS = {name: each for name, each in EVERY.items() if name not in _DIFFERS_BY_DESIGN}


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
    for column in ("cost_eur", "import_kwh", "export_kwh", "shortfall_kwh"):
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
        {"trading.lot_mw": 0.004},
        {"depth.impact_eur_mwh": 30, "depth.volume_mw": {"day_ahead": 0.02}},
        {"depth.spread_eur_mwh": 6},
        {"fees.trading_eur_mwh": 8},
    ],
    ids=str,
)
def test_a_connection_that_never_binds_changes_nothing(overrides):
    """Such a connection makes the meter's own blocks plan the car, and not those of a pool."""
    prices = np.repeat(np.random.default_rng(1).normal(80, 50, 24).round(2), 4)
    is_home = np.abs(np.arange(96) - 48) > 14
    car = {"vehicle": LOSSY_CAR, "mobility": profile_rows(is_home, 0.3 * ~is_home), "size": None}
    scenario = {
        "start": DAY,
        "end": DAY + timedelta(0),
        "prices": {"file": price_rows(day_ahead=prices)},
        "trading": {"markets": ["day_ahead"], "mip_gap": 0, "end_value_eur_mwh": 80},
        "pools": [PLAIN_POOL | car | {"departure_soc": 0.6}],
    }
    pool, home = as_pool_and_as_home(scenario, overrides, {"connection_kw": 1000})
    net_eur = [(it["cost_eur"] - it["stock_value_eur"]).to_list() for it in (pool, home)]
    assert net_eur[1] == approx(net_eur[0], abs=0.005)
