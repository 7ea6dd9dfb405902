"""Spend the caps on cycles, hours and export where they earn most, from what is known at a gate.

Each cap is one budget for the whole run, on which driving has first call. What is left is spare for
discharging. Plans pay a price on that, so a car saves up for days with wide spreads. The price is
the one at which the plans so far would have spent the spare energy just by the run's end.

Behind a shared meter, what a price would do depends on the other devices, and cars mostly run at
part power. There each plan gets the share of the spare energy and hours that its steps make up.
"""

import numpy as np

from agents.planning.coupling import Budgets
from agents.planning.fast.solver import export_by_price
from agents.planning.limits import FLAT_OUT, Availability, enforce_limits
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
        exported = so_far["export_kwh"] - tables.plan_kwh[today].clip(None, 0).sum(axis=1)
        stored_kwh = (
            self._stored_kwh - fleet.charged_kwh() - self._charged_kwh(tables.plan_kwh[today])
        )
        stored_kwh -= tables.public_kwh[:, : fleet.now - fleet.origin].sum(axis=1)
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
        share = (stop - first) / (self._steps - first)
        in_view_kwh = tables.driving_kwh[:, first - fleet.origin : stop - fleet.origin].sum(axis=1)
        later = (ahead_kwh - in_view_kwh).clip(0) / quarter_kwh + max(1 - share, 0) * stays.clip(0)
        quarters = quarters - np.ceil(later - 1e-6)
        spare_kwh, export_kwh = stored_kwh - needed_kwh, self._export_kwh - exported
        if not fleet.pool.shares_meter:
            # A plan that reaches past the run's end may spend as much on each step after it.
            by_hours_kwh = spare_quarters / (1 / quarter_kwh + 1 / drawn_kwh)
            spare_kwh = max(share, 1) * np.minimum(spare_kwh, by_hours_kwh)
        elif share < 1:
            spare_kwh, export_kwh = share * spare_kwh, share * export_kwh
            now = (needed_kwh / quarter_kwh + stays - later).clip(0) + share * spare_quarters
            quarters = np.minimum(quarters, np.floor(now + 1e-6))
        else:
            stored_kwh -= self._forced_public_kwh(start_kwh, first, stop)
            spare_kwh = np.full(len(cars), np.inf)
        export_kwh = np.minimum(export_kwh, spare_kwh * cars["discharge_efficiency"])
        export, drawn, stored, quarters = np.clip(
            [export_kwh, spare_kwh, stored_kwh, quarters], 0, None
        )
        return Budgets(export, drawn, stored, quarters, self._steps - first)

    def _charged_kwh(self, plan_kwh: Floats) -> Floats:
        """Return what each car's charger puts into its battery under a plan."""
        cars, imported = self._fleet.cars, plan_kwh.clip(0).sum(axis=1)
        idle_quarters = (plan_kwh > 0).sum(axis=1) - imported / cars["charge_kwh"]
        return np.asarray(
            imported * cars["charge_efficiency"] - cars["part_load_kwh"] * idle_quarters
        )

    def _forced_public_kwh(self, start_kwh: Floats, first: int, stop: int) -> Floats:
        """Return what each car must buy on the road in these steps, whatever the plan."""
        fleet, timetable = self._fleet, self._fleet.timetable
        tables = timetable.expected, timetable.expected, timetable.driving_kwh, timetable.beyond_kwh
        trips = Availability(fleet.cars, *tables, fleet.pool.weights, np.inf)
        plan_kwh, columns = (
            np.zeros(timetable.expected.shape),
            (first - fleet.origin, stop - fleet.origin),
        )
        last_kwh = enforce_limits(trips, FLAT_OUT, plan_kwh, start_kwh, *columns)
        used_kwh = timetable.driving_kwh[:, slice(*columns)].sum(axis=1) + last_kwh - start_kwh
        return np.asarray(used_kwh - self._charged_kwh(plan_kwh)).clip(0)
