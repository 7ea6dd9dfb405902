"""Audit each car's steps: energy balance, bounds, floors, and what they add up to."""

import numpy as np
import polars as pl

from marketsim.auditing.evidence import TOLERANCE, Case, numbers
from marketsim.auditing.money import cars_fees_eur
from marketsim.auditing.trades import Products
from marketsim.keys.pools import CAR_KEYS
from marketsim.results import read_run_table
from price_data.arrays import Bools, Floats, Ints
from price_data.calendars import Calendar
from price_data.timegrid import STEP_HOURS

_WHOLE = "each car has one full row for each step"
_ROWS_AT_ONCE = 3_000_000
_SUMS = ["import_kwh", "export_kwh", "driving_kwh", "public_kwh", "shortfall_kwh"]


def first_plans(calendar: Calendar) -> Ints:
    """For each step, where the first plan that saw it began."""
    began, seen = np.zeros(calendar.grid.steps, int), 0
    for gate in calendar.gates():
        if gate.spans:
            began[seen : gate.spans[-1].stop] = gate.spans[0].first
            seen = gate.spans[-1].stop
    return began


def check_schedule(case: Case, first_plan: Ints, markets: dict[str, Products]) -> None:
    grid, vehicles = case.calendar.grid, case.rows("vehicles")
    wanted = case.scenario.output.cars_kept(vehicles.height)
    case.findings.cars += vehicles.height
    case.findings.cars_by_step += wanted
    if not wanted:
        return
    at_start = read_run_table(
        case.results.folder, "schedule", case.selector, pl.col("time") == grid.origin
    )
    kept = vehicles.join(at_start, "vehicle", "semi")
    if not case.require(_WHOLE, "schedule", kept.height == wanted):
        return
    pool_sums = np.zeros((len(_SUMS) + 1, grid.steps))
    for batch in kept.iter_slices(max(_ROWS_AT_ONCE // grid.steps, 1)):
        rows = _read_cars(case, batch["vehicle"].to_list())
        if rows is None:
            return
        cars = _Cars(case, batch, rows)
        cars.check_battery()
        cars.check_floors(first_plan)
        cars.check_final_stock()
        cars.check_costs(markets)
        pool_sums += cars.check_totals()
    if kept.height == vehicles.height:
        columns = [*_SUMS, "stored_kwh"]
        case.equal(
            "the pool's delivery is the sum over its cars",
            "delivery",
            numbers(case.delivery, columns),
            pool_sums,
            lambda column, step: f"{columns[column]} at {grid.label(step)}",
        )


def _read_cars(case: Case, names: list[str]) -> pl.DataFrame | None:
    """The cars' rows by car and step, or None if they are not one for each."""
    grid = case.calendar.grid
    rows = read_run_table(
        case.results.folder, "schedule", case.selector, pl.col("vehicle").is_in(names)
    )
    rows = rows.drop("pool", "strategy").with_columns(pl.col("vehicle").cast(pl.Enum(names)))
    rows = rows.sort("vehicle", "time")
    times = np.tile(grid.microseconds(np.arange(grid.steps)), len(names))
    is_whole = (
        not any(rows.null_count().row(0))
        and np.array_equal(rows["time"].dt.epoch("us").to_numpy(), times)
        and np.array_equal(rows["vehicle"].to_physical(), np.arange(len(times)) // grid.steps)
    )
    return rows if case.require(_WHOLE, "schedule", is_whole) else None


class _Cars:
    """Some cars of a case. Arrays have a row per car and a column per step."""

    def __init__(self, case: Case, vehicles: pl.DataFrame, rows: pl.DataFrame) -> None:
        self.case, self.vehicles, self.rows = case, vehicles, rows
        self.plugged, self.leaves, self.grid, self.driving, self.public, self.stored = (
            rows[name].to_numpy().reshape(vehicles.height, -1)
            for name in ("plugged", "leaves", "grid_kwh", "driving_kwh", "public_kwh", "stored_kwh")
        )
        limits = np.array([*case.limits_kwh(vehicles).values()])
        self.most_in, self.most_out, self.full = limits[:, :, None]
        self.capacity, _, _, self.gain, self.loss = numbers(vehicles, CAR_KEYS)[:, :, None]
        self.safety = case.pool.safety_soc * self.capacity
        self.on_leaving = np.maximum(case.pool.departure_soc * self.capacity, self.safety)
        self.is_full = self.stored >= self.full - TOLERANCE
        self.held_back = self.plugged & (self.grid < self.most_in - TOLERANCE) & ~self.is_full

    def check_battery(self) -> None:
        before = np.hstack([self.case.pool.initial_soc * self.capacity, self.stored[:, :-1]])
        change = np.where(self.grid > 0, self.grid * self.gain, self.grid / self.loss)
        expected = before + change - self.driving + self.public
        self.case.equal("energy balance", "schedule", self.stored, expected, self._where)
        self._require("stored energy within 0 and max_soc", _within(self.stored, 0, self.full))
        self._require(
            "power within the car's limits", _within(self.grid, -self.most_out, self.most_in)
        )
        self._require("power only while plugged in", self.plugged | _within(self.grid, 0, 0))
        on_the_road = np.where(self.plugged, 0, np.inf)
        self._require(
            "driving and public charging only while unplugged",
            _within(self.driving, 0, on_the_road) & _within(self.public, 0, self.driving),
        )
        goes_on = np.hstack([self.plugged[:, 1:], ~self.leaves[:, -1:]])
        self._require("leaves marks the end of each stay", self.leaves == (self.plugged & ~goes_on))
        if self.case.strategy == "unmanaged":
            self._require("unmanaged cars charge at full power on arrival", ~self.held_back)

    def check_floors(self, first_plan: Ints) -> None:
        floor = np.where(self.leaves, self.on_leaving, self.safety * self.plugged)
        could_have_more = self._could_have_more(first_plan)
        self._require(
            "a floor is missed only after charging flat out",
            (self.stored >= floor - TOLERANCE) | ~could_have_more,
        )
        self._require(
            "public charging only where an empty battery forces it",
            (self.public <= TOLERANCE) | ((self.stored <= TOLERANCE) & ~could_have_more),
        )

    def check_final_stock(self) -> None:
        pool = self.case.pool
        if pool.final_soc is None or self.case.strategy == "unmanaged":
            return
        wanted, last = pool.final_soc * self.capacity[:, 0], self.stored[:, -1]
        too_low = (last < wanted - TOLERANCE) & self._could_have_more(0)[:, -1]
        # A car that is away or about to leave may hold more, for a trip that the folder lacks.
        stays = self.plugged[:, -1] & ~self.leaves[:, -1]
        could_shed = stays & (self.grid[:, -1] > TOLERANCE - self.most_out[:, 0])
        too_high = (last > np.maximum(wanted, self.safety[:, 0]) + TOLERANCE) & could_shed
        rule = "the last stock is as near to final_soc as it can be"
        self.case.require(rule, "schedule", ~(too_low | too_high), self._name)

    def check_costs(self, markets: dict[str, Products]) -> None:
        """With one market and no trading fee, a car's own steps show what it paid."""
        case, (market, *others) = self.case, markets.values()
        if others or (fees_eur := cars_fees_eur(case, self.vehicles, self.rows)) is None:
            return
        cost = self.grid @ market.eur_mwh / 1000 + fees_eur
        rule = "a car's cost follows from its steps"
        case.equal(rule, "vehicles", self.vehicles["cost_eur"], cost, self._name)

    def check_totals(self) -> Floats:
        """Hold the cars' rows in `vehicles` against their steps, and return the pool's steps."""
        years = self.case.calendar.grid.years
        lacks = self.on_leaving - self.stored
        shortfall = lacks * (self.leaves & (lacks > TOLERANCE / 10))
        parts = [self.grid.clip(0), (-self.grid).clip(0), self.driving, self.public, shortfall]
        expected = {name: part.sum(axis=1) for name, part in zip(_SUMS, parts, strict=True)}
        expected["final_kwh"] = self.stored[:, -1]
        expected["operating_hours_per_year"] = (self.grid != 0).sum(axis=1) * STEP_HOURS / years
        columns = list(expected)
        self.case.equal(
            "a car's totals are the sums over its steps",
            "vehicles",
            numbers(self.vehicles, columns),
            list(expected.values()),
            lambda column, row: f"{columns[column]} of {self._name(row)}",
        )
        weights = self.vehicles["weight"].to_numpy()
        return np.array([weights @ part for part in (*parts, self.stored)])

    def _could_have_more(self, first_plan: Ints | int) -> Bools:
        """Whether the car held back since it was last full, in a plan that saw this step."""
        steps = np.arange(self.stored.shape[1])
        held_back = np.maximum.accumulate(np.where(self.held_back, steps, -1), axis=1)
        was_full = np.maximum.accumulate(np.where(self.is_full, steps, -1), axis=1)
        return np.asarray((held_back > was_full) & (held_back >= first_plan))

    def _require(self, rule: str, holds: Bools) -> None:
        self.case.require(rule, "schedule", holds, self._where)

    def _name(self, row: int) -> str:
        return f'vehicle "{self.vehicles["vehicle"][row]}"'

    def _where(self, row: int, step: int) -> str:
        return f"{self._name(row)} at {self.case.calendar.grid.label(step)}"


def _within(values: Floats, low: float | Floats, high: float | Floats) -> Bools:
    return (values >= low - TOLERANCE) & (values <= high + TOLERANCE)
