"""The linear part of a coupled plan: cars, shortfall, shared limit, price impact and caps."""

import numpy as np

from agents.planning.breaches import Breaches, Penalties
from agents.planning.coupling import Coupling
from agents.planning.milp import Flows, add_storage, add_storage_balance, add_taper, add_trading_fee
from agents.planning.pool_steps import PoolSteps
from agents.planning.pool_wear import add_wear_bound
from agents.planning.sparse import Milp
from price_data.arrays import Floats, Ints

_IMPACT_RATIO = 1.15
"""Each piece of the impact's parabola ends this much further out than the one before."""
_IMPACT_PIECES = 36
_NO_IMPACT_EUR_MWH = 0.02


class PoolMilp:
    """Each car counts by its share of the mean weight, which keeps numbers small."""

    def __init__(self, pool: PoolSteps, coupling: Coupling, floors_may_fail: bool) -> None:
        self.pool, self.coupling, self.milp = pool, coupling, Milp()
        self.unit = float(coupling.weights[pool.rows].mean())
        """How many real cars count as 1."""
        self.share: Floats = coupling.weights[pool.rows][pool.owner] / self.unit
        self.block: Ints = coupling.block[pool.steps["first"]]
        held = coupling.weights @ coupling.columns(pool.problem, pool.problem.position_kwh)
        self.held_kwh = coupling.by_block(held) / self.unit
        self.is_capped = pool.steps["first"] < coupling.budgets.until
        self.breaches = Breaches(self.milp, self._penalties())
        self.flows = self._add_cars(floors_may_fail)
        self._add_shared_limit()
        self._add_price_impact()
        self._add_caps()

    def net_terms(self, row_of_step: Ints, at: Ints) -> list[tuple[Ints, Ints, Floats]]:
        """The pool's net energy in some steps, summed into these rows."""
        sides = ((self.flows.charge, 1), (self.flows.discharge, -1))
        return [(row_of_step, side[at], sign * self.share[at]) for side, sign in sides]

    def add_orders(self, blocks: Ints) -> Ints:
        """A row for each of these blocks. What others add to it must come to minus its order."""
        at, held = np.flatnonzero(np.isin(self.block, blocks)), self.held_kwh[blocks]
        terms = self.net_terms(np.searchsorted(blocks, self.block[at]), at)
        return self.milp.add_sums(held, held, len(blocks), *terms)

    def block_range_kwh(self) -> tuple[Floats, Floats]:
        """The least and the most that the pool could order in each block."""
        steps, count = self.pool.steps, len(self.held_kwh)
        limit = np.bincount(self.coupling.block) * self.coupling.limit_kwh / self.unit
        most_out, most_in = (
            np.minimum(np.bincount(self.block, self.share * steps[side], count), limit)
            for side in ("discharge_kwh", "charge_kwh")
        )
        return -most_out - self.held_kwh, most_in - self.held_kwh

    def grid_kwh(self, values: Floats) -> Floats:
        """One direction a step, to the same stock."""
        cars = self.pool.cars
        gain, loss = cars["charge_efficiency"], cars["discharge_efficiency"]
        change = values[self.flows.charge] * gain - values[self.flows.discharge] / loss
        return np.asarray(np.where(change >= 0, change / gain, change * loss))

    def _penalties(self) -> Penalties:
        steps, windows = self.pool.steps, self.pool.windows
        prices = [
            steps["buy_eur_mwh"],
            steps["sell_eur_mwh"],
            np.array([it.end_value_eur_mwh for it in windows]),
        ]
        widest = np.abs(self.block_range_kwh()).max(axis=0)
        impact = 2 * self.unit * self.coupling.block_impact * widest
        dearest = np.abs(np.concatenate(prices)).max() + steps["trading_eur_mwh"].max()
        cars = self.pool.cars
        dearest += (1000 * cars["wear_eur"] * cars["wear_exponent"] / cars["capacity_kwh"]).max()
        scale = (dearest + impact.max() + 1) / self.pool.cars["charge_efficiency"].min()
        return Penalties.above(scale, self.share.min())

    def _add_cars(self, floors_may_fail: bool) -> Flows:
        """Stocks are bounded in the storage block, unless floors may fail."""
        milp, pool, parts = self.milp, self.pool, []
        for number, window in enumerate(pool.windows):
            mine = pool.owner == number
            share, steps = float(self.share[mine][0]), window.steps.copy()
            for price in ("buy_eur_mwh", "sell_eur_mwh", "trading_eur_mwh"):
                steps[price] *= share
            if floors_may_fail:
                steps["floor_kwh"], steps["ceiling_kwh"] = 0.0, window.cars[0]["max_kwh"]
            weighted = window._replace(
                steps=steps, end_value_eur_mwh=share * window.end_value_eur_mwh
            )
            parts.append(flows := add_storage(milp, weighted))
            balance = add_storage_balance(milp, weighted, flows)
            add_trading_fee(milp, weighted, flows)
            add_taper(milp, weighted, flows)
            add_wear_bound(milp, weighted, flows, pool.runs[number], share)
            if floors_may_fail:
                self.breaches.add_shortfall(window, flows, balance, share)
        return Flows(*map(np.concatenate, zip(*parts, strict=True)))

    def _add_shared_limit(self) -> None:
        if self.coupling.limit_kwh == np.inf:
            return
        steps, (step, quarter) = self.pool.steps, self.pool.quarters
        # Where no step begins or ends, a quarter hour would repeat the row before it.
        changes = np.union1d(steps["first"], steps["first"] + steps["quarters"])
        step, quarter = step[kept := np.isin(quarter, changes)], quarter[kept]
        terms = [
            (rows, columns, factors / steps["quarters"][step])
            for rows, columns, factors in self.net_terms(np.searchsorted(changes, quarter), step)
        ]
        limit = self.coupling.limit_kwh / self.unit
        self.milp.add_sums(-limit, limit, len(changes), *terms)

    def _add_price_impact(self) -> None:
        """The parabola in each block's order, as straight pieces that are finest near 0."""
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
            pieces = self.milp.add_columns(len(at), 0, high - low, slope[at] * (low + high))
            self.milp.add_terms(rows[at], pieces, -sign)

    def _add_caps(self) -> None:
        pool, milp, count = self.pool, self.milp, len(self.pool.rows)
        export_kwh = self.coupling.budgets.export_kwh[pool.rows]
        if np.isfinite(export_kwh).any():
            milp.add_sums(-np.inf, export_kwh, count, (pool.owner, self.flows.discharge, 1))
        left_kwh = self.coupling.budgets.stored_kwh[pool.rows]
        if np.isfinite(left_kwh).any():
            stored = pool.owner, self.flows.charge, pool.cars["charge_efficiency"] * self.is_capped
            milp.add_sums(-np.inf, left_kwh, count, stored, self.excess(1.0))

    def excess(self, kwh: Floats | float) -> tuple[Ints, Ints, float]:
        """A term by which each car may break a rule, at a penalty on this energy for each unit."""
        share = self.coupling.weights[self.pool.rows] / self.unit
        columns = self.breaches.add(len(share), share * kwh * self.breaches.penalties.rule)
        return np.arange(len(share)), columns, -1.0
