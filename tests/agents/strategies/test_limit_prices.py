"""The limit prices of the built-in strategies."""

import polars as pl
import pytest
from pytest import approx

import marketsim
from tests.helpers import hours, price_rows, profile_rows, run, summary
from tests.marketsim.system import systems


def forecast(*prices, rest):
    rows = price_rows(day_ahead=hours(*prices, rest=rest))
    issued = pl.col("time").min() - pl.duration(days=1)
    return {"kind": "file", "file": rows.select("time", "price", issued=issued)}


@pytest.mark.parametrize(("real", "bought"), [(10, 10), (59, 10), (61, 0)])
def test_a_car_buys_while_the_price_is_below_the_value_of_stored_energy(tmp_path, real, bought):
    results = run(
        tmp_path,
        price_rows(day_ahead=hours(real, rest=100)),
        pool={"initial_soc": 0.75, "strategies": ["smart"]},
        trading={"limit_prices": True, "end_value_eur_mwh": 60},
        forecast=forecast(10, rest=100),
    )
    assert summary(results, "smart")["import_kwh"] == approx(bought)
    assert results.trades["limit_eur_mwh"].to_list() == approx([60] * (bought > 0), abs=0.01)


@pytest.mark.parametrize(("real", "sold"), [(76, 8), (74, 0)])
def test_a_sale_must_pay_for_the_stock_and_its_losses(tmp_path, real, sold):
    # Selling 8 kWh takes 10 kWh, which are worth 60 €/MWh. That needs 75 €/MWh.
    car = {
        "capacity_kwh": 10,
        "charge_kw": 10,
        "charge_efficiency": 0.8,
        "discharge_efficiency": 0.8,
    }
    results = run(
        tmp_path,
        price_rows(day_ahead=hours(real, rest=60)),
        pool={"vehicle": car, "initial_soc": 1, "strategies": ["bidirectional"]},
        trading={"limit_prices": True, "end_value_eur_mwh": 60},
        forecast=forecast(200, rest=60),
    )
    assert summary(results)["export_kwh"] == approx(sold)


def test_what_a_driver_needs_is_bought_at_any_price(tmp_path):
    results = run(
        tmp_path,
        price_rows(day_ahead=3000),
        profile_rows(range(8)),
        pool={"departure_soc": 0.75, "strategies": ["smart"]},
        trading={"limit_prices": True, "end_value_eur_mwh": 60},
        forecast=forecast(10, rest=20),
    )
    assert (
        results.trades["volume_kwh"].sum() == approx(10) == summary(results, "smart")["import_kwh"]
    )


@pytest.mark.parametrize("more", [{}, {"fees.trading_eur_mwh": 1, "pools.battery_eur_kwh": 50}])
def test_limits_change_nothing_under_a_perfect_forecast(more):
    keys = {"start": "2019-01-01", "end": "2019-01-03", "pools": [{"size": 4}]}
    plain, limited = (
        marketsim.run(keys, overrides={"trading.limit_prices": it, **more}) for it in (False, True)
    )
    assert limited.trades["limit_eur_mwh"].is_not_null().any()
    assert limited.summary["cost_eur"].to_list() == approx(plain.summary["cost_eur"].to_list())


def test_with_limits_a_large_fleet_leaves_no_load_unserved_and_earns_money(tmp_path):
    # The cars have 220 MW, and the plants have at most 110 MW to spare.
    load = [*[90] * 6, *[130] * 10, *[160] * 4, *[130] * 4] * 4
    pool = {"size": 10, "represents": 20_000, "vehicle": "ev1", "initial_soc": 1}
    herd, limited = (
        systems.run(
            tmp_path / str(it),
            load,
            pools=[pool],
            top={"trading": {"limit_prices": it}},
            clearing="gate",
        )
        for it in (False, True)
    )
    assert systems.row(herd, "bidirectional")["unserved_mwh"] > 0
    for strategy in ("smart", "bidirectional"):
        row = systems.row(limited, strategy)
        assert row["unserved_mwh"] == 0 < row["revenue_eur_per_vehicle_year"]
    # The least-squares line through 100 MW at 10, 50 MW at 40 and 50 MW at 90 €/MWh.
    slope = 12 * (10 * 100 * -50 + 40 * 50 * 25 + 90 * 50 * 75) / 200**3
    assert any(f"by {1000 * slope:.2f} €/MWh" in note for note in limited.info["notes"])
