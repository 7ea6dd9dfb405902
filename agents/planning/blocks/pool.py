"""The LP of a coupled pool: its cars, wear by depth, the shared limit, price impact and caps."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from agents.planning.blocks.car import (
    Flows,
    add_end_value,
    add_storage,
    add_taper,
    add_trading_fee,
    stock_change_terms,
)
from agents.planning.blocks.slacks import Penalties, Slacks
from agents.planning.coupling import Coupling
from agents.planning.objective import stocks
from agents.planning.problem import DUST_KWH, PoolProblem, Window, band_of, banded_cost, wear_bands
from agents.planning.solvers.milp import Milp
from agents.planning.windows import read_plan, windows_with_steps, write_plan
from price_data.arrays import Floats, Ints, Records

_IMPACT_RATIO = 1.15
"""Each piece of the impact's parabola ends this many times further out than the one before."""
_IMPACT_PIECES = 36
_NO_IMPACT_EUR_MWH = 0.02


class _DischargeSequence(NamedTuple):
    """Steps in which a car may discharge without charging or driving in between."""

    steps: Ints
    top_kwh: float  # The stock before these steps, when the car plans alone.


@dataclass(frozen=True)
class PoolSteps:
    """The windows of several cars. Arrays have an entry for each step, car after car."""

    problem: PoolProblem
    rows: Ints  # The rows in `problem` of the cars that have any step.
    windows: list[Window]
    sequences: list[list[_DischargeSequence]]  # By car. A list is empty without wear by depth.

    @classmethod
    def of(cls, problem: PoolProblem, coupling: Coupling, rows: Ints, alone: Floats) -> "PoolSteps":
        """Return the steps of the cars in `rows`. `alone` is their plan without coupling."""
        problem = coupling.by_quarter_hour(problem)
        windows, rows = windows_with_steps(problem, rows.tolist())
        sequences = [
            _discharge_sequences(window, read_plan(problem, row, window.steps, alone))
            for row, window in zip(rows.tolist(), windows, strict=True)
        ]
        return cls(problem, rows, windows, sequences)

    @cached_property
    def steps(self) -> Records:
        return np.concatenate([window.steps for window in self.windows])

    @cached_property
    def owner(self) -> Ints:
        """The car of each step, as an index into `rows`."""
        return np.repeat(np.arange(len(self.rows)), [len(car.steps) for car in self.windows])

    @cached_property
    def cars(self) -> Records:
        return self.problem.cars[self.rows[self.owner]]

    @cached_property
    def quarters(self) -> tuple[Ints, Ints]:
        """For each quarter hour within a step: that step, and its own index in the window."""
        counts = self.steps["quarters"]
        step = np.repeat(np.arange(len(counts)), counts)
        within = np.arange(len(step)) - (np.cumsum(counts) - counts)[step]
        return step, self.steps["first"][step] + within

    def write(self, grid_kwh: Floats, plan: Floats) -> None:
        for number, (row, window) in enumerate(zip(self.rows, self.windows, strict=True)):
            write_plan(self.problem, row, window, grid_kwh[self.owner == number], plan)


class PoolMilp:
    """The LP of a coupled pool, to which `pool_integers.py` adds its rules.

    Weights w are divided by their mean, `unit`, which keeps numbers small. `share` has that ratio
    for each step. With `floors_may_fail`, floors can be missed at a penalty. `others_kwh` is
    the net energy in each quarter hour of cars that are not in `pool`, and keep their plans.
    """

    def __init__(
        self,
        pool: PoolSteps,
        coupling: Coupling,
        floors_may_fail: bool,
        others_kwh: Floats | None = None,
    ) -> None:
        self.pool, self.coupling, self.milp = pool, coupling, Milp()
        self._others_kwh = np.zeros(len(coupling.block)) if others_kwh is None else others_kwh
        self.unit = float(coupling.weights[pool.rows].mean())
        self.share: Floats = coupling.weights[pool.rows][pool.owner] / self.unit
        self.block: Ints = coupling.block[pool.steps["first"]]
        held = coupling.weights @ coupling.columns(pool.problem, pool.problem.position_kwh)
        self.held_kwh = coupling.by_block(held - self._others_kwh) / self.unit
        self.is_capped = pool.steps["first"] < coupling.budgets.until
        self.slacks = Slacks(self.milp, self._penalties())
        self.flows = self._add_cars(floors_may_fail)
        self._add_shared_limit()
        self._add_price_impact()
        self._add_caps()

    def net_terms(self, row_of_step: Ints, at: Ints) -> list[tuple[Ints, Ints, Floats]]:
        """Return the terms of Σ w · (c[t] − d[t]) over the steps `at`, for `Milp.add_sums`."""
        sides = ((self.flows.charge, 1), (self.flows.discharge, -1))
        return [(row_of_step, side[at], sign * self.share[at]) for side, sign in sides]

    def add_orders(self, blocks: Ints) -> Ints:
        """Add and return a row for each block. The caller adds the terms of its `order`.

        Σ w · (c[t] − d[t]) − order = Σ w · q[t]
        """
        at, held = np.flatnonzero(np.isin(self.block, blocks)), self.held_kwh[blocks]
        terms = self.net_terms(np.searchsorted(blocks, self.block[at]), at)
        return self.milp.add_sums(held, held, len(blocks), *terms, name="order")

    def block_range_kwh(self) -> tuple[Floats, Floats]:
        """Return the least and the most that the pool could order in each block."""
        steps, count = self.pool.steps, len(self.held_kwh)
        limit = self.coupling.by_block(self.coupling.limit_kwh + abs(self._others_kwh)) / self.unit
        most_out, most_in = (
            np.minimum(np.bincount(self.block, self.share * steps[side], count), limit)
            for side in ("discharge_kwh", "charge_kwh")
        )
        return -most_out - self.held_kwh, most_in - self.held_kwh

    def grid_kwh(self, values: Floats) -> Floats:
        """Return each step's grid energy in a solution."""
        flows, cars = self.flows, self.pool.cars
        return flows.one_way_kwh(values, cars["charge_efficiency"], cars["discharge_efficiency"])

    def _penalties(self) -> Penalties:
        """Return penalties that lie above the most that a stored MWh could cost or earn."""
        steps, cars = self.pool.steps, self.pool.cars
        end_values = np.array([window.end_value_eur_mwh for window in self.pool.windows])
        prices = [steps["buy_eur_mwh"], steps["sell_eur_mwh"], end_values]
        prices.append(end_values + self.pool.problem.cars["end_eur_mwh"][self.pool.rows, 0])
        widest = np.abs(self.block_range_kwh()).max(axis=0)
        impact = 2 * self.unit * self.coupling.block_impact * widest
        dearest = np.abs(np.concatenate(prices)).max() + steps["trading_eur_mwh"].max()
        dearest += (1000 * cars["wear_eur"] * cars["wear_exponent"] / cars["capacity_kwh"]).max()
        scale = (dearest + impact.max() + 1) / cars["charge_efficiency"].min()
        return Penalties.above(scale, self.share.min())

    def _add_cars(self, floors_may_fail: bool) -> Flows:
        """Add the blocks of `car.py` for each car, with its costs multiplied by its weight."""
        milp, pool, parts = self.milp, self.pool, []
        for number, window in enumerate(pool.windows):
            own_steps = pool.owner == number
            share, steps = float(self.share[own_steps][0]), window.steps.copy()
            for price in ("buy_eur_mwh", "sell_eur_mwh", "trading_eur_mwh"):
                steps[price] *= share
            if floors_may_fail:
                steps["floor_kwh"], steps["ceiling_kwh"] = 0.0, window.cars[0]["max_kwh"]
            weighted = window._replace(
                steps=steps, end_value_eur_mwh=share * window.end_value_eur_mwh
            )
            flows, balance = add_storage(milp, weighted)
            parts.append(flows)
            add_trading_fee(milp, weighted, flows)
            add_taper(milp, weighted, flows)
            add_end_value(milp, weighted, flows, share)
            _add_wear_bound(milp, weighted, flows, pool.sequences[number], share)
            if floors_may_fail:
                self.slacks.add_shortfall(window, flows, balance, share)
        return Flows(*map(np.concatenate, zip(*parts, strict=True)))

    def _add_shared_limit(self) -> None:
        """Add −limit ≤ Σ w · (c[t] − d[t]) ÷ quarters[t] ≤ limit for each quarter hour."""
        if self.coupling.limit_kwh == np.inf:
            return
        steps, (step, quarter) = self.pool.steps, self.pool.quarters
        # Where no step begins or ends, a quarter hour would repeat the row before it.
        changes = np.union1d(steps["first"], steps["first"] + steps["quarters"])
        changes = np.union1d(changes, np.flatnonzero(np.diff(self._others_kwh)) + 1)
        step, quarter = step[kept := np.isin(quarter, changes)], quarter[kept]
        terms = [
            (rows, columns, factors / steps["quarters"][step])
            for rows, columns, factors in self.net_terms(np.searchsorted(changes, quarter), step)
        ]
        limit, others = self.coupling.limit_kwh, np.append(self._others_kwh, 0.0)[changes]
        low, high = (-limit - others) / self.unit, (limit - others) / self.unit
        self.milp.add_sums(low, high, len(changes), *terms, name="connection")

    def _add_price_impact(self) -> None:
        """Add the cost impact · order² of each block, in linear pieces that are finest near 0.

        order = Σ pieces bought − Σ pieces sold
        """
        blocks = np.flatnonzero(self.coupling.block_impact)
        if not len(blocks):
            return
        rows, slope = self.add_orders(blocks), self.unit * self.coupling.block_impact[blocks]
        prices = np.concatenate([self.pool.steps["buy_eur_mwh"], self.pool.steps["sell_eur_mwh"]])
        worthwhile = (np.ptp(prices) + 10) / slope
        for sign, widest in zip((-1, 1), np.abs(self.block_range_kwh())[:, blocks], strict=True):
            near = np.minimum(widest, worthwhile)
            edges = near * _IMPACT_RATIO ** np.arange(1.0 - _IMPACT_PIECES, 1)[:, np.newaxis]
            edges = np.where(edges * slope < _NO_IMPACT_EUR_MWH, 0.0, edges)
            edges = np.vstack([0 * near, edges, np.maximum(np.sqrt(near * widest), near), widest])
            piece, at = np.nonzero(np.diff(edges, axis=0) > 0)
            low, high = edges[piece, at], edges[piece + 1, at]
            pieces = self.milp.add_columns(
                len(at), 0, high - low, slope[at] * (low + high), name="impact_piece"
            )
            self.milp.add_terms(rows[at], pieces, -sign)

    def _add_caps(self) -> None:
        """Add each car's budgets: Σ d[t] ≤ export_kwh, and Σ ηc · c[t] − excess ≤ stored_kwh."""
        pool, milp, count = self.pool, self.milp, len(self.pool.rows)
        export_kwh = self.coupling.budgets.export_kwh[pool.rows]
        if np.isfinite(export_kwh).any():
            milp.add_sums(
                -np.inf,
                export_kwh,
                count,
                (pool.owner, self.flows.discharge, 1),
                name="export_budget",
            )
        left_kwh = self.coupling.budgets.stored_kwh[pool.rows]
        if np.isfinite(left_kwh).any():
            stored = pool.owner, self.flows.charge, pool.cars["charge_efficiency"] * self.is_capped
            milp.add_sums(-np.inf, left_kwh, count, stored, self.excess(1.0), name="cycle_cap")

    def excess(self, kwh: Floats | float) -> tuple[Ints, Ints, float]:
        """Add a slack for each car, with a penalty on `kwh` per unit. Return its term in a cap."""
        share = self.coupling.weights[self.pool.rows] / self.unit
        columns = self.slacks.add(
            len(share), share * kwh * self.slacks.penalties.rule, name="over_cap"
        )
        return np.arange(len(share)), columns, -1.0


def _discharge_sequences(window: Window, grid_kwh: Floats) -> list[_DischargeSequence]:
    """Find a plan's discharge sequences, with the idle steps after and high-priced ones before."""
    car, steps = window.cars[0], window.steps
    if not car["wear_eur"]:
        return []
    after, price, sequences = stocks(window, grid_kwh), steps["sell_eur_mwh"], []
    before = np.append(window.start_kwh, after[:-1]) - steps["drain_kwh"]
    begins = (grid_kwh > DUST_KWH) | (steps["drain_kwh"] > car["standby_kwh"])
    for part in np.split(np.arange(len(steps)), np.flatnonzero(begins[1:]) + 1):
        if len(sold := part[grid_kwh[part] < -DUST_KWH]):
            first, dear = sold[0], (price[sold].min() + price.min()) / 2
            while first > part[0] and grid_kwh[first - 1] <= DUST_KWH and price[first - 1] > dear:
                first -= 1
            sequences.append(_DischargeSequence(part[part >= first], float(before[first])))
    return sequences


def _add_wear_bound(
    milp: Milp, window: Window, flows: Flows, sequences: list[_DischargeSequence], share: float
) -> None:
    """Add a linear upper bound on wear by depth, which is exact at the car's own best plan.

    A sequence of discharges costs the wear at its bottom less that at its top. The first is convex,
    and is kept as Σ rate[j] · emptied[j] over the bands j. The second is replaced by its tangent at
    `top_kwh`. Any other discharge pays the rate of the deepest band.

        top = s[first] − ηc · c[first] + d[first] ÷ ηd
        Σ emptied[j] = max_kwh − top + Σ d[t] ÷ ηd
    """
    car, discharge_efficiency = window.cars[0], window.discharge_efficiency
    if not (car["wear_eur"] and car["discharge_kwh"]):
        return
    bands, is_other = wear_bands(car), np.ones(len(window.steps), bool)
    eur_mwh = -share * np.diff(bands[1]) / np.diff(bands[0])
    widths = np.append(np.inf, np.diff(bands[0])[1:])
    for steps, top_kwh in sequences:
        is_other[steps] = False
        slope, first = eur_mwh[band_of(bands, top_kwh)], steps[:1]
        top = milp.add_columns(1, -np.inf, np.inf, slope, name="wear_top")
        milp.add_columns(
            1, 1, 1, -share * banded_cost(bands, top_kwh) - slope * top_kwh, name="wear_constant"
        )
        change = stock_change_terms(window, flows, first)
        milp.add_rows(0, 0, (top, 1), (flows.stock[first], -1), *change, name="wear_top")
        emptied = milp.add_columns(len(widths), 0, widths, eur_mwh, name="emptied_band")
        terms = (emptied, 1), (top, 1), (flows.discharge[steps], -1 / discharge_efficiency)
        full = car["max_kwh"]
        milp.add_sums(
            full,
            full,
            1,
            *((0 * columns, columns, factor) for columns, factor in terms),
            name="emptied_bands",
        )
    others = flows.discharge[is_other]
    if len(others):
        total = milp.add_columns(
            1, 0, np.inf, eur_mwh[0] / discharge_efficiency, name="other_discharge"
        )
        milp.add_sums(
            0, 0, 1, (0 * others, others, 1), (0 * total, total, -1), name="other_discharge"
        )
