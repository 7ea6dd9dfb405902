"""Spend the caps on cycles, hours and export where they earn most, from what is known at a gate.

Each cap is one budget for the whole run, on which driving has first call. What is left is spare for
discharging. Plans pay a price on that, so a car saves up for days with wide spreads. The price is
the one at which the plans so far would have spent the spare energy just by the run's end.
"""

import numpy as np

from agents.planning.coupling import Budgets
from agents.planning.fast.solver import export_by_price
from agents.planning.problem import PoolProblem
from agents.portfolio.delivery import READINGS
from agents.portfolio.fleet import Fleet
from price_data.arrays import Floats
from price_data.calendar.time_grid import TimeGrid
from price_data.time_units import STEPS_PER_HOUR

_PRICES_EUR_MWH = np.append(0.0, 2.0 ** np.arange(0, 12.5, 0.5))
"""The prices on discharging at which each day's plan is tried."""
_KEPT_PER_DAY = 1 - 1 / 90
"""A day counts for less with each later one, since spreads change with the season."""


class Caps:
    """The caps of a fleet's cars.

    Attributes:
        eur_mwh: The price that each car's plans pay on discharging.
    """

    def __init__(self, fleet: Fleet, grid: TimeGrid) -> None:
        self._fleet, self._steps = fleet, grid.steps
        pool, cars, battery = fleet.pool, fleet.cars, fleet.pool.battery
        cycles, hours, export_kwh = (
            np.inf if cap is None else cap
            for cap in (
                battery.max_cycles_per_year,
                battery.max_hours_per_day,
                battery.max_export_kwh_per_year,
            )
        )
        self._stored_kwh = cars["capacity_kwh"] * cycles * grid.years
        self._quarters = np.floor(hours * grid.days * STEPS_PER_HOUR + 1e-9)
        self._export_kwh = export_kwh * grid.years
        self._driving_kwh, self._departures = pool.itineraries.totals(grid.steps)
        self._kept_kwh = np.maximum(cars["departure_kwh"], pool.final_or_initial_kwh)
        self.eur_mwh = np.zeros(len(cars))
        self._tried_kwh, self._tried_steps = np.zeros((len(cars), len(_PRICES_EUR_MWH))), 0.0

    def learn(self, problem: PoolProblem, first: int) -> None:
        """Take in a day's problem, which begins at the step `first`, and set the prices anew."""
        length = len(problem.product)
        self._tried_kwh *= _KEPT_PER_DAY
        self._tried_kwh += export_by_price(problem, _PRICES_EUR_MWH)
        self._tried_steps = self._tried_steps * _KEPT_PER_DAY + length
        self.eur_mwh = np.zeros(len(self.eur_mwh))
        # A plan that sees the run's end needs no price, since its budget is all that is left.
        if first + length < self._steps:
            spare_kwh = self.budgets(problem.start_kwh, first, first + length).export_kwh
            wanted_kwh = spare_kwh * self._tried_steps / (self._steps - first)
            for row, tried_kwh in enumerate(self._tried_kwh):
                if tried_kwh[0] > wanted_kwh[row]:
                    price = np.interp(-wanted_kwh[row], -tried_kwh, _PRICES_EUR_MWH)
                    self.eur_mwh[row] = price

    def budgets(self, start_kwh: Floats, first: int, stop: int) -> Budgets:
        """Return all that the caps leave to a plan of the steps from `first` up to `stop`."""
        fleet, cars, tables = self._fleet, self._fleet.cars, self._fleet.tables
        so_far = dict(zip(READINGS, fleet.totals, strict=True))
        today = np.s_[:, : first - fleet.origin]
        imported = so_far["import_kwh"] + tables.plan_kwh[today].clip(0).sum(axis=1)
        exported = so_far["export_kwh"] - tables.plan_kwh[today].clip(None, 0).sum(axis=1)
        public = so_far["public_kwh"] + tables.public_kwh[:, : fleet.now - fleet.origin].sum(axis=1)
        stored_kwh = self._stored_kwh - imported * cars["charge_efficiency"] - public
        quarters = self._quarters - fleet.steps_with_power
        quarters -= np.count_nonzero(tables.plan_kwh[today], axis=1)

        ahead_kwh = self._driving_kwh - so_far["driving_kwh"]
        ahead_kwh -= tables.driving_kwh[today].sum(axis=1)
        needed_kwh = ahead_kwh + cars["standby_kwh"] * (self._steps - first) / STEPS_PER_HOUR
        needed_kwh += self._kept_kwh - start_kwh
        quarter_kwh = cars["charge_kwh"] * cars["charge_efficiency"]
        drawn_kwh = np.maximum(cars["discharge_kwh"], 1e-9) / cars["discharge_efficiency"]
        # Each stay may end in a quarter hour at part power.
        stays = self._departures - so_far["departures"]
        spare_quarters = quarters - needed_kwh / quarter_kwh - stays
        quarters_per_kwh = 1 / quarter_kwh + 1 / drawn_kwh
        spare_kwh = np.minimum(stored_kwh - needed_kwh, spare_quarters / quarters_per_kwh)
        # A plan that reaches past the run's end may spend as much on each step after it.
        share = (stop - first) / (self._steps - first)
        export_kwh = max(share, 1) * spare_kwh * cars["discharge_efficiency"]
        export_kwh = np.minimum(export_kwh, self._export_kwh - exported).clip(0)
        in_view_kwh = tables.driving_kwh[:, first - fleet.origin : stop - fleet.origin].sum(axis=1)
        later = (ahead_kwh - in_view_kwh).clip(0) / quarter_kwh + max(1 - share, 0) * stays.clip(0)
        quarters = (quarters - np.ceil(later - 1e-6)).clip(0)
        return Budgets(export_kwh, stored_kwh.clip(0), quarters, self._steps - first)
