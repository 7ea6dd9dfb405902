"""Let a user's class plan a pool. docs/how-to/own-code.md describes how to write one."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any, Protocol

import numpy as np
import polars as pl
from numpy.typing import ArrayLike, NDArray

from agents.markets.orders import LocalClock
from agents.planning.named_milp import NamedMilp
from agents.planning.problem import OWN_TERMS
from agents.portfolio.trades import PriceLimits, Trade, trade_frame
from agents.strategies.built_in import ChargingStrategy, Planned, PlanRequest
from agents.strategies.pool_planner import Posed
from price_data.arrays import Bools, Floats, as_numbers
from price_data.errors import InputError
from price_data.time_units import STEP_HOURS

_NOTICED_KWH = 1e-6
"""A smaller repair only removes a solver's tolerance."""


@dataclass(frozen=True)
class Bids:
    """A plan with limit prices, which a strategy's `plan` may return in place of a bare plan.

    The pool orders its plan less its position. The limits apply to that net order, and to the
    market's price without fees. Each is one number or has an entry for each quarter hour of
    `seen.time`, of which a longer product takes the strictest. An infinite one is no limit.

    Attributes:
        grid_kwh: The plan: grid energy by car and quarter hour, positive when charging.
        buy_limit_eur_mwh: The highest price at which the pool buys. None buys at any price.
        sell_limit_eur_mwh: The lowest price at which the pool sells. None sells at any price.
    """

    grid_kwh: ArrayLike
    buy_limit_eur_mwh: ArrayLike | None = None
    sell_limit_eur_mwh: ArrayLike | None = None


@dataclass(frozen=True)
class Situation:
    """What your strategy knows at a gate. Its method `plan` gets this as `seen`.

    Tables have a row for each car, and a column for each quarter hour of `time`. All arrays are
    copies, so changing them changes nothing in the run.

    Attributes:
        gate: The gate's time. It is on the zone's clock, and so is `time`.
        time: The start of each quarter hour, from the first still open to the horizon.
        market: For each quarter hour, the name of the market whose price is shown.
        firm: For each quarter hour, whether it is traded at this gate.
        price_eur_mwh: The forecast price of each quarter hour, without fees.
        vehicles: A row for each car, with `vehicle`, `capacity_kwh`, `charge_kw`, `discharge_kw`,
            `charge_efficiency`, `discharge_efficiency`, `departure_kwh` and `takes_part`.
        stored_kwh: Each car's expected stock as the first quarter hour begins.
        plugged: A table of whether a car is expected to be plugged in.
        driving_kwh: A table of the energy that a car is expected to drive.
        position_kwh: A table of the net energy that has been bought for a car so far.
        optimise: Returns the cheapest plan at the prices that it is given. See its own help.
        milp: Returns the same problem as a MILP that you can extend. See its own help.
    """

    gate: datetime
    time: pl.Series
    market: NDArray[np.str_]
    firm: Bools
    price_eur_mwh: Floats
    vehicles: pl.DataFrame
    stored_kwh: Floats
    plugged: Bools
    driving_kwh: Floats
    position_kwh: Floats
    optimise: Callable[..., Floats]
    milp: Callable[..., NamedMilp]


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


@dataclass(frozen=True)
class OwnStrategy(ChargingStrategy):
    """Asks an instance of the user's class for each plan, and repairs what cars cannot follow."""

    plugin: UserClass
    instance: Any
    clock: LocalClock

    def start(self, request: PlanRequest) -> Planned:
        label, situation = self.clock.grid.label, _situation(request, self.clock)
        when = f" at the gate of {label(request.gate.step)}"
        with self.plugin.blamed(when):
            answer = self.instance.plan(situation)
        bids = answer if isinstance(answer, Bids) else Bids(answer)
        returned = f"{self.plugin.origin}: what {self.plugin.name}.plan returned{when}"
        plan_kwh = request.fleet.tables.plan_kwh[:, request.columns]
        since = f"quarter hour from {label(request.outlook.first)}"
        try:
            wanted_kwh = as_numbers(bids.grid_kwh, plan_kwh.shape)
        except ValueError as error:
            raise InputError(f"{returned} {error} Return kWh for each car and {since}.") from None
        try:
            limits = _limits(bids, plan_kwh.shape[1])
        except ValueError as error:
            remedy = f"Give one price, or one for each {since}."
            raise InputError(f"{returned} has a limit that {error} {remedy}") from None
        plan_kwh[:] = wanted_kwh
        request.repair()
        changed_kwh = np.abs(plan_kwh - wanted_kwh)[:, request.outlook.is_firm()]
        changed_kwh[request.fleet.cars["is_unmanaged"] > 0] = 0.0
        request.repaired_kwh = changed_kwh.sum(axis=1, where=changed_kwh > _NOTICED_KWH)
        return lambda: limits

    def learn(self, trades: Sequence[Trade]) -> None:
        if callable(filled := getattr(self.instance, "filled", None)):
            frame = trade_frame(trades, self.clock.grid, with_unfilled=True)
            with self.plugin.blamed(
                f" at the gate of {self.clock.grid.label(trades[0].gate_step)}"
            ):
                filled(frame)


def _limits(bids: Bids, count: int) -> PriceLimits | None:
    given = (bids.buy_limit_eur_mwh, np.inf), (bids.sell_limit_eur_mwh, -np.inf)
    if all(limit is None for limit, _ in given):
        return None
    buy, sell = (
        as_numbers(default if limit is None else limit, (count,), may_be_infinite=True)
        for limit, default in given
    )
    return PriceLimits(buy, sell)


def _situation(request: PlanRequest, clock: LocalClock) -> Situation:
    fleet, outlook, pool = request.fleet, request.outlook, request.fleet.pool

    def optimise(
        price_eur_mwh: ArrayLike,
        max_charge_kw: ArrayLike | None = None,
        max_discharge_kw: ArrayLike | None = None,
    ) -> Floats:
        """Return the cheapest plan at these prices, with the scenario's fees and limits.

        Each argument is one number, or has an entry for each quarter hour of `time`, or a row of
        them for each car.

        Args:
            price_eur_mwh: The prices, without fees.
            max_charge_kw, max_discharge_kw: Further limits on power, at the grid.

        Returns:
            Grid energy in kWh, positive when charging, by car and quarter hour.
        """
        posed = _posed(request, "optimise", price_eur_mwh, max_charge_kw, max_discharge_kw)
        plan_kwh = fleet.tables.plan_kwh.copy()
        request.planner.start(posed, plan_kwh)()
        return plan_kwh[:, request.columns]

    def milp(
        price_eur_mwh: ArrayLike,
        max_charge_kw: ArrayLike | None = None,
        max_discharge_kw: ArrayLike | None = None,
    ) -> NamedMilp:
        """Return the problem of `optimise` as an OR-Tools MILP, to which you can add your rows.

        It has variables for each car and quarter hour, and its method `solve` returns the plan.
        """
        posed = _posed(request, "milp", price_eur_mwh, max_charge_kw, max_discharge_kw)
        return request.planner.open_milp(posed, len(outlook.product))

    spans = request.gate.spans
    markets = np.repeat([it.market.name for it in spans], [it.stop - it.first for it in spans])
    decided = {
        "departure_kwh": fleet.cars["departure_kwh"].copy(),
        "takes_part": fleet.cars["is_unmanaged"] == 0,
    }
    return Situation(
        gate=clock.moment(request.gate.step),
        time=clock.times(np.arange(outlook.first, outlook.stop)),
        market=markets[: len(outlook.product)],
        firm=outlook.is_firm(),
        price_eur_mwh=outlook.price_eur_mwh.copy(),
        vehicles=pl.DataFrame({"vehicle": pool.vehicle_names, **pool.cars._asdict(), **decided}),
        stored_kwh=request.start_kwh.copy(),
        plugged=fleet.timetable.expected[:, request.columns] > 0,
        driving_kwh=fleet.tables.driving_kwh[:, request.columns].copy(),
        position_kwh=fleet.tables.position_kwh[:, request.columns].copy(),
        optimise=optimise,
        milp=milp,
    )


def _posed(
    request: PlanRequest,
    caller: str,
    price_eur_mwh: ArrayLike,
    max_charge_kw: ArrayLike | None,
    max_discharge_kw: ArrayLike | None,
) -> Posed:
    """Return the pool's problem under a user's prices and limits on power."""
    terms = np.zeros((len(request.fleet.cars), len(request.outlook.product)), OWN_TERMS)
    try:
        prices = as_numbers(price_eur_mwh, terms.shape)
    except ValueError as error:
        raise ValueError(f"the argument of {caller} {error}") from None
    for side, kw in (("charge", max_charge_kw), ("discharge", max_discharge_kw)):
        try:
            most_kw = as_numbers(np.inf if kw is None else kw, terms.shape, may_be_infinite=True)
            if (most_kw < 0).any():
                raise ValueError("holds a value below 0.")
        except ValueError as error:
            raise ValueError(f"max_{side}_kw of {caller} {error}") from None
        terms[f"{side}_kwh"] = most_kw * STEP_HOURS
    outlook = replace(request.outlook, price_eur_mwh=prices[0])
    terms["sell_eur_mwh"] = prices - prices[0]
    terms["buy_eur_mwh"] = terms["sell_eur_mwh"] * (1 + request.fleet.pool.tariff.vat)
    return request.planner.pose(outlook, request.start_kwh, terms)
