"""The cheapest relief of one time slice, as a linear problem (Kern and Wendlinger 2022, II).

MERGED: What redispatch is given and what it finds, as plain arrays with a column for each period.

All is a change from the market's schedule, so doing nothing is always within every unit's bounds.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from agents.planning.blocks.car import add_storage, add_storage_balance
from agents.planning.problem import CAR, STEP, Window
from agents.planning.solvers.highs import Relaxation
from agents.planning.solvers.milp import Milp
from marketsim.system.grid.topology import Grid
from price_data.arrays import Bools, Floats, Ints
from price_data.errors import InputError

DUST_MW = 1e-6
"""Less than this is rounding, not power."""


@dataclass(frozen=True)
class Offers:
    """Changes that bind no later period (Kern and Wendlinger 2022, eq. 6 to 10)."""

    bus: Ints
    up_mw: Floats
    down_mw: Floats
    up_eur_mwh: Floats
    """What more feed-in costs."""
    down_eur_mwh: Floats
    """What less feed-in earns."""


@dataclass(frozen=True)
class Stores:
    """Storage and cars (eq. 11 to 13)."""

    bus: Ints
    market_mw: Floats
    """Positive when it feeds in."""
    charge_mw: Floats
    discharge_mw: Floats
    below_mwh: Floats
    """How far the stock may fall below the market's."""
    above_mwh: Floats
    charge_efficiency: Floats
    discharge_efficiency: Floats
    charge_eur_mwh: Floats
    discharge_eur_mwh: Floats
    up_eur_mwh: Floats
    down_eur_mwh: Floats


@dataclass(frozen=True)
class Congestion:
    """The grid under the market's schedule."""

    injected_mw: Floats
    """At each bus."""
    limit_mw: Floats
    """Of each line."""
    link_least_mw: Floats
    link_most_mw: Floats


@dataclass(frozen=True)
class Relief:
    offers_mw: Floats
    """The change of each offer's feed-in."""
    stores_mw: Floats
    links_mw: Floats
    gap_eur: float = 0.0
    """The most by which a cheaper relief may exist."""


_LINK_EUR_MWH = 0.001
"""Keeps a link idle unless it helps."""
_OVERLOAD_FACTOR = 1000
"""An overloaded MW costs this many times the dearest offer, so it is the last resort."""
_FREE_ROUNDS = 8
"""After so many solves in which some store burnt energy, all are held to one way."""
_WIDE = 30_000
_ROUNDING_MW = 1e-9


class _Changes(NamedTuple):
    """Columns, with a row for each store."""

    more_charge: Ints
    more_discharge: Ints
    less_charge: Ints
    less_discharge: Ints


class _Solver(Relaxation):
    """Stores tie all periods together, so that each step of the simplex touches a wide problem
    everywhere. The interior point method is then several times faster for the first solve."""

    def __init__(self, milp: Milp) -> None:
        # Nudged costs would send later solves through all the ties among stores once more.
        wide: dict[str, Any] = {"solver": "ipm", "dual_simplex_cost_perturbation_multiplier": 0.0}
        options = wide if milp.width > _WIDE else {"solver": "simplex"}
        super().__init__(milp, simplex_dual_edge_weight_strategy=1, **options)

    def optimum(self) -> tuple[Floats, float]:
        """The values end with a 0, for the column -1."""
        for _ in range(2):
            solution = self.solve()
            self._highs.setOptionValue("solver", "simplex")
            if solution.values is not None:
                return np.append(solution.values, 0.0), solution.objective
            self._highs.clearSolver()
        raise InputError(
            "The solver failed on the redispatch. Check the network for figures of very "
            "different sizes, such as W among MW, or a reactance near 0."
        )


def relieve(grid: Grid, state: Congestion, offers: Offers, stores: Stores, hours: float) -> Relief:
    milp, (buses, count) = Milp(), state.injected_mw.shape
    need = -state.injected_mw.ravel()
    balance = milp.add_sums(need, need, buses * count).reshape(buses, count)
    up, down = (_add_offers(milp, balance, offers, sign) for sign in (1, -1))
    changes = _add_stores(milp, balance, stores, hours)
    forth, back = _add_links(milp, balance, grid, state)
    _add_lines(milp, balance, grid, state, float(offers.up_eur_mwh.max(initial=1)))
    values, gap = _solve_one_way(_Solver(milp), changes, stores)
    more_charge, more_discharge, less_charge, less_discharge = (values[each] for each in changes)
    return Relief(
        offers_mw=values[up] - values[down],
        stores_mw=more_discharge + less_charge - more_charge - less_discharge,
        links_mw=values[forth] - values[back],
        gap_eur=gap * hours,
    )


def _add_where(
    milp: Milp, rows: Ints, most: Floats, cost: Floats | float, factor: Floats | float
) -> Ints:
    """A column in each of the rows where it can be above 0, and -1 elsewhere."""
    there, columns = most > _ROUNDING_MW, np.full(most.shape, -1)
    costs, factors = (np.broadcast_to(each, most.shape)[there] for each in (cost, factor))
    columns[there] = milp.add_columns(len(costs), 0, most[there], costs)
    milp.add_terms(rows[there], columns[there], factors)
    return columns


def _add_also(milp: Milp, rows: Ints, columns: Ints, factor: float) -> None:
    milp.add_terms(rows[columns >= 0], columns[columns >= 0], factor)


def _add_offers(milp: Milp, balance: Ints, offers: Offers, sign: int) -> Ints:
    if sign > 0:
        return _add_where(milp, balance[offers.bus], offers.up_mw, offers.up_eur_mwh, 1)
    return _add_where(milp, balance[offers.bus], offers.down_mw, -offers.down_eur_mwh, -1)


def _add_stores(milp: Milp, balance: Ints, stores: Stores, hours: float) -> _Changes:
    """The storage block holds the change of stock, which is 0 at both ends of the slice."""
    charging, discharging = np.maximum(-stores.market_mw, 0), np.maximum(stores.market_mw, 0)
    gain, loss = stores.charge_efficiency, stores.discharge_efficiency
    steps = np.zeros(charging.shape, STEP)
    steps["charge_kwh"] = stores.charge_mw - charging
    steps["discharge_kwh"] = stores.discharge_mw - discharging
    steps["buy_eur_mwh"] = (stores.charge_eur_mwh - stores.down_eur_mwh)[:, None]
    steps["sell_eur_mwh"] = -(stores.discharge_eur_mwh + stores.up_eur_mwh)[:, None]
    # The block's unit of energy is here one MW for a period.
    steps["floor_kwh"][:, :-1] = -stores.below_mwh[:, :-1] / hours
    steps["ceiling_kwh"][:, :-1] = stores.above_mwh[:, :-1] / hours
    for bound in ("charge_kwh", "discharge_kwh", "floor_kwh", "ceiling_kwh"):
        # Bounds that are only rounding leave the interior point method without a clean basis.
        steps[bound][np.abs(steps[bound]) < DUST_MW] = 0
    more_charge, more_discharge, rows = np.zeros((3, *charging.shape), int)
    for row, each in enumerate(steps):
        window = Window(each, 0.0, gain[row], loss[row], 0.0, np.zeros(1, CAR))
        flows = add_storage(milp, window)
        rows[row] = add_storage_balance(milp, window, flows)
        more_charge[row], more_discharge[row] = flows.charge, flows.discharge
    spared = (stores.up_eur_mwh - stores.charge_eur_mwh)[:, None]
    withheld = -(stores.down_eur_mwh + stores.discharge_eur_mwh)[:, None]
    changes = _Changes(
        more_charge,
        more_discharge,
        _add_where(milp, rows, charging, spared, gain[:, None]),
        _add_where(milp, rows, discharging, withheld, -1 / loss[:, None]),
    )
    for columns, sign in zip(changes, (-1, 1, 1, -1), strict=True):
        _add_also(milp, balance[stores.bus], columns, sign)
    return changes


def _add_links(milp: Milp, balance: Ints, grid: Grid, state: Congestion) -> tuple[Ints, Ints]:
    start, end = balance[grid.links.bus0], balance[grid.links.bus1]
    forth = _add_where(milp, start, state.link_most_mw, _LINK_EUR_MWH, -1)
    back = _add_where(milp, end, -state.link_least_mw, _LINK_EUR_MWH, -1)
    _add_also(milp, end, forth, 1)
    _add_also(milp, start, back, 1)
    return forth, back


def _add_lines(milp: Milp, balance: Ints, grid: Grid, state: Congestion, dearest: float) -> None:
    """Flows that follow the buses' angles are those of the PTDF (eq. 3, 4), in far fewer terms."""
    lines, limit = grid.lines, state.limit_mw
    if not len(lines):
        return
    parts = [(milp.add_columns(limit.size, -limit.ravel(), limit.ravel(), 0), 1)]
    if grid.shift.any():
        # Otherwise no line carries anything once nothing is injected, which the offers allow.
        cost = _OVERLOAD_FACTOR * dearest
        parts += [(milp.add_columns(limit.size, 0, np.inf, cost), sign) for sign in (1, -1)]
    reach = np.full(balance.shape, np.inf)
    reach[np.unique(grid.island, return_index=True)[1]] = 0
    angles = milp.add_columns(reach.size, -reach.ravel(), reach.ravel(), 0).reshape(reach.shape)
    count, usual = limit.shape[1], np.median(np.abs(grid.reactance))
    driven, ease = (np.repeat(it / grid.reactance, count) for it in (-grid.shift, usual))
    ends = (angles[lines.bus0].ravel(), -ease), (angles[lines.bus1].ravel(), ease)
    milp.add_rows(driven, driven, *parts, *ends)
    for columns, sign in parts:
        milp.add_terms(balance[lines.bus0].ravel(), columns, -sign)
        milp.add_terms(balance[lines.bus1].ravel(), columns, sign)


def _solve_one_way(problem: _Solver, changes: _Changes, stores: Stores) -> tuple[Floats, float]:
    """The values, and how far their cost is above that of the first solve.

    Behind a full line it pays to burn energy by charging and discharging at once. A store that
    does so is held to the way in which its stock moved, which it can always keep to.
    """
    charging, discharging = np.maximum(-stores.market_mw, 0), np.maximum(stores.market_mw, 0)
    gain, loss = stores.charge_efficiency[:, None], stores.discharge_efficiency[:, None]
    is_held = np.zeros(charging.shape, bool) | (gain * loss == 1)
    values, bound = problem.optimum()
    cost = bound
    for done in range(_FREE_ROUNDS + 1):
        charge = charging + values[changes.more_charge] - values[changes.less_charge]
        discharge = discharging + values[changes.more_discharge] - values[changes.less_discharge]
        burns = (np.minimum(charge, discharge) > DUST_MW) & ~is_held
        if not burns.any():
            break
        hold = burns if done < _FREE_ROUNDS else ~is_held
        fills = charge * gain >= discharge / loss
        _close(problem, changes.more_discharge, changes.less_discharge, discharging, hold & fills)
        _close(problem, changes.more_charge, changes.less_charge, charging, hold & ~fills)
        is_held |= hold
        values, cost = problem.optimum()
    return values, max(cost - bound, 0.0)


def _close(problem: Relaxation, more: Ints, less: Ints, market_mw: Floats, where: Bools) -> None:
    problem.set_bounds(more[where], 0, 0)
    where = where & (less >= 0)
    problem.set_bounds(less[where], market_mw[where], market_mw[where])
