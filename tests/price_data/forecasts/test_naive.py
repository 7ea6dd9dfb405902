"""The naive forecast follows its stated rule, and sees nothing unpublished."""

import tempfile
from datetime import date, datetime, time, timedelta
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from marketsim.testing import SERIES
from tests.helpers import ALL_MARKETS, BERLIN, booked, hours, price_rows, quarter_hours, run
from tests.price_data.forecasts.quotes import quotes
from tests.random_scenarios import worlds

NAIVE = {"kind": "naive"}
MONDAY = date(2019, 6, 3)
LOCAL = pl.col("time").dt.convert_time_zone(BERLIN.key)
CLOSES = {"day_ahead": -12, "intraday_auction": -9, "ida1": -9, "ida2": -2, "ida3": 10}
"""When each auction closes, in hours from the midnight of delivery. A gate at that time still
bids."""


def is_published(gate):
    """Return a filter for the prices public at a gate, written from the exchanges' timetable."""
    hour = pl.col("market").replace_strict(CLOSES, default=None)
    closed = LOCAL.dt.replace_time_zone(None).dt.truncate("1d") + pl.duration(hours=hour)
    return (closed < gate.replace(tzinfo=None)).fill_null(gate > LOCAL)


def shaken(prices, gate):
    noise = pl.Series(np.random.default_rng(0).normal(0, 200, prices.height))
    return prices.with_columns(price=pl.col("price") + noise * ~is_published(gate))


def random_prices(start, days, names, seed=0):
    rng, count = np.random.default_rng(seed), len(quarter_hours(start, days))
    return price_rows(start, days, **{name: rng.normal(40, 30, count).round(2) for name in names})


@settings(max_examples=settings().max_examples // 4)
@given(worlds(days=(2, 3), cars=(1,)), st.sampled_from([9, 1, 0]), st.booleans(), st.data())
def test_an_unpublished_price_changes_no_order(world, days_before, has_gaps, data):
    start = world.tables["start"]
    prices = world.prices
    if days_before:
        earlier = random_prices(start - timedelta(days_before), days_before, SERIES)
        prices = pl.concat([earlier, prices])
    if has_gaps:  # On the first day of a file, they are filled from the next.
        prices = prices.filter((LOCAL.dt.date() != start) | ~LOCAL.dt.hour().is_between(5, 19))
    hours_on = 3 * data.draw(st.integers(0, 16))
    gate = datetime.combine(start, time(), BERLIN) + timedelta(hours=hours_on - 12)
    keys = {"forecast.kind": "naive", "prices.fill_gaps": "previous_day"}

    first, second = (world.run(it, **keys).trades for it in (prices, shaken(prices, gate)))
    so_far = pl.col("gate").dt.convert_time_zone(BERLIN.key) <= gate
    assert (
        first.filter(so_far)
        .drop("price_eur_mwh")
        .equals(second.filter(so_far).drop("price_eur_mwh"))
    )


@settings(max_examples=settings().max_examples // 4)
@given(
    st.sampled_from([date(2024, 6, 13), date(2025, 3, 29), date(2025, 9, 30), date(2025, 10, 25)]),
    st.sets(st.sampled_from(["day_ahead", "ida1", "ida2", "continuous"]), min_size=1),
    st.integers(0, 24),
)
def test_an_unpublished_price_changes_no_quote_under_later_calendars(start, markets, gates_on):
    prices = random_prices(start - timedelta(8), 12, [*CLOSES, "id3", "id_avg"])
    gate = datetime.combine(start, time(), BERLIN) + timedelta(hours=3 * gates_on - 12)
    markets = sorted({*markets, "ida3"} | ({"day_ahead"} if markets == {"ida2"} else set()))
    keys = {"start": start, "end": start + timedelta(2), "forecast": NAIVE}
    with tempfile.TemporaryDirectory() as folder:
        one, other = (
            quotes(Path(folder), it, markets, **keys) for it in (prices, shaken(prices, gate))
        )
    for step, (_, seen) in one.by_gate.items():
        if one.grid.moment(step) <= gate:
            np.testing.assert_array_equal(seen, other.by_gate[step][1])


def by_day(*levels):
    return np.repeat(np.array(levels, float), 96)


def test_a_day_is_forecast_as_the_mean_of_the_latest_like_days(tmp_path):
    # Each price is its day of June, plus the hour.
    prices = price_rows(
        MONDAY, 16, day_ahead=by_day(*range(3, 19)) + np.tile(hours(*range(24)), 16)
    )
    keys = {"start": "2019-06-14", "forecast": {**NAIVE, "like_days": 3}}
    seen = quotes(tmp_path, prices, **keys)
    assert seen.at("2019-06-13 12:00", "2019-06-14 07:00") == approx((11 + 12 + 13) / 3 + 7)
    assert seen.at("2019-06-13 12:00", "2019-06-15 07:00") == approx((8 + 9) / 2 + 7)
    assert seen.at("2019-06-15 12:00", "2019-06-16 23:00") == approx((8 + 9 + 15) / 3 + 23)
    assert seen.at("2019-06-16 12:00", "2019-06-17 00:00") == approx((12 + 13 + 14) / 3)
    assert "before start" not in seen.notes


def test_intraday_builds_on_the_latest_published_auction(tmp_path):
    day_ahead = by_day(10, 20, 90, 70)
    auction = day_ahead + by_day(2, 4, 30, 0)
    id3 = auction + by_day(-1, -2, 500, 0)
    prices = price_rows(MONDAY, 4, day_ahead=day_ahead, intraday_auction=auction, id3=id3)
    seen = quotes(tmp_path, prices, ALL_MARKETS, start="2019-06-05", forecast=NAIVE)
    assert seen.at("2019-06-04 12:00", "2019-06-05 08:00") == approx(15)
    assert seen.at("2019-06-04 15:00", "2019-06-05 08:00") == approx(90 + 3)
    assert seen.at("2019-06-05 18:00", "2019-06-06 08:00") == approx(70 - 1.5)
    assert seen.at("2019-06-05 06:00", "2019-06-05 08:00") == approx(120 - 1.5)

    alone = quotes(tmp_path, prices, ["continuous"], start="2019-06-05", forecast=NAIVE)
    assert alone.at("2019-06-05 06:00", "2019-06-05 08:00") == approx(120 - 1.5)


def test_a_published_auction_is_seen_as_it_is(tmp_path):
    prices = price_rows(MONDAY, 4, day_ahead=by_day(10, 20, 90, 70), id3=0)
    seen = quotes(tmp_path, prices, ["day_ahead", "continuous"], start="2019-06-05", forecast=NAIVE)
    assert seen.at("2019-06-04 12:00", "2019-06-05 08:00") == approx(15)
    assert seen.at("2019-06-05 15:00", "2019-06-06 08:00") == 70
    assert seen.at("2019-06-05 09:00", "2019-06-06 08:00") == approx(40)


def test_a_gap_that_is_filled_from_the_next_day_does_not_give_that_day_away(tmp_path):
    prices = price_rows(MONDAY, 2, day_ahead=by_day(10, 999))
    prices = prices.filter((LOCAL.dt.date() != MONDAY) | (LOCAL.dt.hour() != 8))
    seen = quotes(tmp_path, prices, forecast=NAIVE, price_keys={"fill_gaps": "previous_day"})
    assert seen.inputs.prices.series["day_ahead"].eur_mwh[32] == 999
    assert seen.at("2019-06-03 12:00", "2019-06-04 08:00") == approx(10)


@pytest.mark.parametrize("change", [date(2019, 3, 31), date(2019, 10, 27)])
def test_clock_times_hold_across_a_clock_change(tmp_path, change):
    first = change - timedelta(8)
    clock_hour = quarter_hours(first, 17).dt.convert_time_zone(BERLIN.key).dt.hour()
    keys = {"start": change, "forecast": {**NAIVE, "like_days": 1}}
    seen = quotes(tmp_path, price_rows(first, 17, day_ahead=clock_hour), **keys)
    assert "mean absolute error is 0.00 €/MWh in day_ahead" in seen.notes


def test_hourly_days_forecast_the_first_quarter_hourly_one(tmp_path):
    hourly = price_rows(date(2025, 9, 29), 2, day_ahead=np.tile(hours(8, 16), 2))
    fine = price_rows(date(2025, 10, 1), 2, ida1=np.arange(192)).with_columns(
        market=pl.lit("day_ahead")
    )
    seen = quotes(tmp_path, pl.concat([hourly, fine]), start="2025-10-01", forecast=NAIVE)
    assert seen.at("2025-09-30 12:00", "2025-10-01 00:30", 4) == [8, 8, 16, 16]
    assert seen.at("2025-10-01 12:00", "2025-10-02 00:30", 2) == approx([18 / 3, 19 / 3])


def test_orders_follow_the_forecast_and_are_settled_at_the_real_price(tmp_path):
    # Yesterday's spread turns round: 10 kWh are bought at 90 and sold at 10.
    real = np.concatenate([hours(10, 90, rest=50), hours(90, 10, rest=50)])
    keys = {"start": "2019-06-04", "trading": {"end_value_eur_mwh": 50}, "forecast": NAIVE}
    results = run(tmp_path, price_rows(MONDAY, 2, day_ahead=real), **keys)
    assert booked(results, "trades") == approx(10 * (90 - 10) / 1000)
    notes = " ".join(results.info["notes"])
    assert f"mean absolute error is {160 / 24:.2f} €/MWh in day_ahead" in notes
    assert "only 1 day before start" in notes


def test_without_earlier_prices_the_first_day_is_flat_and_the_run_says_so(tmp_path):
    prices = price_rows(MONDAY, 2, day_ahead=np.tile(hours(10, 90, rest=50), 2))
    results = run(tmp_path, prices, forecast=NAIVE)
    traded = results.trades.filter(pl.col("volume_kwh") != 0, strategy="bidirectional")
    assert traded.select(LOCAL.dt.date()).to_series().unique().to_list() == [date(2019, 6, 4)]
    assert any("no prices before start" in note for note in results.info["notes"])
