"""Learn what stored energy is worth as the horizon ends, from the days that plans have seen.

Each day after the horizon is taken to have the prices of the last working day or weekend day that
came into view, and each car's trips of the last such weekday. A car's least cost over those days,
by the stock that it begins them with, gives a value that is concave in that stock.
"""

import numpy as np

from agents.planning.fast.solver import value_by_stock
from agents.planning.problem import PoolProblem
from price_data.arrays import Floats, Ints
from price_data.calendar.time_grid import TimeGrid
from price_data.time_units import STEPS_PER_DAY

_DAYS = 5
_SATURDAY = 5


class UsualDays:
    """The prices and trips of the latest days that have come into view."""

    def __init__(self, grid: TimeGrid) -> None:
        self._grid, self._next_day = grid, 0
        self._prices: dict[bool, tuple[Floats, Floats, Ints]] = {}
        self._trips: dict[int, tuple[Ints, Floats]] = {}

    def marginal_values(self, problem: PoolProblem, first: int) -> Floats | None:
        """Take in a problem that begins at the step `first`, and value the stock at its end.

        Return €/MWh by car and band of stock, or None while no whole day has been seen.
        """
        self._remember(problem, first)
        if not self._prices:
            return None
        weekdays = [self._weekday(self._next_day + day) for day in range(_DAYS)]
        any_day = next(iter(self._prices.values()))
        prices = [self._prices.get(weekday >= _SATURDAY, any_day) for weekday in weekdays]
        trips = [self._trips[self._nearest_seen(weekday)] for weekday in weekdays]
        buy, sell, begins = map(np.hstack, zip(*prices, strict=True))
        # The tables reach one column past the window.
        charger, driving = (np.hstack([*it, it[-1][:, -1:]]) for it in zip(*trips, strict=True))
        rise_eur_mwh = buy.mean() - problem.buy_eur_mwh.mean()
        later = problem._replace(
            end_value_eur_mwh=problem.end_value_eur_mwh + rise_eur_mwh,
            charger=charger,
            driving_kwh=driving,
            position_kwh=np.zeros(driving.shape),
            beyond_kwh=np.zeros(len(driving)),
            first=0,
            buy_eur_mwh=buy,
            sell_eur_mwh=sell,
            product=begins.cumsum(),
            trading_eur_mwh=np.full(len(begins), problem.trading_eur_mwh[-1]),
            start_kwh=problem.start_kwh.copy(),
        )
        # A car that begins too empty misses floors at no cost, so low bands would look cheap.
        return np.maximum.accumulate(value_by_stock(later)[:, ::-1], axis=1)[:, ::-1]

    def _remember(self, problem: PoolProblem, first: int) -> None:
        begins = np.diff(problem.product, prepend=-1) != 0
        while (stop := self._grid.step_at(self._next_day + 1) - first) <= len(begins):
            start, weekday = (
                self._grid.step_at(self._next_day) - first,
                self._weekday(self._next_day),
            )
            self._next_day += 1
            if start >= 0 and stop - start == STEPS_PER_DAY:
                prices = problem.buy_eur_mwh[:, start:stop], problem.sell_eur_mwh[:, start:stop]
                self._prices[weekday >= _SATURDAY] = (*prices, begins[start:stop])
                day = np.s_[:, problem.first + start : problem.first + stop]
                self._trips[weekday] = problem.charger[day].copy(), problem.driving_kwh[day].copy()

    def _weekday(self, day: int) -> int:
        return (self._grid.start.weekday() + day) % 7

    def _nearest_seen(self, weekday: int) -> int:
        """Return this weekday, or in the first week one of its kind, or else any."""
        return min(
            self._trips, key=lambda it: ((it >= _SATURDAY) != (weekday >= _SATURDAY), it != weekday)
        )
