"""The two algorithms of Link et al. (2010), for a parked car without losses.

Both take a buying and a selling price for each step, and return the kWh of each step, positive when
charging. Selling must never earn more than buying costs in the same step, and the last stock must
be within reach. Both are compiled with Numba, like the fast solver that `link.py` times them
against.
"""

import numpy as np
from numpy.typing import NDArray

from agents.planning.compiled import compiled

Floats = NDArray[np.float64]
Offer = tuple[float, int, float]
"""A way to obtain energy: its price, its step, and its kWh."""


@compiled
def combinatorial(
    buy: Floats, sell: Floats, step_kwh: float, full_kwh: float, start_kwh: float, end_kwh: float
) -> Floats:
    """Return the cheapest plan without wear (section 3.4, with the add-ons of section 3.7).

    A sorted list holds the cheapest ways to obtain energy so far, up to a full battery. One can
    charge in an earlier step, or undo its sale. Each step sells what is cheaper than its price.
    """
    # The paper offers the first stock at 0. It must go first at negative prices too.
    offers = [(-np.inf, len(buy), start_kwh)]
    plan, offered_kwh = np.zeros(len(buy) + 1), start_kwh
    for step in range(len(buy)):
        sold_kwh = _obtain(offers, plan, step_kwh, sell[step])  # Lines 2 to 6 in the paper.
        if sold_kwh > 0:
            plan[step] -= sold_kwh
            _insert(offers, (sell[step], step, sold_kwh))  # Line 7.
        _insert(offers, (buy[step], step, step_kwh))  # Line 8.
        offered_kwh += step_kwh
        while offers and offered_kwh > full_kwh:  # Lines 9 and 10.
            price, at, kwh = offers.pop()
            offered_kwh -= kwh
            if offered_kwh < full_kwh:
                offers.append((price, at, full_kwh - offered_kwh))
                offered_kwh = full_kwh
    _obtain(offers, plan, end_kwh, np.inf)
    return plan[:-1]


@compiled
def _obtain(offers: list[Offer], plan: Floats, most_kwh: float, below: float) -> float:
    """Move the cheapest offers below a price into the plan, and return their kWh."""
    missing_kwh = most_kwh
    while offers and missing_kwh > 0 and offers[0][0] < below:
        price, step, kwh = offers.pop(0)
        if kwh > missing_kwh:
            offers.insert(0, (price, step, kwh - missing_kwh))
            kwh = missing_kwh
        plan[step] += kwh
        missing_kwh -= kwh
    return most_kwh - missing_kwh


@compiled
def _insert(offers: list[Offer], offer: Offer) -> None:
    at = len(offers)
    while at > 0 and offers[at - 1][0] > offer[0]:
        at -= 1
    offers.insert(at, offer)


@compiled
def graph_search(
    buy: Floats,
    sell: Floats,
    wear: Floats,
    state_kwh: float,
    moves: NDArray[np.int64],
    start: int,
    end: int,
) -> Floats:
    """Return the cheapest path through a graph with a vertex for each step and state (section 5).

    Sales are edges of negative cost, which Dijkstra's algorithm does not allow. But all edges lead
    one step ahead, so the steps can be settled one by one, from the last to the first.

    Args:
        wear: For each state from empty to full, the wear of a discharge from full down to it, in
            the unit of price × kWh. A discharge costs the difference (section 4.1).
        state_kwh: The energy between two neighbouring states.
        moves: The changes of state that a step allows. They stop at an empty or full battery.
        start, end: The first and the last state.
    """
    full = len(wear) - 1
    best_next = np.zeros((len(buy), full + 1), np.int32)
    to_end = np.full(full + 1, np.inf)
    to_end[end] = 0.0
    for step in range(len(buy) - 1, -1, -1):
        later, to_end = to_end, np.full(full + 1, np.inf)
        for state in range(full + 1):
            for move in moves:
                after = min(max(state + move, 0), full)
                kwh = (after - state) * state_kwh
                cost = kwh * buy[step] if kwh >= 0 else kwh * sell[step] + wear[after] - wear[state]
                if cost + later[after] < to_end[state]:
                    to_end[state], best_next[step, state] = cost + later[after], after

    plan, state = np.empty(len(buy)), start
    for step in range(len(buy)):
        plan[step] = (best_next[step, state] - state) * state_kwh
        state = best_next[step, state]
    return plan
