from datetime import date
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from pytest import approx

from marketsim.mobility.generator import generate_profiles, generate_tours
from marketsim.mobility.groups import GROUPS_BY_KIND
from marketsim.mobility.profiles import DRIVING, HOME, PUBLIC, WORK
from price_data.calendar.time_grid import EXCHANGE_CLOCK, TimeGrid

YEAR = TimeGrid(date(2019, 1, 1), date(2019, 12, 31))
# Kern et al. 2020, Table 2: % at home, at work, in public and driving; km a year.
TABLE_2 = {
    "commuter": ([68.8, 22.1, 3.6, 5.5], 13_600),
    "non_commuter": ([87.5, 1.4, 7.9, 3.2], 8_300),
}


def profiles(kind="commuter", size=50, grid=YEAR, seed=1):
    return generate_profiles(kind, size, grid, grid.steps, EXCHANGE_CLOCK, seed, "pool")


def by_step(made, values):
    """A value of each stretch, with a row per car and a column per step."""
    ends = np.append(made.first_step[1:], 0)
    ends[made.offsets[1:] - 1] = made.stop
    return np.repeat(values, ends - made.first_step).reshape(len(made.names), made.stop)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize(
    ("kind", "size"),
    [("commuter", 50), ("commuter", 63), ("non_commuter", 75), ("non_commuter", 102)],
)
def test_a_pool_meets_table_2(kind, size, seed):
    shares, km = TABLE_2[kind]
    made = profiles(kind, size, seed=seed)
    place = by_step(made, made.place)
    assert np.bincount(place.ravel()) / place.size * 100 == approx(shares, abs=2)
    driven_km = 2 * generate_tours(GROUPS_BY_KIND[kind], range(size), 2019, seed, "pool").km.sum()
    assert driven_km / size == approx(km, rel=0.03)
    assert by_step(made, made.driving_kwh).sum() / driven_km * 100 == approx(17.4, rel=0.03)


def test_cars_differ_and_so_do_seasons():
    made = profiles()
    place, kwh = by_step(made, made.place), by_step(made, made.driving_kwh)
    yearly = kwh.sum(axis=1)
    assert yearly.max() > 3 * yearly.min()
    first_arrival = (place[:, 96 * 8 : 96 * 9] == WORK).argmax(axis=1)
    assert len(set(first_arrival)) > 12
    tours = generate_tours(GROUPS_BY_KIND["commuter"], range(50), 2019, 1, "pool")
    winter, summer = (
        tours.kwh[:, d : d + 30].sum() / tours.km[:, d : d + 30].sum() for d in (0, 180)
    )
    assert winter > 1.2 * summer


@pytest.mark.parametrize("kind", TABLE_2)
def test_each_change_of_place_is_a_drive_that_uses_energy(kind):
    made = profiles(kind, 20)
    place, kwh = by_step(made, made.place), by_step(made, made.driving_kwh)
    moves = place[:, 1:] != place[:, :-1]
    assert ((place[:, 1:] == DRIVING) | (place[:, :-1] == DRIVING))[moves].all()
    assert ((kwh > 0) == (place == DRIVING)).all()


def test_a_car_is_the_same_in_any_pool_size_and_period():
    october = TimeGrid(date(2019, 10, 1), date(2019, 10, 31))
    large, small = profiles(size=104), profiles(size=102, grid=october)
    first = YEAR.step_at((october.start - YEAR.start).days)
    expected = by_step(large, large.driving_kwh)[:102, first : first + october.steps]
    assert (by_step(small, small.driving_kwh) == expected).all()
    in_year, alone = (
        by_step(made, made.plug_in(["home"], 0.5, grid, 1, "pool").charger > 0)
        for made, grid in ((large, YEAR), (small, october))
    )
    assert (in_year[:102, first : first + 14 * 96] == alone[:, : 14 * 96]).all()


def test_another_seed_gives_other_cars():
    first, second = profiles(size=1), profiles(size=1, seed=2)
    assert (by_step(first, first.place) != by_step(second, second.place)).mean() > 0.05


@pytest.mark.parametrize(
    ("names", "places"), [(["home"], [HOME]), (["work", "public"], [WORK, PUBLIC]), ([], [])]
)
def test_cars_plug_in_where_there_is_a_charger(names, places):
    made = profiles(size=3)
    assert (
        made.plug_in(names, 1, YEAR, 1, "pool").charger.astype(bool) == np.isin(made.place, places)
    ).all()


def test_drivers_plug_in_on_their_share_of_arrivals():
    made = profiles()
    often, seldom = (
        made.plug_in(["home"], chance, YEAR, 1, "pool").charger > 0 for chance in (0.6, 0.3)
    )
    assert often[made.place == HOME].mean() == approx(0.6, abs=0.02)
    assert not (seldom & ~often).any()


def test_only_zones_whose_clocks_agree_share_their_profiles():
    grid = TimeGrid(date(2019, 6, 3), date(2019, 6, 9))
    berlin, paris, helsinki = (
        generate_profiles("commuter", 2, grid, grid.steps, ZoneInfo(f"Europe/{city}"), 1, "cars")
        for city in ("Berlin", "Paris", "Helsinki")
    )
    assert paris is berlin
    assert helsinki.first_step[1] == berlin.first_step[1] - 4
