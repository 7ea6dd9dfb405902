"""The state of a pool's vehicles under one strategy, as arrays with a row per vehicle."""

import numpy as np

from agents import battery
from agents.itineraries import unfold
from agents.pool import Pool
from price_data.arrays import Floats, Records


class Fleet:
    """Holds only today and the horizon, so memory does not grow with the length of a run."""

    def __init__(self, pool: Pool, cars: Records, columns: int) -> None:
        self.pool, self.cars = pool, cars
        size = len(cars)
        self.origin = 0
        """The step in column 0 of the tables."""
        self.now = 0
        """The first step not yet delivered."""
        self.stock_kwh = np.full(size, pool.wishes.initial_soc * pool.car.capacity_kwh)
        self.tables = battery.Tables(
            np.empty((size, columns), np.bool_), *(np.zeros((size, columns)) for _ in range(5))
        )
        self.beyond_kwh, self.returns = np.empty(size), np.empty(size, np.bool_)
        self.totals = np.zeros((len(battery.READINGS), size))
        self.steps_with_power = np.zeros(size)
        self._unfold_trips()

    def deliver(self, stop: int) -> None:
        """Follow the plan up to the step `stop`."""
        self._follow_plan(self.stock_kwh, stop)
        self.now = stop

    def expected_stock(self, step: int) -> Floats:
        """What each battery will hold at `step`, up to which the plan is fixed."""
        stock_kwh = self.stock_kwh.copy()
        if step > self.now:
            self._follow_plan(stock_kwh, step)
        return stock_kwh

    def read_meters(self) -> battery.Metered:
        """Today's readings, once the day is delivered. They are added to the totals."""
        steps = self.now - self.origin
        metered = battery.read_meters(self.cars, self.tables, self.pool.weights, steps)
        self.totals += metered.by_car
        self.steps_with_power += metered.steps_with_power
        return metered

    def turn_page(self) -> None:
        """Drop the delivered day from the tables, and bring a further day into view."""
        for table in (self.tables.plan_kwh, self.tables.position_kwh):
            _shift_left(table, self.now - self.origin)
        self.origin = self.now
        self._unfold_trips()

    def _follow_plan(self, stock_kwh: Floats, stop: int) -> None:
        first = self.now - self.origin
        battery.deliver(self.cars, self.tables, stock_kwh, first, stop - self.origin)

    def _unfold_trips(self) -> None:
        plugged, driving_kwh = self.tables.plugged, self.tables.driving_kwh
        trips = self.pool.itineraries
        unfold(trips, self.origin, plugged, driving_kwh, self.beyond_kwh, self.returns)


def _shift_left(table: Floats, columns: int) -> None:
    # Moving the flat array is one copy. What wraps round from the next row is then cleared.
    flat = table.reshape(-1)
    flat[:-columns] = flat[columns:]
    table[:, -columns:] = 0.0
