"""The steps of several cars in one problem."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from agents.planning.car import band_of, wear_bands
from agents.planning.coupling import Coupling
from agents.planning.measures import stocks
from agents.planning.problem import DUST_KWH, PoolProblem, Window
from agents.planning.windows import read_plan, window_of, write_plan
from price_data.arrays import Floats, Ints, Records


@dataclass(frozen=True)
class PoolSteps:
    """Arrays have an entry for each step of each car that has any, car after car."""

    problem: PoolProblem
    rows: Ints
    windows: list[Window]
    stock_eur_mwh: Floats
    """A cost on the stock after each step."""
    export_kwh: Floats
    """The most that each of the cars may export."""

    @classmethod
    def of(cls, problem: PoolProblem, coupling: Coupling, rows: Ints, alone: Floats) -> "PoolSteps":
        """`alone` is the plan that the cars would follow each by itself."""
        if coupling.limit_kwh < np.inf or problem.cars["least_kwh"].any():
            # These hold in each quarter hour. Beyond the firm ones, power is flat over a step.
            product = problem.product.copy()
            product[: coupling.firm] = -1 - np.arange(coupling.firm)
            problem = problem._replace(product=product)
        found = {row: it for row in rows.tolist() if len((it := window_of(problem, row)).steps)}
        costs, export_kwh = [np.empty(0)], coupling.budgets.export_kwh[list(found)].copy()
        for number, (row, window) in enumerate(found.items()):
            costs.append(np.zeros(len(window.steps)))
            if window.cars[0]["wear_eur"]:
                grid_kwh = read_plan(problem, row, window.steps, alone)
                _straighten_wear(window, grid_kwh, costs[-1])
                export_kwh[number] = min(export_kwh[number], -grid_kwh.clip(None, 0).sum())
        kept = np.array(list(found), int)
        return cls(problem, kept, list(found.values()), np.concatenate(costs), export_kwh)

    @cached_property
    def steps(self) -> Records:
        return np.concatenate([window.steps for window in self.windows])

    @cached_property
    def owner(self) -> Ints:
        """As a position in `rows`."""
        return np.repeat(np.arange(len(self.rows)), [len(it.steps) for it in self.windows])

    @cached_property
    def cars(self) -> Records:
        return self.problem.cars[self.rows[self.owner]]

    @cached_property
    def quarters(self) -> tuple[Ints, Ints]:
        """For each quarter hour of each step: the step, and the quarter hour of the window."""
        counts = self.steps["quarters"]
        step = np.repeat(np.arange(len(counts)), counts)
        within = np.arange(len(step)) - (np.cumsum(counts) - counts)[step]
        return step, self.steps["first"][step] + within

    def write(self, grid_kwh: Floats, plan: Floats) -> None:
        for number, (row, window) in enumerate(zip(self.rows, self.windows, strict=True)):
            write_plan(self.problem, row, window, grid_kwh[self.owner == number], plan)


def _straighten_wear(window: Window, grid_kwh: Floats, stock_eur_mwh: Floats) -> None:
    """Replace wear by depth with its slopes at the car's own best plan.

    One more kWh anywhere in a run of discharges deepens the run's end, and one more in the
    battery before it lifts both its ends.
    """
    steps, after, bands = window.steps, stocks(window, grid_kwh), wear_bands(window.cars[0])
    eur_mwh = -np.diff(bands[1]) / np.diff(bands[0])
    begins = (grid_kwh > DUST_KWH) | (steps["drain_kwh"] > window.cars[0]["standby_kwh"])
    for run in np.split(np.arange(len(steps)), np.flatnonzero(begins[1:]) + 1):
        sold = run[grid_kwh[run] < -DUST_KWH]
        bottom = eur_mwh[band_of(bands, after[run[-1]] + (1e-6 if len(sold) else -1e-6))]
        steps["sell_eur_mwh"][run] -= bottom / window.discharge_efficiency
        if len(sold) and sold[0]:
            top = after[sold[0]] - grid_kwh[sold[0]] / window.discharge_efficiency
            stock_eur_mwh[sold[0] - 1] -= bottom - eur_mwh[band_of(bands, top - 1e-6)]
