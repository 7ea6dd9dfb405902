"""The vehicle agent, which shows one car of a fleet, and which users extend to let drivers act."""

from numbers import Real
from typing import Any

import mesa
import numpy as np

from agents.aggregator import Aggregator
from agents.portfolio.delivery import READINGS
from agents.portfolio.fleet import Decision
from agents.portfolio.trips import EARLY_DEPARTURE, LATE_RETURN, PLACES
from price_data.errors import InputError


class Vehicle(mesa.Agent):
    """One car under one strategy, as it is at `model.now`.

    To let drivers act, pass a subclass to `Model` as `vehicle`. Its `step` runs at each gate before
    the aggregators plan, and may set `departure_soc`, `plugs_in` and `takes_part`. A decision holds
    from `model.now` until it is changed. You can also set one between two steps of the model.

    A subclass's `__init__` must pass its arguments on, as in `super().__init__(*args)`.
    """

    _first_decisions: dict[str, Any] = {}

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        # A plain class attribute would hide the property, and the decision would have no effect.
        for name in Decision._fields:
            if (value := getattr(cls, name)) is not (own := vars(Vehicle)[name]):
                if isinstance(value, property):
                    raise TypeError(f"{name} cannot be a property. Set self.{name} in step.")
                cls._first_decisions = cls._first_decisions | {name: value}
                setattr(cls, name, own)

    def __init__(self, model: mesa.Model, aggregator: Aggregator, row: int) -> None:
        super().__init__(model)
        self._aggregator, self._fleet, self._row = aggregator, aggregator.fleet, row
        for name, value in self._first_decisions.items():
            setattr(self, name, value)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.name!r}, {self.pool!r}, {self.strategy!r})"

    def step(self) -> None:
        """Decide at a gate. A plain vehicle decides nothing, and the model does not call it."""

    def remove(self) -> None:
        raise InputError("A car cannot be removed from its pool. Set its takes_part = False.")

    @property
    def name(self) -> str:
        """The car's name, which is the same under every strategy."""
        return self._fleet.pool.vehicle_names[self._row]

    @property
    def pool(self) -> str:
        """The name of its pool, home or site."""
        return self._aggregator.pool

    @property
    def strategy(self) -> str:
        """The name of the strategy under which this copy of the car is simulated."""
        return self._aggregator.strategy

    @property
    def stored_kwh(self) -> float:
        """The energy in its battery."""
        return float(self._fleet.stock_at_gate()[self._row])

    @property
    def soc(self) -> float:
        """Its state of charge, as a share of the battery's capacity."""
        return self.stored_kwh / float(self._fleet.cars["capacity_kwh"][self._row])

    @property
    def plugged(self) -> bool:
        """Whether it is plugged in during the quarter hour that begins now."""
        return self._charger > 0

    @property
    def place(self) -> str:
        """Where it is during that quarter hour: `home`, `work`, `public` or `driving`."""
        if self._charger in (EARLY_DEPARTURE, LATE_RETURN):
            return "driving"
        pool = self._fleet.pool
        first, stop = pool.itineraries.offsets[self._row : self._row + 2]
        first_steps = pool.itineraries.first_step[first:stop]
        return PLACES[
            pool.places[first + first_steps.searchsorted(self._fleet.gate_step, "right") - 1]
        ]

    @property
    def departures(self) -> int:
        """How often it has left a charger so far."""
        return int(self._fleet.totals_at_gate()[READINGS.index("departures"), self._row])

    @property
    def short_departures(self) -> int:
        """How often it has left with less charge than its driver wanted."""
        return int(self._fleet.totals_at_gate()[READINGS.index("short_departures"), self._row])

    @property
    def cost_eur(self) -> float:
        """Its bill for the days that have ended, without `fees.aggregator_share`."""
        return float(self._aggregator.ledger.settled_eur[self._row])

    @property
    def earned_eur(self) -> float:
        """What it has saved against unmanaged charging in the days that have ended.

        A difference in stored energy counts at the mean price of those days, and the aggregator's
        share is taken off.
        """
        return float(self._aggregator.earned_by_car_eur[self._row])

    @property
    def departure_soc(self) -> float:
        """The least state of charge that its driver wants on leaving a charger."""
        return self._fleet.decision(self._row).departure_soc

    @departure_soc.setter
    def departure_soc(self, share: float) -> None:
        most = self._fleet.pool.soc_limits.max_soc
        if isinstance(share, bool) or not (isinstance(share, Real) and 0 <= share <= most):
            raise InputError(f"departure_soc must be a share from 0 to {most:g}, not {share!r}.")
        self._decide(departure_soc=float(share))

    @property
    def plugs_in(self) -> bool:
        """Whether its driver plugs in at the next arrival. Plans know that, but no later choice."""
        return self._fleet.decision(self._row).plugs_in

    @plugs_in.setter
    def plugs_in(self, does: bool) -> None:
        self._decide(plugs_in=_yes_or_no("plugs_in", does))

    @property
    def takes_part(self) -> bool:
        """Whether it follows its aggregator's plan. If not, it charges at full power at once."""
        return self._fleet.decision(self._row).takes_part

    @takes_part.setter
    def takes_part(self, does: bool) -> None:
        self._decide(takes_part=_yes_or_no("takes_part", does))

    @property
    def _charger(self) -> int:
        fleet = self._fleet
        return int(fleet.tables.charger[self._row, fleet.gate_step - fleet.origin])

    def _decide(self, **choice: Any) -> None:
        before = self._fleet.decision(self._row)
        if (decision := before._replace(**choice)) == before:
            return
        if self._fleet.pool.premises:
            raise InputError(
                f"{next(iter(choice))} can be set only for the cars of [[pools]], and "
                f'"{self.pool}" is a home or site.'
            )
        if not self.model.running:
            raise InputError(f"{next(iter(choice))} cannot be set, since the run has ended.")
        self._fleet.decide(self._row, decision)


def _yes_or_no(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False, not {value!r}.")
    return bool(value)
