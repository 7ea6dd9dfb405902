"""Caps on cycles and operating hours, as one budget for the whole run."""

import numpy as np

from agents.battery import READINGS
from agents.fleet import Fleet
from agents.planning.coupling import Budgets
from price_data.arrays import Floats
from price_data.timegrid import STEPS_PER_HOUR, TimeGrid


class Caps:
    """Driving has first call. What it leaves is spare for discharging, spread over the run."""

    def __init__(self, fleet: Fleet, grid: TimeGrid) -> None:
        self._fleet, self._steps = fleet, grid.steps
        pool, cars = fleet.pool, fleet.cars
        cycles, hours = pool.battery.max_cycles_per_year, pool.battery.max_hours_per_day
        self._stored_kwh = cars["capacity_kwh"] * (
            np.inf if cycles is None else cycles * grid.years
        )
        self._quarters = np.inf if hours is None else int(hours * grid.days * STEPS_PER_HOUR + 1e-9)
        self._driving_kwh, self._departures = pool.itineraries.totals(grid.steps)
        self._kept_kwh = np.maximum(cars["departure_kwh"], pool.final_or_initial_kwh)

    def budgets(self, start_kwh: Floats, first: int, stop: int) -> Budgets:
        """For a plan of these steps."""
        fleet, cars, tables = self._fleet, self._fleet.cars, self._fleet.tables
        so_far = dict(zip(READINGS, fleet.totals, strict=True))
        today = np.s_[:, : first - fleet.origin]
        imported = so_far["import_kwh"] + tables.plan_kwh[today].clip(0).sum(axis=1)
        public = so_far["public_kwh"] + tables.public_kwh[:, : fleet.now - fleet.origin].sum(axis=1)
        stored_kwh = self._stored_kwh - imported * cars["charge_efficiency"] - public
        quarters = self._quarters - fleet.steps_with_power
        quarters -= np.count_nonzero(tables.plan_kwh[today], axis=1)

        ahead_kwh = (
            self._driving_kwh - so_far["driving_kwh"] - tables.driving_kwh[today].sum(axis=1)
        )
        needed_kwh = ahead_kwh + cars["standby_kwh"] * (self._steps - first) / STEPS_PER_HOUR
        needed_kwh += self._kept_kwh - start_kwh
        gain_kwh = cars["charge_kwh"] * cars["charge_efficiency"]
        drawn_kwh = np.maximum(cars["discharge_kwh"], 1e-9) / cars["discharge_efficiency"]
        # Each stay may end in a quarter hour at part power.
        stays = self._departures - so_far["departures"]
        spare_quarters = quarters - needed_kwh / gain_kwh - stays
        spare_kwh = np.minimum(
            stored_kwh - needed_kwh, spare_quarters / (1 / gain_kwh + 1 / drawn_kwh)
        )
        share = (stop - first) / (self._steps - first)
        export_kwh = share * spare_kwh.clip(0) * cars["discharge_efficiency"]
        in_view_kwh = tables.driving_kwh[:, first - fleet.origin : stop - fleet.origin].sum(axis=1)
        later = (ahead_kwh - in_view_kwh).clip(0) / gain_kwh + max(1 - share, 0) * stays.clip(0)
        quarters = (quarters - np.ceil(later - 1e-6)).clip(0)
        return Budgets(export_kwh, stored_kwh.clip(0), quarters, self._steps - first)
