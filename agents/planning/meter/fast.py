"""Plan one car behind a meter by the merit order. Each cap gets the price at which it holds."""

from typing import NamedTuple

import numpy as np

from agents.planning.meter.one_car import curtail, solve_hull
from agents.planning.meter.problem import MeterPlan, MeterProblem
from price_data.arrays import Floats

_PROHIBITIVE = 1e7
_HALVINGS = 16
_SLACK = 1e-7


class _Try(NamedTuple):
    grid_kwh: Floats
    used: Floats
    """Of each ration."""
    cost: float


def separates(problem: MeterProblem) -> bool:
    """Whether each quarter hour's cost depends on nothing but one car's energy in it."""
    meter = problem.meter
    if problem.battery or problem.heat or problem.exempt or problem.orders:
        return False
    if not problem.windows:
        return problem.peak is None or not meter.solar_kwh.any()
    most_kwh = problem.by_quarter(problem.steps["charge_kwh"]) + meter.load_kwh - meter.solar_kwh
    return len(problem.windows) == 1 and not problem.peak and most_kwh.max() <= meter.most_in_kwh


def solve_fast(problem: MeterProblem) -> MeterPlan | None:
    """None if a limit on export keeps the car from a stock that it must come down to."""
    resting = curtail(problem.meter, np.zeros(problem.length))[0]
    best, bound = _Try(np.empty(0), np.zeros(3), resting), resting
    if problem.windows:
        search = _Search(problem)
        if (found := search.within_rations(np.zeros(3), 0)) is None:
            return None
        best, bound = found, resting + search.bound
    curtailed = curtail(problem.meter, problem.by_quarter(best.grid_kwh))[1]
    eur = best.cost / 1000
    return MeterPlan(best.grid_kwh, {"curtailed_kwh": curtailed}, eur, min(bound / 1000, eur))


class _Search:
    def __init__(self, problem: MeterProblem) -> None:
        self._problem, self._window = problem, problem.windows[0]
        self._most = np.array([ration[problem.rows[0]] for ration in problem.rations])
        self.bound = -np.inf

    def within_rations(self, prices: Floats, ration: int) -> _Try | None:
        """Keep this ration and the later ones, at the prices given for the earlier."""
        if ration == len(prices):
            return self._plan(prices)

        def at(price: float) -> _Try | None:
            return self.within_rations(np.where(np.arange(3) == ration, price, prices), ration + 1)

        if (free := at(0.0)) is None or free.used[ration] <= self._most[ration] + _SLACK:
            return free
        low, high, kept = 1e-3, _PROHIBITIVE, at(_PROHIBITIVE)
        assert kept
        # Where floors need more than the ration, the least that they need takes its place.
        most = self._most[ration] = max(self._most[ration], kept.used[ration])
        for _ in range(_HALVINGS):
            tried = at(price := (low * high) ** 0.5)
            if tried and tried.used[ration] <= most + _SLACK:
                high, kept = price, min(kept, tried, key=lambda it: it.cost)
            else:
                low = price
        return kept

    def _plan(self, prices: Floats) -> _Try | None:
        problem, window, steps = self._problem, self._window, self._window.steps
        grid_kwh, stocks, bound = solve_hull(window, problem.meter, prices)
        if bound == np.inf:
            return None
        self.bound = max(self.bound, bound - prices[prices > 0] @ self._most[prices > 0])
        changes = np.diff(stocks, prepend=window.start_kwh) + steps["drain_kwh"]
        used = np.count_nonzero(grid_kwh), changes.clip(0).sum(), -changes.clip(None, 0).sum()
        cost = curtail(problem.meter, problem.by_quarter(grid_kwh))[0]
        cost += float(
            grid_kwh @ np.where(grid_kwh > 0, steps["buy_eur_mwh"], steps["sell_eur_mwh"])
        )
        return _Try(grid_kwh, np.array(used), cost - window.end_value_eur_mwh * stocks[-1])
