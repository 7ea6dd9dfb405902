"""Plan one car behind a meter by the merit order. Each cap gets the price at which it holds.

MERGED: Which days one car should trade on, by dynamic programming over its stock at midnight.

A day of trading must feed back what it takes. That rule gets a price, and each such price gives
a curve below the day's real one. The convex hull of both kinds of day carries on to the next, so
the last curve is a bound. Going back, each day is the kind that reaches its stock for less.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from agents.planning.compiled import compiled
from agents.planning.meter.one_car import Curve, clear, curtail, lower_hull, realise, traded
from agents.planning.meter.problem import Meter, MeterPlan, MeterProblem
from agents.planning.problem import DUST_KWH, Window, quarter_grid
from price_data.arrays import Bools, Floats

_PRICES, _TANGENTS, _DAY_HALVINGS = 48, 64, 26
_TIE_EUR_MWH = 1e-5
"""For each quarter hour of a day, so that those of one product are taken in turn."""


def choose_days(problem: MeterProblem, prices: Floats) -> tuple[Floats, Bools, float]:
    """Each step's change of stock, the days of trading, and a bound on the cost."""
    window, meter, exempt = problem.windows[0], problem.meter, problem.exempt
    assert exempt
    tie = _TIE_EUR_MWH * (np.arange(problem.length) - np.searchsorted(problem.day, problem.day))
    market = np.array([exempt.buy_eur_mwh + tie, exempt.sell_eur_mwh + tie])
    at_home, register = np.full((2, *market.shape), np.nan)
    day = problem.day[problem.quarter]
    edges = list(pairwise([*np.flatnonzero(np.diff(day, prepend=-1)).tolist(), len(day)]))
    days = [window._replace(steps=window.steps[a:b], end_value_eur_mwh=-np.inf) for a, b in edges]
    terms = market, exempt.round_trip, register

    curves = [Curve(np.array([window.start_kwh]), np.zeros(1))]
    for today in days:
        home = clear(today, meter, prices, at_home, curves[-1], 0.0)[1]
        curves.append(_either(home, today, meter, prices, terms, curves[-1]))
    worth = curves[-1].cost - window.end_value_eur_mwh * curves[-1].kwh
    stock, bound = curves[-1].kwh[worth.argmin()], float(worth.min())

    changes, trades = np.empty(len(day)), np.zeros(problem.day[-1] + 1, bool)
    for (first, stop), today, before in reversed(list(zip(edges, days, curves, strict=False))):
        moved, after = clear(today, meter, prices, at_home, before, stock)
        by_trade, trade_cost = _trade_to(stock, today, meter, prices, terms, before)
        trades[day[first]] = trade_cost < after.cost[0] - 1e-3
        changes[first:stop] = by_trade if trades[day[first]] else moved
        stock += today.steps["drain_kwh"].sum() - changes[first:stop].sum()
    return changes, trades, bound


_Terms = tuple[Floats, float, Floats]
"""The market's buying and selling prices, the round trip, and space for the register's prices."""


@compiled
def _priced(window: Window, terms: _Terms, eur_mwh: float) -> Floats:
    market, round_trip, register = terms
    for step in window.steps:
        at = step["first"]
        register[0, at] = market[0, at] + eur_mwh
        register[1, at] = market[1, at] + eur_mwh / round_trip
    return register


@compiled
def _price_range(window: Window, meter: Meter, terms: _Terms) -> tuple[float, float]:
    """Exempt energy is worth what other energy is, less its market price."""
    today = slice(window.steps[0]["first"], window.steps[-1]["first"] + 1)
    own, market = np.append(meter.buy_eur_mwh[today], meter.sell_eur_mwh[today]), terms[0][:, today]
    low = min(own.min(), own.min() * terms[1] ** 2) - market.max()
    return low - 1, max(own.max(), 0.0) - market.min() * terms[1] + 1


@compiled
def _either(
    home: Curve, window: Window, meter: Meter, prices: Floats, terms: _Terms, before: Curve
) -> Curve:
    """The hull of a day at home and a day of trading, which is taken by its tangents."""
    stocks = np.linspace(home.kwh[0], home.kwh[-1], _TANGENTS)
    costs, slopes = np.full(_TANGENTS, -np.inf), np.zeros(_TANGENTS)
    low, high = _price_range(window, meter, terms)
    for eur_mwh in np.linspace(low, high, _PRICES):
        kwh, cost = clear(window, meter, prices, _priced(window, terms, eur_mwh), before, 0.0)[1]
        left = 0
        for at in range(_TANGENTS):
            while left < len(kwh) - 2 and kwh[left + 1] < stocks[at] + DUST_KWH:
                left += 1
            right = min(left + 1, len(kwh) - 1)
            slope = (cost[right] - cost[left]) / max(kwh[right] - kwh[left], DUST_KWH)
            if cost[left] + slope * (stocks[at] - kwh[left]) > costs[at]:
                costs[at], slopes[at] = cost[left] + slope * (stocks[at] - kwh[left]), slope
    xs, ys = np.append(stocks, stocks[-1]), np.append(costs, costs[-1])
    for at in range(1, _TANGENTS):
        width, bend = stocks[at] - stocks[at - 1], slopes[at] - slopes[at - 1]
        run = (slopes[at] * width - costs[at] + costs[at - 1]) / max(bend, 1e-9)
        run = min(max(run, 0.0), width)
        xs[at], ys[at] = stocks[at - 1] + run, costs[at - 1] + slopes[at - 1] * run
    xs, ys = np.append(xs, home.kwh), np.append(ys, home.cost)
    order = np.argsort(xs)
    xs, ys = xs[order], ys[order]
    count = lower_hull(xs, ys, len(xs))
    return Curve(xs[:count], ys[:count])


@compiled
def _trade_to(
    stock: float, window: Window, meter: Meter, prices: Floats, terms: _Terms, before: Curve
) -> tuple[Floats, float]:
    """The changes of a day of trading that ends at this stock, and its cost with all before it."""
    low, high = _price_range(window, meter, terms)
    low, high = 2 * low - high, 2 * high - low
    more = less = np.zeros(len(window.steps))
    over, under, cost = np.nan, np.nan, -np.inf
    for _ in range(_DAY_HALVINGS):
        register = _priced(window, terms, (low + high) / 2)
        changes, after = clear(window, meter, prices, register, before, stock)
        owed, cost = 0.0, max(cost, after.cost[0])
        for at in range(len(changes)):
            quarter, grid = window.steps[at]["first"], quarter_grid(window.cars[0], changes[at])
            if abs(changes[at]) > DUST_KWH:
                kwh = traded(meter, quarter, grid, register[0, quarter], register[1, quarter])[1]
                owed += kwh if kwh > 0 else kwh / terms[1]
        if owed > 0:
            low, more, over = (low + high) / 2, changes, owed
        else:
            high, less, under = (low + high) / 2, changes, owed
    if np.isnan(over + under):
        return less, np.inf
    return less + (more - less) * (under / (under - over)), cost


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
