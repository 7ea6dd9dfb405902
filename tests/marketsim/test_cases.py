"""Small cases whose results follow from arithmetic, in whole runs on both engines."""

from datetime import date

import numpy as np
import polars as pl
import pytest
from pytest import approx

import marketsim
from tests.helpers import (
    ALL_MARKETS,
    LOSSY_CAR,
    PLAIN_CAR,
    assert_same_tables,
    booked,
    hours,
    price_rows,
    profile_rows,
    run,
    steps,
    summary,
)

TWO_HOURS = profile_rows(slice(0, 8))
ENDS_AS_BEGUN = {"final_soc": 0.5}
FLIPPING = price_rows(day_ahead=hours(50, 100), intraday_auction=hours(40, 150), id3=hours(100, 50))


def hourly_trades(results):
    """Volume and countertrade of the bidirectional car, by market and hour."""
    trades = results.trades.filter(strategy="bidirectional").sort("gate", "time")
    by_hour = trades.group_by("market", pl.col("time").dt.hour(), maintain_order=True)
    sums = by_hour.agg(pl.col("volume_kwh", "countertrade_kwh").sum().round(9))
    return sums.drop("time").rows()


FLIPPED = [
    ("day_ahead", 10, 0),
    ("day_ahead", -10, 0),
    ("continuous", -20, 10),
    ("continuous", 20, 10),
]


def test_countertrade_moves_money_but_no_energy(tmp_path, trading):
    results = run(tmp_path, FLIPPING, TWO_HOURS, ALL_MARKETS, ENDS_AS_BEGUN, trading=trading)
    assert hourly_trades(results) == FLIPPED
    bill = dict(results.bill.filter(strategy="bidirectional").select("item", "eur").rows())
    assert [bill[market] for market in ALL_MARKETS] == approx([-0.5, 0, -1.0])
    assert (summary(results)["import_kwh"], summary(results)["export_kwh"]) == approx((10, 10))


def test_purchase_fee_is_paid_once_on_metered_import(tmp_path, trading):
    fees = {"purchase_eur_mwh": 10}
    results = run(
        tmp_path, FLIPPING, TWO_HOURS, ALL_MARKETS, ENDS_AS_BEGUN, trading=trading, fees=fees
    )
    assert hourly_trades(results) == FLIPPED
    assert booked(results, "purchase_fee") == approx(0.10)
    assert summary(results)["cost_eur"] == approx(-1.40)


def test_trading_fee_is_paid_on_every_order(tmp_path, trading):
    fees = {"trading_eur_mwh": 2}
    results = run(
        tmp_path, FLIPPING, TWO_HOURS, ALL_MARKETS, ENDS_AS_BEGUN, trading=trading, fees=fees
    )
    assert booked(results, "trading_fee") == approx((10 + 10 + 20 + 20) * 2 / 1000)


def test_trading_fee_stops_a_countertrade_that_earns_less(tmp_path, trading):
    prices = price_rows(day_ahead=hours(50, 100), id3=hours(53, 50))
    markets, fees = ["day_ahead", "continuous"], {"trading_eur_mwh": 2}
    results = run(tmp_path, prices, TWO_HOURS, markets, ENDS_AS_BEGUN, trading=trading, fees=fees)
    assert hourly_trades(results) == FLIPPED[:2]


def test_trading_fee_falls_on_the_net_order_of_the_pool(tmp_path, trading):
    # In hour 1, one car buys for a dear hour to come, and the other sells after a cheap one.
    cars = pl.concat(
        [profile_rows(slice(0, 8), vehicle="a"), profile_rows(slice(4, 12), vehicle="b")]
    )
    prices, fees = price_rows(day_ahead=hours(10, 50, 90)), {"trading_eur_mwh": 1}
    results = run(tmp_path, prices, cars, pool=ENDS_AS_BEGUN, trading=trading, fees=fees)
    assert booked(results, "trading_fee") == approx(0.02)
    assert results.vehicles.filter(strategy="bidirectional")["cost_eur"].to_list() == approx(
        [-0.39] * 2
    )


def test_losses_apply_both_ways(tmp_path, trading):
    pool = {**ENDS_AS_BEGUN, "vehicle": LOSSY_CAR}
    results = run(
        tmp_path, price_rows(day_ahead=hours(20, 100)), TWO_HOURS, pool=pool, trading=trading
    )
    assert steps(results, "stored_kwh")[[3, 7]] == approx([29, 20])
    row = summary(results)
    assert (row["import_kwh"], row["export_kwh"], row["cost_eur"]) == approx((10, 8.1, -0.61))
    assert row["full_cycles_per_year"] == approx(9 / 40 * 365)
    assert row["operating_hours_per_year"] == approx(2 * 365)


def test_no_energy_is_burnt_at_a_negative_price(tmp_path, trading):
    pool = {"vehicle": LOSSY_CAR, "initial_soc": 1, "final_soc": 1}
    prices, one_hour = price_rows(day_ahead=hours(-100)), profile_rows(slice(0, 4))
    results = run(tmp_path, prices, one_hour, pool=pool, trading=trading)
    assert results.trades.is_empty()
    assert not steps(results, "grid_kwh").any()


def test_two_negative_hours_pay_for_a_cycle(tmp_path, trading):
    pool = {"vehicle": LOSSY_CAR, "initial_soc": 1, "final_soc": 1}
    results = run(tmp_path, price_rows(day_ahead=-100), TWO_HOURS, pool=pool, trading=trading)
    assert summary(results)["cost_eur"] == approx((8.1 - 10) * 100 / 1000)


@pytest.mark.parametrize("strategy", ["unmanaged", "smart", "bidirectional"])
def test_a_floor_out_of_reach_is_a_shortfall(tmp_path, trading, strategy):
    pool = {"initial_soc": 0.1, "departure_soc": 0.75}
    results = run(
        tmp_path, price_rows(day_ahead=50), profile_rows(slice(8, 12)), pool=pool, trading=trading
    )
    assert steps(results, "stored_kwh", strategy)[11] == approx(14)
    assert summary(results, strategy)["shortfall_kwh"] == approx(16)


def test_an_empty_battery_charges_in_public(tmp_path, trading):
    trip = profile_rows(slice(0, 16), np.repeat([0, 5, 0], [16, 12, 68]))
    prices = price_rows(day_ahead=hours(2000, 2000, 2000, 2000))
    results = run(tmp_path, prices, trip, pool={"initial_soc": 1}, trading=trading)
    # Selling at 2,000 and charging in public at 500 would pay, but is not open to the plan.
    assert summary(results)["public_kwh"] == approx(20)
    assert booked(results, "public_charging") == approx(20 * 500 / 1000)


def test_a_flat_price_never_empties_the_battery(tmp_path, trading):
    prices = price_rows(days=10, day_ahead=50)
    results = run(tmp_path, prices, trading=trading, fees={"purchase_eur_mwh": 100})
    assert summary(results)["export_kwh"] == 0


def test_ten_kilowatts_for_a_quarter_hour_are_two_and_a_half_kwh(tmp_path, trading):
    prices, profile = price_rows(intraday_auction=80), profile_rows([5])
    pool, fees = {"departure_soc": 1}, {"purchase_eur_mwh": 20}
    results = run(tmp_path, prices, profile, ["intraday_auction"], pool, trading=trading, fees=fees)
    for table, column in [
        (results.schedule, "grid_kwh"),
        (results.trades, "volume_kwh"),
        (results.delivery, "import_kwh"),
        (results.vehicles, "import_kwh"),
        (results.summary, "import_kwh"),
    ]:
        assert table.group_by("strategy").agg(pl.sum(column))[column].to_list() == approx([2.5] * 3)
    assert (booked(results, "trades"), booked(results, "purchase_fee")) == approx((0.20, 0.05))


def test_an_hourly_trade_is_flat_and_the_auction_reshapes_it(tmp_path, trading):
    prices, profile = price_rows(day_ahead=50, intraday_auction=60), profile_rows([2, 3])
    results = run(tmp_path, prices, profile, ALL_MARKETS[:2], trading=trading)
    trades = results.trades.filter(strategy="unmanaged").sort("gate", "time")
    assert trades["volume_kwh"].to_list() == approx([5, -1.25, -1.25, 1.25, 1.25])
    assert trades["countertrade_kwh"].to_list() == approx([0, 1.25, 1.25, 0, 0])


@pytest.mark.parametrize(("spread", "export_kwh"), [(49, 8.1), (50, 0)])
def test_minimum_spread_acts_in_the_plan_only(tmp_path, trading, spread, export_kwh):
    # A cycle pays while 100 - spread / 0.81 > 31.5 / 0.81, so up to a spread of 49.5.
    pool, prices = {**ENDS_AS_BEGUN, "vehicle": LOSSY_CAR}, price_rows(day_ahead=hours(31.5, 100))
    results = run(
        tmp_path, prices, TWO_HOURS, pool=pool, trading={**trading, "min_spread_eur_mwh": spread}
    )
    assert summary(results)["export_kwh"] == approx(export_kwh)
    assert summary(results)["cost_eur"] == approx(-0.495 if export_kwh else 0)


@pytest.mark.parametrize("final_soc", [None, 0.5])
def test_no_car_sells_its_stock_for_less_than_the_minimum_spread(tmp_path, trading, final_soc):
    prices = price_rows(days=6, day_ahead=np.tile(hours(*[20] * 12, rest=70), 6))
    pool, keys = {"final_soc": final_soc}, {**trading, "min_spread_eur_mwh": 51}
    row = summary(run(tmp_path, prices, pool=pool, trading=keys))
    assert (row["export_kwh"], row["gain_over_smart_eur_per_vehicle_year"]) == approx((0, 0))


def test_no_car_fills_up_on_what_final_soc_would_make_it_sell_at_a_loss(tmp_path, trading):
    # Buying at 20 + 200 is below the end value of 45 + 200, but no sale earns more than 70.
    prices = price_rows(days=6, day_ahead=np.tile(hours(*[20] * 12, rest=70), 6))
    fees = {"purchase_eur_mwh": 200}
    row = summary(run(tmp_path, prices, pool=ENDS_AS_BEGUN, trading=trading, fees=fees))
    assert (row["import_kwh"], row["export_kwh"]) == (0, 0)


def test_a_low_final_soc_makes_no_car_sell_what_its_driver_needs_next(tmp_path, trading):
    """The car waits for five days with the 20 kWh that it must leave with."""
    prices = price_rows(days=6, day_ahead=np.repeat([70, 60, 50, 40, 30, 20], 96))
    profile, pool = profile_rows(slice(0, 5 * 96 + 48), days=6), {"departure_soc": 0.5}
    fees = {"purchase_eur_mwh": 200}
    results = run(
        tmp_path, prices, profile, pool=pool | {"final_soc": 0}, trading=trading, fees=fees
    )
    assert summary(results)["export_kwh"] == 0


@pytest.mark.parametrize(
    ("late_price", "fee", "cost_eur"),
    [(100, 0, -0.5), (100, 60, 0), (200, 0, -0.5), (200, 60, -0.9)],
)
def test_a_fee_lowers_the_bill_only_by_luck_in_a_later_market(
    tmp_path, trading, late_price, fee, cost_eur
):
    """Day-ahead, a cycle from 50 to 100 pays without the fee, and then uses all the car's power.

    The fee keeps the car out of it. So it is still free for a price that nobody had foreseen.
    """
    prices = price_rows(day_ahead=hours(50, 100), id3=hours(50, late_price))
    markets, fees = ["day_ahead", "continuous"], {"purchase_eur_mwh": fee}
    results = run(tmp_path, prices, TWO_HOURS, markets, ENDS_AS_BEGUN, trading=trading, fees=fees)
    assert summary(results)["cost_eur"] == approx(cost_eur)


@pytest.mark.parametrize(("wear", "cost_eur"), [(30, -0.2), (51, 0)])
def test_wear_is_planned_and_billed(tmp_path, trading, wear, cost_eur):
    pool = {**ENDS_AS_BEGUN, "wear_eur_mwh": wear}
    results = run(
        tmp_path, price_rows(day_ahead=hours(50, 100)), TWO_HOURS, pool=pool, trading=trading
    )
    assert summary(results)["cost_eur"] == approx(cost_eur)
    assert booked(results, "wear") == approx(0.3 if cost_eur else 0)


@pytest.mark.parametrize(("end_value", "final_kwh"), [(0, 8), (80, 36)])
def test_end_value_sets_the_last_stock_and_its_worth(tmp_path, trading, end_value, final_kwh):
    pool, keys = {"safety_soc": 0.2, "max_soc": 0.9}, {**trading, "end_value_eur_mwh": end_value}
    row = summary(run(tmp_path, price_rows(day_ahead=50), pool=pool, trading=keys))
    assert row["final_kwh"] == approx(final_kwh)
    assert row["stock_value_eur"] == approx((final_kwh - 20) * end_value / 1000)


def test_ending_empty_earns_nothing(tmp_path, trading):
    row = summary(run(tmp_path, price_rows(day_ahead=50), pool={"final_soc": 0}, trading=trading))
    assert (row["cost_eur"], row["stock_value_eur"]) == approx((-1, -1))
    assert row["revenue_eur_per_vehicle_year"] == approx(0, abs=1e-9)


def test_revenue_counts_against_unmanaged_and_gain_against_smart(tmp_path, trading):
    # All leave full: unmanaged buys 10 kWh at 80, smart at 20, and bidirectional also sells
    # 10 kWh at 80 to buy them back at 30.
    pool = {"initial_soc": 0.75, "departure_soc": 1, "strategies": ["bidirectional"]}
    prices, profile = price_rows(day_ahead=hours(80, 20, 30)), profile_rows(slice(0, 12))
    results = run(tmp_path, prices, profile, pool=pool, trading=trading)
    assert results.summary["strategy"].to_list() == ["bidirectional"]
    assert summary(results)["revenue_eur_per_vehicle_year"] == approx(1.1 * 365)
    assert summary(results)["gain_over_smart_eur_per_vehicle_year"] == approx(0.5 * 365)
    assert summary(results)["extrapolated"]


def test_ties_go_to_the_earliest_step(tmp_path, trading):
    prices, profile = price_rows(intraday_auction=50), profile_rows(slice(0, 40))
    pool, keys = {"departure_soc": 0.6}, {**trading, "end_value_eur_mwh": 50}
    results = run(tmp_path, prices, profile, ["intraday_auction"], pool, trading=keys)
    assert steps(results, "grid_kwh") == approx([2.5, 1.5, *[0] * 94])


def test_a_low_battery_reaches_the_safety_charge_at_once(tmp_path, trading):
    pool = {"initial_soc": 0.1, "safety_soc": 0.25}
    results = run(tmp_path, price_rows(day_ahead=hours(900, rest=10)), pool=pool, trading=trading)
    assert steps(results, "stored_kwh")[:4] == approx([6.5, 9, 10, 10])


def test_an_absence_is_seen_to_its_end(tmp_path, trading):
    # The car leaves within the first plan, and drives its 30 kWh four days later.
    driving = np.zeros(6 * 96)
    driving[400:410] = 3
    profile, prices = profile_rows(slice(0, 90), driving, days=6), price_rows(days=6, day_ahead=50)
    results = run(tmp_path, prices, profile, trading={**trading, "end_value_eur_mwh": 0})
    assert steps(results, "stored_kwh")[89] == approx(30)
    assert summary(results)["public_kwh"] == 0


def test_a_final_stock_out_of_reach_is_neared_and_named(tmp_path, trading):
    results = run(
        tmp_path,
        price_rows(day_ahead=50),
        profile_rows(slice(0, 4)),
        pool={"final_soc": 0},
        trading=trading,
    )
    assert (summary(results)["final_kwh"], summary(results, "smart")["final_kwh"]) == approx(
        (10, 20)
    )
    assert (
        "smart, final_soc was out of reach for 1 of 1 cars, by up to 20 kWh"
        in results.info["notes"][0]
    )


def test_a_car_that_cannot_discharge_gains_nothing(tmp_path, trading):
    pool, keys = (
        {"vehicle": {**PLAIN_CAR, "discharge_kw": 0}},
        {**trading, "min_spread_eur_mwh": 30},
    )
    results = run(tmp_path, price_rows(day_ahead=hours(90, 40, rest=50)), pool=pool, trading=keys)
    assert summary(results)["gain_over_smart_eur_per_vehicle_year"] == 0


def test_a_weight_counts_a_car_several_times(tmp_path):
    cars = pl.concat(
        [
            TWO_HOURS.with_columns(vehicle=pl.lit("a"), weight=3.0),
            profile_rows([], vehicle="b").with_columns(weight=1.0),
        ]
    )
    results = run(tmp_path, price_rows(day_ahead=hours(50, 100)), cars, pool=ENDS_AS_BEGUN)
    assert hourly_trades(results) == [("day_ahead", 30, 0), ("day_ahead", -30, 0)]
    assert summary(results)["gain_over_smart_eur_per_vehicle_year"] == approx(1.5 / 4 * 365)


def test_time_limit_keeps_a_valid_plan_says_so_and_leaks_nowhere():
    keys = {"end": "2019-01-03", "start": "2019-01-01", "pools": [{"size": 2, "vehicle": "ev1"}]}
    keys["trading"] = {"engine": "milp", "markets": ["day_ahead"]}
    before = marketsim.run(keys)
    hurried = marketsim.run(keys, overrides={"trading.time_limit_s": 1e-9})
    engine = hurried.info["engine"]
    assert 0 < engine["stopped_at_time_limit"] <= engine["plans"] == 12
    assert f"in {engine['stopped_at_time_limit']} of 12 plans" in hurried.info["notes"][0]
    assert marketsim.audit(hurried.folder) == []
    after = marketsim.run(keys)
    assert after.info["engine"]["stopped_at_time_limit"] == 0
    assert_same_tables(before, after)


@pytest.mark.parametrize(
    ("engine", "size", "end"), [("auto", 70, "2019-01-05"), ("milp", 3, "2019-01-01")]
)
def test_workers_change_no_table(engine, size, end):
    keys = {"start": "2019-01-01", "end": end, "trading": {"engine": engine}}
    keys |= {"pools": [{"size": size}], "fees": {"trading_eur_mwh": 0.1}}
    alone = marketsim.run(keys, workers=1)
    for workers in (2, 5):
        assert_same_tables(alone, marketsim.run(keys, workers=workers))


def test_pools_sum_their_cars_and_do_not_touch_each_other():
    pools = [{"name": "a", "size": 4, "vehicle": "ev1"}, {"name": "b", "size": 3, "vehicle": "ev3"}]
    keys = {"start": "2019-03-29", "end": "2019-04-02", "fees": {"trading_eur_mwh": 0.5}}
    both = marketsim.run({**keys, "pools": pools})
    columns = ["cost_eur", "import_kwh", "export_kwh", "stock_value_eur", "shortfall_kwh"]
    sums = both.vehicles.group_by("pool", "strategy", maintain_order=True).agg(pl.sum(*columns))
    assert sums.select(columns).to_numpy() == approx(both.summary.select(columns).to_numpy())
    assert marketsim.audit(both.folder) == []
    assert marketsim.run({**keys, "pools": pools[1:]}).summary.equals(both.summary.filter(pool="b"))


def test_gates_follow_the_exchange_and_drivers_their_own_clock():
    keys = {"start": date(2019, 10, 21), "end": date(2019, 10, 25), "pools": [{"size": 3}]}
    runs = {
        zone: marketsim.run({**keys, "prices": {"zone": zone}}) for zone in ("DE_LU", "PT", "FI")
    }
    for results in runs.values():
        day_ahead = results.trades.filter(market="day_ahead")
        assert day_ahead["gate"].dt.hour().unique().to_list() == [10]  # 12:00 CEST
        assert str(results.schedule["time"].min()) == "2019-10-20 22:00:00+00:00"
    driving = {zone: steps(results, "driving_kwh").reshape(3, -1) for zone, results in runs.items()}
    assert driving["DE_LU"].any()
    assert (driving["PT"][:, 4:] == driving["DE_LU"][:, :-4]).all()
    assert (driving["FI"][:, :-4] == driving["DE_LU"][:, 4:]).all()


@pytest.mark.parametrize(("kw", "final_soc"), [(10, 0.5), (0.15, 1.0), (0.15, 0.0)])
def test_a_final_stock_stays_within_reach_of_plans_that_do_not_see_it(
    tmp_path, trading, kw, final_soc
):
    # Cheap nights tempt a car to fill up, and the slow one needs 133 of the 168 hours.
    prices = price_rows(days=7, day_ahead=np.tile(hours(10, 10, rest=50), 7))
    pool = {"final_soc": final_soc, "vehicle": {**PLAIN_CAR, "charge_kw": kw, "discharge_kw": kw}}
    results = run(tmp_path, prices, pool=pool, trading=trading)
    assert summary(results)["final_kwh"] == approx(40 * final_soc, abs=1e-6)
    assert summary(results, "smart")["final_kwh"] == approx(max(40 * final_soc, 20))


def test_a_smart_car_charges_early_for_later_trips_and_still_meets_its_final_stock(tmp_path):
    driving = np.zeros(7 * 96)
    driving[600:604] = 2
    profile = profile_rows(driving == 0, driving, days=7)
    prices = price_rows(days=7, day_ahead=hours(5, rest=50, days=7))
    results = run(tmp_path, prices, profile, pool=ENDS_AS_BEGUN)
    row = summary(results, "smart")
    assert (row["final_kwh"], row["cost_eur"]) == approx((20, 8 * 5 / 1000))
