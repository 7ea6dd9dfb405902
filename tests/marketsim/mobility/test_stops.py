"""Chargers by length of stop."""

import numpy as np
import polars as pl
import pytest
from pytest import approx

import marketsim
from marketsim.mobility.profiles import DRIVING, HOME, PUBLIC, WORK, Profiles
from tests.helpers import booked, hours, price_rows, profile_rows, run, steps
from tests.marketsim.system import systems

SEGMENTS = [
    # The first car's first stop, and the second's last, are cut off by the ends of the profiles.
    *[(0, PUBLIC), (2, DRIVING), (4, WORK), (28, DRIVING), (29, WORK), (54, DRIVING)],
    *[(0, DRIVING), (1, HOME), (5, DRIVING), (6, PUBLIC), (9, PUBLIC), (11, DRIVING), (95, WORK)],
]


@pytest.mark.parametrize(
    ("places", "over_hours", "plugged"),
    [([], 6, [0, 4, 12]), ([], 1, [0, 2, 4, 9, 12]), (["home"], 6, [0, 4, 7, 12])],
)
def test_a_stop_has_a_charger_only_if_it_is_longer_than_the_limit(places, over_hours, plugged):
    # Segments 2 and 7 last exactly 6 h and 1 h. Segments 9 and 10 are one stop of 1.25 h.
    first_step, place = np.array(SEGMENTS).T
    cars = ("a", "b"), np.ones(2), np.array([0, 6, 13])
    made = Profiles(*cars, first_step, place, np.zeros(13), 96, True, (), np.arange(13) == 10)
    assert np.flatnonzero(made.at_charger(places, over_hours)).tolist() == plugged


def shopper():
    """At home until 1:00 and from 23:00, and in a public place for the two hours from 12:00."""
    at_the_shop = pl.int_range(96).is_between(48, 55)
    place = pl.when(at_the_shop).then(pl.lit("public")).otherwise("place")
    return profile_rows(np.r_[:4, 92:96]).with_columns(place=place)


def test_a_car_trades_at_a_long_stop_and_pays_the_fees_of_its_place(tmp_path):
    prices = price_rows(day_ahead=hours(*[50] * 12, 10, 200, rest=50))
    fees = {"components": [{"name": "margin", "eur_mwh": 30, "places": ["public"]}]}
    pool = {"charge_at_stops_over_hours": 1.75, "final_soc": 0.5}
    results = run(tmp_path, prices, shopper(), pool=pool, fees=fees)
    assert steps(results, "grid_kwh")[48:56] == approx([2.5] * 4 + [-2.5] * 4)
    assert abs(booked(results, "margin")) == approx(10 * 0.03)


def test_a_dispatch_charges_at_long_stops(tmp_path):
    shopper().write_parquet(tmp_path / "shopper.parquet")
    pool = {"mobility": str(tmp_path / "shopper.parquet"), "charge_at_stops_over_hours": 1}
    demand = hours(*[120] * 12, 70, 155, rest=120)[::4]
    results = systems.run(tmp_path, demand, pools=[systems.THOUSAND | pool])
    # 10 MWh are charged at 10 €/MWh. Five replace the peaker at 90, and five the plant at 40.
    without_cars = 22 * 1800 + 700 + 3450
    saved = 5 * 90 + 5 * 40 - 10 * 10
    cost = systems.row(results, "bidirectional")["system_cost_eur"]
    assert cost == approx(without_cars - saved)


def test_a_limit_that_no_stop_exceeds_is_noted(tmp_path):
    pool = {"charge_at_stops_over_hours": 2}
    results = run(tmp_path, price_rows(day_ahead=hours(rest=50)), shopper(), pool=pool)
    assert any("adds no charger" in note for note in results.info["notes"])


def test_a_site_refuses_chargers_away_from_its_meter(tmp_path):
    with pytest.raises(marketsim.InputError, match="a stop elsewhere is not behind its meter"):
        marketsim.run({"sites": [{"charge_at_stops_over_hours": 6}]}, tmp_path / "run")
