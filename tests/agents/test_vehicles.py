"""Drivers who decide their departure charge, whether they plug in and whether they take part."""

from pathlib import Path

import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

import marketsim
from tests.helpers import (
    assert_same_tables,
    booked,
    hours,
    price_rows,
    profile_rows,
    scenario,
    steps,
    summary,
)

SMALL = {"start": "2019-03-30", "end": "2019-04-01", "pools": [{"size": 3}]}
AT_HOME = [*range(32), *range(72, 96)]
"""The car is away from 8:00 to 18:00."""


def finished(keys, driver):
    results = marketsim.Model(keys, vehicle=driver).finish()
    assert marketsim.audit(results) == []
    return results


def commute(folder, **pool):
    prices = price_rows(day_ahead=hours(50, 50, 10, rest=50))
    trading = {"end_value_eur_mwh": 0}
    return scenario(folder, prices, profile_rows(AT_HOME), pool=pool, trading=trading)


def test_a_departure_charge_is_bought_in_the_cheapest_hour(tmp_path):
    class Wants(marketsim.Vehicle):
        departure_soc = 0.75

    results = finished(commute(tmp_path), Wants)
    assert steps(results, "stored_kwh", "smart")[31] == approx(30)
    assert summary(results, "smart")["cost_eur"] == approx(10 * 10 / 1000)


def test_a_wish_that_comes_too_late_is_a_short_departure_and_imbalance(tmp_path):
    class Late(marketsim.Vehicle):
        def step(self):
            self.departure_soc = 1.0 if self.model.now.hour == 6 else 0.0

    model = marketsim.Model(commute(tmp_path, initial_soc=0.25, strategies=["smart"]), vehicle=Late)
    results = model.finish()
    # Two hours at 10 kW bring it from 10 to 30 kWh, and none of that was bought.
    assert (model.vehicles[0].departures, model.vehicles[0].short_departures) == (1, 1)
    assert summary(results, "smart")["shortfall_kwh"] == approx(10)
    assert booked(results, "imbalance", "smart") == approx(20 * (50 + 25) / 1000)
    assert results.decisions["departure_soc"].to_list() == [1.0, 0.0]
    assert marketsim.audit(results) == []


def test_a_driver_who_does_not_plug_in_stays_until_the_next_departure(tmp_path):
    class Lazy(marketsim.Vehicle):
        plugs_in = False

    plugged = steps(finished(commute(tmp_path), Lazy), "plugged")
    assert not plugged[32:].any()


def test_cars_that_take_no_part_charge_and_pay_like_unmanaged_ones():
    class Stays(marketsim.Vehicle):
        takes_part = False

    results = finished(SMALL, Stays)
    assert steps(results, "grid_kwh") == approx(steps(results, "grid_kwh", "unmanaged"))
    assert summary(results)["cost_eur"] == approx(summary(results, "unmanaged")["cost_eur"])


def test_a_decision_may_come_from_another_base_class():
    class Cautious:
        takes_part = False

    assert (
        summary(finished(SMALL, type("Car", (Cautious, marketsim.Vehicle), {})))["export_kwh"] == 0
    )


def test_a_car_cannot_be_removed():
    with pytest.raises(marketsim.InputError, match="takes_part = False"):
        marketsim.Model(SMALL).vehicles[0].remove()


def test_drivers_who_decide_nothing_change_nothing():
    class Counts(marketsim.Vehicle):
        calls = 0

        def step(self):
            self.calls += 1
            self.takes_part = True

    model = marketsim.Model(SMALL, vehicle=Counts)
    assert_same_tables(model.finish(), marketsim.run(SMALL))
    assert set(model.vehicles.get("calls")) == {4 + 3 * 8}


def test_a_systems_run_says_whether_drivers_decided():
    path = Path(__file__).parents[1] / "format_1" / "system.toml"
    for takes_part, count in (True, 0), (False, 1):
        model = marketsim.Model(path, overrides={"system.clearing": "gate"})
        model.vehicles.set("takes_part", takes_part)
        assert sum("decisions of their own" in it for it in model.finish().info["notes"]) == count


def test_a_plain_vehicle_is_never_called(monkeypatch):
    calls = []
    monkeypatch.setattr(marketsim.Vehicle, "step", lambda car: calls.append(car))
    marketsim.Model(SMALL).finish()
    assert calls == []


def test_what_cars_have_earned_adds_up_to_their_aggregators():
    model = marketsim.Model(SMALL)
    bills = model.finish().vehicles.filter(strategy="bidirectional")["cost_eur"]
    cars = model.vehicles.select(lambda car: car.strategy == "bidirectional")
    assert cars.get("cost_eur") == approx(bills.to_list())
    assert sum(cars.get("earned_eur")) == approx(model.aggregators[2].earned_eur)


class Fickle(marketsim.Vehicle):
    def step(self):
        draw = self.model.random.random
        if draw() < 0.3:
            self.departure_soc, self.plugs_in, self.takes_part = draw(), draw() < 0.7, draw() < 0.7


OPTIONS = [
    {"pools.late_return_probability": 0.3, "pools.early_departure_probability": 0.3},
    {"pools.forgotten_plug_probability": 0.3},
    {"pools.taper_soc": 0.6, "pools.standby_kw": 0.1},
    {"pools.connection_kw": 12},
    {"pools.departure_trip_factor": 1.5},
    {"pools.charge_at": ["home", "work"], "fees.purchase_eur_mwh": 20, "fees.vat": 0.19},
    {"trading.markets": ["day_ahead"]},
    {"trading.limit_prices": True, "forecast.kind": "noisy"},
    {"trading.gate_minutes": 60, "trading.lead_minutes": 30},
    {"pools.min_power_kw": 3},
    {"pools.final_soc": 0.7},
    {"pools.max_cycles_per_year": 100},
]


@settings(max_examples=settings().max_examples * 3 // 4)
@given(st.lists(st.sampled_from(OPTIONS), max_size=3), st.integers(0, 999))
def test_bill_and_audit_follow_any_decisions(options, seed):
    overrides = {"end": "2019-03-31", **{key: it[key] for it in options for key in it}}
    results = marketsim.Model(SMALL, overrides=overrides, seed=seed, vehicle=Fickle).finish()
    assert len(results.decisions) and marketsim.audit(results) == []


def test_the_audit_finds_a_decision_that_was_not_followed(tmp_path):
    class Wants(marketsim.Vehicle):
        departure_soc = 0.75

    results = marketsim.Model(commute(tmp_path), vehicle=Wants).finish(tmp_path / "run")
    changed = results.decisions.with_columns(takes_part=pl.lit(False))
    changed.write_parquet(results.folder / "decisions.parquet")
    assert any("takes no part" in message for message in marketsim.audit(results.folder))


@pytest.mark.parametrize(
    ("keys", "name", "value", "message"),
    [
        (SMALL, "departure_soc", 80, "share from 0 to 1, not 80"),
        (SMALL, "takes_part", "no", "True or False"),
    ],
)
def test_a_decision_that_makes_no_sense_is_refused(keys, name, value, message):
    with pytest.raises(marketsim.InputError, match=message):
        setattr(marketsim.Model(keys).vehicles[0], name, value)
