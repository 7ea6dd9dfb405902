"""Some cars of a case step by step, with what the scenario asks of them."""

from functools import cached_property

import numpy as np
import polars as pl

from marketsim.auditing.evidence import TOLERANCE, Case, numbers
from marketsim.auditing.pool_rules import is_at_limit
from marketsim.keys.pools import CAR_KEYS
from price_data.arrays import Bools, Floats
from price_data.timegrid import STEP_HOURS


class Cars:
    """Arrays have a row per car and a column per step, or broadcast to that."""

    def __init__(self, case: Case, vehicles: pl.DataFrame, rows: pl.DataFrame) -> None:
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
