"""Self-discharge of cars and of the stationary battery (Corinaldesi et al. 2020, eq. 4 and 14)."""

import numpy as np
import polars as pl
import pytest
from pytest import approx
from scipy.optimize import linprog

from agents.planning.fast.pricing import FEWEST_PRICED_CARS
from tests.helpers import LOSSY_CAR, hours, quarter_hours, steps, summary
from tests.meter_runs import inputs_of, metered, refusal, run_home, run_meter, said, written

KEPT = 0.98
"""The share that outlasts a quarter hour."""
LOSS = {"self_discharge_per_hour": 1 - KEPT**4}


def test_a_managed_car_charges_late_and_an_unmanaged_one_pays_to_stay_full(tmp_path):
    results = run_home(tmp_path, LOSS | {"final_soc": 0.1, "initial_soc": 1.0})
    assert steps(results, "grid_kwh", "unmanaged") == approx(np.full(96, 0.8))
    assert summary(results, "unmanaged")["standby_kwh"] == approx(96 * 0.8)
    # 40 kWh fall to 5.75 by themselves, which is still above the final charge.
    assert steps(results, "stored_kwh", "smart") == approx(40 * KEPT ** np.arange(1, 97))

    results = run_home(tmp_path / "empty", LOSS | {"final_soc": 0.1, "initial_soc": 0.0})
    assert steps(results, "grid_kwh", "smart") == approx([0] * 94 + [1.5 / KEPT, 2.5], abs=1e-6)


def test_a_stationary_battery_gives_back_what_is_left(tmp_path):
    battery = {"capacity_kwh": 2, "charge_kw": 8, "discharge_kw": 4}
    battery |= {"charge_efficiency": 1, "discharge_efficiency": 1}
    keys = {"battery": battery | LOSS, "initial_soc": 0, "strategies": ["smart"]}
    results = run_home(tmp_path, keys, prices=hours(10, 200))
    # It fills up in the last cheap quarter hour, and needs two dear ones to sell that.
    expected = [0, 0, 0, 2, -1, -(2 * KEPT - 1) * KEPT, 0]
    assert metered(results, "battery_kwh", "smart")[:7] == approx(expected, abs=1e-6)


def cheapest_eur(sessions, prices, battery_kwh, discharges):
    """The paper's eq. 1 to 4, 7 to 14 and 20, with 0.5 € on each kW of the peak."""
    stores = [(*session, 2.5 * discharges, 0.9 * session[2]) for session in sessions]
    stores += [(0, len(prices), battery_kwh / 0.9, 2.5, 0.0)] if battery_kwh else []
    width = 1 + 3 * sum(stop - first for first, stop, *_ in stores)
    net, balance, bounds = np.zeros((len(prices), width)), [], [(0, None)]
    for first, stop, kwh, most_out, last in stores:
        for step in range(first, stop):
            at, row = len(bounds), np.zeros(width)
            bounds += [(0, 2.5), (0, most_out), (last * (step == stop - 1), 0.9 * kwh)]
            net[step, at : at + 2], row[at : at + 3] = (1, -1), (-0.9, 1 / 0.9, 1)
            row[at - 1] = -KEPT * (step > first)
            balance.append(row)
    cost = prices @ net / 1000
    cost[0], net[:, 0] = 0.5, -0.25
    zeros = np.zeros(len(prices)), np.zeros(len(balance))
    return linprog(cost, net, zeros[0], balance, zeros[1], bounds).fun


@pytest.fixture(scope="module")
def car_park(tmp_path_factory):
    """Enough chargers for column generation. Two visitors stay overnight."""
    folder, rng = tmp_path_factory.mktemp("car_park"), np.random.default_rng(1)
    times = quarter_hours(days=2)
    sessions = [(80, 120, 9.0), (90, 100, 20.0), (0, 12, 5.0)]
    sessions += [(30 + at, 62 - at, 4.0 + at) for at in range(FEWEST_PRICED_CARS)]
    rows = [(times[first], times[stop], kwh) for first, stop, kwh in sessions]
    records = pl.DataFrame(rows, ["arrival", "departure", "energy_kwh"], orient="row")
    records.write_csv(folder / "records.csv")
    prices = rng.uniform(20, 120, 48).repeat(4)
    battery = {"capacity_kwh": 8, "charge_kw": 10, "charge_efficiency": 0.9}
    site = LOSS | {
        "charging_records": str(folder / "records.csv"),
        "vehicle": LOSSY_CAR,
        "battery": battery | LOSS | {"discharge_efficiency": 0.9},
        "peak_eur_kw": 0.5,
        "foresight": "full",
    }
    return site, sessions, prices, run_meter(folder, site, prices=prices, days=2, table="sites")


@pytest.mark.parametrize("strategy", ["smart", "bidirectional", "bidirectional_battery"])
def test_a_site_costs_what_the_papers_lp_does(car_park, strategy):
    _, sessions, prices, results = car_park
    expected = cheapest_eur(sessions, prices, 8 * ("battery" in strategy), strategy != "smart")
    assert results.bill.filter(strategy=strategy)["eur"].sum() == approx(expected, abs=2e-3)


def test_a_visitor_loses_a_share_of_only_what_it_was_charged_also_after_midnight(car_park):
    schedule = car_park[3].schedule.filter(strategy="unmanaged")
    waiting = schedule.filter(pl.col("plugged"), time=quarter_hours(days=2)[110])
    assert waiting["standby_kwh"].to_list() == approx([0.02 * 0.9 * 9])
    assert waiting["grid_kwh"].to_list() == approx([0.02 * 9])


def test_rolling_plans_send_every_visitor_off_full(car_park, tmp_path):
    site, _, prices, _ = car_park
    keys = site | {"foresight": "rolling", "strategies": ["bidirectional"], "battery": None}
    results = run_meter(tmp_path, keys, prices=prices, days=2, table="sites", horizon_days=1)
    assert summary(results)["shortfall_kwh"] == approx(0, abs=1e-6)


def test_a_visitor_takes_a_charger_that_also_makes_up_for_its_loss(tmp_path):
    # Four hours at 4 kW give 16 kWh, of which (1 − 0.98 ^ 16) ÷ 0.02 = 13.8 are left.
    rows = "arrival,departure,energy_kwh", "2019-06-03 08:00,2019-06-03 12:00,14"
    site = {"charging_records": written(tmp_path, *rows), "charger_kw": [4, 11]}
    for keys, used in (({}, [1, 0]), (LOSS, [0, 1])):
        trips = inputs_of("sites", **site, **keys).pools[0].itineraries
        assert trips.totals(96)[1].tolist() == used


@pytest.mark.parametrize("cap", ["max_cycles_per_year", "max_hours_per_day"])
def test_caps_that_count_the_cars_needs_refuse_self_discharge(cap):
    assert f"does not work together with {cap}" in refusal(**LOSS, **{cap: 10})


def test_a_rate_that_looks_like_percent_is_noted():
    assert said(inputs_of(battery={"self_discharge_per_hour": 0.1}), "loses 92% of the stored")
