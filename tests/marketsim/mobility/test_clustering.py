"""Representative cars, and the electric share."""

from dataclasses import replace
from datetime import date
from itertools import product

import numpy as np
import pytest
from pytest import approx

from marketsim.mobility.clustering import cluster, features, k_means, representatives
from marketsim.mobility.diary import UNKNOWN, Diary, FleetDiaries, Steps, midnight
from marketsim.mobility.generator import generate_fleet
from marketsim.mobility.groups import ALL_GROUPS
from marketsim.mobility.overview import Overview, electric_shares, usual_week
from marketsim.mobility.profiles import DRIVING, HOME, PUBLIC, WORK
from price_data.calendar.time_grid import TimeGrid
from tests.helpers import BERLIN, DAY


def week(name, places, lengths, trip_kwh=0.0):
    """Seven equal days. A trip takes one step, and goes 5 km on a kWh."""
    place = np.tile(np.repeat(places, lengths), 7)
    kwh, steps = trip_kwh * (place == DRIVING), midnight(DAY, BERLIN) + np.arange(672)
    return Diary.of(
        name, BERLIN, "logged", Steps(steps, place, kwh, 5 * kwh, np.full(672, UNKNOWN))
    )


def worker(name, hours, trip_kwh=1.0, place=WORK):
    lengths = [35, 1, 4 * hours, 1, 59 - 4 * hours]
    return week(name, [HOME, DRIVING, place, DRIVING, HOME], lengths, trip_kwh)


def test_the_features_are_shares_at_home_and_at_work_in_each_six_hours():
    home, work = [1, 11 / 24, 0, 23 / 24], [0, 0.5, 1, 0]
    assert features(usual_week(worker("a", 9))) == approx(home * 7 + work * 7)


def test_each_kind_of_car_gets_a_representative_with_the_weight_of_its_kind():
    cars = [replace(worker(f"w{n}", 8 + n), weight=2) for n in range(3)]
    cars += [week(f"p{n}", [HOME], [96]) for n in range(4)]
    result = cluster(FleetDiaries(cars), 2, seed=1)
    assert [(car.name, car.weight) for car in result.fleet.diaries] == [("w1", 6), ("p0", 4)]
    assert result.fit["all"].sum() == approx(1)
    assert len(cluster(FleetDiaries(cars), 7, seed=1).fleet.diaries) == 4


def test_weights_pull_the_clusters():
    points = np.array([[0.0], [1.0], [2.2]])
    light, heavy = (k_means(points, np.array(w), 2, 1) for w in ([1.0, 1, 1], [50.0, 50, 1]))
    assert (light[0] == light[1] != light[2], heavy[0] != heavy[1] == heavy[2]) == (True, True)


def test_representatives_fit_the_whole_pool_and_not_their_centres():
    # Both centres are nearest to a car that is too high. Together, one must give way.
    points = np.array([[0.0], [3.0], [4.0], [10.0], [13.0], [14.0]])
    chosen = representatives(points, np.ones(6), np.repeat([0, 1], 3), seed=1)
    best = min(abs((a + b) / 2 - 22 / 3) for a, b in product((0, 3, 4), (10, 13, 14)))
    assert abs(points[chosen].mean() - 22 / 3) == approx(best)


def test_twenty_clusters_fit_no_worse_than_the_papers():
    fleet = generate_fleet(ALL_GROUPS, 200, TimeGrid(DAY, date(2019, 8, 25)), BERLIN, 1, "cars")
    result = cluster(fleet, 20, seed=1)
    assert result.fleet.weights.sum() == 200
    # Kern and Kigle 2022, Table 1.
    assert (result.fit["largest_deviation"].to_numpy() < [0.096, 0.07, 0.061]).all()


@pytest.mark.parametrize(
    ("hours", "size", "kw", "shares"),
    [
        # Two trips of 10 kWh a day.
        (8, 15, 7, (0.75, 1, 1)),
        (2, 15, 7, (0.75, 0.75, 1)),
        (1, 15, 7, (0.75, 0.75, 0.75)),
        (8, 4, 7, (0.2, 0.4, 0.4)),
        # 15.5 hours at home and 8 away, with 95 % of 0.5 kW.
        (8, 15, 0.5, (15.5 * 0.475 / 20, 23.5 * 0.475 / 20, 23.5 * 0.475 / 20)),
    ],
)
def test_the_electric_share_follows_battery_stops_and_power(hours, size, kw, shares):
    overview = Overview.of(FleetDiaries([worker("a", hours, 10, PUBLIC)]))
    assert electric_shares(overview, [size], kw).row(0)[1:] == approx(shares)


def test_the_electric_share_counts_cars_by_distance_and_weight():
    cars = [worker("far", 8, 10), replace(worker("near", 8, 1), weight=5), week("p", [HOME], [96])]
    assert electric_shares(Overview.of(FleetDiaries(cars)), [10], 7)["home"][0] == approx(20 / 30)
