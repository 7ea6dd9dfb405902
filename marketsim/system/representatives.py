"""A few weighted cars, or days of cars, that stand for a pool."""

from dataclasses import replace

import numpy as np

from marketsim.mobility.clustering import k_means, representatives
from marketsim.system.car_series import Trips, by_period
from price_data.arrays import Floats, Ints, Records
from price_data.timegrid import STEPS_PER_DAY, STEPS_PER_HOUR

_FRAME_STEPS = 6 * STEPS_PER_HOUR
_FRAMES_A_WEEK = 28


def clustered_cars(trips: Trips, count: int, seed: int) -> tuple[Ints, Floats]:
    """Rows and weights. Cars are alike if they are plugged in as much in each six hours of the week
    (Kern and Kigle 2022, section 2.1), and if they drive as much."""
    plugged = trips.charger[:, :-1] > 0
    frames = np.arange(plugged.shape[1]) // _FRAME_STEPS % _FRAMES_A_WEEK
    shares = [plugged[:, frames == frame].mean(axis=1) for frame in np.unique(frames)]
    driven = _relative(trips.driving_kwh.sum(axis=1))
    return _choose(
        np.column_stack([*shares, driven, _builds(trips.cars)]), trips.weights, count, seed
    )


def typical_days(trips: Trips, count: int, seed: int) -> Trips:
    """Of all cars' days, by charger and driving in each hour (Taljegard et al. 2021, 2.2.2)."""
    days = trips.driving_kwh.shape[1] // STEPS_PER_DAY
    charger: Ints = trips.charger[:, : days * STEPS_PER_DAY].reshape(-1, STEPS_PER_DAY)
    driving = trips.driving_kwh[:, : days * STEPS_PER_DAY].reshape(-1, STEPS_PER_DAY)
    cars = trips.cars.repeat(days)
    plugged = by_period((charger > 0) / STEPS_PER_HOUR, STEPS_PER_HOUR)
    hourly = _relative(by_period(driving, STEPS_PER_HOUR)) / 24
    points = np.column_stack([plugged, hourly, _relative(driving.sum(axis=1)), _builds(cars)])
    rows, weights = _choose(points, trips.weights.repeat(days) / days, count, seed)
    charger = np.hstack([charger[rows], charger[rows, :1]])
    return Trips(cars[rows], weights, charger, driving[rows], np.zeros(len(rows)))


def repeated(day: Trips, times: int) -> Trips:
    charger = np.hstack([np.tile(day.charger[:, :-1], times), day.charger[:, :1]])
    return replace(day, charger=charger, driving_kwh=np.tile(day.driving_kwh, times))


def _choose(points: Floats, weights: Floats, count: int, seed: int) -> tuple[Ints, Floats]:
    labels = k_means(points, weights, count, seed)
    rows = representatives(points, weights, labels, seed)
    return np.sort(rows), np.bincount(labels, weights)[rows.argsort()].astype(float)


def _builds(cars: Records) -> Floats:
    """What sets the cars of a mixed fleet apart."""
    names = ("capacity_kwh", "charge_kwh", "discharge_kwh")
    return np.column_stack([_relative(cars[name]) for name in names])


def _relative(values: Floats) -> Floats:
    return values / (values.mean() or 1.0)
