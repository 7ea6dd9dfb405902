"""What a right model gives on real German prices. The tests skip where those are absent.

The figures are those of Kern et al. 2020. A pool has the first of its usual cars, to save time.
"""

from functools import cache

import polars as pl
import pytest
from pytest import approx

import marketsim
from experiments import paper
from experiments.study import SCENARIO
from tests.helpers import real_prices

GAIN, REVENUE = "gain_over_smart_eur_per_vehicle_year", "revenue_eur_per_vehicle_year"
CYCLES, HOUR = "full_cycles_per_year", pl.col("time").dt.truncate("1h")
POOLS = ("commuters", "non-commuters")
ALL_MARKETS = "day_ahead+intraday_auction+continuous"


def keys(year=2019, cars=10):
    return {
        "start": f"{year}-01-01",
        "end": f"{year}-12-31",
        "prices.file": real_prices(f"de_{year}.parquet"),
        "output.schedule": "none",
        "pools.size": cars,
    }


@cache
def summary(car="ev2", spread=0, fee=0, horizon=2, end_value=None, markets="day_ahead", **period):
    changes = {
        "pools.vehicle": car,
        "fees.purchase_eur_mwh": fee,
        "trading.min_spread_eur_mwh": spread,
        "trading.horizon_days": horizon,
        "trading.end_value_eur_mwh": end_value,
        "trading.markets": markets.split("+"),
    }
    return marketsim.run(SCENARIO, overrides=keys(**period) | changes).summary


def of(summary, pool, measure, strategy="bidirectional"):
    return summary.filter(pool=pool, strategy=strategy)[measure].item()


@pytest.mark.parametrize("car", paper.VEHICLES)
@pytest.mark.parametrize("spread", [0, 10])
def test_gain_and_cycles_are_those_of_table_a2(car, spread):
    ours = summary(car, spread)
    for pool in POOLS:
        gain = paper.at_spread(paper.SPREAD_GAIN, car, pool, spread)
        assert of(ours, pool, GAIN) == approx(gain, rel=0.07)
        added = of(ours, pool, CYCLES) - of(ours, pool, CYCLES, "smart")
        assert added == approx(paper.at_spread(paper.SPREAD_CYCLES, car, pool, spread), rel=0.15)


def test_a_spread_that_prices_never_reach_leaves_no_export_and_no_gain():
    # The day-ahead prices of 2019 lie between -90 and 122 €/MWh.
    ours = summary(spread=212)
    for pool in POOLS:
        assert (of(ours, pool, "export_kwh"), of(ours, pool, GAIN)) == (0, approx(0))


@pytest.mark.parametrize("car", paper.VEHICLES)
def test_revenue_in_three_markets_is_that_of_table_5(car):
    ours = summary(car, markets=ALL_MARKETS, cars=5)
    for pool in POOLS:
        cycles = paper.of_pool(paper.CYCLES[ALL_MARKETS], car, pool)
        rate = paper.of_pool(paper.EUR_PER_CYCLE[ALL_MARKETS], car, pool)
        assert of(ours, pool, REVENUE) == approx(cycles * rate, rel=0.12)


def test_a_fee_of_10_takes_about_half_of_the_revenue():
    none, fee = (of(summary(fee=it), "commuters", REVENUE) for it in (0, 10))
    assert 0.40 < 1 - fee / none < 0.55


@pytest.mark.parametrize("fee", [50, 100, 234])
def test_under_high_fees_discharging_gains_next_to_nothing(fee):
    for pool in POOLS:
        assert -1 < of(summary(fee=fee), pool, GAIN) < 20


@pytest.mark.parametrize("fee", [50, 234])
def test_the_default_horizon_earns_nearly_what_a_week_does(fee):
    usual, week = summary(fee=fee), summary(fee=fee, horizon=7)
    for pool in POOLS:
        assert of(usual, pool, REVENUE) == approx(of(week, pool, REVENUE), abs=20)


def test_without_an_end_value_a_household_fee_loses_money():
    blind, week = summary(fee=234, end_value=0, cars=25), summary(fee=234, horizon=7, cars=25)
    for pool in POOLS:
        assert of(week, pool, REVENUE) - of(blind, pool, REVENUE) > 200


@pytest.mark.parametrize(("year", "gain"), [(2019, 290), (2022, 1760)])
def test_the_price_year_matters_sixfold(year, gain):
    # From an independent simulation with drivers of its own, so the margin is that of Table A2.
    assert of(summary(year=year, cars=50), "commuters", GAIN) == approx(gain, rel=0.07)


def in_whole_hours(year, folder, **changes):
    """Fifty commuters who plug in only for the clock hours that they spend wholly at home."""
    pool = {"name": "commuters", "size": 50, "strategies": ["unmanaged"]}
    common = {"pools": [pool], **keys(year, cars=50)}
    steps = marketsim.run(SCENARIO, overrides=common | {"output.schedule": "all"}).schedule
    is_home = pl.col("plugged").all().over("vehicle", HOUR)
    away = pl.when(pl.col("driving_kwh") > 0).then(pl.lit("driving")).otherwise(pl.lit("public"))
    place = pl.when(is_home).then(pl.lit("home")).otherwise(away)
    steps.select("vehicle", "time", "driving_kwh", place=place).write_parquet(folder / "p.parquet")
    own = {"pools.mobility": folder / "p.parquet", "pools.strategies": None}
    return marketsim.run(SCENARIO, overrides=common | own | changes)


def test_in_whole_hours_cycles_and_charging_hours_are_the_papers(tmp_path):
    results = in_whole_hours(2019, tmp_path, **{"output.schedule": "all"})
    ours, pool = results.summary, "commuters"
    added = of(ours, pool, CYCLES) - of(ours, pool, CYCLES, "smart")
    charging = results.schedule.filter(pl.col("grid_kwh") > 0, strategy="unmanaged")
    hours = charging.select("vehicle", HOUR).n_unique() / 50
    print(f"Gain {of(ours, pool, GAIN):.0f} €, {added:.0f} added cycles, {hours:.0f} hours")
    assert added == approx(paper.at_spread(paper.SPREAD_CYCLES, "ev2", pool, 0), rel=0.03)
    assert hours == approx(paper.of_pool(paper.UNMANAGED_HOURS, "ev2", pool), rel=0.1)


def test_in_whole_hours_2022_gains_what_the_independent_simulation_did(tmp_path):
    gain = of(in_whole_hours(2022, tmp_path).summary, "commuters", GAIN)
    print(f"Gain {gain:.0f} €")
    assert gain == approx(1760, rel=0.03)
