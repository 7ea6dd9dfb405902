"""Audit the rainflow counts, with another implementation of the method.

MERGED: Audit a pool's scale, shared limit and caps.
MERGED: Some cars of a case step by step, with what the scenario asks of them.
MERGED: Audit each car's energy balance, bounds and power.
MERGED: Audit that drivers get what they wish for, where that can be done.
"""

from functools import cached_property

import numpy as np
import polars as pl
import rainflow

from marketsim.audit.evidence import TOLERANCE, AuditedPool, numbers
from marketsim.scenario.pools import BUILT_IN_STRATEGIES, CAR_KEYS
from marketsim.scenario.premises import BATTERY_STRATEGIES
from price_data.arrays import Bools, Floats, Ints
from price_data.time_units import STEP_HOURS, STEPS_PER_HOUR


def check_pool_rules(case: AuditedPool) -> None:
    pool, grid, vehicles = case.pool, case.calendar.grid, case.rows("vehicles")
    if pool.represents:
        rule = "a pool stands for as many cars as it represents"
        case.equal(rule, "summary", case.rows("summary")["weight"], pool.represents)
    if pool.connection_kw and not case.home:
        holds = np.abs(case.net_kwh) <= _limit_kwh(case) + case.pool_tolerance
        case.require("the pool stays within its connection", "delivery", holds, grid.label)
    for key, used in (
        ("max_cycles_per_year", pl.col("full_cycles_per_year")),
        ("max_hours_per_day", pl.col("operating_hours_per_year") * grid.years / grid.days),
    ):
        if (cap := getattr(pool, key)) is not None and case.is_managed:
            over = vehicles.filter(used > cap + 1e-4).height
            note = f' "{pool.name}", {case.strategy}, {over} of {pool.size} cars exceed {key}'
            is_said = any(note in it for it in case.results.info["notes"])
            case.require(
                "a cap holds, or the run says that it fails", "vehicles", is_said or not over
            )


def is_at_limit(case: AuditedPool, useless_kwh: Floats | float = 0.0) -> Bools:
    """For each step, whether the connection could take no more than this."""
    room_kwh = _limit_kwh(case) - case.net_kwh - _from_stores_kwh(case)
    return np.asarray(room_kwh <= useless_kwh * case.scale + 10 * case.pool_tolerance)


def _from_stores_kwh(case: AuditedPool) -> Floats | float:
    """What a battery or a store of heat spares the connection. A car cannot count on that."""
    if not case.home:
        return 0.0
    main = case.meter("main")
    pumped = (main["heat_kwh"] - main["heating_rod_kwh"]) / main["cop"].clip(1)
    return np.asarray((pumped - main["heat_pump_kwh"]).clip(0) - main["battery_kwh"].clip(None, 0))


def _limit_kwh(case: AuditedPool) -> float:
    return float((case.pool.connection_kw or np.inf) * case.scale * STEP_HOURS)


class AuditedCars:
    """Arrays have a row per car and a column per step, or broadcast to that."""

    def __init__(self, case: AuditedPool, vehicles: pl.DataFrame, rows: pl.DataFrame) -> None:
        self.case, self.vehicles, self.rows = case, vehicles, rows
        self.plugged, self.leaves, self.grid, self.driving, self.public, self.stored = (
            self.column(name)
            for name in ("plugged", "leaves", "grid_kwh", "driving_kwh", "public_kwh", "stored_kwh")
        )
        self.standby = self.column("standby_kwh")
        limits = np.array([*case.limits_kwh(vehicles).values()])
        self.most_in, self.most_out, self.full = limits[:, :, None]
        self.capacity, _, _, self.gain, self.loss = numbers(vehicles, CAR_KEYS)[:, :, None]
        self.before = np.hstack([case.initial_kwh(vehicles)[:, None], self.stored[:, :-1]])
        self.safety = case.pool.safety_soc * self.capacity
        self.least = case.pool.min_power_kw * STEP_HOURS * case.is_managed
        home = case.home
        self.running_kwh = home.part_load_kw * STEP_HOURS if home and home.losses == "power" else 0
        self.is_full = self.stored >= self.full - TOLERANCE
        self.stays = self.plugged | self.surprised("forgotten_plug")

    def column(self, name: str) -> np.ndarray:
        """0 for a column that only some options add."""
        if name not in self.rows.columns:
            return np.broadcast_to(0.0, (self.vehicles.height, self.case.calendar.grid.steps))
        return self.rows[name].to_numpy().reshape(self.vehicles.height, -1)

    def surprised(self, *kinds: str) -> Bools:
        if "surprise" not in self.rows.columns:
            return np.zeros(self.plugged.shape, bool)
        return self.rows["surprise"].is_in(kinds).to_numpy().reshape(self.plugged.shape)

    def tapered(self, stock: Floats) -> Floats:
        """The most that a step which ends at this stock can import."""
        begins, left = self.case.pool.taper_soc, self.case.pool.taper_end_share
        if begins == 1:
            return np.asarray(self.most_in)
        into = (stock / self.capacity - begins).clip(0) / (1 - begins)
        return np.asarray(self.most_in * (1 - (1 - left) * into))

    @cached_property
    def part_load_loss(self) -> Floats:
        """Behind a meter, the schedule's `standby_kwh` is this loss."""
        return self.standby if self.case.home else np.broadcast_to(0.0, self.grid.shape)

    @cached_property
    def charged(self) -> Floats:
        """What the car's own charger puts into its battery."""
        return np.asarray(self.grid.clip(0) * self.gain - self.part_load_loss * (self.grid > 0))

    @cached_property
    def held_back(self) -> Bools:
        """Where a plugged car could have charged more."""
        could = self.plugged & (self.grid < self.tapered(self.stored) - TOLERANCE) & ~self.is_full
        if self.least:
            raised = self.stored + self.least * self.gain + TOLERANCE
            could &= ((self.grid != 0) | (raised < self.full)) & (self.least < self.tapered(raised))
        useless_kwh = self.running_kwh / self.gain * (self.grid == 0) if self.running_kwh else 0.0
        return np.asarray(could & ~is_at_limit(self.case, useless_kwh))

    @cached_property
    def on_leaving(self) -> Floats:
        """What the driver wishes for. A trip that outlasts the run is taken from the shortfall."""
        pool = self.case.pool
        if pool.departure_trip_factor is None:
            return np.asarray(np.maximum(pool.departure_soc * self.capacity, self.safety))
        driven = self.driving.cumsum(axis=1)
        at_stay = np.where(self.stays, driven, np.inf)[:, :0:-1]
        on_return = np.minimum.accumulate(at_stay, axis=1)[:, ::-1]
        on_return = np.hstack([on_return, np.full((len(driven), 1), np.inf)])
        coming = np.minimum(on_return, driven[:, -1:]) - driven
        wish = np.minimum(self.safety + pool.departure_trip_factor * coming, self.full)
        said = self.column("shortfall_kwh")
        is_open = np.isinf(on_return) & (said > 0)
        return np.asarray(np.where(is_open, np.clip(self.stored + said, wish, self.full), wish))

    @cached_property
    def depth_wear_eur(self) -> Floats:
        pool = self.case.pool
        if not pool.battery_eur_kwh:
            return np.broadcast_to(0.0, self.grid.shape)
        after, before = (
            ((self.full - stock).clip(0) / self.capacity) ** pool.cycle_life_exponent
            for stock in (self.stored, self.stored - self.grid.clip(None, 0) / self.loss)
        )
        return np.asarray((after - before) * pool.battery_eur_kwh * self.capacity / pool.cycle_life)

    def require(self, rule: str, holds: Bools) -> None:
        self.case.require(rule, "schedule", holds, self.where)

    def name(self, row: int) -> str:
        return f'vehicle "{self.vehicles["vehicle"][row]}"'

    def where(self, row: int, step: int) -> str:
        return f"{self.name(row)} at {self.case.calendar.grid.label(step)}"


def check_battery(cars: AuditedCars) -> None:
    case, grid = cars.case, cars.grid
    change = np.where(grid > 0, grid * cars.gain, grid / cars.loss)
    expected = cars.before + change - cars.driving + cars.public - cars.standby
    case.equal("energy balance", "schedule", cars.stored, expected, cars.where)
    cars.require("stored energy within 0 and max_soc", _within(cars.stored, 0, cars.full))
    most_in = cars.tapered(cars.stored)
    cars.require("power within the car's limits", _within(grid, -cars.most_out, most_in))
    cars.require("power only while plugged in", cars.plugged | _within(grid, 0, 0))
    on_the_road = np.where(cars.stays, 0, np.inf)
    most_public = on_the_road if case.has_records else cars.driving
    cars.require(
        "driving and public charging only while unplugged",
        _within(cars.driving, 0, on_the_road) & _within(cars.public, 0, most_public),
    )
    goes_on = np.hstack([cars.stays[:, 1:], ~cars.leaves[:, -1:]])
    cars.require("leaves marks the end of each stay", cars.leaves == (cars.stays & ~goes_on))
    if not case.is_managed:
        cars.require("unmanaged cars charge at full power on arrival", ~cars.held_back)
    if cars.least:
        is_enough = np.abs(grid) >= cars.least - TOLERANCE
        cars.require("power is 0, or at least min_power_kw", is_enough | (grid == 0))
    if "surprise" in cars.rows.columns:
        surprised = cars.surprised("forgotten_plug", "early_departure", "late_return")
        is_possible = ~cars.plugged & case.pool.has_surprises
        cars.require("a surprise keeps a car unplugged", ~surprised | is_possible)
    if case.home:
        _check_part_load(cars)
    elif "standby_kwh" in cars.rows.columns:
        _check_standby(cars)


def _check_part_load(cars: AuditedCars) -> None:
    most = np.where(cars.grid > 0, cars.most_in, cars.most_out).clip(TOLERANCE)
    expected = cars.running_kwh * (1 - np.abs(cars.grid) / most) * (cars.grid != 0)
    rule = "a charger's loss at part load follows from its power"
    cars.case.equal(rule, "schedule", cars.standby, expected, cars.where)


def _check_standby(cars: AuditedCars) -> None:
    pool, strategy = cars.case.pool, cars.case.strategy
    applies = pool.standby_strategies is None or strategy in pool.standby_strategies
    on_the_hour = np.arange(cars.grid.shape[1]) % STEPS_PER_HOUR == 0
    expected = np.minimum(pool.standby_kw * applies * (cars.plugged & on_the_hour), cars.before)
    rule = "standby is drawn at each full hour while plugged in"
    cars.case.equal(rule, "schedule", cars.standby, expected, cars.where)


def _within(values: Floats, low: float | Floats, high: float | Floats) -> Bools:
    return (values >= low - TOLERANCE) & (values <= high + TOLERANCE)


def check_floors(cars: AuditedCars, first_plan: Ints) -> None:
    case = cars.case
    floor = np.where(cars.leaves, cars.on_leaving, cars.safety * cars.plugged)
    if _is_planned_alone(case):
        could_have_more = _could_have_more(cars, first_plan)
        _check_final_stock(cars)
    else:
        # Only the step itself tells. An early departure comes without warning.
        is_sudden = np.roll(cars.surprised("early_departure"), -1, axis=1)
        is_sudden[:, -1] = case.pool.has_surprises
        floor = np.where(is_sudden, cars.safety * cars.plugged, floor)
        could_have_more = cars.held_back & (not (case.pool.connection_kw and cars.least))
    cars.require(
        "a floor is missed only after charging flat out",
        (cars.stored >= floor - TOLERANCE) | ~could_have_more,
    )
    if case.has_records:
        _check_visitors(cars)
    else:
        cars.require(
            "public charging only where an empty battery forces it",
            (cars.public <= TOLERANCE) | ((cars.stored <= TOLERANCE) & ~could_have_more),
        )
    if "shortfall_kwh" in cars.rows.columns:
        lacks = (cars.on_leaving - cars.stored).clip(0) * cars.leaves
        rule = "shortfall is what a car lacks on leaving"
        case.equal(rule, "schedule", cars.column("shortfall_kwh"), lacks, cars.where)


def _check_visitors(cars: AuditedCars) -> None:
    """At a charger with records, each stay is another car's."""
    first = np.zeros((len(cars.grid), 1), bool)
    has_left, was_plugged = (np.hstack([first, it[:, :-1]]) for it in (cars.leaves, cars.plugged))
    rule = "what a visitor lacks on leaving is charged elsewhere, and not by the next"
    cars.case.equal(rule, "schedule", cars.public, (cars.full - cars.before) * has_left, cars.where)
    arrivals = np.where(cars.plugged & ~was_plugged, np.arange(cars.grid.shape[1]), 0)
    came_with = np.take_along_axis(cars.before, np.maximum.accumulate(arrivals, axis=1), axis=1)
    holds = ~cars.plugged | (cars.stored >= came_with - TOLERANCE)
    cars.require("no visitor goes below the charge that it came with", holds)
    starts_full = cars.plugged[:, 0] | (cars.before[:, 0] >= cars.full[:, 0] - TOLERANCE)
    cars.case.require("a free charger owes no energy", "vehicles", starts_full, cars.name)


def _is_planned_alone(case: AuditedPool) -> bool:
    """Whether the built-in planner knew each car's trips, and heeded nothing but its floors."""
    pool, scenario = case.pool, case.scenario
    is_tied = pool.connection_kw or pool.min_power_kw or scenario.trading.lot_mw
    has_caps = pool.max_cycles_per_year is not None or pool.max_hours_per_day is not None
    is_built_in = case.strategy in (*BUILT_IN_STRATEGIES, *BATTERY_STRATEGIES)
    return is_built_in and not (is_tied or has_caps or pool.has_surprises)


def _check_final_stock(cars: AuditedCars) -> None:
    pool = cars.case.pool
    if pool.final_soc is None or not cars.case.is_managed:
        return
    wanted, last = pool.final_soc * cars.capacity[:, 0], cars.stored[:, -1]
    too_low = (last < wanted - TOLERANCE) & _could_have_more(cars, 0)[:, -1]
    # A car that is away or about to leave may hold more, for a trip that the folder lacks.
    stays = cars.plugged[:, -1] & ~cars.leaves[:, -1]
    could_shed = stays & (cars.grid[:, -1] > TOLERANCE - cars.most_out[:, 0])
    if (home := cars.case.home) and home.feed_in_limit_kw is not None:
        could_shed &= (
            -cars.case.net_kwh[-1]
            < home.feed_in_limit_kw * STEP_HOURS * cars.case.scale - cars.case.pool_tolerance
        )
    # A charger that loses more by running than there is to shed cannot shed it.
    most = np.maximum(wanted, cars.safety[:, 0]) + cars.running_kwh
    too_high = (last > most + TOLERANCE) & could_shed
    rule = "the last stock is as near to final_soc as it can be"
    cars.case.require(rule, "schedule", ~(too_low | too_high), cars.name)


def _could_have_more(cars: AuditedCars, first_plan: Ints | int) -> Bools:
    """Whether the car held back since it was last full, in a plan that saw this step."""
    steps = np.arange(cars.stored.shape[1])
    held_back = np.maximum.accumulate(np.where(cars.held_back, steps, -1), axis=1)
    was_full = np.maximum.accumulate(np.where(cars.is_full, steps, -1), axis=1)
    return np.asarray((held_back > was_full) & (held_back >= first_plan))


CLASSES = 20
_FLAT = 1e-9


def count_cycles(cars: AuditedCars) -> Floats:
    """By class of depth, over these cars: cycles, and the batteries' lives that they use."""
    pool, counts = cars.case.pool, np.zeros((2, CLASSES))
    if not _is_counted(cars.case):
        return counts
    socs = np.hstack([cars.before[:, :1], cars.stored]) / cars.capacity
    for soc, weight in zip(socs, cars.vehicles["weight"], strict=True):
        moves = soc[np.abs(np.diff(soc, prepend=np.inf)) >= _FLAT].tolist()
        # The library drops the last point of a series of two.
        found = rainflow.count_cycles([*moves, moves[-1]]) if len(moves) > 1 else []
        depth, cycles = np.reshape(found, (-1, 2)).T
        at = (np.ceil(depth * CLASSES - 1e-6).astype(int) - 1).clip(0, CLASSES - 1)
        life = cycles * depth**pool.cycle_life_exponent / pool.cycle_life
        counts += weight * np.array([np.bincount(at, each, CLASSES) for each in (cycles, life)])
    return counts


def check_cycles(case: AuditedPool, counts: Floats | None) -> None:
    """`counts` is None unless the run kept every car's schedule."""
    rows, rule = case.rows("cycles").sort("depth"), "cycles are the rainflow count of the stocks"
    depths = (np.arange(1, CLASSES + 1) / CLASSES).tolist() if _is_counted(case) else []
    if not (depths or rows.height):
        return
    if case.require(rule, "cycles", rows["depth"].to_list() == depths) and counts is not None:
        car_years = case.rows("summary")["weight"].item() * case.calendar.grid.years
        found = numbers(rows, ["cycles_per_year", "life_used_per_year"])
        case.equal(rule, "cycles", found * car_years, counts, lambda _, at: f"depth {depths[at]}")


def _is_counted(case: AuditedPool) -> bool:
    return case.scenario.output.rainflow or case.pool.battery_eur_kwh > 0
