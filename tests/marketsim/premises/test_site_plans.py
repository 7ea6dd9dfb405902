"""A site's plans, worked by arithmetic."""

from datetime import date, timedelta

import numpy as np
import polars as pl
import pytest
from pytest import approx

from agents.planning.meter import solver
from tests.helpers import DAY, PLAIN_CAR, booked, hours, summary
from tests.marketsim.premises.meter_runs import metered, run_meter
from tests.meter_inputs import written

FAST_CAR = {**PLAIN_CAR, "charge_kw": 50, "discharge_kw": 50}


def run_site(folder, sessions, keys, start=DAY, **others):
    """A session is its day, its hours of arrival and departure, and its energy."""
    rows = [
        f"{start + timedelta(day)} {arrival:02}:00,{start + timedelta(day)} {departure:02}:00,{kwh}"
        for day, arrival, departure, kwh in sessions
    ]
    records = written(folder, "arrival,departure,energy_kwh", *rows)
    keys = {"charging_records": records, "vehicle": FAST_CAR} | keys
    return run_meter(folder, keys, start=start, table="sites", **others)


def test_a_record_is_what_the_station_metered(tmp_path):
    keys = {"vehicle": {**FAST_CAR, "charge_efficiency": 0.9}}
    results = run_site(tmp_path, [(0, 8, 12, 10)], keys, prices=100)
    for strategy in ("unmanaged", "smart", "bidirectional"):
        stay = results.schedule.filter(strategy=strategy, plugged=True).sort("time")
        before_kwh = stay["stored_kwh"][0] - 0.9 * stay["grid_kwh"][0]
        assert stay["stored_kwh"][-1] - before_kwh == approx(9)
        row = summary(results, strategy)
        assert (row["import_kwh"], row["cost_eur"]) == approx((10, 1))


def test_what_a_visitor_takes_at_the_runs_start_is_no_stock_of_the_site(tmp_path):
    results = run_site(tmp_path, [(0, 0, 4, 10)], {}, prices=100, end_value_eur_mwh=100)
    assert results.bill.filter(strategy="smart")["eur"].sum() == approx(10 * 0.1)


@pytest.mark.parametrize(
    ("start", "period", "kw", "peaks_kw"),
    [
        (DAY, "month", 30, 30),
        (date(2019, 5, 29), "month", 10, 30 + 10),
        (date(2019, 5, 29), "year", 30, 30),
    ],
)
def test_a_peak_that_is_paid_for_is_used_at_no_charge(tmp_path, start, period, kw, peaks_kw):
    """The building's peak is long past when the car is first seen. Its first hour is cheap."""
    keys = {"peak_eur_kw": 7, "peak_period": period, "strategies": ["smart"]}
    load, prices = hours(30, days=5), hours(*[100] * 104, 10, rest=100, days=5)
    results = run_site(tmp_path, [(4, 8, 12, 40)], keys, start, load=load, prices=prices, days=5)
    assert 4 * metered(results, "cars_kwh", "smart")[416:420] == approx([kw] * 4)
    assert booked(results, "peak_charge", "smart") == approx(7 * peaks_kw)


@pytest.mark.parametrize(("use_eur_mwh", "peak_kw"), [(200, 5), (1000, 10)])
def test_a_battery_shaves_the_peak_if_its_use_costs_less(tmp_path, use_eur_mwh, peak_kw):
    """Each kW less saves 1 € and takes 2 kWh of the battery, which holds 10."""
    battery = {"capacity_kwh": 10, "charge_kw": 10, "use_eur_mwh": use_eur_mwh}
    battery |= {"charge_efficiency": 1.0, "discharge_efficiency": 1.0}
    results = run_site(tmp_path, [(0, 8, 10, 20)], {"peak_eur_kw": 1, "battery": battery})
    peaks = dict(results.summary.select("strategy", "peak_kw").rows())
    with_battery = dict.fromkeys(["smart_battery", "bidirectional_battery"], peak_kw)
    assert peaks == approx({"unmanaged": 50, "smart": 10, "bidirectional": 10} | with_battery)
    assert "are too high: see the notes" in (results.folder / "report.html").read_text("utf-8")
    use_eur = 2 * (10 - peak_kw) * use_eur_mwh / 1000
    assert summary(results, "smart_battery")["cost_eur"] == approx(20 * 0.05 + peak_kw + use_eur)


def test_cars_share_what_the_building_leaves_of_the_connection(tmp_path):
    keys = {"connection_kw": 10, "charger_kw": [11, 22]}
    results = run_site(tmp_path, [(0, 8, 10, 10), (0, 8, 10, 10)], keys, load=4)
    assert results.summary["peak_kw"].to_list() == approx([10] * 3)
    assert results.summary["shortfall_kwh"].to_list() == approx([20 - 2 * 6] * 3)


def test_no_charger_runs_on_a_share_of_the_connection_that_it_would_lose(tmp_path):
    keys = {"connection_kw": 0.4, "losses": "power", "strategies": ["unmanaged"]}
    keys["vehicle"] = {**FAST_CAR, "charge_efficiency": 0.9, "discharge_efficiency": 0.9}
    results = run_site(tmp_path, [(0, 8, 10, 10), (0, 9, 10, 10)], keys, mip_gap=1.0)
    # Two cars would get 0.2 kW each, and running loses 0.25 kW.
    running = results.schedule.filter(pl.col("grid_kwh") != 0)
    assert running["grid_kwh"].to_list() == approx([0.1] * 8)


def test_a_long_plan_begun_from_its_weeks_is_that_of_one_problem(tmp_path, monkeypatch):
    rng = np.random.default_rng(1)
    sessions = [
        (day, rng.integers(6, 10), rng.integers(12, 18), rng.integers(5, 30))
        for day in np.repeat(np.arange(22), 2).tolist()
    ]
    keys = {"peak_eur_kw": 2, "foresight": "full", "battery": {"capacity_kwh": 20}}
    keys["strategies"] = ["bidirectional_battery"]
    others = {"start": date(2019, 5, 20), "days": 22, "prices": rng.uniform(10, 90, 22 * 96)}
    by_weeks = run_site(tmp_path, sessions, keys, **others).summary["cost_eur"].item()
    monkeypatch.setattr(solver, "_WEEK", 100)
    assert by_weeks == approx(run_site(tmp_path, sessions, keys, **others).summary["cost_eur"][0])


@pytest.mark.parametrize("keys", [{"connection_kw": 3}, {"peak_eur_kw": 7}])
def test_part_load_losses_gather_no_charging_beyond_a_limit_or_a_peak(tmp_path, keys):
    """At 3 kW the charger stores 3 × (0.9 + 0.25 / 50) - 0.25 = 2.465 kW."""
    car = {**FAST_CAR, "charge_efficiency": 0.9, "discharge_efficiency": 0.9}
    keys = keys | {"losses": "power", "vehicle": car, "strategies": ["smart"]}
    results = run_site(tmp_path, [(0, 8, 16, 8 * 2.465 / 0.9)], keys, mip_gap=1.0, days=4)
    smart = summary(results, "smart")
    assert (smart["peak_kw"], smart["shortfall_kwh"]) == approx((3, 0), abs=1e-3)
