"""What a practitioner expects of any result, over pools, homes and sites with random options.

Each seed draws one week of prices, trips, load and sun, which repeats. Every run must pass its
audit. `ECONOMICS_SEEDS=100` tries more seeds.
"""

import os
from datetime import date, timedelta

import numpy as np
import polars as pl
import pytest
from pytest import approx

import marketsim
from tests.helpers import price_rows, profile_rows, summary
from tests.meter_runs import series_file

START, WEEKS = date(2021, 2, 1), 5  # Four weeks from this Monday are one billing month.
HOUR = np.arange(7 * 96) / 4 % 24
BILL, CYCLES = "bill_eur_per_vehicle_year", "full_cycles_per_year"

OF_ALL = {
    "vehicle": ["ev1", "ev3"],
    "wear_eur_mwh": [15],
    "standby_kw": [0.03],
    "departure_trip_factor": [1.5],
    "represents": [1000],
}
OF_POOLS = {"taper_soc": [0.8], "battery_eur_kwh": [30], "connection_kw": [14]}
OF_METERS = {
    "buy_eur_mwh": [299],
    "feed_in_limit_kw": [3],
    "peak_eur_kw": [7, 84],
    "peak_period": ["year"],
    "fixed_eur_per_year": [120],
    "battery": [{"capacity_kwh": 5}],
    "trade": [True],
}
REFUNDED = {"name": "grid", "eur_mwh": 70, "refund": "export_and_losses"}
OF_SCENARIOS = {
    "fees.purchase_eur_mwh": [18, 200],
    "fees.vat": [0.19],
    "fees.trading_eur_mwh": [0.5],
    "fees.components": [[REFUNDED], [{"name": "day", "eur_mwh": 40, "hours": "6-22"}]],
    "trading.min_spread_eur_mwh": [10],
}


class World:
    def __init__(self, folder, table, seed):
        self.table, self.rng = table, np.random.default_rng([seed, len(table), ord(table[0])])
        days, rng = 7 * WEEKS, self.rng
        level = np.repeat(rng.normal(70, 12, 7), 96) - 30 * np.cos(HOUR / 24 * 4 * np.pi - 1)
        hourly = np.repeat((level + rng.normal(0, 8, len(HOUR)))[::4], 4)
        price_rows(START, days, day_ahead=np.tile(hourly, WEEKS)).write_parquet(
            folder / "p.parquet"
        )
        cars = [self._trips(f"car {it}") for it in range(1 if table == "homes" else 2)]
        pl.concat(cars).write_parquet(folder / "cars.parquet")
        self.keys = {"mobility": str(folder / "cars.parquet"), "charge_at": "home"}
        self.keys |= self._some(OF_ALL | (OF_POOLS if table == "pools" else OF_METERS))
        if table != "pools":
            sun = np.sin((HOUR - 6) / 12 * np.pi).clip(0) * np.repeat(rng.uniform(0.1, 0.7, 7), 96)
            for name, kw in {"load": rng.uniform(0.2, 0.8, len(HOUR)), "solar": sun}.items():
                path = folder / f"{name}.parquet"
                self.keys[name] = series_file(path, np.tile(kw, WEEKS), START, days)
            self.keys["solar_kwp"] = 6
        self.overrides = {"prices.file": str(folder / "p.parquet")} | self._some(OF_SCENARIOS)

    def _trips(self, name):
        leaves, stays_out = (np.repeat(self.rng.uniform(*it, 7), 96) for it in ((6, 13), (2, 9)))
        is_away = np.tile((leaves <= HOUR) & (leaves + stays_out > HOUR), WEEKS)
        return profile_rows(~is_away, is_away * self.rng.uniform(0.2, 0.5), START, 7 * WEEKS, name)

    def _some(self, options):
        return {key: self.one_of(*its) for key, its in options.items() if self.rng.random() < 0.3}

    def one_of(self, *values):
        return values[self.rng.integers(len(values))]

    def run(self, days, keys=None, **overrides):
        scenario = {
            "start": START,
            "end": START + timedelta(days - 1),
            self.table: [self.keys | (keys or {})],
        }
        overrides = self.overrides | {it.replace("__", "."): to for it, to in overrides.items()}
        results = marketsim.run(scenario, overrides=overrides, workers=1)
        assert marketsim.audit(results) == []
        return results


@pytest.fixture(params=range(int(os.environ.get("ECONOMICS_SEEDS", 3))))
def seed(request):
    return request.param


@pytest.fixture(params=["pools", "homes", "sites"])
def world(request, tmp_path, seed):
    return World(tmp_path, request.param, seed)


def test_without_export_there_is_no_gain_over_smart(world):
    keys = {"final_soc": world.one_of(None, 0.7, 0.9), "peak_eur_kw": 0}
    if world.table == "pools":
        del keys["peak_eur_kw"]
    row = summary(world.run(5, keys, trading__min_spread_eur_mwh=1000))
    assert row["export_kwh"] == approx(0, abs=1e-6)
    assert row["gain_over_smart_eur_per_vehicle_year"] == approx(0, abs=0.05)


def test_a_week_and_the_same_week_four_times_give_nearly_the_same_year(world):
    """Plans still feel a run's start and end, where they may fill a battery once at other prices.

    That is 2 € for 100 kWh at 20 €/MWh more. Unmanaged cars have no plans. A peak that comes from
    filling up at the start is billed, so cars under a peak charge start full.
    """
    keys = {"initial_soc": 1 if "peak_eur_kw" in world.keys else world.one_of(0.7, 0.7, 1)}
    week, month = (world.run(days, keys).summary for days in (7, 28))
    once_eur = 2 * (365 / 7 - 365 / 28)
    for strategy in week["strategy"]:
        short, long = (it.filter(strategy=strategy).row(0, named=True) for it in (week, month))
        within = {"rel": 0.01, "abs": 2} if strategy == "unmanaged" else {"abs": once_eur}
        assert short[BILL] == approx(long[BILL], **within), strategy
        if not long["export_kwh"]:
            assert short[CYCLES] == approx(long[CYCLES]), strategy


def test_where_one_plan_sees_the_whole_run_a_higher_fee_never_lowers_the_bill(world):
    """The last stock is fixed, and there is no spread, so the plan's objective is the bill."""
    keys = {"final_soc": 0.7} if world.table == "pools" else {"final_soc": 0.7, "foresight": "full"}
    bills = [
        world.run(1, keys, fees__purchase_eur_mwh=fee, trading__min_spread_eur_mwh=0)
        .summary.select((pl.col("cost_eur") - pl.col("stock_value_eur")) / pl.col("weight"))
        .to_series()
        for fee in (0, 5, 20, 200)
    ]
    assert np.diff(bills, axis=0).min() >= -1e-6
