"""The bid-ask spread, and prices that move with the orders."""

import pytest
from pytest import approx

import marketsim
from tests.helpers import ENGINES, booked, hours, price_rows, profile_rows, run, scenario, summary

TWO_HOURS = profile_rows(slice(0, 8))
PRICES = price_rows(day_ahead=hours(20, 100))
# The price moves by 1 €/MWh for each MW. Shifting q MWh earns 80 q − 2 q² €.
DEPTH = {"impact_eur_mwh": 100, "volume_mw": {"day_ahead": 100}}
FLEET = {"final_soc": 0.5, "represents": 10_000}
"""These cars have 100 MW in all."""


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(("spread", "kwh"), [(79, 10), (81, 0)])
def test_each_order_pays_half_the_spread_and_the_plan_knows_it(tmp_path, engine, spread, kwh):
    tables = {"depth": {"spread_eur_mwh": {"day_ahead": spread}}, "trading": {"engine": engine}}
    results = run(tmp_path, PRICES, TWO_HOURS, pool={"final_soc": 0.5}, **tables)
    assert summary(results)["export_kwh"] == approx(kwh)
    assert booked(results, "bid_ask_spread") == approx(kwh * spread / 1000)


def test_a_plain_spread_spares_the_auctions(tmp_path):
    prices = price_rows(day_ahead=hours(50, 100), id3=hours(100, 50))
    markets, depth = ["day_ahead", "continuous"], {"spread_eur_mwh": 3}
    results = run(tmp_path, prices, TWO_HOURS, markets, {"final_soc": 0.5}, depth=depth)
    assert booked(results, "bid_ask_spread") == approx(40 * 1.5 / 1000)


def test_a_fleet_that_ignores_its_impact_overshoots_and_loses(tmp_path):
    depth = DEPTH | {"plan_with_impact": False}
    results = run(tmp_path, PRICES, TWO_HOURS, pool=FLEET, depth=depth)
    trades = results.trades.filter(strategy="bidirectional").sort("time")
    assert trades["price_eur_mwh"].to_list() == approx([120, 0], abs=1e-9)
    assert summary(results)["cost_eur"] == approx(12_000)


@pytest.mark.parametrize(("rivals", "mwh_each"), [(1, 20), (2, 40 / 3), (4, 8)])
def test_aggregators_hold_back_as_cournot_says_and_erode_each_other(tmp_path, rivals, mwh_each):
    keys = scenario(tmp_path, PRICES, TWO_HOURS, pool=FLEET, depth=DEPTH)
    keys["pools"] = [keys["pools"][0] | {"name": f"pool {n}"} for n in range(rivals)]
    results = marketsim.run(keys)
    assert marketsim.audit(results.folder) == []
    for pool in results.summary.filter(strategy="bidirectional").rows(named=True):
        mwh = pool["export_kwh"] / 1000
        # The plan's parabola has a corner every 15 %, and the nearest is at most half that away.
        assert mwh == approx(mwh_each, rel=0.075)
        assert -pool["cost_eur"] == approx(mwh * (80 - 2 * rivals * mwh))


def test_a_pool_without_the_strategy_still_moves_its_prices(tmp_path):
    keys = scenario(tmp_path, PRICES, TWO_HOURS, pool={"final_soc": 0.5}, depth=DEPTH)
    keys["pools"].append(keys["pools"][0] | FLEET | {"name": "rest", "strategies": ["unmanaged"]})
    results = marketsim.run(keys)
    assert marketsim.audit(results.folder) == []
    trades = results.trades.filter(strategy="bidirectional").sort("time")
    assert trades["price_eur_mwh"].to_list() == approx([120.01, 199.99])


def test_a_pool_that_stands_for_more_cars_earns_the_same_for_each(tmp_path):
    one, many = (
        run(tmp_path / str(cars), PRICES, TWO_HOURS, pool=FLEET | {"represents": cars}).summary
        for cars in (1, 1e6)
    )
    assert many["cost_eur"].to_list() == approx((1e6 * one["cost_eur"]).to_list())
    column = "revenue_eur_per_vehicle_year"
    assert many[column].to_list() == approx(one[column].to_list())


@pytest.mark.parametrize(
    ("depth", "message"),
    [
        ({"spread_eur_mwh": {"continous": 2}}, 'no market "continous". Did you mean "continuous"'),
        ({"spread_eur_mwh": "2 €"}, "must be a number from 0"),
        ({"volume_mw": {"day_ahead": 0}}, "must be at least"),
    ],
)
def test_a_wrong_depth_is_named(depth, message):
    with pytest.raises(marketsim.InputError, match=message):
        marketsim.run({"depth": depth})


def test_the_unmanaged_reference_pays_given_prices(tmp_path):
    depth = DEPTH | {"spread_eur_mwh": {"day_ahead": 5}}
    results = run(tmp_path, PRICES, TWO_HOURS, pool=FLEET, depth=depth)
    assert summary(results, "unmanaged")["cost_eur"] == approx(100 * 20 + 100 * 100)
