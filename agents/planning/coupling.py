"""What ties a pool's cars or steps together, beyond each car's own window."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from agents.planning.problem import PoolProblem
from price_data.arrays import Bools, Floats, Ints

TOLERANCE_KWH = 1e-7


class Budgets(NamedTuple):
    """For each car, what its caps leave to this window. It is infinite without a cap."""

    export_kwh: Floats
    """The window's share of what is spare."""
    stored_kwh: Floats
    """All that is left of the run's cap. Only floors may break this and the next."""
    quarters: Floats
    """Those with power that are left, less what later trips need."""
    until: int
    """These two count the window's quarter hours up to the run's end."""


@dataclass(frozen=True)
class Coupling:
    """Energy is that of all real cars, and arrays have an entry per quarter hour of the window."""

    weights: Floats
    block: Ints
    """The block that each quarter hour is traded in, counted from 0."""
    firm: int
    """How many quarter hours reach to the end of the last that is traded now."""
    limit_kwh: float
    """On net energy in a quarter hour, either way."""
    lot_kwh: Floats
    """An order is a whole number of these in each quarter hour. 0 for any volume."""
    impact_eur_mwh_per_kwh: Floats
    """What the pool expects the price to rise by, for each kWh that it orders a quarter hour."""
    budgets: Budgets

    @cached_property
    def joins_cars(self) -> bool:
        has_limit = self.limit_kwh < np.inf
        return bool(has_limit or self.lot_kwh.any() or self.impact_eur_mwh_per_kwh.any())

    @cached_property
    def block_lot_kwh(self) -> Floats:
        return self.by_block(self.lot_kwh)

    @cached_property
    def block_impact(self) -> Floats:
        """An order for a block costs this × its square more, in thousandths of a euro."""
        return np.asarray(self.by_block(self.impact_eur_mwh_per_kwh) / np.bincount(self.block) ** 2)

    def by_block(self, values: Floats) -> Floats:
        return np.asarray(np.bincount(self.block, values), float)

    def columns(self, problem: PoolProblem, table: Floats) -> Floats:
        """The window's part of a table."""
        return table[:, problem.first : problem.first + len(self.block)]

    def orders_kwh(self, problem: PoolProblem, plan: Floats) -> Floats:
        """For each block, were this the plan."""
        change = self.columns(problem, plan) - self.columns(problem, problem.position_kwh)
        return self.by_block(self.weights @ change)

    def keeps_limit_and_lots(self, problem: PoolProblem, plan: Floats) -> bool:
        slack, lot = TOLERANCE_KWH * self.weights.mean(), self.block_lot_kwh
        if np.abs(self.weights @ self.columns(problem, plan)).max() > self.limit_kwh + slack:
            return False
        orders, lot = self.orders_kwh(problem, plan)[lot > 0], lot[lot > 0]
        return bool((np.abs(orders - np.round(orders / lot) * lot) <= slack).all())

    def breaks_own_rules(self, problem: PoolProblem, plan: Floats) -> Bools:
        """For each car: its least power, or a cap."""
        cars, grid = problem.cars, self.columns(problem, plan)
        firm = np.abs(grid[:, : self.firm])
        too_low = (firm > 0) & (firm < cars["least_kwh"][:, np.newaxis] - TOLERANCE_KWH)
        grid = grid[:, : self.budgets.until]
        stored = grid.clip(0).sum(axis=1) * cars["charge_efficiency"]
        return np.asarray(
            too_low.any(axis=1)
            | (stored > self.budgets.stored_kwh + TOLERANCE_KWH)
            | (np.count_nonzero(grid, axis=1) > self.budgets.quarters)
        )
