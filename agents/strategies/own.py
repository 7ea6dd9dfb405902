"""Let a user's class plan a pool. docs/how-to/own-code.md describes how to write one."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from datetime import datetime
from typing import Any, Protocol

import numpy as np
import polars as pl
from numpy.typing import ArrayLike

from agents.strategies.built_in import ChargingStrategy, PlanRequest
from price_data.arrays import Bools, Floats
from price_data.calendar.gates import Calendar
from price_data.calendar.zones import clock_or_exchange
from price_data.errors import InputError


@dataclass(frozen=True)
class Situation:
    """What your strategy knows at a gate. Its method `plan` gets this as `seen`.

    Tables have a row for each car, and a column for each quarter hour of `time`. All arrays are
    copies, so changing them changes nothing in the run.

    Attributes:
        gate: The gate's time. It is on the zone's clock, and so is `time`.
        time: The start of each quarter hour, from the first still open to the horizon.
        price_eur_mwh: The forecast price of each quarter hour, without fees.
        vehicles: A row for each car, with `vehicle`, `capacity_kwh`, `charge_kw`, `discharge_kw`,
            `charge_efficiency` and `discharge_efficiency`.
        stored_kwh: Each car's expected stock as the first quarter hour begins.
        plugged: A table of whether a car is expected to be plugged in.
        driving_kwh: A table of the energy that a car is expected to drive.
        position_kwh: A table of the net energy that has been bought for a car so far.
        optimise: Returns the cheapest plan at the prices that it is given. See its own help.
    """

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


def own_strategy(
    name: str, plugin: UserClass, discharges: bool, calendar: Calendar, zone: str
) -> ChargingStrategy:
    """Return a strategy that asks a new instance of the user's class for each plan."""
    grid, clock, strategy = calendar.grid, clock_or_exchange(zone), plugin.create()
    times = grid.times(np.arange(calendar.horizon_stop)).dt.convert_time_zone(clock.key)

    def plan(request: PlanRequest) -> None:
        gate, outlook = grid.moment(request.gate_step).astimezone(clock), request.outlook
        situation, when = _situation(request, gate, times), grid.label(request.gate_step)
        with plugin.blamed(f" at the gate of {when}"):
            wanted = strategy.plan(situation)
        table = request.fleet.tables.plan_kwh[:, request.columns]
        try:
            table[:] = _numbers(wanted, table.shape)
        except ValueError as error:
            raise InputError(
                f"{plugin.origin}: what {plugin.name}.plan returned at the gate of {when} {error} "
                f"Return kWh for each car and quarter hour from {grid.label(outlook.first)}."
            ) from None
        request.repair()

    return ChargingStrategy(name, plan, discharges)


def _situation(request: PlanRequest, gate: datetime, times: pl.Series) -> Situation:
    fleet, outlook, pool = request.fleet, request.outlook, request.fleet.pool

    def optimise(price_eur_mwh: ArrayLike) -> Floats:
        """Return the cheapest plan at these prices, with the scenario's fees and limits.

        Args:
            price_eur_mwh: A price without fees for each quarter hour of `time`, or one for all.

        Returns:
            Grid energy in kWh, positive when charging, by car and quarter hour.
        """
        try:
            prices = _numbers(price_eur_mwh, outlook.price_eur_mwh.shape)
        except ValueError as error:
            raise ValueError(f"the argument of optimise {error}") from None
        return request.optimum_kwh(prices)

    return Situation(
        gate=gate,
        time=times[outlook.first : outlook.stop],
        price_eur_mwh=outlook.price_eur_mwh.copy(),
        vehicles=pl.DataFrame({"vehicle": pool.vehicle_names, **pool.cars._asdict()}),
        stored_kwh=request.start_kwh.copy(),
        plugged=fleet.timetable.expected[:, request.columns] > 0,
        driving_kwh=fleet.tables.driving_kwh[:, request.columns].copy(),
        position_kwh=fleet.tables.position_kwh[:, request.columns].copy(),
        optimise=optimise,
    )


def _numbers(value: Any, shape: tuple[int, ...]) -> Floats:
    """Return a finite array of this shape. An error's message completes the caller's sentence."""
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
