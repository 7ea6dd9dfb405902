"""The state of a pool's cars under one strategy, and the vehicle agent that shows one of them."""

import mesa
import numpy as np

from agents.planning.limits import FLAT_OUT, KEEP_FLOORS, Availability, enforce_limits
from agents.portfolio.delivery import READINGS, FleetTables, MeterReadings, follow_plan, read_meters
from agents.portfolio.pool import Pool
from agents.portfolio.rainflow import Rainflow
from agents.portfolio.trips import Timetable
from price_data.arrays import Floats, Records
from price_data.time_units import STEP_HOURS, STEPS_PER_DAY, STEPS_PER_HOUR


class Fleet:
    """The batteries, plans and positions of a pool's cars, as arrays with a row for each.

    It holds only today and the horizon, so memory does not grow with the length of a run.

    Attributes:
        origin, now: The step in column 0 of `tables`, and the first step not yet delivered.
        stock_kwh: Each car's stock as the step `now` begins.
        totals: The sums of all metered days, with a row for each of `READINGS`.
        charging_loss_kwh: Each car's part-load loss in the steps in which it charged.
    """

    def __init__(self, pool: Pool, cars: Records, timetable: Timetable, is_managed: bool) -> None:
        self.pool, self.cars, self.timetable = pool, cars, timetable
        size = len(cars)
        self.origin = self.now = 0
        self.initial_kwh = pool.initial_kwh
        self.stock_kwh = self.initial_kwh.copy()
        plan, position = np.zeros((2, *timetable.real.shape))
        today = np.zeros((4, size, STEPS_PER_DAY + STEPS_PER_HOUR))
        driving = timetable.driving_kwh, timetable.beyond_kwh
        self.tables = FleetTables(timetable.real, *driving, plan, position, *today)
        self.rainflow = None
        if pool.battery.counts_cycles:
            soc = np.full(size, pool.soc_limits.initial_soc, float)
            self.rainflow = Rainflow(soc, pool.weights, pool.battery.cycle_life_exponent)
        trips = timetable.expected, timetable.announced, *driving
        self._expected = Availability(cars, *trips, pool.weights, pool.limit_kwh)
        self._real = self._expected._replace(charger=timetable.real)
        self._mode = KEEP_FLOORS if is_managed else FLAT_OUT
        self.totals = np.zeros((len(READINGS), size))
        self.steps_with_power = np.zeros(size)
        self.charging_loss_kwh = np.zeros(size)
        timetable.roll_to(0)

    def advance(self, now: int, first_open: int) -> Floats:
        """Deliver up to a gate, and return the stocks expected where its plan begins."""
        if not self.pool.surprises:
            # Trips are known, so the periods that have closed can be delivered ahead of time.
            self.deliver(first_open)
            return self.stock_kwh
        self.deliver(now)
        self.timetable.update_expected(self.now)
        # Repairing rewrites the plan, which must not change for what is only expected.
        closed = self.tables.plan_kwh[:, self.now - self.origin : first_open - self.origin]
        planned = closed.copy()
        stock_kwh = self.repair_plan(self.stock_kwh, self.now, first_open)
        closed[:] = planned
        return stock_kwh

    def repair_plan(self, stock_kwh: Floats, first: int, stop: int) -> Floats:
        """Fit these steps of the plan to the expected trips, and return the stocks after them."""
        columns = first - self.origin, stop - self.origin
        return enforce_limits(self._expected, self._mode, self.tables.plan_kwh, stock_kwh, *columns)

    def deliver(self, stop: int) -> None:
        """Follow the plan up to the step `stop`, which must not lie past today."""
        if stop > self.now:
            columns, self.now = (self.now - self.origin, stop - self.origin), stop
            if self.pool.surprises:
                enforce_limits(
                    self._real, self._mode, self.tables.plan_kwh, self.stock_kwh, *columns
                )
            follow_plan(self.cars, self.tables, self.stock_kwh, *columns)

    def read_meters(self) -> MeterReadings:
        """Return today's readings, once the day is delivered, and add them to the totals."""
        steps = self.now - self.origin
        metered = read_meters(self.cars, self.tables, self.pool.weights, steps)
        self.totals += metered.by_car
        self.steps_with_power += metered.steps_with_power
        if self.pool.premises:
            charges = self.tables.plan_kwh[:, :steps] > 0
            self.charging_loss_kwh += (self.tables.standby_kwh[:, :steps] * charges).sum(axis=1)
        if self.rainflow:
            capacity_kwh = self.cars["capacity_kwh"][:, np.newaxis]
            self.rainflow.add(self.tables.stored_kwh[:, :steps] / capacity_kwh)
        return metered

    def roll_horizon(self) -> None:
        """Drop the delivered day from the tables, and bring a further day into view."""
        for table in (self.tables.plan_kwh, self.tables.position_kwh):
            _shift_left(table, self.now - self.origin)
        self.origin = self.now
        self.timetable.roll_to(self.origin)


class Vehicle(mesa.Agent):
    """One car under one strategy.

    Its battery, trips, plan and position are a row of its fleet's arrays, so that a gate costs a
    few calls for the whole pool.
    """

    def __init__(self, model: mesa.Model, fleet: Fleet, row: int) -> None:
        super().__init__(model)
        self.fleet, self.row = fleet, row

    @property
    def name(self) -> str:
        return self.fleet.pool.vehicle_names[self.row]

    @property
    def stored_kwh(self) -> float:
        return float(self.fleet.stock_kwh[self.row])

    def run_totals(self) -> dict[str, str | float]:
        """Return the car's data and its totals over the days metered so far, by column name."""
        pool = self.fleet.pool
        readings = dict(zip(READINGS, self.fleet.totals[:, self.row].tolist(), strict=True))
        car = {name: float(column[self.row]) for name, column in pool.cars._asdict().items()}
        charged_kwh = readings["import_kwh"] * car["charge_efficiency"] + readings["public_kwh"]
        charged_kwh -= float(self.fleet.charging_loss_kwh[self.row])
        return {
            "vehicle": self.name,
            "weight": float(pool.weights[self.row]),
            **car,
            **readings,
            "initial_kwh": float(self.fleet.initial_kwh[self.row]),
            "final_kwh": self.stored_kwh,
            "full_cycles": charged_kwh / car["capacity_kwh"],
            "operating_hours": float(self.fleet.steps_with_power[self.row]) * STEP_HOURS,
        }


def _shift_left(table: Floats, columns: int) -> None:
    # Moving the flat array is one copy. What wraps round from the next row is then cleared.
    flat = table.reshape(-1)
    flat[:-columns] = flat[columns:]
    table[:, -columns:] = 0.0
