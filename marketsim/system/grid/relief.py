"""The cheapest relief of congestion in one time slice (Kern and Wendlinger 2022, section II).

`relieve` is the entry point, and equation numbers are the paper's. Columns hold MW as changes from
the market's schedule, so doing nothing is within every unit's bounds. Series have a column for
each period t, and θ is a bus's voltage angle.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from agents.planning.blocks.car import add_storage
from agents.planning.problem import CAR, STEP, Window
from agents.planning.solvers.highs import Relaxation
from agents.planning.solvers.milp import Milp
from marketsim.system.grid.topology import Grid
from price_data.arrays import Bools, Floats, Ints
from price_data.errors import InputError

DUST_MW = 1e-6
"""A power below this is only rounding."""
_LINK_EUR_MWH = 0.001
"""This small cost keeps a link idle unless it helps."""
_OVERLOAD_FACTOR = 1000
"""An overloaded MW costs this many times the dearest offer, so it is the last resort."""
_FREE_ROUNDS = 8
"""After so many solves in which some store burnt energy, all are held to one way."""
_WIDE_COLUMNS = 30_000
_ROUNDING_MW = 1e-9


@dataclass(frozen=True)
class Offers:
    """Changes of feed-in that bind no later period. More of it costs, and less of it earns."""

    bus: Ints
    up_mw: Floats
    down_mw: Floats
    up_eur_mwh: Floats
    down_eur_mwh: Floats


@dataclass(frozen=True)
class Stores:
    """Storage and cars, with a row for each at each bus. Rates and efficiencies are constant."""

    bus: Ints
    market_mw: Floats  # positive while it feeds in
    charge_mw: Floats
    discharge_mw: Floats
    below_mwh: Floats  # how far the stock may fall below the market's
    above_mwh: Floats
    charge_efficiency: Floats
    discharge_efficiency: Floats
    charge_eur_mwh: Floats
    discharge_eur_mwh: Floats
    up_eur_mwh: Floats
    down_eur_mwh: Floats

    def market_flows_mw(self) -> tuple[Floats, Floats]:
        """Return the market's charging and its discharging."""
        return np.maximum(-self.market_mw, 0), np.maximum(self.market_mw, 0)

    def stock_change(self, charge: Floats, discharge: Floats) -> Floats:
        stored = charge * self.charge_efficiency[:, None]
        return np.asarray(stored - discharge / self.discharge_efficiency[:, None])


@dataclass(frozen=True)
class Congestion:
    """The market's injections by bus, and the limits of each line and link."""

    injected_mw: Floats
    limit_mw: Floats
    link_least_mw: Floats
    link_most_mw: Floats


@dataclass(frozen=True)
class Relief:
    """The change in each offer's and store's feed-in, and the final flow on each link."""

    offers_mw: Floats
    stores_mw: Floats
    links_mw: Floats
    gap_eur: float = 0.0  # the most that holding stores to one direction can have cost


def relieve(grid: Grid, state: Congestion, offers: Offers, stores: Stores, hours: float) -> Relief:
    """Return the cheapest changes that keep all lines within their limits.

    Each bus has a balance in each period, to which every block adds its terms:

        market's injection + Σ (up − down) + Σ change of stores = net flow out on lines and links
    """
    milp, (buses, count) = Milp(), state.injected_mw.shape
    need = -state.injected_mw.ravel()
    balance = milp.add_sums(need, need, buses * count).reshape(buses, count)
    up, down = _add_offers(milp, balance[offers.bus], offers)
    changes = _add_stores(milp, balance, stores, hours)
    forth, back = _add_links(milp, balance, grid, state)
    _add_lines(milp, balance, grid, state, float(offers.up_eur_mwh.max(initial=1)))
    values, gap = _solve_one_way(_Solver(milp), changes, stores)
    more_charge, more_discharge, less_charge, less_discharge = (values[index] for index in changes)
    return Relief(
        offers_mw=values[up] - values[down],
        stores_mw=more_discharge + less_charge - more_charge - less_discharge,
        links_mw=values[forth] - values[back],
        gap_eur=gap * hours,
    )


class _Changes(NamedTuple):
    """The columns of the stores, by store and period."""

    more_charge: Ints
    more_discharge: Ints
    less_charge: Ints
    less_discharge: Ints


class _Solver(Relaxation):
    """HiGHS with the interior point method for the first solve of a wide problem.

    Stores tie all periods together, which makes the simplex several times slower there.
    """

    def __init__(self, milp: Milp) -> None:
        # Perturbed costs would send later solves through all the ties among stores once more.
        wide: dict[str, Any] = {"solver": "ipm", "dual_simplex_cost_perturbation_multiplier": 0.0}
        options = wide if milp.width > _WIDE_COLUMNS else {"solver": "simplex"}
        super().__init__(milp, simplex_dual_edge_weight_strategy=1, **options)

    def optimum(self) -> tuple[Floats, float]:
        """Return the values and their cost. A last value of 0 stands for the missing column -1."""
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


def _add_offers(milp: Milp, balance: Ints, offers: Offers) -> tuple[Ints, Ints]:
    """Add 0 <= up[t] <= up_mw[t] and 0 <= down[t] <= down_mw[t] for each offer (eq. 6 to 10)."""
    up = _add_where(milp, balance, offers.up_mw, offers.up_eur_mwh, 1)
    return up, _add_where(milp, balance, offers.down_mw, -offers.down_eur_mwh, -1)


def _add_stores(milp: Milp, balance: Ints, stores: Stores, hours: float) -> _Changes:
    """Add each store's change of stock Δ, which is 0 at both ends of the slice (eq. 11 to 13).

        Δ[t] = Δ[t−1] + (more_charge[t] − less_charge[t]) × charge_efficiency
               − (more_discharge[t] − less_discharge[t]) / discharge_efficiency
        −below_mwh[t] <= Δ[t] × hours <= above_mwh[t]

    More of a flow is bounded by the power that the market left unused, and less by what it used.
    """
    charging, discharging = stores.market_flows_mw()
    efficiency_in, efficiency_out = stores.charge_efficiency, stores.discharge_efficiency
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
    for row, bounds in enumerate(steps):
        window = Window(bounds, 0.0, efficiency_in[row], efficiency_out[row], 0.0, np.zeros(1, CAR))
        flows, rows[row] = add_storage(milp, window)
        more_charge[row], more_discharge[row] = flows.charge, flows.discharge
    less_charge_cost = (stores.up_eur_mwh - stores.charge_eur_mwh)[:, None]
    less_discharge_cost = -(stores.down_eur_mwh + stores.discharge_eur_mwh)[:, None]
    changes = _Changes(
        more_charge,
        more_discharge,
        _add_where(milp, rows, charging, less_charge_cost, efficiency_in[:, None]),
        _add_where(milp, rows, discharging, less_discharge_cost, -1 / efficiency_out[:, None]),
    )
    for columns, sign in zip(changes, (-1, 1, 1, -1), strict=True):
        _add_also(milp, balance[stores.bus], columns, sign)
    return changes


def _add_links(milp: Milp, balance: Ints, grid: Grid, state: Congestion) -> tuple[Ints, Ints]:
    """Add each DC link's flow to the balances: least_mw[t] <= flow[t] <= most_mw[t] (eq. 5)."""
    start, end = balance[grid.links.bus0], balance[grid.links.bus1]
    forth = _add_where(milp, start, state.link_most_mw, _LINK_EUR_MWH, -1)
    back = _add_where(milp, end, -state.link_least_mw, _LINK_EUR_MWH, -1)
    _add_also(milp, end, forth, 1)
    _add_also(milp, start, back, 1)
    return forth, back


def _add_lines(milp: Milp, balance: Ints, grid: Grid, state: Congestion, dearest: float) -> None:
    """Add each line's flow[t] = (θ0[t] − θ1[t] − shift) / reactance, with |flow[t]| <= limit[t].

    These are the flows of the PTDF (eq. 3 and 4), in far fewer terms. One bus of each island has
    θ = 0. With phase shifters, a flow may pass its limit at a penalty.
    """
    lines, limit = grid.lines, state.limit_mw
    if not len(lines):
        return
    parts = [(milp.add_columns(limit.size, -limit.ravel(), limit.ravel(), 0), 1)]
    if grid.shift.any():
        # Without phase shifters, shedding all injections would always meet the limits.
        cost = _OVERLOAD_FACTOR * dearest
        parts += [(milp.add_columns(limit.size, 0, np.inf, cost), sign) for sign in (1, -1)]
    most = np.full(balance.shape, np.inf)
    most[np.unique(grid.island, return_index=True)[1]] = 0
    angles = milp.add_columns(most.size, -most.ravel(), most.ravel(), 0).reshape(most.shape)
    # Angles are scaled by the median reactance, so that the factors lie near 1.
    susceptance = np.repeat(np.median(np.abs(grid.reactance)) / grid.reactance, limit.shape[1])
    driven = np.repeat(-grid.shift / grid.reactance, limit.shape[1])
    ends = (angles[lines.bus0].ravel(), -susceptance), (angles[lines.bus1].ravel(), susceptance)
    milp.add_rows(driven, driven, *parts, *ends)
    for columns, sign in parts:
        milp.add_terms(balance[lines.bus0].ravel(), columns, -sign)
        milp.add_terms(balance[lines.bus1].ravel(), columns, sign)


def _solve_one_way(problem: _Solver, changes: _Changes, stores: Stores) -> tuple[Floats, float]:
    """Return values in which no store goes both ways, and their cost above the first solve's.

    Behind a full line it pays to burn energy by charging and discharging at once. A store that
    does so is held to the way in which its stock moved, which it can always keep to.
    """
    charging, discharging = stores.market_flows_mw()
    is_lossless = stores.charge_efficiency * stores.discharge_efficiency == 1
    is_held = np.zeros(charging.shape, bool) | is_lossless[:, None]
    values, bound = problem.optimum()
    cost = bound
    for done in range(_FREE_ROUNDS + 1):
        charge = charging + values[changes.more_charge] - values[changes.less_charge]
        discharge = discharging + values[changes.more_discharge] - values[changes.less_discharge]
        burns = (np.minimum(charge, discharge) > DUST_MW) & ~is_held
        if not burns.any():
            break
        hold = burns if done < _FREE_ROUNDS else ~is_held
        fills = stores.stock_change(charge, discharge) >= 0
        _close(problem, changes.more_discharge, changes.less_discharge, discharging, hold & fills)
        _close(problem, changes.more_charge, changes.less_charge, charging, hold & ~fills)
        is_held |= hold
        values, cost = problem.optimum()
    return values, max(cost - bound, 0.0)


def _close(problem: Relaxation, more: Ints, less: Ints, market_mw: Floats, where: Bools) -> None:
    """Hold one direction's flow at 0, by allowing no more of it and cancelling the market's."""
    problem.set_bounds(more[where], 0, 0)
    where = where & (less >= 0)
    problem.set_bounds(less[where], market_mw[where], market_mw[where])


def _add_where(
    milp: Milp, rows: Ints, most: Floats, cost: Floats | float, factor: Floats | float
) -> Ints:
    """Add a column to each row where `most` is above 0. Return the columns, with -1 elsewhere."""
    exists, columns = most > _ROUNDING_MW, np.full(most.shape, -1)
    costs, factors = (np.broadcast_to(value, most.shape)[exists] for value in (cost, factor))
    columns[exists] = milp.add_columns(len(costs), 0, most[exists], costs)
    milp.add_terms(rows[exists], columns[exists], factors)
    return columns


def _add_also(milp: Milp, rows: Ints, columns: Ints, factor: float) -> None:
    milp.add_terms(rows[columns >= 0], columns[columns >= 0], factor)
