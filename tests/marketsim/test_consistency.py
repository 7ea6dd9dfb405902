"""Properties that hold for any cars, trips, prices, markets and clock changes."""

from datetime import timedelta

import numpy as np
import polars as pl
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from tests.helpers import BERLIN, assert_same_tables, summary
from tests.random_scenarios import worlds

FEWER = settings(max_examples=settings().max_examples // 3)
ONE_AUCTION = (["day_ahead"], ["intraday_auction"])


@given(worlds())
def test_every_run_passes_the_audit(world):
    results = world.check()
    assert (results.delivery["imbalance_kwh"] == 0).all()


@FEWER
@given(worlds())
def test_the_same_seed_gives_the_same_tables(world):
    assert_same_tables(world.run(), world.run())


def visible(gate, world):
    """The price rows that this gate may see, written out from the rules of the game."""
    markets, hour = world.markets, gate.hour
    local = pl.col("time").dt.convert_time_zone(BERLIN.key)
    ahead = (local.dt.date() - gate.date()).dt.total_days()
    first = next(
        name for name in ("day_ahead", "intraday_auction", "continuous") if name in markets
    )
    later = tomorrow = "id_avg" if first == "continuous" else first
    for market, series, opens in [
        ("day_ahead", "day_ahead", 12),
        ("intraday_auction", "intraday_auction", 15),
        ("continuous", "id_avg", 18),
    ]:
        if market in markets and hour >= opens:
            tomorrow = series
    today = pl.when(local.dt.hour() < hour + 3).then(pl.lit("id3")).otherwise(pl.lit("id_avg"))
    seen = (
        pl.when(ahead > 1)
        .then(pl.lit(later))
        .when(ahead == 1)
        .then(pl.lit(tomorrow))
        .when((local >= gate) & ("continuous" in markets))
        .then(today)
    )
    in_horizon = ahead <= world.tables["trading"]["horizon_days"]
    return ((pl.col("market") == seen) & in_horizon).fill_null(False)


@given(worlds(days=(2, 3), days_after=(0, 3)), st.data())
def test_a_price_that_no_gate_has_seen_changes_no_trade(world, data):
    noon = world.prices["time"][0].astimezone(BERLIN) - timedelta(hours=12)
    gates = [noon + timedelta(hours=3 * n) for n in range(data.draw(st.integers(1, 14)))]
    trading_hours = {"day_ahead": [12], "intraday_auction": [15], "continuous": range(24)}
    used = [g for g in gates if any(g.hour in trading_hours[market] for market in world.markets)]
    seen = pl.any_horizontal(pl.lit(False), *(visible(gate, world) for gate in used))
    noise = np.random.default_rng(0).normal(0, 200, world.prices.height)
    other = world.prices.with_columns(price=pl.col("price") + pl.Series(noise) * ~seen)
    assert not other.equals(world.prices)

    so_far = pl.col("gate").dt.convert_time_zone(BERLIN.key) <= gates[-1]
    assert world.run().trades.filter(so_far).equals(world.run(other).trades.filter(so_far))


@given(worlds(days=(1,), days_after=(0,), markets=ONE_AUCTION))
def test_within_one_plan_bidirectional_is_never_worse_than_smart(world):
    # Both then minimise the bill less the same end value, which is what the accounts show.
    same_aim = {"trading.end_value_eur_mwh": 30, "pools.final_soc": None, "fees.trading_eur_mwh": 0}
    results = world.run(**same_aim)
    smart = summary(results, "smart")
    tie_eur = 0.002 * (smart["import_kwh"] + 1) / 1000
    assert summary(results)["gain_over_smart_eur_per_vehicle_year"] / 365 >= -tie_eur


@FEWER
@given(worlds(days=(1, 2), days_after=(0, 1), cars=(1,), level=(60, 40)))
def test_both_engines_run_to_the_same_money(world):
    # Exact ties let the engines leave different positions for later gates, so break them.
    noise = np.random.default_rng(1).uniform(-0.5, 0.5, world.prices.height)
    world.prices = world.prices.with_columns(pl.col("price") + noise)
    fast, milp = world.run(), world.check(**{"trading.engine": "milp"})
    assert milp.info["engine"]["stopped_at_time_limit"] == 0
    for column in ("cost_eur", "stock_value_eur"):
        expected = approx(milp.summary[column].to_list(), rel=5e-4, abs=1e-6)
        assert fast.summary[column].to_list() == expected
