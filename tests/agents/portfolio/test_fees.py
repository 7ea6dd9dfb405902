"""Fee regimes in plan, bill and audit. The car is that of `PLAIN_POOL` unless stated."""

from datetime import date

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

import marketsim
from marketsim.testing import fee_tables
from price_data.tariffs.presets import presets
from tests.helpers import (
    DAY,
    ENGINES,
    LOSSY_CAR,
    PLAIN_POOL,
    booked,
    hours,
    price_rows,
    profile_rows,
    run,
    scenario,
    steps,
    summary,
)
from tests.random_scenarios import worlds

NIGHT = {"name": "grid", "eur_mwh": 100, "rates": [{"eur_mwh": 20, "hours": "21:30-05:30"}]}
REFUNDED = {"name": "grid", "eur_mwh": 100, "refund": "export"}
ONE_WAY = {"end_value_eur_mwh": 0}


def fees(*components, **keys):
    return {"components": list(components), **keys}


def one_hour(folder, regime, price=0.0, start=DAY, hour=21, zone="DE_LU", **tables):
    """The car must take 10 kWh in this hour of the exchange's clock."""
    return run(
        folder,
        price_rows(start, zone=zone, day_ahead=price),
        profile_rows(slice(4 * hour, 4 * hour + 4), start=start),
        pool={"departure_soc": 0.75},
        fees=regime,
        **tables,
    )


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("start", [date(2019, 1, 15), date(2019, 7, 15)])
def test_case_29_a_fee_changes_within_an_hourly_product(tmp_path, engine, start):
    results = one_hour(tmp_path, fees(NIGHT), start=start, trading={"engine": engine})
    for strategy in ("unmanaged", "smart", "bidirectional"):
        assert booked(results, "grid", strategy) == approx(0.60)
        assert summary(results, strategy)["cost_eur"] == approx(0.60)


@pytest.mark.parametrize(("zone", "hour"), [("PT", 22), ("FI", 20)])
def test_hours_follow_the_zones_clock(tmp_path, zone, hour):
    assert booked(one_hour(tmp_path, fees(NIGHT), hour=hour, zone=zone), "grid") == approx(0.60)


@pytest.mark.parametrize("engine", ENGINES)
def test_the_plan_waits_for_the_cheap_half_of_an_hour(tmp_path, engine):
    results = run(
        tmp_path,
        price_rows(day_ahead=0),
        profile_rows(slice(84, 88)),
        pool={"departure_soc": 0.625},
        fees=fees(NIGHT),
        trading={"engine": engine, **ONE_WAY},
    )
    assert steps(results, "grid_kwh", "smart")[84:88] == approx([0, 0, 2.5, 2.5])


def test_each_limit_switches_a_component_on_or_off(tmp_path):
    """The car charges on Monday, 3 June 2019, from 21:00 to 22:00."""
    shares = [
        ({"weekdays": "mon-fri"}, 1),
        ({"weekdays": "Tuesday-Sunday"}, 0),
        ({"weekdays": "sat-mon"}, 1),
        ({"season": "oct-mar"}, 0),
        ({"season": "oct-jun"}, 1),
        ({"season": "4 jun-2 jun"}, 0),
        ({"season": ["jan", "1 may – 3 June"]}, 1),
        ({"hours": ["6-7", "21:45-24:00"]}, 0.25),
        ({"hours": "22:00-21:15"}, 0.25),
        ({"hours": "21-0", "weekdays": "tue"}, 0),
        ({"start": DAY, "end": DAY}, 1),
        ({"start": date(2019, 6, 4)}, 0),
        ({"end": date(2019, 6, 2)}, 0),
        ({"places": "work"}, 0),
        ({"rates": [{"eur_mwh": 50}, {"eur_mwh": 10, "hours": "21:30-22"}]}, 0.3),
    ]
    parts = [{"name": f"n{at}", "eur_mwh": 100, **keys} for at, (keys, _) in enumerate(shares)]
    results = one_hour(tmp_path, fees(*parts))
    assert [booked(results, it["name"]) for it in parts] == approx([it for _, it in shares])
    assert 'The fee "n1" never applies to pool "cars" in this run.' in results.info["notes"]


@pytest.mark.parametrize(("price", "base"), [(50, 160), (-60, 50), (-200, 0)])
def test_vat_falls_on_price_and_taxed_fees_and_never_pays_out(tmp_path, price, base):
    untaxed = {"name": "gross", "eur_mwh": 30, "bears_vat": False}
    regime = fees({"name": "net", "eur_mwh": 100}, untaxed, vat=0.2, purchase_eur_mwh=10)
    results = one_hour(tmp_path, regime, price)
    assert booked(results, "vat") == approx(0.2 * base / 100)
    assert summary(results)["stock_value_eur"] == approx((price + 140 + 0.2 * base) / 100)


def test_vat_is_on_the_price_of_the_last_market(tmp_path):
    results = run(
        tmp_path,
        price_rows(day_ahead=50, intraday_auction=80),
        profile_rows(slice(84, 88)),
        ["day_ahead", "intraday_auction"],
        {"departure_soc": 0.75},
        fees={"vat": 0.25},
    )
    assert (booked(results, "trades"), booked(results, "vat")) == approx((0.50, 0.20))


def cycle(folder, regime, high=100, pool=None, **tables):
    """Run two hours at 20 and `high`, after which the stock must be as it began."""
    return run(
        folder,
        price_rows(day_ahead=hours(20, high, rest=60)),
        profile_rows(slice(0, 8)),
        pool={"final_soc": 0.5, **(pool or {})},
        fees=regime,
        **tables,
    )


@pytest.mark.parametrize(("vat", "exported"), [(0.2, 10), (0.3, 0)])
def test_the_plan_counts_vat(tmp_path, vat, exported):
    assert summary(cycle(tmp_path, {"vat": vat}, 25))["export_kwh"] == approx(exported)


def test_components_on_export_and_on_trades(tmp_path):
    feed_in = {"name": "out", "on": "export", "eur_mwh": 7}
    broker = {"name": "broker", "on": "trade", "eur_mwh": 3, "hours": "1-2"}
    results = cycle(tmp_path, fees(feed_in, broker, trading_eur_mwh=1))
    lines = [booked(results, name) for name in ("out", "broker", "trading_fee")]
    assert lines == approx([0.07, 0.03, 0.02])
    dear = cycle(tmp_path, fees(feed_in | {"eur_mwh": 78}, broker))
    assert summary(dear)["export_kwh"] == 0


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(("refund", "eur"), [("export", 0.81), ("export_and_losses", 1.0)])
def test_a_refund_with_or_without_losses(tmp_path, engine, refund, eur):
    """Case 3 with a fee of 100, which stops the cycle unless it is refunded."""
    regime, pool = fees(REFUNDED | {"refund": refund}), {"vehicle": LOSSY_CAR}
    results = cycle(tmp_path, regime, pool=pool, trading={"engine": engine})
    assert (booked(results, "grid"), booked(results, "grid refund")) == approx((1.0, -eur))
    assert summary(results)["cost_eur"] == approx(-0.61 + 1.0 - eur)


def test_a_refund_is_at_the_lowest_rate_and_without_vat(tmp_path):
    results = cycle(tmp_path, fees(NIGHT | {"refund": "export"}, vat=0.1))
    assert (booked(results, "grid refund"), booked(results, "vat")) == approx((-0.20, 0.04))


def test_a_fee_that_is_sometimes_0_is_not_refunded_and_the_run_says_so(tmp_path):
    results = cycle(tmp_path, fees(REFUNDED | {"hours": "0-12"}), 200)
    assert (booked(results, "grid"), booked(results, "grid refund")) == approx((1.0, 0))
    assert any('no refund of "grid"' in note for note in results.info["notes"])


def test_a_claim_waits_until_the_car_has_paid(tmp_path):
    """It sells 10 kWh of its initial stock on the first day, and buys 4 on the second."""
    results = run(
        tmp_path,
        price_rows(days=2, day_ahead=hours(500, days=2)),
        profile_rows([0, 1, 2, 3, 96, 97, 98, 99], days=2),
        pool={"final_soc": 0.35},
        fees=fees(REFUNDED),
    )
    refunds = results.ledger.filter(strategy="bidirectional", component="grid refund")
    assert refunds.sort("time")["eur"].to_list() == approx([0, -0.40])


REGIMES = [
    fees(REFUNDED | {"refund": "export_and_losses"}),
    fees(NIGHT | {"refund": "export_and_losses"}, vat=0.19),
    *({"preset": name} for name in presets() if name.startswith("de_") and "eurostat" not in name),
]


@pytest.mark.parametrize("regime", REGIMES)
def test_case_7_no_regime_pays_for_emptying_the_battery(tmp_path, regime):
    pool = {"vehicle": LOSSY_CAR}
    results = run(tmp_path, price_rows(days=10, day_ahead=50), pool=pool, fees=regime)
    assert summary(results)["export_kwh"] == 0


@pytest.mark.parametrize("refund", ["export", "export_and_losses"])
def test_selling_the_initial_stock_for_a_refund_earns_nothing(tmp_path, refund):
    """The car is made to end empty, and has paid enough on its driving for the whole claim."""
    driving = np.zeros(192)
    driving[40:48] = 4.5
    results = run(
        tmp_path,
        price_rows(days=2, day_ahead=0),
        profile_rows(driving == 0, driving, days=2),
        pool={"vehicle": LOSSY_CAR, "initial_soc": 1, "final_soc": 0},
        fees=fees(REFUNDED | {"refund": refund}),
    )
    assert summary(results)["export_kwh"] > 3
    assert summary(results)["revenue_eur_per_vehicle_year"] <= 1e-9


def by_place(folder, **tables):
    """Run an hour at home and one at work, with 10 kWh to take for the trip that follows."""
    place = np.array(["home"] * 4 + ["work"] * 4 + ["driving"] * 88)
    profile = profile_rows(slice(0, 8)).with_columns(place=pl.Series(place))
    grid = REFUNDED | {"rates": [{"eur_mwh": 30, "places": "work"}]}
    return run(
        folder,
        price_rows(day_ahead=hours(0, 20)),
        profile,
        pool={"charge_at": ["home", "work"], "departure_soc": 0.75},
        fees=fees(grid),
        **tables,
    )


@pytest.mark.parametrize("engine", ENGINES)
def test_a_car_charges_where_the_fee_is_lower(tmp_path, engine):
    results = by_place(tmp_path, trading={"engine": engine, **ONE_WAY})
    assert booked(results, "grid", "unmanaged") == approx(1.30)
    assert booked(results, "grid", "smart") == approx(0.30)
    assert list(steps(results, "charger")[[0, 4, 8]]) == ["home", "work", ""]


def test_fixed_costs_accrue_by_day_pool_and_strategy(tmp_path):
    meter = {"name": "meter", "eur_per_year": 366 * 3.65, "strategies": "bidirectional"}
    vans = {"name": "vans", "eur_mwh": 100, "pools": "vans"}
    start = date(2019, 12, 31)
    regime = fees(meter | {"pools": "cars", "end": date(2020, 1, 1)}, vans)
    keys = scenario(tmp_path, price_rows(start, 3, day_ahead=0), pool={"size": 2}, fees=regime)
    keys["pools"].append(PLAIN_POOL | {"name": "vans"})
    results = marketsim.run(keys)
    assert marketsim.audit(results.folder) == []
    paid = results.ledger.filter(pl.col("eur") != 0, pl.col("component") == "meter")
    assert paid.select("pool", "strategy", "eur").rows() == [
        ("cars", "bidirectional", approx(2 * eur)) for eur in (3.66, 3.65)
    ]
    assert results.bill.filter(item="vans", strategy="unmanaged")["eur"].to_list() == approx([0, 2])


def test_the_aggregator_shares_revenue_but_no_loss(tmp_path):
    """Stock is worth 60. Unmanaged buys 20 kWh for 1.20 €, and the cycle earns 0.80 €."""
    cost = {"name": "app", "eur_per_year": 365 * 0.2, "strategies": ["smart", "bidirectional"]}
    results = cycle(tmp_path, fees(cost, aggregator_share=0.25))
    shares = [booked(results, "aggregator_share", it) for it in ("smart", "bidirectional")]
    assert shares == approx([0, 0.15])
    assert summary(results)["revenue_eur_per_vehicle_year"] == approx(0.45 * 365)
    assert summary(results)["gain_over_smart_eur_per_vehicle_year"] == approx(0.65 * 365)


def tamper(results, component, eur):
    line = (pl.col("component") == component) & (pl.col("strategy") == "smart")
    ledger = results.ledger.with_columns(pl.col("eur") + line * eur)
    ledger.write_parquet(results.folder / "ledger.parquet")
    return "\n".join(marketsim.audit(results.folder))


def test_the_audit_recomputes_every_line(tmp_path):
    out = {"name": "out", "on": "export", "eur_mwh": 1}
    parts = [REFUNDED, out, out | {"name": "t", "on": "trade"}, {"name": "y", "eur_per_year": 9}]
    results = cycle(tmp_path, fees(*parts, vat=0.1, aggregator_share=0.1))
    for component in ("grid", "grid refund", "out", "t", "y", "vat", "aggregator_share"):
        assert f'{component} on 2019-06-03: breaks "each line' in tamper(results, component, 0.001)


def test_without_a_schedule_the_audit_bounds_what_it_cannot_recompute(tmp_path):
    results = by_place(tmp_path, output={"schedule": "none"}, trading=ONE_WAY)
    assert "fees by place lie within bounds (only with every car's" in tamper(results, "grid", 0.8)
    assert "refunds lie within bounds" in tamper(results, "grid refund", -0.01)


def test_the_audit_needs_the_schedules_places(tmp_path):
    results = by_place(tmp_path)
    results.schedule.drop("charger").write_parquet(results.folder / "schedule.parquet")
    assert "one of the pool's places" in "".join(marketsim.audit(results.folder))


@settings(max_examples=settings().max_examples // 6)
@given(worlds(), fee_tables(), st.sampled_from(["all", "all", 1]), st.booleans())
def test_any_regime_passes_the_audit_and_refunds_no_more_than_was_paid(world, regime, kept, roams):
    world.tables |= {"fees": regime, "output": {"schedule": kept}}
    if roams:
        at_work = (pl.col("place") == "home") & (pl.col("time").dt.hour() % 5 > 2)
        world.profile = world.profile.with_columns(
            place=pl.when(at_work).then(pl.lit("work")).otherwise("place")
        )
        world.pool["charge_at"] = ["home", "work"]
    results = world.check()
    for name in (it["name"] for it in regime["components"] if it.get("refund", "none") != "none"):
        both = results.ledger.filter(pl.col("component").is_in([name, f"{name} refund"]))
        net = both.group_by("strategy", "time").agg(pl.sum("eur")).sort("time")
        assert net.select(pl.col("eur").cum_sum().over("strategy").min()).item() >= -1e-9


@settings(max_examples=settings().max_examples // 13)
@given(worlds(days=(1,), days_after=(0, 1), cars=(1,), markets=[["day_ahead"]]), fee_tables())
def test_both_engines_plan_alike_under_any_regime(world, regime):
    """With one plan for the whole run, a tie cannot lead the engines apart later."""
    world.tables |= {"fees": regime | {"aggregator_share": 0.0}}
    noise = np.random.default_rng(1).uniform(-0.5, 0.5, world.prices.height)
    world.prices = world.prices.with_columns(pl.col("price") + noise)
    fast, milp = world.run(), world.check(**{"trading.engine": "milp"})
    assert fast.summary["cost_eur"].to_list() == approx(
        milp.summary["cost_eur"].to_list(), abs=1e-4
    )
