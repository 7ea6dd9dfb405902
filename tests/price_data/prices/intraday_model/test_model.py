"""The model's prices, on made-up day-ahead prices."""

from datetime import date
from functools import partial

import numpy as np
import polars as pl
import pytest
from pytest import approx

from marketsim.scenario.seeds import stream
from price_data.calendar.time_grid import days_of
from price_data.prices.intraday_model.drawing import with_modelled
from price_data.prices.intraday_model.equations import (
    FOLLOWS,
    MEMORY_HOURS,
    SCORES,
    noise,
    to_parts,
    to_quarters,
)
from price_data.prices.price_set import PriceSet, PriceSource
from tests.price_data.prices.intraday_model.helpers import day_ahead

START = date(2025, 3, 1)


def model(rows, start=START, days=60, series=FOLLOWS, seed=1):
    file = PriceSet.of(rows, PriceSource("prices", "table"), ())
    wanted = {name: set(days_of(start, days)) for name in series}
    return with_modelled(file, wanted, "auto", partial(stream, seed)).rows


def spreads(rows, series):
    """Return a series' spreads to day-ahead, with a row for each hour."""
    base, prices = (rows.filter(market=name)["price"].to_numpy() for name in ("day_ahead", series))
    return (prices - np.repeat(base, len(prices) // len(base))).reshape(-1, 4)


def test_parts_are_an_hours_mean_and_shapes_and_add_up_again():
    quarters = np.array([[7.0, 9, 11, 13], [5, -2, 0, 40]])
    assert to_parts(quarters)[0] == approx([10, 5**0.5, 0, 0])
    assert to_quarters(to_parts(quarters)) == approx(quarters)


def test_noise_has_its_memory_and_quantiles():
    shocks = np.random.default_rng(1).standard_normal(MEMORY_HOURS + 50_000)
    values = noise(shocks, [0.6, 0, 0, 0, 0, 0], list(3 * SCORES))
    assert values.std() == approx(3, rel=0.02)
    assert [np.corrcoef(values[lag:], values[:-lag])[0, 1] for lag in (1, 2)] == approx(
        [0.6, 0.36], abs=0.02
    )


def test_a_price_depends_on_neither_the_days_nor_the_series_asked_for():
    rows = day_ahead(START, 120)
    whole = model(rows, days=120).filter(market="id3")
    for start, days in [(date(2025, 3, 30), 1), (date(2025, 5, 20), 40)]:
        part = model(rows, start, days, ["id3"]).filter(market="id3")
        assert part.height > 90
        assert part.equals(whole.filter(pl.col("time").is_in(part["time"].implode())))


def test_another_seed_gives_other_prices():
    one, other = (spreads(model(day_ahead(START, 60), seed=seed), "id3") for seed in (1, 2))
    assert (one != other).mean() > 0.99


@pytest.mark.parametrize(("day", "quarters"), [(date(2025, 3, 30), 92), (date(2025, 10, 26), 100)])
def test_every_quarter_hour_of_a_clock_change_is_modelled_and_ida3_from_noon(day, quarters):
    rows = model(day_ahead(day, 1, zone="FI"), day, 1).filter(origin="modelled")
    counts = dict(rows.group_by("market").len().rows())
    assert counts == dict.fromkeys(FOLLOWS, quarters) | {"ida3": 48}
    assert rows.filter(market="ida3")["time"].dt.convert_time_zone("Europe/Berlin")[0].hour == 12


def test_flat_day_ahead_prices_give_flat_intraday_prices():
    assert model(day_ahead(START, 60, swing=0))["price"].unique().to_list() == [80]


def test_spreads_grow_with_volatility_but_not_with_the_price_level():
    def size(**keys):
        return np.abs(spreads(model(day_ahead(START, 60, **keys)), "id3")).mean()

    assert size(swing=2) == approx(2 * size(swing=1), rel=0.01)
    assert 10**0.5 < size(swing=300) / size(swing=30) < 10
    assert size(mean=-200) == approx(size(mean=500), rel=0.001)


def test_prices_keep_within_the_limits_of_bids():
    rows = model(day_ahead(START, 60, swing=8000)).filter(origin="modelled")
    assert rows["price"].abs().max() == 9999


@pytest.mark.parametrize("series", ["intraday_auction", "ida1", "ida2", "id3"])
def test_the_saw_tooth_follows_ramps_until_day_ahead_is_quarter_hourly(series):
    hourly = day_ahead(START, 60)
    ramp = np.gradient(hourly["price"].to_numpy())
    before, after = (
        np.polyfit(ramp, to_parts(spreads(model(rows), series))[:, 1], 1)[0]
        for rows in (hourly, day_ahead(START, 60, minutes=15))
    )
    # A straight line through the hours would have a slope of 0.28 times the ramp.
    assert before > 0.28
    assert abs(after) < before / 3


def test_an_hourly_price_repeated_for_each_quarter_counts_as_hourly():
    hourly = day_ahead(START, 60)
    repeated = day_ahead(START, 60, minutes=15).with_columns(price=np.repeat(hourly["price"], 4))
    assert model(repeated).filter(market="ida1").equals(model(hourly).filter(market="ida1"))


def test_a_modelled_series_follows_a_real_earlier_one():
    rows = day_ahead(START, 60)
    dear = model(rows, series=["ida1"]).filter(market="ida1").drop("origin")
    dear = dear.with_columns(pl.col("price") + 50)
    result = model(pl.concat([rows, dear]), series=["ida2"])
    assert result.filter(market="ida1", origin="file").drop("origin").equals(dear)
    assert spreads(result, "ida2").mean() == approx(50, rel=0.15)


def test_a_gap_in_day_ahead_is_a_gap_that_leaves_its_neighbours_calm():
    rows = day_ahead(START, 60, mean=3000, swing=3)
    result = model(pl.concat([rows[:700], rows[703:]]))
    assert result.filter(market="id3").height == 4 * (rows.height - 3)
    assert np.abs(spreads(result, "id3")[697:703]).max() < 30
