"""The state of a pool's cars under one strategy: batteries, plans, positions and decisions."""

from copy import deepcopy
from typing import NamedTuple

import numpy as np

from agents.planning.limits import (
    AS_PLANNED,
    FLAT_OUT,
    KEEP_FLOORS,
    NO_ROOM,
    Availability,
    enforce_limits,
)
from agents.planning.problem import DUST_KWH, arrival_stock
from agents.portfolio.delivery import READINGS, FleetTables, MeterReadings, follow_plan, read_meters
from agents.portfolio.pool import Pool
from agents.portfolio.positions import split
from agents.portfolio.rainflow import Rainflow
from agents.portfolio.reserves import ReserveBook
from agents.portfolio.trips import Timetable
from price_data.arrays import Floats, Records
from price_data.calendar.gates import Gate, Span
from price_data.time_units import STEP_HOURS, STEPS_PER_DAY, STEPS_PER_HOUR


class Decision(NamedTuple):
    """What a driver has decided. It holds until the driver decides otherwise."""

    departure_soc: float
    plugs_in: bool = True
    takes_part: bool = True


class Handover(NamedTuple):
    """The state in which real cars are handed to the model, on a day that has begun.

    Attributes:
        cars: Records of type `CAR`, with what each driver wants on leaving.
        first, stock_kwh: The step of that day's midnight, and each car's stock then.
        plan_kwh, position_kwh: Tables by car and step from then on, at least as wide as a fleet's.
        last_kwh: The least stock at the plan's end, from which later departures can be served.
    """

    cars: Records
    first: int
    stock_kwh: Floats
    plan_kwh: Floats
    position_kwh: Floats
    last_kwh: Floats


class Fleet:
    """The batteries, plans and positions of a pool's cars, as arrays with a row for each.

    It holds only today and the horizon, so memory does not grow with the length of a run. While
    nothing can change a plan, periods are delivered as soon as they close, which may be hours
    after the gate. `stock_at_gate` gives the state at the gate all the same.

    Attributes:
        origin, now: The step in column 0 of `tables`, and the first step not yet delivered.
        gate_step: The step of the model's gate, or 0 before the first delivery day.
        stock_kwh, midnight_kwh: Each car's stock as the step `now` begins, and after the last day.
        totals: The sums of all metered days, with a row for each of `READINGS`.
        room_kwh: What a meter's connection leaves to all real cars, as in `Availability`.
        repaired_kwh: By how much each car's plans had to be changed to keep its limits.
        reserves: The book of the reserve that the cars must back, if they sell any.
        decisions: Each decision that a driver has changed, by its step and the car's row.
    """

    def __init__(
        self,
        pool: Pool,
        cars: Records,
        timetable: Timetable,
        is_managed: bool,
        reserves: ReserveBook | None = None,
    ) -> None:
        self.reserves = reserves
        cars["is_unmanaged"] = not is_managed
        self.pool, self.cars, self._usual_cars = pool, cars, cars.copy()
        size, limits = len(cars), pool.soc_limits
        self.origin = self.now = self.gate_step = self._next_gate_step = self._day_stop = 0
        self.initial_kwh = pool.initial_kwh
        self.stock_kwh, self.midnight_kwh = self.initial_kwh.copy(), self.initial_kwh.copy()
        plan, position = np.zeros((2, *timetable.real.shape))
        today = np.zeros((6, size, STEPS_PER_DAY + STEPS_PER_HOUR))
        driving = timetable.driving_kwh, timetable.beyond_kwh
        self.tables = FleetTables(timetable.real, *driving, plan, position, *today)
        self.tables.departure_kwh[:] = cars["departure_kwh"][:, np.newaxis]
        self.rainflow = None
        if pool.battery.counts_cycles:
            soc = np.full(size, limits.initial_soc, float)
            self.rainflow = Rainflow(soc, pool.weights, pool.battery.cycle_life_exponent)
        self._mode = KEEP_FLOORS if is_managed else FLAT_OUT
        self.totals = np.zeros((len(READINGS), size))
        self.steps_with_power, self.repaired_kwh, self._charging_loss_kwh = np.zeros((3, size))
        self._plugged_steps = np.zeros(size)
        self._today: tuple[int, Floats] | None = None
        self.decisions: dict[tuple[int, int], Decision] = {}
        self._decided: dict[int, Decision] = {}
        self._usual = Decision(limits.departure_soc if limits.trip_factor is None else 0.0)
        self.room_kwh = NO_ROOM
        if pool.premises and pool.premises.has_limit:
            self.room_kwh = np.full((2, plan.shape[1]), np.inf)
        self._follow(timetable)
        self._shares_timetable, self._rows_to_mark = True, set[int]()
        timetable.roll_to(0)

    @property
    def is_uncertain(self) -> bool:
        """Whether cars may do other than planned, by surprises, decisions or activation."""
        is_activated = self.reserves is not None and self.reserves.is_activated
        return self.pool.surprises is not None or bool(self._decided) or is_activated

    def begin_day(self, stop: int) -> None:
        """Drop the delivered day from the tables, and begin the one that ends at step `stop`."""
        if self.now > self.origin:
            for table in (self.tables.plan_kwh, self.tables.position_kwh):
                _shift_left(table, self.now - self.origin)
        if self._decided:
            self.tables.departure_kwh[:] = self.cars["departure_kwh"][:, np.newaxis]
        self.origin, self._day_stop = self.now, stop
        self.timetable.roll_to(self.origin)

    def take_over(self, state: Handover) -> None:
        """Go on from this state, in place of that at the start of the run."""
        self.cars[:] = self._usual_cars[:] = state.cars
        self.origin = self.now = state.first
        self.stock_kwh, self.midnight_kwh = state.stock_kwh.copy(), state.stock_kwh.copy()
        columns = self.tables.plan_kwh.shape[1]
        self.tables.plan_kwh[:] = state.plan_kwh[:, :columns]
        self.tables.position_kwh[:] = state.position_kwh[:, :columns]

    def reach(self, gate: Gate) -> None:
        """Deliver up to a gate."""
        self.deliver(gate.step)
        self.gate_step, self._next_gate_step = max(gate.step, 0), gate.next_step
        if self._decided:
            self._rows_to_mark |= {row for row, it in self._decided.items() if not it.plugs_in}

    def expected_stock(self, first_open: int) -> Floats:
        """Return the stocks that are expected where a gate's plan begins."""
        self._mark_stays()
        if not self.is_uncertain:
            self.deliver(min(first_open, self._day_stop))
            if self.now == first_open:
                return self.stock_kwh
        if self.reserves and self.reserves.is_activated:
            return self._foresee(first_open)[1]
        self.timetable.update_expected(self.now)
        # Repairing rewrites the plan, which must not change for what is only expected.
        closed = self.tables.plan_kwh[:, self.now - self.origin : first_open - self.origin]
        planned = closed.copy()
        stock_kwh = self.repair_plan(self.stock_kwh, self.now, first_open)
        closed[:] = planned
        return stock_kwh

    def repair_plan(
        self, stock_kwh: Floats, first: int, stop: int, horizon: int | None = None
    ) -> Floats:
        """Fit these steps of the plan to the expected trips, and return the stocks after them.

        Like the plan, the repair foresees no departure after the step `horizon`.
        """
        columns, expected = (first - self.origin, stop - self.origin), self._expected
        if horizon is not None:
            expected = expected._replace(horizon=horizon - self.origin)
        return enforce_limits(expected, self._mode, self.tables.plan_kwh, stock_kwh, *columns)

    def drop_from_plan(self, span: Span, by_block_kwh: Floats) -> None:
        """Take energy that was not traded out of the plan, which must then be repaired.

        A block loses its last energy first, since a floor may hold early in it. What goes beyond
        its planned energy is spread over its plugged steps.
        """
        columns = np.s_[:, span.first - self.origin : span.stop - self.origin]
        quarters = span.market.block_quarters
        plan = self.tables.plan_kwh[columns].reshape(len(self.cars), -1, quarters)
        plugged = self.timetable.expected[columns].reshape(plan.shape) > 0
        unfilled_kwh = by_block_kwh[..., np.newaxis]
        side = np.sign(unfilled_kwh)
        on_side = (side * plan).clip(0)
        later_kwh = on_side.sum(axis=2, keepdims=True) - on_side.cumsum(axis=2)
        dropped = side * (np.abs(unfilled_kwh) - later_kwh).clip(0, on_side)
        rest_kwh = unfilled_kwh - dropped.sum(axis=2, keepdims=True)
        plan = plan - dropped - plugged * rest_kwh / plugged.sum(axis=2, keepdims=True).clip(1)
        plan[np.abs(plan) < DUST_KWH] = 0.0
        self.tables.plan_kwh[columns] = plan.reshape(len(self.cars), -1)

    def add_to_positions(self, span: Span, by_block_kwh: Floats) -> None:
        columns = slice(span.first - self.origin, span.stop - self.origin)
        self.tables.position_kwh[:, columns] += split(by_block_kwh, span.market.block_quarters)

    def deliver(self, stop: int) -> None:
        """Follow the plan up to the step `stop`, which must not lie past today."""
        if stop > self.now:
            columns, self.now = (self.now - self.origin, stop - self.origin), stop
            plan_kwh, mode = self.tables.plan_kwh, self._mode
            if self.is_uncertain:
                self._mark_stays()
            if self.reserves:
                if not self.is_uncertain:
                    plan_kwh, mode = plan_kwh.copy(), AS_PLANNED
                cars = self._up_to_the_end(self._real)
                self.reserves.deliver(cars, mode, plan_kwh, self.stock_kwh, self.origin, *columns)
            elif self.is_uncertain:
                enforce_limits(self._real, mode, plan_kwh, self.stock_kwh, *columns)
            follow_plan(self.cars, self.tables, self.stock_kwh, *columns)

    def spare_kwh(self, steps: slice) -> Floats:
        """Return what the plan is expected to leave for reserve, by condition and step."""
        return self._foresee(steps.stop)[0][:, steps.start - self.origin :]

    def _foresee(self, stop: int) -> tuple[Floats, Floats]:
        assert self.reserves
        self._mark_stays()
        self.timetable.update_expected(self.now)
        mode = self._mode if self.is_uncertain else AS_PLANNED
        plan = self._up_to_the_end(self._expected), mode, self.tables.plan_kwh, self.stock_kwh
        return self.reserves.foresee(*plan, self.origin, slice(self.now, stop))

    def _up_to_the_end(self, cars: Availability) -> Availability:
        """Let floors foresee no departure after the run, as the plans of a meter do not."""
        assert self.reserves
        return cars._replace(horizon=self.reserves.run_steps - self.origin)

    def stock_at_gate(self) -> Floats:
        """Return each car's stock at the model's gate."""
        if self.gate_step == self.now:
            return self.stock_kwh
        column = self.gate_step - self.origin
        return self.tables.stored_kwh[:, column - 1] if column else self.midnight_kwh

    def totals_at_gate(self) -> Floats:
        """Return `totals` with today's readings up to the model's gate."""
        if not self._today or self._today[0] != self.gate_step:
            steps = self.gate_step - self.origin
            today = read_meters(self.cars, self.tables, self.pool.weights, steps).by_car
            self._today = self.gate_step, self.totals + today
        return self._today[1]

    def decision(self, row: int) -> Decision:
        return self._decided.get(row, self._usual)

    def decide(self, row: int, decision: Decision) -> None:
        """Let a car follow a decision from the model's gate on."""
        if decision == (before := self.decision(row)):
            return
        # What was delivered ahead of the gate is open again.
        self.stock_kwh, self.now = self.stock_at_gate().copy(), self.gate_step
        self._decided[row] = self.decisions[self.gate_step, row] = decision
        self.cars[row] = self._usual_cars[row]
        car = self.cars[row]
        car["departure_kwh"] = max(decision.departure_soc * car["capacity_kwh"], car["safety_kwh"])
        self.tables.departure_kwh[row, self.now - self.origin :] = car["departure_kwh"]
        if not decision.takes_part:
            car["is_unmanaged"], car["discharge_kwh"], car["least_kwh"] = True, 0.0, 0.0
        if decision.plugs_in != before.plugs_in:
            self._rows_to_mark.add(row)

    def read_meters(self) -> MeterReadings:
        """Return today's readings, once the day is delivered, and add them to the totals."""
        steps = self.now - self.origin
        metered = read_meters(self.cars, self.tables, self.pool.weights, steps)
        self.totals += metered.by_car
        self.steps_with_power += metered.steps_with_power
        self._plugged_steps += (self.tables.charger[:, :steps] > 0).sum(axis=1)
        self.midnight_kwh, self._today = self.stock_kwh.copy(), (self.gate_step, self.totals)
        if self.pool.premises or self.pool.battery.standby_sleeps:
            charges = self.tables.plan_kwh[:, :steps] > 0
            self._charging_loss_kwh += (self.tables.standby_kwh[:, :steps] * charges).sum(axis=1)
        if self.pool.has_visitors and self.cars["self_discharge"].any():
            self._remember_arrivals()
        if self.rainflow:
            capacity_kwh = self.cars["capacity_kwh"][:, np.newaxis]
            self.rainflow.add(self.tables.stored_kwh[:, :steps] / capacity_kwh)
        return metered

    def charged_kwh(self) -> Floats:
        """Return what has gone into each battery over the metered days, in public too."""
        imported, public = (self.totals[READINGS.index(it)] for it in ("import_kwh", "public_kwh"))
        charged_kwh = imported * self.pool.cars.charge_efficiency + public
        return np.asarray(charged_kwh - self._charging_loss_kwh)

    def run_totals(self) -> dict[str, Floats]:
        """Return the cars' data and their totals over the metered days, by column name."""
        readings, cars = dict(zip(READINGS, self.totals, strict=True)), self.pool.cars
        return {
            "weight": self.pool.weights,
            **cars._asdict(),
            **readings,
            "initial_kwh": self.initial_kwh,
            "final_kwh": self.midnight_kwh,
            "repaired_kwh": self.repaired_kwh,
            "full_cycles": self.charged_kwh() / cars.capacity_kwh,
            "operating_hours": self.steps_with_power * STEP_HOURS,
            "plugged_hours": self._plugged_steps * STEP_HOURS,
        }

    def _remember_arrivals(self) -> None:
        """Keep what overnight visitors came with, since the tables are about to drop that day."""
        cars = zip(self.cars, self.tables.charger, self.tables.driving_kwh, strict=True)
        kwh = [arrival_stock(*car, self.now - self.origin) for car in cars]
        self.cars["arrival_kwh"] = self._usual_cars["arrival_kwh"] = kwh

    def _follow(self, timetable: Timetable) -> None:
        """Take the cars' trips from this timetable."""
        self.timetable, driving = timetable, (timetable.driving_kwh, timetable.beyond_kwh)
        self.tables = FleetTables(timetable.real, *driving, *self.tables[3:])
        trips = timetable.expected, timetable.announced, *driving
        limits = self.pool.weights, self.pool.limit_kwh
        self._expected = Availability(self.cars, *trips, *limits, room_kwh=self.room_kwh)
        self._real = self._expected._replace(charger=timetable.real)

    def _mark_stays(self) -> None:
        """Bring the timetable up to date with the drivers' decisions on plugging in."""
        if not self._rows_to_mark:
            return
        if self._shares_timetable:
            self._follow(deepcopy(self.timetable))
            self._shares_timetable = False
        plugs_in = {row: self._decided[row].plugs_in for row in self._rows_to_mark}
        usual = self.pool.itineraries
        self.timetable.decide_stays(usual, plugs_in, self.gate_step, self._next_gate_step)
        self._rows_to_mark = set()


def _shift_left(table: Floats, columns: int) -> None:
    # Moving the flat array is one copy. What wraps round from the next row is then cleared.
    flat = table.reshape(-1)
    flat[:-columns] = flat[columns:]
    table[:, -columns:] = 0.0
