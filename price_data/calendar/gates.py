"""The markets of each day of a run, and its gates.

MERGED: What a gate trades and sees, in hours (Kern et al. 2020, section 2.3).
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import timedelta
from functools import cached_property
from itertools import pairwise

import numpy as np

from price_data.arrays import Ints
from price_data.calendar.markets import GATE_HOURS, Lineup, Market
from price_data.calendar.time_grid import TimeGrid
from price_data.time_units import STEPS_PER_DAY, STEPS_PER_HOUR


class CalendarError(ValueError):
    """These markets cannot be traded together."""


@dataclass(frozen=True)
class View:
    """Hours from `first` up to `stop`, counted from the midnight before the gate."""

    market: Market
    first: int
    stop: int
    firm: bool


def views_at(hour: int, lineups: Sequence[Lineup], traded: range) -> tuple[View, ...]:
    """From the first period still open to the horizon. Empty if no market trades at this gate.

    `lineups` are those of the gate's day and the days after it, and `traded` those in the run.
    """
    pieces = [
        _piece(lineup, hour - 24 * day, first, stop, day, day in traded)
        for day, lineup in enumerate(lineups)
        for first, stop in _cuts(lineup, hour - 24 * day)
        if day >= traded.start
    ]
    if not any(view.firm for view, _ in pieces):
        return ()
    views: list[View] = []
    for view, is_open in pieces:
        if views and not is_open:
            raise CalendarError(
                f"at the {hour}:00 gate, hours of {views[-1].market.name} are open while later "
                "ones have closed"
            )
        if views and (views[-1].market, views[-1].firm) == (view.market, view.firm):
            views[-1] = replace(views[-1], stop=view.stop)
        elif is_open:
            views.append(view)
    return tuple(views)


def closing_views(lineup: Lineup) -> tuple[View, ...]:
    """A day's hours under the last market that trades them."""
    views: list[View] = []
    for market in reversed(lineup):
        stop = views[0].first if views else 24
        if market.first_hour < stop:
            views.insert(0, View(market, market.first_hour, stop, firm=True))
    return tuple(views)


def _cuts(lineup: Lineup, now: int) -> list[tuple[int, int]]:
    hours = {0, 24, now, now + GATE_HOURS, *(market.first_hour for market in lineup)}
    return list(pairwise(sorted(each for each in hours if max(now, 0) <= each <= 24)))


def _piece(
    lineup: Lineup, now: int, first: int, stop: int, day: int, is_traded: bool
) -> tuple[View, bool]:
    """Hours of a day that the same markets cover, and whether one of them is still to trade."""
    markets = [market for market in lineup if market.first_hour <= first]
    firm = [
        market
        for market in markets
        if is_traded and now == (market.gate_hour if market.auction else first - first % GATE_HOURS)
    ]
    if len(firm) > 1:
        names = f"{firm[0].name} and {firm[1].name}"
        raise CalendarError(f"{names} trade the same hours at one gate, that of {now % 24}:00")
    begun = [each for each in markets if now >= (each.gate_hour if each.auction else each.hour)]
    shown = (firm or begun or markets[:1])[-1]
    is_open = not is_traded or any(not each.auction or each.gate_hour >= now for each in markets)
    return View(shown, 24 * day + first, 24 * day + stop, bool(firm)), is_open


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
