"""Wear, caps, taper, standby and the charge on leaving, by arithmetic and on both engines."""

import numpy as np
import pytest
from pytest import approx

from agents.portfolio.rainflow import Rainflow
from tests.helpers import booked, hours, price_rows, profile_rows, run, steps, summary

TWO_HOURS = profile_rows(slice(0, 8))
# A discharge to the depth d costs 40 kWh × 100 €/kWh ÷ 1000 cycles × d² = 4 d² €.
SQUARE_WEAR = {"battery_eur_kwh": 100, "cycle_life": 1000, "cycle_life_exponent": 2}


@pytest.mark.parametrize(
    ("soc", "spread", "sold_kwh", "wear_eur"),
    [(1.0, 20, 4, 4 * 0.1**2), (1.0, 100, 10, 4 * 0.25**2), (0.5, 90, 0, 0)],
)
def test_a_car_discharges_until_the_next_kwh_wears_more_than_it_earns(
    tmp_path, trading, soc, spread, sold_kwh, wear_eur
):
    # The next kWh wears 200 d €/MWh.
    pool = {**SQUARE_WEAR, "initial_soc": soc, "final_soc": soc}
    prices = price_rows(day_ahead=hours(30 + spread, 30))
    results = run(tmp_path, prices, TWO_HOURS, pool=pool, trading=trading)
    assert summary(results)["export_kwh"] == approx(sold_kwh, abs=1e-6)
    assert booked(results, "wear") == approx(wear_eur, abs=1e-6)
    cycles = results.cycles.filter(strategy="bidirectional")
    assert cycles["cycles_per_year"].sum() == approx(365 if sold_kwh else 0)
    assert cycles["life_used_per_year"].sum() * 4000 == approx(365 * wear_eur, abs=1e-4)


def test_wear_follows_the_papers_cycle_life(tmp_path):
    # Link et al. 2010 fit 1331 × depth^−1.825 to 2,000 cycles at 80 %.
    pool = {"battery_eur_kwh": 100, "cycle_life": 1331, "cycle_life_exponent": 1.825}
    pool |= {"initial_soc": 1.0, "final_soc": 0.2}
    results = run(tmp_path, price_rows(day_ahead=50), pool=pool)
    assert booked(results, "wear") == approx(4000 / 2000, rel=1e-3)


@pytest.mark.parametrize("cut", [1, 4, 8])
def test_rainflow_counts_the_example_of_the_standard_however_the_days_fall(cut):
    # ASTM E1049, Figure 6: ranges of 3, 4, 6, 8 and 9 occur 0.5, 1.5, 0.5, 1 and 0.5 times.
    soc = 0.5 + np.array([[-2, 1, -3, 5, -1, 3, -4, 4, -2]]) / 20
    counter = Rainflow(soc[:, 0], np.array([2.0]), exponent=1.0)
    counter.add(soc[:, :cut].copy())
    counter.add(soc[:, cut:].copy())
    cycles, depths = counter.counts()
    assert cycles[:9].tolist() == [0, 0, 1, 3, 0, 1, 0, 2, 1]
    assert depths.sum() == approx(2 * (1.5 + 6 + 3 + 8 + 4.5) / 20)


SWINGING = price_rows(days=20, day_ahead=np.tile(hours(*[10] * 6, *[90] * 6, rest=50), 20))


@pytest.mark.parametrize("markets", [["day_ahead"], ["continuous"]])
def test_a_cap_on_cycles_does_not_start_anew_at_each_gate(tmp_path, markets):
    prices = SWINGING
    if markets == ["continuous"]:
        prices = price_rows(days=20, id3=np.repeat(SWINGING["price"].to_numpy(), 4))
    results = run(tmp_path, prices, markets=markets, pool={"max_cycles_per_year": 73})
    assert 3.5 < summary(results)["import_kwh"] / 40 <= 4 + 1e-9


def test_a_cap_on_hours_is_a_mean_over_the_run(tmp_path, trading):
    week = {"end": "2019-06-09", "trading": trading}
    results = run(tmp_path, SWINGING, pool={"max_hours_per_day": 2}, **week)
    assert 12 < np.count_nonzero(steps(results, "grid_kwh")) / 4 <= 14


def test_driving_comes_before_a_cap_and_the_run_says_so(tmp_path):
    trip = profile_rows(np.r_[0:40, 44:96], hours(*[0] * 10, 7.5))
    pool = {"max_cycles_per_year": 0, "departure_soc": 1.0}
    results = run(tmp_path, price_rows(day_ahead=hours(10, 90, rest=50)), trip, pool=pool)
    assert (summary(results)["import_kwh"], summary(results)["export_kwh"]) == approx((20, 0))
    assert summary(results)["shortfall_kwh"] == 0
    assert any(
        "exceed max_cycles_per_year = 0, with up to 182.5" in n for n in results.info["notes"]
    )


def test_power_tapers_near_full(tmp_path, trading):
    # From 20 kWh up, power falls to half at 40: a quarter hour takes 2.5 × (60 − stock after) ÷ 40.
    pool = {"taper_soc": 0.5, "taper_end_share": 0.5, "departure_soc": 1.0}
    hour = profile_rows(slice(0, 4))
    results = run(tmp_path, price_rows(day_ahead=50), hour, pool=pool, trading=trading)
    expected = 60 - 40 * (16 / 17) ** np.arange(1, 5)
    for strategy in ("unmanaged", "smart", "bidirectional"):
        assert steps(results, "stored_kwh", strategy)[:4] == approx(expected)


def test_standby_is_drawn_only_while_plugged_in_and_must_be_bought(tmp_path, trading):
    pool = {"standby_kw": 0.1, "standby_strategies": ["smart"], "departure_soc": 0.5}
    stay = profile_rows(slice(0, 40))
    trading |= {"end_value_eur_mwh": 0}
    results = run(tmp_path, price_rows(day_ahead=50), stay, pool=pool, trading=trading)
    assert results.summary["standby_kwh"].to_list() == approx([0, 1, 0])
    assert summary(results, "smart")["cost_eur"] == approx(0.05)


def test_the_charge_on_leaving_can_follow_the_coming_trip(tmp_path, trading):
    # Trips of 4 and 16 kWh, from 4:00 and from 12:00. Energy is dear, so a car takes no more.
    trips = profile_rows(np.r_[0:16, 20:48, 52:96], hours(0, 0, 0, 0, 1, *[0] * 7, 4))
    pool = {"departure_trip_factor": 1.5, "safety_soc": 0.1, "departure_soc": 0.9}
    prices = price_rows(day_ahead=np.repeat(np.arange(90, 66, -1), 4))
    results = run(tmp_path, prices, trips, pool=pool, trading=trading | {"end_value_eur_mwh": 0})
    assert steps(results, "stored_kwh")[[15, 47]] == approx([4 + 1.5 * 4, 4 + 1.5 * 16])
    assert summary(results)["shortfall_kwh"] == 0


@pytest.mark.parametrize(
    "slack", [{"max_cycles_per_year": 1e5}, {"max_hours_per_day": 24}, {"connection_kw": 19.99}]
)
def test_a_rule_that_hardly_binds_hardly_changes_the_result(tmp_path, slack):
    prices = price_rows(days=4, day_ahead=np.random.default_rng(0).normal(50, 25, 96 * 4))
    pool = {**SQUARE_WEAR, "size": 2}
    free, ruled = (
        summary(run(tmp_path / name, prices, pool=pool | keys, end="2019-06-04"))
        for name, keys in (("free", {}), ("ruled", slack))
    )
    assert ruled["cost_eur"] == approx(free["cost_eur"], rel=1e-3)


def test_a_refund_that_lapses_is_named(tmp_path):
    fees = {"components": [{"name": "grid", "eur_mwh": 100, "refund": "export"}]}
    results = run(tmp_path, price_rows(day_ahead=50), pool={"final_soc": 0.25}, fees=fees)
    assert any("refunds of 1.00 € a car lapsed" in note for note in results.info["notes"])


def test_a_charger_that_sleeps_draws_standby_only_while_power_flows(tmp_path, trading):
    # Two hours at 10 kW less 0.5 kW of standby store the 19 kWh that the battery lacks.
    pool = {"standby_kw": 0.5, "standby_sleeps": True, "initial_soc": 21 / 40}
    prices = price_rows(day_ahead=hours(10, 10, rest=50))
    results = run(tmp_path, prices, pool=pool, trading=trading | {"end_value_eur_mwh": 50})
    for strategy in ("unmanaged", "smart", "bidirectional"):
        found = summary(results, strategy)
        assert (found["import_kwh"], found["standby_kwh"], found["final_kwh"]) == approx(
            (20, 1, 40)
        )
