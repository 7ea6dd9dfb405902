"""Let a user's class plan a pool. `docs/strategies.md` describes what it is given."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from datetime import datetime
from typing import Any, Protocol

import numpy as np
import polars as pl
from numpy.typing import ArrayLike

from agents.strategies.built_in import Method, Task
from price_data.arrays import Bools, Floats
from price_data.calendar.gates import Calendar
from price_data.calendar.zones import clock_or_exchange
from price_data.errors import InputError


@dataclass(frozen=True)
class Situation:
    """Tables have a row for each car, and a column for each quarter hour of `time`."""

    gate: datetime
    time: pl.Series
    price_eur_mwh: Floats
    vehicles: pl.DataFrame
    stored_kwh: Floats
    plugged: Bools
    driving_kwh: Floats
    position_kwh: Floats
    optimise: Callable[[ArrayLike], Floats]


class UserClass(Protocol):
    """A user's class that a scenario names, with the file or module that it comes from."""

    @property
    def origin(self) -> str: ...

    @property
    def name(self) -> str: ...

    def create(self) -> Any:
        """Return a new instance of the class."""

    def blamed(self, when: str) -> AbstractContextManager[None]:
        """Turn a failure of the user's code into one message with its file and line."""


def own_method(
    name: str, plugin: UserClass, discharges: bool, calendar: Calendar, zone: str
) -> Method:
    """Return a strategy that asks a new instance of the user's class for each plan."""
    grid, clock, strategy = calendar.grid, clock_or_exchange(zone), plugin.create()
    times = grid.times(np.arange(calendar.horizon_stop)).dt.convert_time_zone(clock.key)

    def plan(task: Task) -> None:
        gate, outlook = grid.moment(task.gate_step).astimezone(clock), task.outlook
        situation, when = _situation(task, gate, times), grid.label(task.gate_step)
        with plugin.blamed(f" at the gate of {when}"):
            wanted = strategy.plan(situation)
        table = task.fleet.tables.plan_kwh[:, task.columns]
        try:
            table[:] = _numbers(wanted, table.shape)
        except ValueError as error:
            raise InputError(
                f"{plugin.origin}: what {plugin.name}.plan returned at the gate of {when} {error} "
                f"Return kWh for each car and quarter hour from {grid.label(outlook.first)}."
            ) from None
        task.mend()

    return Method(name, plan, discharges)


def _situation(task: Task, gate: datetime, times: pl.Series) -> Situation:
    """All are copies, so that the user's code can change nothing of the run."""
    fleet, outlook, pool = task.fleet, task.outlook, task.fleet.pool

    def optimise(price_eur_mwh: ArrayLike) -> Floats:
        try:
            prices = _numbers(price_eur_mwh, outlook.price_eur_mwh.shape)
        except ValueError as error:
            raise ValueError(f"the argument of optimise {error}") from None
        return task.optimum_kwh(prices)

    return Situation(
        gate=gate,
        time=times[outlook.first : outlook.stop],
        price_eur_mwh=outlook.price_eur_mwh.copy(),
        vehicles=pl.DataFrame({"vehicle": pool.vehicle_names, **pool.cars._asdict()}),
        stored_kwh=task.start_kwh.copy(),
        plugged=fleet.diary.expected[:, task.columns] > 0,
        driving_kwh=fleet.tables.driving_kwh[:, task.columns].copy(),
        position_kwh=fleet.tables.position_kwh[:, task.columns].copy(),
        optimise=optimise,
    )


def _numbers(value: Any, shape: tuple[int, ...]) -> Floats:
    try:
        numbers = np.asarray(value, float)
    except (TypeError, ValueError):
        raise ValueError("is not an array of numbers.") from None
    if not np.isfinite(numbers).all():
        raise ValueError("is None." if value is None else "holds a value that is not finite.")
    try:
        return np.broadcast_to(numbers, shape).copy()
    except ValueError:
        raise ValueError(f"has the shape {numbers.shape}, and not {shape}.") from None
