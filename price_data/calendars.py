"""The markets of each day of a run, and its gates."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import timedelta
from functools import cached_property

import numpy as np

from price_data.arrays import Ints
from price_data.markets import GATE_HOURS, Lineup, Market
from price_data.timegrid import STEPS_PER_DAY, STEPS_PER_HOUR, TimeGrid
from price_data.views import CalendarError, View, closing_views, views_at

_OPENING_HOUR = -12
"""Trading opens at noon on the day before the first delivery, or for an earlier auction."""


@dataclass(frozen=True, slots=True)
class Span:
    """Steps from `first` up to `stop` that a gate sees through one market."""

    market: Market
    day: int
    """The delivery day of the first step."""
    first: int
    stop: int
    firm: bool
    """Firm products are traded at this gate. The rest is a forecast, which earns nothing."""


@dataclass(frozen=True, slots=True)
class Gate:
    day: int
    """Counted from the first delivery day, so trading opens on day -1."""
    step: int
    next_step: int
    spans: tuple[Span, ...]
    """From the first period still open to the horizon. Empty if no market trades."""
    closes_day: bool


@dataclass(frozen=True)
class Calendar:
    grid: TimeGrid
    lineups: tuple[Lineup, ...]
    """For each delivery day, and then for each that the last plans look ahead to."""

    def __post_init__(self) -> None:
        for lineup in self._distinct:
            when = f"on {self.grid.start + timedelta(self.lineups.index(lineup))}"
            if all(market.first_hour for market in lineup):
                raise CalendarError(f"{when}, none of the markets trades the whole day")
            if sum(not market.auction for market in lineup) > 1:
                raise CalendarError(f"{when}, two markets trade continuously")
        self._views_by_day  # noqa: B018 (raises for markets that cannot be traded together)

    @property
    def horizon_days(self) -> int:
        return len(self.lineups) - self.grid.days

    @property
    def horizon_stop(self) -> int:
        """The step at which the last gate's horizon ends."""
        return self._midnights[-1]

    @property
    def longest_view_steps(self) -> int:
        """From a midnight to the horizon of that day's gates, if clocks go back in between."""
        return (self.horizon_days + 1) * STEPS_PER_DAY + STEPS_PER_HOUR

    @cached_property
    def markets(self) -> tuple[Market, ...]:
        """Each form that a market takes, in trading order."""
        forms = dict.fromkeys(market for lineup in self._distinct for market in lineup)
        return tuple(sorted(forms, key=lambda market: market.rank))

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(market.name for market in self.markets))

    def steps_of(self, market: Market) -> Ints:
        """Up to the last horizon, the steps in which a market has this form."""
        return self._steps[market]

    def first_market_steps(self) -> dict[Market, Ints]:
        """The run's steps, by the first market that trades their whole day."""
        firsts = [next(it for it in lineup if not it.first_hour) for lineup in self._distinct]
        days = np.searchsorted(self._midnights[2:], np.arange(self.grid.steps), side="right")
        number = np.array(self._numbers)[days]
        return {
            market: np.flatnonzero(np.array([first == market for first in firsts])[number])
            for market in dict.fromkeys(firsts)
        }

    def gates(self) -> Iterator[Gate]:
        auctions = [market.gate_hour for market in self.lineups[0] if market.auction]
        opening = 24 + min([_OPENING_HOUR, *auctions])
        for day, views_by_hour in enumerate(self._views_by_day, start=-1):
            for hour in range(opening if day < 0 else 0, 24, GATE_HOURS):
                now = 24 * day + hour
                spans = self._spans(day, views_by_hour[hour // GATE_HOURS])
                closes_day = hour + GATE_HOURS == 24
                yield Gate(day, self._step(now), self._step(now + GATE_HOURS), spans, closes_day)

    def closing_spans(self, day: int) -> tuple[Span, ...]:
        """A delivery day's steps under the last market that trades them."""
        return self._spans(day, closing_views(self.lineups[day]))

    @cached_property
    def _distinct(self) -> list[Lineup]:
        return list(dict.fromkeys(self.lineups))

    @cached_property
    def _numbers(self) -> list[int]:
        number = {lineup: at for at, lineup in enumerate(self._distinct)}
        return [number[lineup] for lineup in self.lineups]

    @cached_property
    def _steps(self) -> dict[Market, Ints]:
        steps = np.arange(self.horizon_stop)
        days = np.searchsorted(self._midnights[2:], steps, side="right")
        number, left = np.array(self._numbers)[days], np.array(self._midnights[2:])[days] - steps
        return {
            market: np.flatnonzero(
                np.array([market in lineup for lineup in self._distinct])[number]
                & ((left <= (24 - market.first_hour) * STEPS_PER_HOUR) | (not market.first_hour))
            )
            for market in self.markets
        }

    @cached_property
    def _views_by_day(self) -> list[list[tuple[View, ...]]]:
        """From day -1, for each gate. Most days look alike, and are worked out once."""
        numbers, days = [self._numbers[0], *self._numbers], self.grid.days
        known: dict[tuple[object, ...], list[tuple[View, ...]]] = {}
        by_day = []
        for day in range(-1, days):
            ahead = numbers[day + 1 : day + self.horizon_days + 2]
            traded = range(int(day < 0), min(days - day, len(ahead)))
            if (key := (traded.start, traded.stop, *ahead)) not in known:
                lineups = [self._distinct[number] for number in ahead]
                try:
                    known[key] = [views_at(at, lineups, traded) for at in range(0, 24, GATE_HOURS)]
                except CalendarError as error:
                    raise CalendarError(f"on {self.grid.start + timedelta(day)}, {error}") from None
            by_day.append(known[key])
        return by_day

    @cached_property
    def _midnights(self) -> list[int]:
        """From that of day -1."""
        return [self.grid.step_at(day) for day in range(-1, len(self.lineups) + 1)]

    def _step(self, hours: int) -> int:
        """Clocks change before the second gate, so later hours count back from the day's end."""
        day, hour = divmod(hours, 24)
        if hour:
            return self._midnights[day + 2] - (24 - hour) * STEPS_PER_HOUR
        return self._midnights[day + 1]

    def _spans(self, day: int, views: tuple[View, ...]) -> tuple[Span, ...]:
        step, base = self._step, 24 * day
        return tuple(
            Span(
                it.market,
                day + it.first // 24,
                step(base + it.first),
                step(base + it.stop),
                it.firm,
            )
            for it in views
        )
