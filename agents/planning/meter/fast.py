"""Plan a single car behind a meter with the merit order of `one_car.py`, and without an LP.

A cap is enforced by a penalty price, which is raised until the cap holds. The days on which a car
trades are chosen by dynamic programming over its stock at midnight.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from agents.planning.compiled import compiled
from agents.planning.coupling import Meter
from agents.planning.joint import JointPlan
from agents.planning.meter.one_car import (
    Curve,
    lower_hull,
    meter_cost,
    solve_merit_order,
    to_grid_energy,
    trading_cost,
)
from agents.planning.meter_problem import MeterProblem
from agents.planning.problem import DUST_KWH, Window, quarter_grid
from price_data.arrays import Bools, Floats

_LOWEST_PRICE, _PROHIBITIVE_PRICE = 0.1, 1e6  # A cap's penalty price is bisected between these.
_HALVINGS = 12
_TOLERANCE = 1e-7
_USED_SHARE = 0.998  # The search ends once a plan uses this share of a budget.
_UNUSED_SHARE = 0.02  # If a larger share stays unused, the LP is tried too.
_PRICES, _TANGENTS, _DAY_HALVINGS = 48, 64, 26
_TIE_EUR_MWH = 1e-5
"""A price rise per quarter hour since midnight, so that equal prices are used in time order."""
_Terms = tuple[Floats, float, Floats]
"""The market's buying and selling prices, the round trip, and space for the register's prices."""


class FastPlan(NamedTuple):
    """A plan of the fast solver. Its cost and bound are in 0.001 €.

    A plan that may trade has no cost yet, since the LP must still balance each trading day. A
    binding budget can be left partly unused, since no price tells equal quarter hours apart.
    """

    grid_kwh: Floats
    trades: Bools  # Whether each day is a trading day.
    used: Floats  # How much of each of the three budgets the plan uses.
    cost: float
    bound: float
    leaves_budget_unused: bool = False


def is_separable(problem: MeterProblem) -> bool:
    """Return whether each quarter hour's cost depends on nothing but one car's energy in it."""
    meter, trading = problem.meter, problem.trading
    if problem.battery or problem.heat or problem.has_costs_on_orders or problem.coupling.reserves:
        return False
    if not problem.windows:
        return trading is None and (problem.peak is None or not meter.solar_kwh.any())
    car = problem.windows[0].cars[0]
    if car["taper_share"] or car["least_kwh"] or (car["wear_eur"] and car["discharge_kwh"]):
        return False
    if car["self_discharge"]:
        return False  # A merit order holds only if stored energy keeps.
    net_kwh = meter.load_kwh - meter.solar_kwh
    most_in = (problem.by_quarter(problem.steps["charge_kwh"]) + net_kwh).max()
    most_out = (problem.by_quarter(problem.steps["discharge_kwh"]) - net_kwh).max()
    if trading and (trading.is_trading is not None or most_out > meter.most_out_kwh):
        return False
    return len(problem.windows) == 1 and not problem.peak and most_in <= meter.most_in_kwh


def plan_fast(problem: MeterProblem) -> FastPlan | None:
    """Plan a separable problem. Return None if the plan would break a limit on export."""
    resting = meter_cost(problem.meter, np.zeros(problem.length))[0]
    if not problem.windows:
        return FastPlan(np.empty(0), np.zeros(0, bool), np.zeros(3), resting, resting)
    search = _Search(problem, resting)
    found = search.within_budgets(np.zeros(3), 0)
    if (
        not found
        or -found.grid_kwh.clip(None, 0).sum() > problem.budgets.export_kwh[0] + _TOLERANCE
    ):
        return None
    return found._replace(bound=search.bound)


def as_plan(problem: MeterProblem, found: FastPlan) -> JointPlan:
    """Return the meter's plan for a car that does not trade, with the best curtailment."""
    flows = {"curtailed_kwh": meter_cost(problem.meter, problem.by_quarter(found.grid_kwh))[1]}
    return JointPlan(found.grid_kwh, flows, found.cost / 1000, found.bound / 1000)


class _Search:
    """Bisects the penalty price of each budget, and keeps the best lower bound."""

    def __init__(self, problem: MeterProblem, resting: float) -> None:
        self._problem, self._window, self._resting = problem, problem.windows[0], resting
        budgets = problem.budgets
        self._most = np.concatenate([budgets.quarters, budgets.stored_kwh, budgets.drawn_kwh])
        self.bound: float = -np.inf

    def within_budgets(self, prices: Floats, budget: int) -> FastPlan | None:
        """Return a plan within this budget and the later ones, at given prices for the earlier."""
        if budget == len(prices):
            if found := self._trading(prices) if self._problem.trading else self._at_home(prices):
                paid = float(prices[prices > 0] @ self._most[prices > 0])
                self.bound = max(self.bound, found.bound - paid)
            return found

        def at(price: float) -> FastPlan | None:
            return self.within_budgets(np.where(np.arange(3) == budget, price, prices), budget + 1)

        if (free := at(0.0)) is None or free.used[budget] <= self._most[budget] + _TOLERANCE:
            return free
        low, high, bound = _LOWEST_PRICE, _PROHIBITIVE_PRICE, self.bound
        kept = at(high)
        assert kept
        if kept.used[budget] > self._most[budget]:
            # Floors need more than the budget, so the least that they need takes its place.
            self._most[budget], self.bound = kept.used[budget], bound
        most = self._most[budget]
        for _ in range(_HALVINGS):
            tried = at(price := (low * high) ** 0.5)
            if not tried or tried.used[budget] > most + _TOLERANCE:
                low = price
                continue
            high, kept = price, tried
            if kept.used[budget] >= _USED_SHARE * most:
                break
        is_underused = kept.leaves_budget_unused or kept.used[budget] < (1 - _UNUSED_SHARE) * most
        return kept._replace(leaves_budget_unused=is_underused)

    def _at_home(self, prices: Floats) -> FastPlan | None:
        problem, window, steps = self._problem, self._window, self._window.steps
        start = Curve(np.array([window.start_kwh]), np.zeros(1))
        no_register = np.full((2, problem.length), np.nan)
        changes, after = solve_merit_order(window, problem.meter, prices, no_register, start, 0.0)
        if not len(after.kwh):
            return None
        grid_kwh, made = to_grid_energy(window, changes)
        own_eur_mwh = np.where(grid_kwh > 0, steps["buy_eur_mwh"], steps["sell_eur_mwh"])
        cost = meter_cost(problem.meter, problem.by_quarter(grid_kwh))[0] + grid_kwh @ own_eur_mwh
        cost -= window.end_value_eur_mwh * (after.kwh[0] + (made - changes).sum())
        bound = self._resting + after.cost[0] - window.end_value_eur_mwh * after.kwh[0]
        return FastPlan(grid_kwh, np.zeros(0, bool), _used(made, grid_kwh), float(cost), bound)

    def _trading(self, prices: Floats) -> FastPlan:
        changes, trades, bound = _choose_days(self._problem, prices)
        grid_kwh, made = to_grid_energy(self._window, changes)
        return FastPlan(grid_kwh, trades, _used(made, grid_kwh), np.nan, self._resting + bound)


def _used(changes_kwh: Floats, grid_kwh: Floats) -> Floats:
    stored, drawn = changes_kwh.clip(0).sum(), -changes_kwh.clip(None, 0).sum()
    return np.array([np.count_nonzero(grid_kwh), stored, drawn])


def _choose_days(problem: MeterProblem, prices: Floats) -> tuple[Floats, Bools, float]:
    """Return each step's change of stock, whether each day trades, and a bound on the cost.

    A trading day must feed back what it takes. That rule gets a price, and each such price gives a
    curve below the day's real one. The convex hull of both kinds of day carries on to the next, so
    the last curve is a bound. Going back, each day is the kind that reaches its stock for less.
    """
    window, meter, trading = problem.windows[0], problem.meter, problem.trading
    assert trading
    tie = _TIE_EUR_MWH * (np.arange(problem.length) - np.searchsorted(problem.day, problem.day))
    market = np.array([trading.buy_eur_mwh + tie, trading.sell_eur_mwh + tie])
    at_home, register = np.full((2, *market.shape), np.nan)
    day = problem.day[problem.quarter]
    edges = list(pairwise([*np.flatnonzero(np.diff(day, prepend=-1)).tolist(), len(day)]))
    days = [window._replace(steps=window.steps[a:b], end_value_eur_mwh=-np.inf) for a, b in edges]
    terms = market, trading.round_trip, register

    curves = [Curve(np.array([window.start_kwh]), np.zeros(1))]
    for today in days:
        home = solve_merit_order(today, meter, prices, at_home, curves[-1], 0.0)[1]
        curves.append(_hull_of_both_days(home, today, meter, prices, terms, curves[-1]))
    worth = curves[-1].cost - window.end_value_eur_mwh * curves[-1].kwh
    stock, bound = curves[-1].kwh[worth.argmin()], float(worth.min())

    changes, trades = np.empty(len(day)), np.zeros(problem.day[-1] + 1, bool)
    for (first, stop), today, before in reversed(list(zip(edges, days, curves, strict=False))):
        moved, after = solve_merit_order(today, meter, prices, at_home, before, stock)
        by_trade, trade_cost = _trade_to(stock, today, meter, prices, terms, before)
        trades[day[first]] = trade_cost < after.cost[0] - 1e-3
        changes[first:stop] = by_trade if trades[day[first]] else moved
        stock += today.steps["drain_kwh"].sum() - changes[first:stop].sum()
    return changes, trades, bound


@compiled
def _register_prices(window: Window, terms: _Terms, eur_mwh: float) -> Floats:
    """Return the traded register's prices with a price of `eur_mwh` on what the day owes."""
    market, round_trip, register = terms
    for step in window.steps:
        at = step["first"]
        register[0, at] = market[0, at] + eur_mwh
        register[1, at] = market[1, at] + eur_mwh / round_trip
    return register


@compiled
def _price_range(window: Window, meter: Meter, terms: _Terms) -> tuple[float, float]:
    """Return bounds on the price of owed energy: its worth at home, less its market price."""
    today = slice(window.steps[0]["first"], window.steps[-1]["first"] + 1)
    own, market = np.append(meter.buy_eur_mwh[today], meter.sell_eur_mwh[today]), terms[0][:, today]
    low = min(own.min(), own.min() * terms[1] ** 2) - market.max()
    return low - 1, max(own.max(), 0.0) - market.min() * terms[1] + 1


@compiled
def _hull_of_both_days(
    home: Curve, window: Window, meter: Meter, prices: Floats, terms: _Terms, before: Curve
) -> Curve:
    """Return the convex hull of a home day's cost curve and the tangents to a trading day's."""
    stocks = np.linspace(home.kwh[0], home.kwh[-1], _TANGENTS)
    costs, slopes = np.full(_TANGENTS, -np.inf), np.zeros(_TANGENTS)
    low, high = _price_range(window, meter, terms)
    for eur_mwh in np.linspace(low, high, _PRICES):
        register = _register_prices(window, terms, eur_mwh)
        kwh, cost = solve_merit_order(window, meter, prices, register, before, 0.0)[1]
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
    """Return the changes of a trading day that ends at `stock`, and the cost up to its end."""
    low, high = _price_range(window, meter, terms)
    low, high = 2 * low - high, 2 * high - low
    more = less = np.zeros(len(window.steps))
    over, under, cost = np.nan, np.nan, -np.inf
    for _ in range(_DAY_HALVINGS):
        register = _register_prices(window, terms, (low + high) / 2)
        changes, after = solve_merit_order(window, meter, prices, register, before, stock)
        owed, cost = 0.0, max(cost, after.cost[0])
        for at in range(len(changes)):
            quarter, grid = window.steps[at]["first"], quarter_grid(window.cars[0], changes[at])
            if abs(changes[at]) > DUST_KWH:
                buy, sell = register[0, quarter], register[1, quarter]
                kwh = trading_cost(meter, quarter, grid, buy, sell)[1]
                owed += kwh if kwh > 0 else kwh / terms[1]
        if owed > 0:
            low, more, over = (low + high) / 2, changes, owed
        else:
            high, less, under = (low + high) / 2, changes, owed
    if np.isnan(over + under):
        return less, np.inf
    return less + (more - less) * (under / (under - over)), cost
