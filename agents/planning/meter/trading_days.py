"""Which days one car should trade on, by dynamic programming over its stock at midnight.

A day of trading must feed back what it takes. That rule gets a price, and each such price gives
a curve below the day's real one. The convex hull of both kinds of day carries on to the next, so
the last curve is a bound. Going back, each day is the kind that reaches its stock for less.
"""

from itertools import pairwise

import numpy as np

from agents.compiled import compiled
from agents.planning.car import quarter_grid
from agents.planning.meter.one_car import Curve, clear
from agents.planning.meter.problem import Meter, MeterProblem
from agents.planning.meter.quarter import lower_hull, traded
from agents.planning.problem import DUST_KWH, Window
from price_data.arrays import Bools, Floats

_PRICES, _TANGENTS, _HALVINGS = 48, 64, 26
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
    for _ in range(_HALVINGS):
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
