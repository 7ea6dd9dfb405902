"""Pools and sites that are planned by a price on their limit, their impact or their meter."""

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

import marketsim
from agents.planning import coupled, engines
from agents.planning.fast.pricing import price_pool
from agents.planning.meter import solver as meter_solver
from marketsim.testing import SEPARABLE, some_options
from price_data.errors import EngineMismatchError
from tests.agents.planning.test_coupled import best_eur
from tests.helpers import LOSSY_CAR, hours, price_rows, profile_rows, run, summary

DAYS = {"start": "2019-06-03", "end": "2019-06-04", "pools": [{"size": 12}]}
LIMIT = {"pools.connection_kw": 40}
IMPACT = {"pools.represents": 1e5, "depth.impact_eur_mwh": 28}
RULES = [
    {},
    {"pools.max_cycles_per_year": 90},
    {"pools.final_soc": 0.8},
    {"pools.max_hours_per_day": 3},
    {"pools.min_power_kw": 4, "trading.lot_mw": 0.002},
]


@pytest.mark.parametrize(("seed", "level", "least_kw"), [(0, 40, 0), (1, 15, 0), (2, 50, 3)])
def test_a_priced_day_is_within_its_proven_gap_of_another_solver(tmp_path, seed, level, least_kw):
    rng, at_home = np.random.default_rng(seed), np.ones((12, 96), bool)
    for row in at_home:
        row[rng.integers(20, 36) : rng.integers(50, 80)] = False
    driving, price = 0.3 * ~at_home, np.repeat(rng.normal(level, 18, 24).clip(1), 4)
    profile = pl.concat(profile_rows(at_home[n], driving[n], vehicle=str(n)) for n in range(12))
    pool = {"vehicle": LOSSY_CAR, "departure_soc": 0.6, "connection_kw": 50}
    pool |= {"min_power_kw": least_kw}
    trading = {"end_value_eur_mwh": 40}
    results = run(tmp_path, price_rows(day_ahead=price), profile, pool=pool, trading=trading)
    found, engine = summary(results), results.info["engine"]
    assert (engine["name"], engine["coupled_plans_priced"]) == ("milp" if least_kw else "fast", 2)
    best = best_eur(price, at_home, driving, 50, least_kw)
    assert best - 1e-3 <= found["cost_eur"] - found["stock_value_eur"] <= best + 0.005 * abs(best)


def test_a_priced_fleet_orders_what_a_monopolist_would(tmp_path):
    # Selling q MWh at 100 − 2q in place of 50 earns most at q = 12.5, which is 312.5 €.
    depth = {"impact_eur_mwh": 2, "volume_mw": {"day_ahead": 1}}
    pool = {"size": 10, "represents": 10_000, "strategies": ["bidirectional"]}
    prices, trading = price_rows(day_ahead=hours(100, rest=50)), {"end_value_eur_mwh": 50}
    results = run(tmp_path, prices, pool=pool, depth=depth, trading=trading)
    assert results.info["engine"]["coupled_plans_priced"] == 1
    assert results.trades.sort("time")["volume_kwh"][0] == approx(-12_500, rel=0.01)


@pytest.mark.parametrize("taper_soc", [1, 0.9])
def test_priced_cars_do_not_all_trickle(tmp_path, taper_soc):
    # Twelve cars share 30 kW in the one cheap hour, which three of them fill at full power.
    pool = {"size": 12, "connection_kw": 30, "taper_soc": taper_soc, "strategies": ["smart"]}
    prices, trading = price_rows(day_ahead=hours(10, rest=90)), {"end_value_eur_mwh": 50}
    results = run(tmp_path, prices, pool=pool, trading=trading)
    assert results.info["engine"]["coupled_plans_priced"] == 1
    assert summary(results, "smart")["import_kwh"] == approx(30)
    # A corner of such a transport problem has at most cars + quarter hours − 1 flows at part power.
    at_part_power = results.schedule["grid_kwh"].is_between(1e-6, 2.5 - 1e-6)
    assert at_part_power.sum() <= 12 + 4 - 1


def test_a_priced_plan_is_rounded_to_whole_lots(tmp_path):
    # The limit lets 50 kWh through in the one cheap hour, which holds four lots of 12 kWh.
    pool = {"size": 12, "connection_kw": 50, "strategies": ["smart"]}
    trading = {"end_value_eur_mwh": 50, "lot_mw": 0.012, "mip_gap": 0.02}
    results = run(tmp_path, price_rows(day_ahead=hours(10, rest=90)), pool=pool, trading=trading)
    engine = results.info["engine"]
    assert results.trades["volume_kwh"].to_list() == approx([48])
    # The other 2 kWh would have earned 40 €/MWh, and the stake is 0.20 € a car.
    assert (engine["coupled_plans_priced"], engine["coupled_gap"]) == approx((1, 0.08 / 2.4), 0.01)


def test_floors_that_the_limit_cannot_meet_go_to_the_lp(tmp_path):
    # Ten cars lack 15 kWh each, and the connection gives 100 kWh before they leave.
    profile = pl.concat(profile_rows(slice(0, 8), vehicle=str(n)) for n in range(10))
    pool = {"connection_kw": 50, "departure_soc": 0.875}
    results = run(tmp_path, price_rows(day_ahead=hours(20, 100)), profile, pool=pool)
    assert results.summary["shortfall_kwh"].to_list() == approx([50] * 3)
    assert results.info["engine"]["name"] == "milp"


def test_the_check_against_the_lp_finds_a_plan_that_claims_too_much(monkeypatch):
    def careless(problem, coupling, plan, _):
        wrong = problem._replace(buy_eur_mwh=-problem.buy_eur_mwh)
        priced = price_pool(wrong, coupling, plan, lambda _: np.inf)
        return priced._replace(bound_eur=priced.eur)

    monkeypatch.setattr(coupled, "price_pool", careless)
    with pytest.raises(EngineMismatchError, match="the LP saves"):
        marketsim.run(DAYS, overrides=LIMIT | {"pools.strategies": ["smart"]})


@settings(max_examples=settings().max_examples // 2)
@given(
    st.sampled_from([LIMIT, IMPACT, LIMIT | IMPACT]),
    st.sampled_from(RULES),
    some_options({name: it for name, it in SEPARABLE.items() if name != "gates"}, 0, 3),
    st.integers(0, 99),
)
def test_priced_runs_pass_the_audit_with_any_options(ties, rule, options, seed):
    markets = {"trading.markets": ["day_ahead", "intraday_auction"], "trading.mip_gap": 0.02}
    results = marketsim.run(DAYS, overrides={"seed": seed, **markets, **options, **ties, **rule})
    assert marketsim.audit(results) == []


SITE = {"size": 20, "charge_at": ["home"], "load_kwh_per_year": 40_000, "solar_kwp": 30}
SITE |= {"initial_soc": 0.8}


@pytest.mark.parametrize(
    "keys",
    [
        {"connection_kw": 40, "battery": {"capacity_kwh": 30}},
        {"feed_in_limit_kw": 5},
        {"peak_eur_kw": 0.05},
        {"peak_eur_kw": 2, "taper_soc": 0.7, "battery": {"capacity_kwh": 30}},
        {"connection_kw": 30, "heat_pump": {}},
        {"connection_kw": 25, "final_soc": 0.7},
    ],
)
def test_a_priced_site_is_within_its_gap_of_the_lp(monkeypatch, keys):
    scenario = {"start": "2019-06-03", "end": "2019-06-03", "sites": [SITE | keys]}
    scenario |= {"trading": {"markets": ["day_ahead"], "end_value_eur_mwh": 60}}
    scenario |= {"fees": {"purchase_eur_mwh": 20}}
    priced = marketsim.run(scenario)
    monkeypatch.setattr(meter_solver, "FEWEST_PRICED_CARS", 99)
    by_lp = marketsim.run(scenario)
    assert marketsim.audit(priced) == []
    plans = {it["strategy"]: it for it in priced.info["engine"]["meters"]}
    assert sum(it["priced"] for it in plans.values()) >= 2
    for strategy in priced.summary["strategy"]:
        ours, best = (summary(it, strategy) for it in (priced, by_lp))
        more_eur = ours["cost_eur"] - best["cost_eur"]
        more_eur -= ours["stock_value_eur"] - best["stock_value_eur"]
        # Plans also pay a tenth of a cent for each MWh that they move, which no bill shows.
        assert -0.005 <= more_eur <= plans[strategy]["gap_eur"] + 0.005


@pytest.mark.parametrize(
    ("keys", "overrides"),
    [
        ({"peak_eur_kw": 1}, {"fees.trading_eur_mwh": 2}),
        ({"feed_in_eur_mwh": 116}, {}),
        ({"feed_in_eur_mwh": 20}, {"fees.trading_eur_mwh": 20}),
        ({}, {"trading.lot_mw": 0.002}),
        ({"represents": 1000}, {"depth.impact_eur_mwh": 28}),
    ],
)
def test_no_plan_of_a_site_lies_below_the_bound_of_column_generation(monkeypatch, keys, overrides):
    bounds = []

    def compare(problem, options, _):
        plan, result = meter_solver.solve_meter(problem, options, may_search=False)
        bounds.append((plan.bound_eur, meter_solver.plan_by_rounding(problem).objective_eur))
        return plan, result

    monkeypatch.setattr(engines, "solve_meter", compare)
    site = {"size": 20, "charge_at": ["home"], "load_kwh_per_year": 40_000} | keys
    scenario = {"start": "2019-06-03", "end": "2019-06-03", "sites": [site]}
    marketsim.run(scenario, overrides={"trading.markets": ["day_ahead"]} | overrides)
    assert bounds and all(bound <= cost + 1e-6 for bound, cost in bounds)
