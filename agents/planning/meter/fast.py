"""Plan one car behind a meter by the merit order. Each cap gets the price at which it holds."""

from typing import NamedTuple

import numpy as np

from agents.planning.meter.one_car import Curve, clear, realise
from agents.planning.meter.problem import MeterPlan, MeterProblem
from agents.planning.meter.quarter import curtail
from agents.planning.meter.trading_days import choose_days
from price_data.arrays import Bools, Floats

_LOWEST, _PROHIBITIVE = 0.1, 1e6
_HALVINGS = 12
_SLACK = 1e-7
_NEAR = 0.998
"""A plan that uses this share of a ration will do."""
_MUCH = 0.02


class Sketch(NamedTuple):
    """A plan that may trade has no cost yet: each of those days is still to be balanced."""

    grid_kwh: Floats
    trades: Bools
    used: Floats
    """Of each ration."""
    cost: float
    bound: float
    leaves_much: bool = False
    """Of a ration that it would exceed if it were free. A price cannot part equal quarter hours."""


def separates(problem: MeterProblem) -> bool:
    """Whether each quarter hour's cost depends on nothing but one car's energy in it."""
    meter, exempt = problem.meter, problem.exempt
    if problem.battery or problem.heat or problem.orders:
        return False
    if not problem.windows:
        return exempt is None and (problem.peak is None or not meter.solar_kwh.any())
    net_kwh = meter.load_kwh - meter.solar_kwh
    most_in = (problem.by_quarter(problem.steps["charge_kwh"]) + net_kwh).max()
    most_out = (problem.by_quarter(problem.steps["discharge_kwh"]) - net_kwh).max()
    if exempt and (exempt.is_trading is not None or most_out > meter.most_out_kwh):
        return False
    return len(problem.windows) == 1 and not problem.peak and most_in <= meter.most_in_kwh


def sketch(problem: MeterProblem) -> Sketch | None:
    """None if a limit on export keeps the car from a stock that it must come down to."""
    resting = curtail(problem.meter, np.zeros(problem.length))[0]
    if not problem.windows:
        return Sketch(np.empty(0), np.zeros(0, bool), np.zeros(3), resting, resting)
    search = _Search(problem, resting)
    found = search.within_rations(np.zeros(3), 0)
    return found and found._replace(bound=search.bound)


def as_plan(problem: MeterProblem, found: Sketch) -> MeterPlan:
    """Of a car that does not trade."""
    flows = {"curtailed_kwh": curtail(problem.meter, problem.by_quarter(found.grid_kwh))[1]}
    return MeterPlan(found.grid_kwh, flows, found.cost / 1000, found.bound / 1000)


class _Search:
    def __init__(self, problem: MeterProblem, resting: float) -> None:
        self._problem, self._window, self._resting = problem, problem.windows[0], resting
        self._most = np.array([ration[problem.rows[0]] for ration in problem.rations])
        self.bound = -np.inf

    def within_rations(self, prices: Floats, ration: int) -> Sketch | None:
        """Keep this ration and the later ones, at the prices given for the earlier."""
        if ration == len(prices):
            if found := self._trading(prices) if self._problem.exempt else self._at_home(prices):
                paid = prices[prices > 0] @ self._most[prices > 0]
                self.bound = max(self.bound, found.bound - paid)
            return found

        def at(price: float) -> Sketch | None:
            return self.within_rations(np.where(np.arange(3) == ration, price, prices), ration + 1)

        if (free := at(0.0)) is None or free.used[ration] <= self._most[ration] + _SLACK:
            return free
        low, high, bound = _LOWEST, _PROHIBITIVE, self.bound
        kept = at(high)
        assert kept
        if kept.used[ration] > self._most[ration]:
            # Floors need more than the ration, and the least that they need takes its place.
            self._most[ration], self.bound = kept.used[ration], bound
        most = self._most[ration]
        for _ in range(_HALVINGS):
            tried = at(price := (low * high) ** 0.5)
            if not tried or tried.used[ration] > most + _SLACK:
                low = price
                continue
            high, kept = price, tried
            if kept.used[ration] >= _NEAR * most:
                break
        return kept._replace(leaves_much=kept.leaves_much or kept.used[ration] < (1 - _MUCH) * most)

    def _at_home(self, prices: Floats) -> Sketch | None:
        problem, window, steps = self._problem, self._window, self._window.steps
        start, no_register = (
            Curve(np.array([window.start_kwh]), np.zeros(1)),
            np.full((2, problem.length), np.nan),
        )
        changes, after = clear(window, problem.meter, prices, no_register, start, 0.0)
        if not len(after.kwh):
            return None
        grid_kwh, made = realise(window, changes)
        own_eur_mwh = np.where(grid_kwh > 0, steps["buy_eur_mwh"], steps["sell_eur_mwh"])
        cost = curtail(problem.meter, problem.by_quarter(grid_kwh))[0] + grid_kwh @ own_eur_mwh
        cost -= window.end_value_eur_mwh * (after.kwh[0] + (made - changes).sum())
        bound = self._resting + after.cost[0] - window.end_value_eur_mwh * after.kwh[0]
        return Sketch(grid_kwh, np.zeros(0, bool), _used(made, grid_kwh), float(cost), bound)

    def _trading(self, prices: Floats) -> Sketch:
        changes, trades, bound = choose_days(self._problem, prices)
        grid_kwh, made = realise(self._window, changes)
        return Sketch(grid_kwh, trades, _used(made, grid_kwh), np.nan, self._resting + bound)


def _used(changes_kwh: Floats, grid_kwh: Floats) -> Floats:
    stored, drawn = changes_kwh.clip(0).sum(), -changes_kwh.clip(None, 0).sum()
    return np.array([np.count_nonzero(grid_kwh), stored, drawn])
