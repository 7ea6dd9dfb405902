"""The state of a pool's vehicles under one strategy, as arrays with a row per vehicle."""

import numpy as np

from agents import battery
from agents.itineraries import Diary
from agents.pool import Pool
from price_data.arrays import Floats, Records
from price_data.timegrid import STEPS_PER_DAY, STEPS_PER_HOUR


class Fleet:
    """Holds only today and the horizon, so memory does not grow with the length of a run."""

    def __init__(self, pool: Pool, cars: Records, diary: Diary) -> None:
        self.pool, self.cars, self.diary = pool, cars, diary
        size = len(cars)
        self.origin = 0
        """The step in column 0 of the tables."""
        self.now = 0
        """The first step not yet delivered."""
        self.stock_kwh = pool.wishes.initial_soc * pool.cars.capacity_kwh
        plan, position = np.zeros((2, *diary.charger.shape))
        stored, public = np.zeros((2, size, STEPS_PER_DAY + STEPS_PER_HOUR))
        self.tables = battery.Tables(
            diary.charger, diary.driving_kwh, plan, position, stored, public
        )
        self.totals = np.zeros((len(battery.READINGS), size))
        self.steps_with_power = np.zeros(size)
        diary.turn_to(0)

    def deliver(self, stop: int) -> None:
        """Follow the plan up to the step `stop`, which must not lie past today."""
        if stop > self.now:
            first, self.now = self.now - self.origin, stop
            battery.follow_plan(self.cars, self.tables, self.stock_kwh, first, stop - self.origin)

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
        self.diary.turn_to(self.origin)


def _shift_left(table: Floats, columns: int) -> None:
    # Moving the flat array is one copy. What wraps round from the next row is then cleared.
    flat = table.reshape(-1)
    flat[:-columns] = flat[columns:]
    table[:, -columns:] = 0.0
