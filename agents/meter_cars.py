"""The cars behind a meter over a whole run: their windows, and charging on arrival."""

import numpy as np

from agents.final_stock import stocks_that_reach
from agents.itineraries import Diary
from agents.planning.car import quarter_gain
from agents.planning.problem import PoolProblem, Window
from agents.planning.steering import FLAT_OUT, Course, steer
from agents.planning.windows import window_of
from agents.pool import Pool
from price_data.arrays import Floats, Ints, Records, runs
from price_data.timegrid import TimeGrid


class MeterCars:
    def __init__(self, pool: Pool, cars: Records, grid: TimeGrid) -> None:
        self._pool, self._cars, self._grid = pool, cars, grid
        self.diary = diary = Diary(pool.itineraries, None, grid.steps + 1)
        diary.turn_to(0)
        self._stays = np.empty((0, 3), int)
        """At charging points: row, first step and stop."""
        if cars["is_point"].any():
            stays = ((row, *run) for row, it in enumerate(diary.real) for run in runs(it > 0))
            self._stays = np.array(list(stays), int).reshape(-1, 3)

    @property
    def plugged(self) -> Floats:
        """How many cars, in each step."""
        return np.asarray(np.count_nonzero(self.diary.real[:, :-1], axis=0), float)

    def on_arrival(self, room_kwh: Floats) -> tuple[Floats, Floats]:
        """The plan of cars that charge flat out and share this room, and their last stocks."""
        cars, diary, stock_kwh = self._cars, self.diary, self._pool.initial_kwh
        tables = diary.real, diary.real, diary.driving_kwh, diary.beyond_kwh
        course, plan = Course(cars, *tables, np.ones(len(cars)), np.inf), np.zeros(diary.real.shape)
        # Between these steps the room is the same, and no car leaves a point.
        begins = np.flatnonzero(np.append(True, room_kwh[1:] != room_kwh[:-1]))
        begins = np.union1d(begins, self._stays[:, 2][self._stays[:, 2] < len(room_kwh)]).tolist()
        for first, stop in zip(begins, [*begins[1:], len(room_kwh)], strict=True):
            is_free = (cars["is_point"] > 0) & (diary.real[:, first] == 0)
            stock_kwh = np.where(is_free, cars["max_kwh"], stock_kwh)
            course = course._replace(limit_kwh=float(room_kwh[first]))
            stock_kwh = steer(course, FLAT_OUT, plan, stock_kwh, first, stop)
        return plan[:, :-1], stock_kwh

    def windows(
        self, first: int, stop: int, start_kwh: Floats, end_value_eur_mwh: Floats
    ) -> tuple[list[Window], Ints]:
        """Those that have any step, and the row of each."""
        if self._cars["is_point"].any():
            inside = self._stays[(self._stays[:, 1] < stop) & (self._stays[:, 2] > first)]
            windows = [self._stay(stay, first, stop, start_kwh) for stay in inside.tolist()]
            return windows, inside[:, 0]
        cars, trips, final_soc = self._cars, self._pool.itineraries, self._pool.wishes.final_soc
        problem = self._problem(first, stop, start_kwh, end_value_eur_mwh)
        if final_soc is not None:
            final_kwh = final_soc * cars["capacity_kwh"]
            reach = stocks_that_reach(cars, trips, final_kwh, stop, self._grid.steps)
            problem = problem._replace(last_stock_kwh=reach)
        found = {row: it for row in range(len(cars)) if len((it := window_of(problem, row)).steps)}
        return list(found.values()), np.array(list(found), int)

    def _problem(
        self, first: int, stop: int, start_kwh: Floats, end_value_eur_mwh: Floats
    ) -> PoolProblem:
        """Without prices, which belong to the meter."""
        diary, free = self.diary, np.zeros((1, stop - first))
        return PoolProblem(
            cars=self._cars,
            start_kwh=start_kwh,
            end_value_eur_mwh=end_value_eur_mwh,
            charger=diary.real,
            driving_kwh=diary.driving_kwh,
            position_kwh=diary.driving_kwh,  # Any table will do, since no fee falls on it here.
            beyond_kwh=diary.beyond_kwh,
            returns=diary.returns,
            first=first,
            buy_eur_mwh=free,
            sell_eur_mwh=free,
            product=np.arange(stop - first),
            trading_eur_mwh=free[0],
            last_stock_kwh=np.tile([0.0, np.inf], (len(start_kwh), 1)),
        )

    def _stay(self, stay: list[int], first: int, stop: int, start_kwh: Floats) -> Window:
        """A car gives back no more than it was given (Corinaldesi et al. 2020, eq. 7 to 9)."""
        row, arrives, leaves = stay
        car, came_with = self._cars[row], self._pool.initial_kwh[row]
        if arrives:
            came_with = max(car["max_kwh"] - self.diary.driving_kwh[row, arrives - 1], 0.0)
        begins, ends = max(arrives, first), min(leaves, stop)
        held = np.full(len(start_kwh), start_kwh[row] if arrives < first else came_with)
        window = window_of(self._problem(begins, ends, held, np.zeros(len(held))), row)
        steps, gain = window.steps, quarter_gain(car)
        steps["first"] += begins - first
        cars = window.cars.copy()
        steps["floor_kwh"] = cars["safety_kwh"] = min(came_with, held[row])
        last = min(car["max_kwh"] - (leaves - ends) * gain, held[row] + len(steps) * gain)
        steps["floor_kwh"][-1] = max(last, steps["floor_kwh"][-1])
        return window._replace(cars=cars)
