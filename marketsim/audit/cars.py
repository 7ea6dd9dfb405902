"""Audit each car step by step: its energy balance, power, floors and rainflow count."""

from functools import cached_property

import numpy as np
import polars as pl
import rainflow

from marketsim.audit.evidence import TOLERANCE, AuditedPool, numbers, vehicle_in
from marketsim.scenario.pools import BUILT_IN_STRATEGIES, CAR_KEYS
from marketsim.scenario.premises import BATTERY_STRATEGIES
from price_data.arrays import Bools, Floats, Ints
from price_data.time_units import STEP_HOURS, STEPS_PER_HOUR

DEPTH_CLASSES = 20
_FLAT_SOC = 1e-9


class AuditedCars:
    """A batch of a pool's cars. Arrays are in kWh by car and step, or broadcast to that."""

    def __init__(self, pool: AuditedPool, vehicles: pl.DataFrame, rows: pl.DataFrame) -> None:
        self.pool, self.vehicles, self.rows = pool, vehicles, rows
        self.plugged, self.leaves = self.column("plugged"), self.column("leaves")
        self.grid_kwh, self.stored = self.column("grid_kwh"), self.column("stored_kwh")
        self.driving, self.public = self.column("driving_kwh"), self.column("public_kwh")
        self.standby, self.name = self.column("standby_kwh"), vehicle_in(vehicles)
        limits = np.array([*pool.limits_kwh(vehicles).values()])
        self.most_in, self.most_out, self.full = limits[:, :, None]
        model = numbers(vehicles, CAR_KEYS)[:, :, None]
        self.capacity, _, _, self.charge_efficiency, self.discharge_efficiency = model
        self.before = np.hstack([pool.initial_kwh(vehicles)[:, None], self.stored[:, :-1]])
        self.safety = pool.keys.safety_soc * self.capacity
        self.least = pool.keys.min_power_kw * STEP_HOURS if pool.is_managed else 0.0
        self.takes_part = self.decided("takes_part", True)
        home = pool.home
        self.running_kwh = home.part_load_kw * STEP_HOURS if home and home.losses == "power" else 0
        keys = pool.keys
        applies = keys.standby_strategies is None or pool.strategy in keys.standby_strategies
        self.standby_kw = keys.standby_kw if applies else 0.0
        self.awake_kwh = self.standby_kw * STEP_HOURS if keys.standby_sleeps else 0.0
        self.is_full = self.stored >= self.full - TOLERANCE
        self.stays = self.plugged | self.surprised("forgotten_plug")

    def column(self, name: str) -> np.ndarray:
        """Return a column of the schedule, or zeros if only an unused option would add it."""
        if name not in self.rows.columns:
            return np.broadcast_to(0.0, (self.vehicles.height, self.pool.grid.steps))
        return self.rows[name].to_numpy().reshape(self.vehicles.height, -1)

    def decided(self, name: str, usual: float) -> np.ndarray:
        """Return what each driver's latest decision says in each step, or else the usual value."""
        decisions, grid = self.pool.rows("decisions"), self.pool.grid
        if decisions.is_empty():
            return np.array(usual)
        rows = self.vehicles.select("vehicle").with_row_index("row")
        decisions = decisions.join(rows, "vehicle").sort("time")
        latest, steps = np.zeros(self.plugged.shape, int), grid.steps_of(decisions["time"])
        latest[decisions["row"], steps.clip(0, grid.steps - 1)] = np.arange(decisions.height) + 1
        return np.append(usual, decisions[name].to_numpy())[np.maximum.accumulate(latest, axis=1)]

    def surprised(self, *kinds: str) -> Bools:
        if "surprise" not in self.rows.columns:
            return np.zeros(self.plugged.shape, bool)
        return self.rows["surprise"].is_in(kinds).to_numpy().reshape(self.plugged.shape)

    def tapered(self, stock: Floats) -> Floats:
        """Return the most that a step which ends at this stock can import.

        The taper limits what the battery takes, so a loss at part load comes on top.
        """
        begins, left = self.pool.keys.taper_soc, self.pool.keys.taper_end_share
        if begins == 1:
            return np.asarray(self.most_in)
        into = (stock / self.capacity - begins).clip(0) / (1 - begins)
        stored = self.most_in * self.charge_efficiency - self.awake_kwh
        share = (stored * (1 - (1 - left) * into) + self.running_kwh) / (stored + self.running_kwh)
        return np.asarray(self.most_in * share)

    @cached_property
    def part_load_loss(self) -> Floats:
        """The running charger's loss, which is reported in `standby_kwh`."""
        if self.pool.home or self.awake_kwh:
            return np.asarray(self.standby - self.self_discharge)
        return np.broadcast_to(0.0, self.grid_kwh.shape)

    @cached_property
    def came_with(self) -> Floats:
        """The stock before the first step of the latest stay."""
        arrives = self.plugged & np.diff(self.plugged, prepend=False)
        arrivals = np.maximum.accumulate(arrives * np.arange(arrives.shape[1]), axis=1)
        return np.take_along_axis(self.before, arrivals, axis=1)

    @cached_property
    def self_discharge(self) -> Floats | float:
        """A share of a plugged car's stock before the step, less what a visitor came with."""
        if not (self.pool.home and (share := self.pool.home.self_discharge_per_hour)):
            return 0.0
        stock = self.before - self.came_with if self.pool.has_records else self.before
        return np.asarray((1 - (1 - share) ** STEP_HOURS) * stock * self.plugged)

    @cached_property
    def charged(self) -> Floats:
        """The energy that the car's own charger puts into its battery."""
        stored = self.grid_kwh.clip(0) * self.charge_efficiency
        return np.asarray(stored - self.part_load_loss * (self.grid_kwh > 0))

    @cached_property
    def held_back(self) -> Bools:
        """Whether a plugged car could have charged more in a step."""
        is_idle, most = self.grid_kwh == 0, self.tapered(self.stored)
        # The taper is a row on the stock, which the MILP solver keeps only relative to its size.
        tolerance = TOLERANCE * (self.capacity if self.pool.keys.taper_soc < 1 else 1)
        could = self.plugged & (self.grid_kwh < most - tolerance) & ~self.is_full
        if self.least:
            raised = self.stored + self.least * self.charge_efficiency + TOLERANCE
            is_possible = (~is_idle | (raised < self.full)) & (self.least < self.tapered(raised))
            could &= is_possible | ~self.takes_part
        useless = self.running_kwh / self.charge_efficiency * is_idle if self.running_kwh else 0.0
        return np.asarray(could & ~_is_at_limit(self.pool, useless))

    @cached_property
    def departure_floor(self) -> Floats:
        """The stock due on leaving. If the trip outlasts the run, it is stock + shortfall."""
        keys = self.pool.keys
        usual = keys.departure_soc if keys.departure_trip_factor is None else 0.0
        wanted = np.maximum(self.decided("departure_soc", usual) * self.capacity, self.safety)
        if keys.departure_trip_factor is None:
            return np.asarray(wanted)
        driven = self.driving.cumsum(axis=1)
        at_stay = np.where(self.stays, driven, np.inf)[:, :0:-1]
        on_return = np.minimum.accumulate(at_stay, axis=1)[:, ::-1]
        on_return = np.hstack([on_return, np.full((len(driven), 1), np.inf)])
        coming = np.minimum(on_return, driven[:, -1:]) - driven
        floor = np.minimum(self.safety + keys.departure_trip_factor * coming, self.full)
        floor, stated = np.maximum(floor, wanted), self.column("shortfall_kwh")
        if not self.decided("plugs_in", True).all():
            self.pool.findings.cannot_check(
                "the charge that departure_trip_factor asked for, where drivers could still "
                "decide how far they would go without plugging in."
            )
            claimed = np.where(stated > 0, self.stored + stated, wanted)
            return np.asarray(claimed.clip(wanted, self.full))
        is_open = np.isinf(on_return) & (stated > 0)
        return np.asarray(np.where(is_open, (self.stored + stated).clip(floor, self.full), floor))

    @cached_property
    def depth_wear_eur(self) -> Floats:
        keys = self.pool.keys
        if not keys.battery_eur_kwh:
            return np.broadcast_to(0.0, self.grid_kwh.shape)
        drawn = -self.grid_kwh.clip(None, 0) / self.discharge_efficiency
        drawn += self.part_load_loss * (self.grid_kwh < 0)
        after, before = (
            ((self.full - stock).clip(0) / self.capacity) ** keys.cycle_life_exponent
            for stock in (self.stored, self.stored + drawn)
        )
        return np.asarray((after - before) * keys.battery_eur_kwh * self.capacity / keys.cycle_life)

    def require(self, rule: str, holds: Bools) -> None:
        self.pool.require(rule, "schedule", holds, self.where)

    def equal(self, rule: str, found: Floats, expected: Floats) -> None:
        self.pool.equal(rule, "schedule", found, expected, self.where)

    def where(self, row: int, step: int) -> str:
        return f"{self.name(row)} at {self.pool.grid.label(step)}"


def check_battery(cars: AuditedCars) -> None:
    """Check the bounds on each car's stock and power, and its energy balance.

    stock = stock before + η_charge × import − export / η_discharge − driving + public − standby
    """
    pool, grid = cars.pool, cars.grid_kwh
    change = np.where(grid > 0, grid * cars.charge_efficiency, grid / cars.discharge_efficiency)
    expected = cars.before + change - cars.driving + cars.public - cars.standby
    cars.equal("energy balance", cars.stored, expected)
    cars.require("stored energy within 0 and max_soc", _within(cars.stored, 0, cars.full))
    most_in = cars.tapered(cars.stored)
    cars.require("power within the car's limits", _within(grid, -cars.most_out, most_in))
    cars.require("power only while plugged in", cars.plugged | _within(grid, 0, 0))
    on_the_road = np.where(cars.stays, 0, np.inf)
    most_public = on_the_road if pool.has_records else cars.driving
    holds = _within(cars.driving, 0, on_the_road) & _within(cars.public, 0, most_public)
    cars.require("driving and public charging only while unplugged", holds)
    goes_on = np.hstack([cars.stays[:, 1:], ~cars.leaves[:, -1:]])
    cars.require("leaves marks the end of each stay", cars.leaves == (cars.stays & ~goes_on))
    if not pool.is_managed:
        cars.require("unmanaged cars charge at full power on arrival", ~cars.held_back)
    if pool.rows("decisions").height:
        _check_decisions(cars)
    if cars.least:
        is_enough = (np.abs(grid) >= cars.least - TOLERANCE) | ~cars.takes_part
        cars.require("power is 0, or at least min_power_kw", is_enough | (grid == 0))
    if "surprise" in cars.rows.columns:
        surprised = cars.surprised("forgotten_plug", "early_departure", "late_return")
        is_possible = ~cars.plugged & pool.keys.has_surprises
        cars.require("a surprise keeps a car unplugged", ~surprised | is_possible)
    if pool.home or "standby_kwh" in cars.rows.columns:
        _check_standby(cars)


def check_floors(cars: AuditedCars, first_plan: Ints) -> None:
    """Check stock >= floor and public charging = 0, unless the car charged all that it could."""
    pool = cars.pool
    floor = np.where(cars.leaves, cars.departure_floor, cars.safety * cars.plugged)
    if _is_planned_alone(pool):
        could_have_more = _could_have_more(cars, first_plan)
        _check_final_stock(cars)
    else:
        # Only the step itself can be judged. An early departure comes without warning.
        is_sudden = np.roll(cars.surprised("early_departure"), -1, axis=1)
        is_sudden[:, -1] = pool.keys.has_surprises
        floor = np.where(is_sudden, cars.safety * cars.plugged, floor)
        could_have_more = cars.held_back & (not (pool.keys.connection_kw and cars.least))
    is_met = cars.stored >= floor - TOLERANCE
    cars.require("a floor is missed only after charging flat out", is_met | ~could_have_more)
    if pool.has_records:
        _check_visitors(cars)
    else:
        holds = (cars.public <= TOLERANCE) | ((cars.stored <= TOLERANCE) & ~could_have_more)
        cars.require("public charging only where an empty battery forces it", holds)
    if "shortfall_kwh" in cars.rows.columns:
        lacks = (cars.departure_floor - cars.stored).clip(0) * cars.leaves
        cars.equal("shortfall is what a car lacks on leaving", cars.column("shortfall_kwh"), lacks)


def count_cycles(cars: AuditedCars) -> Floats:
    """Return cycles and battery life used by class of depth, as the `rainflow` library counts."""
    keys, counts = cars.pool.keys, np.zeros((2, DEPTH_CLASSES))
    if not _is_counted(cars.pool):
        return counts
    socs = np.hstack([cars.before[:, :1], cars.stored]) / cars.capacity
    for soc, weight in zip(socs, cars.vehicles["weight"], strict=True):
        moves = soc[np.abs(np.diff(soc, prepend=np.inf)) >= _FLAT_SOC].tolist()
        # The library drops the last point of a series of two.
        found = rainflow.count_cycles([*moves, moves[-1]]) if len(moves) > 1 else []
        depth, cycles = np.reshape(found, (-1, 2)).T
        classes = np.ceil(depth * DEPTH_CLASSES - 1e-6).astype(int).clip(1, DEPTH_CLASSES) - 1
        life = cycles * depth**keys.cycle_life_exponent / keys.cycle_life
        counts[0] += weight * np.bincount(classes, cycles, DEPTH_CLASSES)
        counts[1] += weight * np.bincount(classes, life, DEPTH_CLASSES)
    return counts


def check_cycles(pool: AuditedPool, counts: Floats | None) -> None:
    """Check the table `cycles` against `counts`, which is None unless all schedules were kept."""
    rows, rule = pool.rows("cycles").sort("depth"), "cycles are the rainflow count of the stocks"
    depths = (np.arange(1, DEPTH_CLASSES + 1) / DEPTH_CLASSES).tolist() if _is_counted(pool) else []
    if not (depths or rows.height):
        return
    if pool.require(rule, "cycles", rows["depth"].to_list() == depths) and counts is not None:
        car_years = pool.rows("summary")["weight"].item() * pool.grid.years
        found = numbers(rows, ["cycles_per_year", "life_used_per_year"])
        pool.equal(rule, "cycles", found * car_years, counts, lambda _, at: f"depth {depths[at]}")


def _is_at_limit(pool: AuditedPool, useless_kwh: Floats | float) -> Bools:
    """Return for each step whether the connection has no more room than `useless_kwh` a car."""
    room_kwh = pool.connection_kwh - pool.net_kwh
    if pool.home:
        # A car cannot count on the room that a battery or a store of heat makes.
        main = pool.meter("main")
        pumped = (main["heat_kwh"] - main["heating_rod_kwh"]) / main["cop"].clip(1)
        room_kwh -= (pumped - main["heat_pump_kwh"]).clip(0) - main["battery_kwh"].clip(None, 0)
    return np.asarray(room_kwh <= useless_kwh * pool.scale + 10 * pool.tolerance)


def _check_decisions(cars: AuditedCars) -> None:
    """Check that cars do as their drivers have decided. Floors follow `departure_soc`."""
    is_unmanaged = ~cars.held_back & (cars.grid_kwh >= 0)
    cars.require("a car that takes no part charges at full power", cars.takes_part | is_unmanaged)
    # The decision counts at the announced arrival, which a late car misses.
    is_due = cars.stays | cars.surprised("late_return")
    holds = np.ones(is_due.shape, bool)
    holds[:, 1:] = ~is_due[:, 1:] | is_due[:, :-1] | cars.decided("plugs_in", True)[:, :-1]
    cars.require("a car plugs in only if its driver has decided to", holds)


def _check_standby(cars: AuditedCars) -> None:
    """Check that the column `standby_kwh` is the sum of the losses that apply.

    At part load:        running loss × (1 − power / full power), in each step with power
    Asleep when idle:    `standby_kw` × 0.25 h × power / full power
    Self-discharge:      the share for 0.25 h × stock before, while plugged in behind a meter
    Else, in a pool:     min(`standby_kw` × 1 h, stock before), at each full hour while plugged in
    """
    keys, grid = cars.pool.keys, cars.grid_kwh
    load = np.abs(grid) / np.where(grid > 0, cars.most_in, cars.most_out).clip(TOLERANCE)
    expected = cars.running_kwh * (1 - load) * (grid != 0) + cars.awake_kwh * load
    if not (keys.standby_sleeps or cars.pool.home):
        on_the_hour = np.arange(grid.shape[1]) % STEPS_PER_HOUR == 0
        expected = np.minimum(cars.standby_kw * (cars.plugged & on_the_hour), cars.before)
    rule = "standby and the loss at part load follow from the keys"
    cars.equal(rule, cars.standby, expected + cars.self_discharge)


def _within(values: Floats, low: float | Floats, high: float | Floats) -> Bools:
    return (values >= low - TOLERANCE) & (values <= high + TOLERANCE)


def _check_visitors(cars: AuditedCars) -> None:
    """Check that no energy passes from one visitor of a charger with records to the next."""
    first = np.zeros((len(cars.grid_kwh), 1), bool)
    has_left = np.hstack([first, cars.leaves[:, :-1]])
    rule = "what a visitor lacks on leaving is charged elsewhere, and not by the next"
    cars.equal(rule, cars.public, (cars.full - cars.before) * has_left)
    holds = ~cars.plugged | (cars.stored >= cars.came_with - TOLERANCE)
    cars.require("no visitor goes below the charge that it came with", holds)
    starts_full = cars.plugged[:, 0] | (cars.before[:, 0] >= cars.full[:, 0] - TOLERANCE)
    cars.pool.require("a free charger owes no energy", "vehicles", starts_full, cars.name)


def _is_planned_alone(pool: AuditedPool) -> bool:
    """Return whether the built-in planner knew each car's trips, and heeded only its floors."""
    keys, scenario = pool.keys, pool.scenario
    is_tied = keys.connection_kw or keys.min_power_kw or scenario.trading.lot_mw
    has_caps = keys.max_cycles_per_year is not None or keys.max_hours_per_day is not None
    is_built_in = pool.strategy in (*BUILT_IN_STRATEGIES, *BATTERY_STRATEGIES)
    is_disturbed = keys.has_surprises or pool.rows("decisions").height or pool.mechanisms
    is_disturbed = is_disturbed or pool.is_activated
    return is_built_in and not (is_tied or has_caps or is_disturbed)


def _check_final_stock(cars: AuditedCars) -> None:
    """Check that the last stock = `final_soc` × capacity, as far as the car could reach that."""
    keys = cars.pool.keys
    if keys.final_soc is None or not cars.pool.is_managed:
        return
    wanted, last = keys.final_soc * cars.capacity[:, 0], cars.stored[:, -1]
    too_low = (last < wanted - TOLERANCE) & _could_have_more(cars, 0)[:, -1]
    # A car that is away or about to leave may hold more, for a trip that the folder lacks.
    stays = cars.plugged[:, -1] & ~cars.leaves[:, -1]
    could_shed = stays & (cars.grid_kwh[:, -1] > TOLERANCE - cars.most_out[:, 0])
    if (home := cars.pool.home) and home.feed_in_limit_kw is not None:
        limit_kwh = home.feed_in_limit_kw * STEP_HOURS * cars.pool.scale
        could_shed &= -cars.pool.net_kwh[-1] < limit_kwh - cars.pool.tolerance
    # A charger that loses more by running than there is to shed cannot shed it.
    most = np.maximum(wanted, cars.safety[:, 0]) + cars.running_kwh
    too_high = (last > most + TOLERANCE) & could_shed
    rule = "the last stock is as near to final_soc as it can be"
    cars.pool.require(rule, "schedule", ~(too_low | too_high), cars.name)


def _could_have_more(cars: AuditedCars, first_plan: Ints | int) -> Bools:
    """Return whether the car held back since it was last full, in a plan that saw the step."""
    steps = np.arange(cars.stored.shape[1])
    held_back = np.maximum.accumulate(np.where(cars.held_back, steps, -1), axis=1)
    was_full = np.maximum.accumulate(np.where(cars.is_full, steps, -1), axis=1)
    return np.asarray((held_back > was_full) & (held_back >= first_plan))


def _is_counted(pool: AuditedPool) -> bool:
    return pool.scenario.output.rainflow or pool.keys.battery_eur_kwh > 0
