"""Trading under today's calendar, across its changes, and under a user's own."""

import json
from datetime import UTC, date, datetime, timedelta

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import marketsim
from marketsim import InputError
from marketsim.testing import pools
from tests.helpers import (
    DAY,
    ENGINES,
    hours,
    price_rows,
    quarter_hours,
    real_prices,
    run,
    scenario,
    summary,
)

TODAY = date(2025, 11, 3)
AUCTIONS = ["day_ahead", "ida1", "ida2", "ida3"]
KEEPS_STOCK = {"final_soc": 0.5}


def rows(start, days=1, minutes=15, zone="DE_LU", **series):
    """Return prices like `price_rows`, but with one product length for all series."""
    frames = [
        price_rows(start, days, zone, any=values).with_columns(market=pl.lit(name))
        for name, values in series.items()
    ]
    return pl.concat(frame.gather_every(minutes // 15) for frame in frames)


def quarters(rest=50.0, **at):
    values = np.full(96, rest)
    values[[int(step[1:]) for step in at]] = list(at.values())
    return values


def trades(results, *columns, **filters):
    found = results.trades.filter(strategy="bidirectional", **filters).sort("gate", "time")
    return found.select(columns).rows()


def products(results):
    found = results.trades.select(pl.col("time").dt.offset_by("2h").dt.date(), "market", "minutes")
    return sorted(found.filter(results.trades["time"].dt.hour() < 21).unique().rows())


@pytest.mark.parametrize("engine", ENGINES)
def test_each_auction_trades_at_the_gate_before_it(tmp_path, engine):
    # Each sees one dear quarter hour and sells 2.5 kWh in it, which is bought back at 50.
    dear = {"day_ahead": 0, "ida1": 8, "ida2": 16, "ida3": 60}
    prices = rows(TODAY, **{name: quarters(**{f"q{at}": 150}) for name, at in dear.items()})
    results = run(tmp_path, prices, markets=AUCTIONS, pool=KEEPS_STOCK, trading={"engine": engine})
    assert summary(results)["cost_eur"] == pytest.approx(-4 * 2.5 * 100 / 1000)
    gates = [datetime(2025, 11, *each, tzinfo=UTC) for each in ((2, 11), (2, 14), (2, 20), (3, 8))]
    sold = trades(results, "market", "gate", "minutes", "volume_kwh", price_eur_mwh=150)
    assert sold == [(name, gate, 15, -2.5) for name, gate in zip(AUCTIONS, gates, strict=True)]


def test_the_third_auction_trades_only_the_afternoon(tmp_path):
    prices = rows(TODAY, day_ahead=50, ida3=quarters(q47=900, q48=150))
    results = run(tmp_path, prices, markets=["day_ahead", "ida3"], pool=KEEPS_STOCK)
    assert summary(results)["cost_eur"] == pytest.approx(-0.25)
    with pytest.raises(InputError, match="none of the markets trades the whole day"):
        run(tmp_path, prices, markets=["ida3"])


@pytest.mark.parametrize(
    ("calendar", "lengths"), [("auto", [60, 15]), (2019, [60, 60]), ("2025", [15, 15])]
)
def test_day_ahead_products_shorten_on_1_october_2025(tmp_path, calendar, lengths):
    start = date(2025, 9, 30)
    prices = rows(start, 2, day_ahead=np.tile(hours(0, 0, 100, 100, rest=50), 2))
    results = run(tmp_path, prices, trading={"calendar": calendar})
    assert products(results) == [
        (start + timedelta(day), "day_ahead", minutes) for day, minutes in enumerate(lengths)
    ]


@pytest.mark.parametrize(
    ("listed", "names"),
    [
        (["intraday_auction", "ida1"], ["intraday_auction", "ida1"]),
        (["intraday_auction"], ["intraday_auction"] * 2),
        (["ida1"], ["ida1"] * 2),
    ],
)
def test_ida1_takes_over_from_the_intraday_auction(tmp_path, listed, names):
    start, shape = date(2024, 6, 13), quarters(q8=150)
    prices = pl.concat([rows(start, intraday_auction=shape), rows(date(2024, 6, 14), ida1=shape)])
    results = run(tmp_path, prices, markets=listed, pool=KEEPS_STOCK)
    assert trades(results, "market", price_eur_mwh=150) == [(name,) for name in names]
    assert summary(results)["cost_eur"] == pytest.approx(-0.5)


def test_a_market_that_did_not_exist_needs_a_calendar_that_has_it(tmp_path):
    prices = rows(DAY, day_ahead=50, ida2=quarters(q8=150))
    keys = {"markets": ["day_ahead", "ida2"], "pool": KEEPS_STOCK, "start": DAY, "end": DAY}
    with pytest.raises(InputError, match=r"has no ida2 from 2019-06-03.*trading\.calendar"):
        run(tmp_path, prices, **keys)
    results = run(tmp_path, prices, trading={"calendar": "2025"}, **keys)
    assert summary(results)["cost_eur"] == pytest.approx(-0.25)


@pytest.mark.parametrize(
    ("zone", "day", "minutes"),
    [("IT_NORD", DAY, 60), ("CH", TODAY, 60), ("GB", DAY, 60), ("IE_SEM", TODAY, 30)],
)
def test_an_auction_delivered_as_equal_quarter_hours_trades_the_same(tmp_path, zone, day, minutes):
    values = np.repeat(np.random.default_rng(1).uniform(0, 99, 1440 // minutes), minutes // 15)
    plain, repeated = (
        run(tmp_path / str(length), rows(day, 1, length, zone, day_ahead=values)).trades
        for length in (minutes, 15)
    )
    assert plain.equals(repeated)
    assert set(plain["minutes"]) == {minutes}


def test_continuous_products_are_hours_where_only_those_have_prices(tmp_path):
    shape = hours(50, 50, 150, rest=50)
    prices = pl.concat([rows(TODAY, 1, 60, id3=shape), rows(TODAY + timedelta(1), id3=shape)])
    results = run(tmp_path, prices, markets=["continuous"], pool=KEEPS_STOCK)
    sold = trades(results, "minutes", "volume_kwh", price_eur_mwh=150)
    assert sold == [(60, -10), *[(15, -2.5)] * 4]


@pytest.mark.parametrize("later", ["id3", "ida2"])
def test_a_shape_within_the_hour_cannot_be_undone_at_an_hourly_price(tmp_path, later):
    # Selling at 90 and buying at 10 would earn, and the hourly market would spare the delivery.
    saw = np.tile([90.0, 10.0], 48)
    prices = pl.concat([rows(TODAY, day_ahead=saw), rows(TODAY, 1, 60, **{later: 50})])
    markets = ["day_ahead", {"id3": "continuous"}.get(later, later)]
    results = run(tmp_path, prices, markets=markets, pool={"initial_soc": 0, "final_soc": 0.25})
    assert summary(results)["cost_eur"] == pytest.approx(10 * 50 / 1000)
    bought = trades(results, "minutes", "volume_kwh", "price_eur_mwh")
    assert bought == [(15, 2.5, 90), (15, 2.5, 10)] * 2
    assert any("are flat over that length" in note for note in results.info["notes"])


@pytest.mark.parametrize("later", ["id3", "ida2"])
def test_hourly_prices_saved_as_quarter_hours_earn_no_more(tmp_path, later):
    hourly = hours(*(50 + hour % 2 * 30 for hour in range(24)))
    day_ahead = rows(TODAY, day_ahead=hourly + np.tile([40, -40], 48))
    markets = ["day_ahead", {"id3": "continuous"}.get(later, later)]
    for minutes in (60, 15):
        prices = pl.concat([day_ahead, rows(TODAY, 1, minutes, **{later: hourly})])
        results = run(tmp_path, prices, markets=markets, pool=KEEPS_STOCK)
        # Twelve times, 10 kWh are bought at 50 and sold at 80.
        assert summary(results)["cost_eur"] == pytest.approx(-12 * 10 * 30 / 1000)


def test_by_default_each_auction_keeps_its_name_across_june_2024(tmp_path):
    start, after = date(2024, 6, 13), date(2024, 6, 14)
    prices = [rows(start, 2, day_ahead=50), rows(start, intraday_auction=50), rows(after, ida1=50)]
    keys, every = scenario(tmp_path, pl.concat(prices)), {"trading.markets": None}
    for first, names in [(start, ["intraday_auction", "ida1"]), (after, ["ida1"])]:
        results = marketsim.run(keys | {"start": first}, overrides=every)
        assert results.info["scenario"]["trading"]["markets"] == ["day_ahead", *names]


def test_a_missing_auction_is_refused_filled_or_not_held(tmp_path):
    dear = quarters(q8=150)
    held = [rows(TODAY + timedelta(day), ida1=dear) for day in (0, 2)]
    prices = pl.concat([rows(TODAY, 3, day_ahead=50), *held])
    keys = {"markets": AUCTIONS[:2], "pool": KEEPS_STOCK}
    with pytest.raises(InputError, match=r"no ida1 price .*2025-11-04 00:00.*skip_missing"):
        run(tmp_path, prices, **keys)
    skipped = run(tmp_path, prices, price_keys={"skip_missing_auctions": True}, **keys)
    assert summary(skipped)["cost_eur"] == pytest.approx(-0.5)
    assert "ida1 has no prices for 2025-11-04, and is not held then." in skipped.info["notes"]
    filled = run(tmp_path, prices, price_keys={"fill_gaps": "previous_day"}, **keys)
    assert trades(filled, "price_origin", price_eur_mwh=150) == [("file",), ("filled",), ("file",)]


def test_by_default_all_markets_with_prices_for_the_period_trade(tmp_path):
    prices = pl.concat([rows(TODAY, 9, day_ahead=50, ida1=50, ida3=50), rows(TODAY, id3=50)])
    results = marketsim.run(scenario(tmp_path, prices), overrides={"trading.markets": None})
    assert results.info["scenario"]["trading"]["markets"] == ["day_ahead", "ida1", "ida3"]
    assert results.info["scenario"]["end"] == "2025-11-11"
    assert results.info["notes"][0].startswith("continuous is left out")


def test_a_users_own_market_trades_and_is_reported(tmp_path):
    own = [
        {"name": "day_ahead", "time": "10:20", "minutes": 60},
        {"name": "late", "time": "07:30", "day": "same", "first_hour": 9, "minutes": 30},
    ]
    prices = rows(DAY, 1, 30, day_ahead=50, late=quarters(q40=150))
    keys = scenario(tmp_path, prices, markets=["day_ahead", "late"], pool=KEEPS_STOCK)
    results = marketsim.run(keys | {"markets": own}, tmp_path / "run")
    assert marketsim.audit(results.folder) == []
    gate = datetime(2019, 6, 3, 4, tzinfo=UTC)
    assert trades(results, "gate", "minutes", "volume_kwh", price_eur_mwh=150) == [(gate, 30, -5)]
    assert "late €" in (results.folder / "report.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("own", "message"),
    [
        ({"time": "13:00"}, "day_ahead and own trade the same hours at one gate"),
        ({"time": "16:00", "day": "same", "first_hour": 18}, "open while later ones have closed"),
        ({"time": "10:00", "day": "same"}, "first_hour must be at least 12"),
        ({"first_hour": 6}, "only as an auction on the day of delivery"),
        ({"minutes": 20}, "products of 15, 30 or 60 minutes"),
        ({"time": "3pm"}, 'must be like "15:00"'),
        ({"name": "wear"}, "an item of the bill"),
    ],
)
def test_a_market_that_cannot_work_is_refused(own, message):
    with pytest.raises(InputError, match=message):
        marketsim.run(
            {"markets": [{"name": "own", **own}], "trading": {"markets": "day_ahead,own"}}
        )


def test_a_damaged_calendar_in_a_run_folder_is_named(tmp_path):
    path = run(tmp_path, rows(TODAY, day_ahead=50)).folder / "run.json"
    info = json.loads(path.read_text())
    info["calendar"][0]["markets"][0]["minutes"] = 0
    path.write_text(json.dumps(info))
    with pytest.raises(InputError, match="the calendar in it is damaged"):
        marketsim.audit(path.parent)


@settings(max_examples=settings().max_examples // 2)
@given(
    st.sampled_from([date(2024, 6, 13), date(2025, 9, 30), date(2025, 10, 25), date(2026, 3, 28)]),
    st.sets(st.sampled_from(["ida1", "ida2", "ida3", "continuous"])),
    st.sampled_from(["DE_LU", "GB", "CH"]),
    pools(),
    st.integers(0, 2**32),
)
def test_any_markets_and_lengths_balance(tmp_path_factory, start, later, zone, pool, seed):
    rng, frames = np.random.default_rng(seed), []
    for day in (start + timedelta(number) for number in range(4)):
        for name in [*AUCTIONS, "id3"]:
            values = rng.normal(30, 40, len(quarter_hours(day)))
            if name in ("day_ahead", "id3") or day <= start + timedelta(1) or rng.random() < 0.7:
                frames.append(rows(day, 1, rng.choice([15, 30, 60]), zone, **{name: values}))
    results = run(
        tmp_path_factory.mktemp("world"),
        pl.concat(frames),
        markets=["day_ahead", *sorted(later)],
        pool={**pool, "mobility": "commuter", "size": 2},
        price_keys={"skip_missing_auctions": True},
        fees={"trading_eur_mwh": seed % 2},
        start=start,
        end=start + timedelta(2),
    )
    assert results.delivery["imbalance_kwh"].abs().max() < 1e-9


def test_all_of_2025_trades_in_day_ahead_and_the_three_auctions(tmp_path):
    path = real_prices("de_2025.parquet")
    keys = {"prices": {"file": path, "skip_missing_auctions": True}, "pools": [{"size": 3}]}
    results = marketsim.run(keys, tmp_path / "run")
    assert marketsim.audit(results.folder) == []
    assert not results.summary["extrapolated"].any()
    real = results.trades.join(pl.read_parquet(path), ["time", "minutes", "market"])
    assert real.height == results.trades.height
    assert (real["price"] - real["price_eur_mwh"]).abs().max() < 1e-9
    assert sorted(set(real["market"])) == AUCTIONS


@pytest.mark.parametrize(
    ("name", "zone"), [("entsoe/gui_fi_2026.csv", None), ("smard/german_2022-01.csv", "Polen")]
)
def test_an_untouched_export_runs(tmp_path, name, zone):
    keys = {"prices": {"file": real_prices(f"raw/{name}"), "zone": zone}, "pools": [{"size": 2}]}
    results = marketsim.run(keys, tmp_path / "run")
    assert marketsim.audit(results.folder) == []
    assert summary(results)["gain_over_smart_eur_per_vehicle_year"] > 0
