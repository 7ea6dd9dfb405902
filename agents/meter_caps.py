"""What caps on cycles and hours leave to each plan of the cars behind a meter."""

import numpy as np

from agents.meter_cars import MeterCars
from agents.planning.car import marginal_efficiencies
from agents.planning.meter.problem import Rations
from agents.pool import Pool
from price_data.arrays import Floats, Records
from price_data.timegrid import STEPS_PER_HOUR, TimeGrid


class MeterCaps:
    def __init__(self, pool: Pool, cars: Records, trips: MeterCars, grid: TimeGrid) -> None:
        self._pool, self._cars, self._diary, self._grid = pool, cars, trips.diary, grid
        self._public_kwh = self._forced_public_kwh(trips) if pool.battery.has_caps else np.zeros(0)

    def rations(self, first: int, stop: int, start_kwh: Floats, plan_kwh: Floats) -> Rations:
        """Driving has first call on a cap. What it leaves is spread over the rest of the run."""
        cars, grid, battery = self._cars, self._grid, self._pool.battery
        quarters, stored_kwh, drawn_kwh = np.full((3, len(cars)), np.inf)
        if not battery.has_caps:
            return Rations(quarters, stored_kwh, drawn_kwh)
        share, past = (stop - first) / (grid.steps - first), plan_kwh[:, :first]
        refill_kwh = np.maximum(cars["departure_kwh"], self._pool.final_or_initial_kwh) - start_kwh
        now_kwh, later_kwh = (
            self._diary.driving_kwh[:, steps].sum(axis=1)
            for steps in (slice(first, stop), slice(stop, grid.steps))
        )
        if battery.max_cycles_per_year is not None:
            left_kwh = battery.max_cycles_per_year * grid.years * cars["capacity_kwh"]
            stored_kwh = (left_kwh - self._public_kwh - self._stored_kwh(past)).clip(0)
            if share < 1:
                drawn_kwh = share * (stored_kwh - now_kwh - later_kwh - refill_kwh).clip(0)
        if battery.max_hours_per_day is not None:
            left = int(battery.max_hours_per_day * grid.days * STEPS_PER_HOUR + 1e-9)
            left = left - np.count_nonzero(past, axis=1)
            gain_kwh = cars["charge_kwh"] * cars["charge_efficiency"]
            # Each stay may end in a quarter hour at part power.
            leaves = np.diff(self._diary.real[:, first:].clip(0, 1), axis=1) < 0
            now = (now_kwh + refill_kwh).clip(0) / gain_kwh + leaves[:, : stop - first].sum(axis=1)
            later = later_kwh / gain_kwh + leaves[:, stop - first :].sum(axis=1)
            quarters = np.floor(np.minimum(now + share * (left - now - later), left) + 1e-6).clip(0)
        return Rations(quarters, stored_kwh, drawn_kwh)

    def _stored_kwh(self, plan_kwh: Floats) -> Floats:
        gains = np.array([marginal_efficiencies(car)[0] for car in self._cars])
        running_kwh = self._cars["part_load_kwh"] * (plan_kwh > 0).sum(axis=1)
        return np.asarray(plan_kwh.clip(0).sum(axis=1) * gains - running_kwh)

    def _forced_public_kwh(self, trips: MeterCars) -> Floats:
        """What the cars buy on the road, whatever the plan."""
        plan_kwh, last_kwh = trips.on_arrival(np.full(self._grid.steps, np.inf))
        used_kwh = self._diary.driving_kwh[:, :-1].sum(axis=1) + last_kwh - self._pool.initial_kwh
        return np.asarray(used_kwh - self._stored_kwh(plan_kwh)).clip(0)
