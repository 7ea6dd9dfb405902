"""The gates of a run, and which products each of them trades or only looks ahead to.

The scheme of gates follows Kern et al. 2020, section 2.3.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import timedelta
from functools import cached_property
from itertools import chain, pairwise

import numpy as np

from price_data.arrays import Ints
from price_data.calendar.markets import GATE_HOURS, Market, MarketSequence
from price_data.calendar.time_grid import TimeGrid
from price_data.time_units import STEPS_PER_DAY, STEPS_PER_HOUR

_OPENING_HOUR = -12
"""Trading opens at noon on the day before the first delivery, unless an auction closes earlier."""


class CalendarError(ValueError):
    """The chosen markets cannot be traded together."""


@dataclass(frozen=True, slots=True)
class Span:
    """The steps from `first` up to `stop`, which a gate sees through one market."""

    market: Market
    day: int
    """The delivery day of the first step."""
    first: int
    stop: int
    firm: bool
    """Whether the gate trades these products. If not, they are a forecast and earn nothing."""


@dataclass(frozen=True, slots=True)
class Gate:
    """One of the eight times a day at which aggregators may trade."""

    day: int
    """The gate's day, counted from the first delivery day. Trading opens on day -1."""
    step: int
    next_step: int
    spans: tuple[Span, ...]
    """The spans from the first open product to the horizon, or none if no market trades."""
    closes_day: bool


@dataclass(frozen=True)
class _HourSpan:
    """A `Span` in hours from the midnight before its gate, so that many days can share it."""

    market: Market
    first: int
    stop: int
    firm: bool


@dataclass(frozen=True)
class Calendar:
    """The markets of each day of a run, from which its gates follow."""

    grid: TimeGrid
    market_sequences: tuple[MarketSequence, ...]
    """The markets of each delivery day, and of the further days that the last plans look at."""

    def __post_init__(self) -> None:
        for sequence in self._distinct_sequences:
            when = f"on {self.grid.start + timedelta(self.market_sequences.index(sequence))}"
            if all(market.first_hour for market in sequence):
                raise CalendarError(f"{when}, none of the markets trades the whole day")
            if sum(not market.auction for market in sequence) > 1:
                raise CalendarError(f"{when}, two markets trade continuously")
        self._hour_spans_by_day  # noqa: B018 (raises for markets that cannot be traded together)

    @property
    def horizon_days(self) -> int:
        return len(self.market_sequences) - self.grid.days

    @property
    def horizon_stop(self) -> int:
        """The step at which the last gate's horizon ends."""
        return self._midnights[-1]

    @property
    def longest_view_steps(self) -> int:
        """The most steps from a midnight to the horizon of that day's gates, with a 25-hour day."""
        return (self.horizon_days + 1) * STEPS_PER_DAY + STEPS_PER_HOUR

    @cached_property
    def markets(self) -> tuple[Market, ...]:
        """Each variant of each market, such as hourly and quarter-hourly, in trading order."""
        variants = dict.fromkeys(chain.from_iterable(self._distinct_sequences))
        return tuple(sorted(variants, key=lambda market: market.rank))

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(market.name for market in self.markets))

    def steps_of(self, market: Market) -> Ints:
        """Return the steps up to the last horizon in which this variant of a market delivers."""
        return self._steps_by_market[market]

    def first_market_steps(self) -> dict[Market, Ints]:
        """Group the run's steps by the first market that trades their whole day."""
        firsts = [
            next(market for market in sequence if not market.first_hour)
            for sequence in self._distinct_sequences
        ]
        days = np.searchsorted(self._midnights[2:], np.arange(self.grid.steps), side="right")
        number = np.array(self._sequence_numbers)[days]
        return {
            market: np.flatnonzero(np.array([first == market for first in firsts])[number])
            for market in dict.fromkeys(firsts)
        }

    def gates(self) -> Iterator[Gate]:
        """Yield the run's gates in order, beginning on the day before the first delivery."""
        auctions = [market.gate_hour for market in self.market_sequences[0] if market.auction]
        opening = 24 + min([_OPENING_HOUR, *auctions])
        for day, spans_by_gate in enumerate(self._hour_spans_by_day, start=-1):
            for hour in range(opening if day < 0 else 0, 24, GATE_HOURS):
                now = 24 * day + hour
                spans = self._spans(day, spans_by_gate[hour // GATE_HOURS])
                closes_day = hour + GATE_HOURS == 24
                yield Gate(day, self._step(now), self._step(now + GATE_HOURS), spans, closes_day)

    def closing_spans(self, day: int) -> tuple[Span, ...]:
        """Split a delivery day's steps by the last market that trades them."""
        return self._spans(day, _closing_hour_spans(self.market_sequences[day]))

    @cached_property
    def _distinct_sequences(self) -> list[MarketSequence]:
        return list(dict.fromkeys(self.market_sequences))

    @cached_property
    def _sequence_numbers(self) -> list[int]:
        number = {sequence: at for at, sequence in enumerate(self._distinct_sequences)}
        return [number[sequence] for sequence in self.market_sequences]

    @cached_property
    def _steps_by_market(self) -> dict[Market, Ints]:
        steps = np.arange(self.horizon_stop)
        days = np.searchsorted(self._midnights[2:], steps, side="right")
        number = np.array(self._sequence_numbers)[days]
        to_midnight = np.array(self._midnights[2:])[days] - steps
        by_market = {}
        for market in self.markets:
            delivers = np.array([market in it for it in self._distinct_sequences])[number]
            if market.first_hour:
                delivers &= to_midnight <= (24 - market.first_hour) * STEPS_PER_HOUR
            by_market[market] = np.flatnonzero(delivers)
        return by_market

    @cached_property
    def _hour_spans_by_day(self) -> list[list[tuple[_HourSpan, ...]]]:
        """The spans of each gate of each day from day -1. Days that look alike share them."""
        numbers, days = [self._sequence_numbers[0], *self._sequence_numbers], self.grid.days
        known: dict[tuple[object, ...], list[tuple[_HourSpan, ...]]] = {}
        by_day, gate_hours = [], range(0, 24, GATE_HOURS)
        for day in range(-1, days):
            ahead = numbers[day + 1 : day + self.horizon_days + 2]
            traded = range(1 if day < 0 else 0, min(days - day, len(ahead)))
            if (key := (traded.start, traded.stop, *ahead)) not in known:
                sequences = [self._distinct_sequences[number] for number in ahead]
                try:
                    known[key] = [_hour_spans_at(hour, sequences, traded) for hour in gate_hours]
                except CalendarError as error:
                    raise CalendarError(f"on {self.grid.start + timedelta(day)}, {error}") from None
            by_day.append(known[key])
        return by_day

    @cached_property
    def _midnights(self) -> list[int]:
        """The first step of each day, beginning with day -1."""
        return [self.grid.step_at(day) for day in range(-1, len(self.market_sequences) + 1)]

    def _step(self, hours: int) -> int:
        """Return the step that lies this many clock hours after the run's first midnight."""
        day, hour = divmod(hours, 24)
        if hour:  # Clocks change before the second gate, so count back from the day's end.
            return self._midnights[day + 2] - (24 - hour) * STEPS_PER_HOUR
        return self._midnights[day + 1]

    def _spans(self, day: int, hour_spans: tuple[_HourSpan, ...]) -> tuple[Span, ...]:
        step, base = self._step, 24 * day
        spans = []
        for hours in hour_spans:
            first, stop = step(base + hours.first), step(base + hours.stop)
            spans.append(Span(hours.market, day + hours.first // 24, first, stop, hours.firm))
        return tuple(spans)


def _hour_spans_at(
    hour: int, sequences: Sequence[MarketSequence], traded: range
) -> tuple[_HourSpan, ...]:
    """Return the spans of the gate at this hour, or none if no market trades at it.

    `sequences` begins with the gate's own day, and `traded` has the positions in it that are
    delivery days of the run.
    """
    pieces = [
        _interval_span(sequence, hour - 24 * day, first, stop, day, day in traded)
        for day, sequence in enumerate(sequences)
        for first, stop in _intervals(sequence, hour - 24 * day)
        if day >= traded.start
    ]
    if not any(span.firm for span, _ in pieces):
        return ()
    spans: list[_HourSpan] = []
    for span, is_open in pieces:
        if spans and not is_open:
            raise CalendarError(
                f"at the {hour}:00 gate, hours of {spans[-1].market.name} are open while later "
                "ones have closed"
            )
        if spans and (spans[-1].market, spans[-1].firm) == (span.market, span.firm):
            spans[-1] = replace(spans[-1], stop=span.stop)
        elif is_open:
            spans.append(span)
    return tuple(spans)


def _closing_hour_spans(sequence: MarketSequence) -> tuple[_HourSpan, ...]:
    """Split a day's hours by the last market that trades them."""
    spans: list[_HourSpan] = []
    for market in reversed(sequence):
        stop = spans[0].first if spans else 24
        if market.first_hour < stop:
            spans.insert(0, _HourSpan(market, market.first_hour, stop, firm=True))
    return tuple(spans)


def _intervals(sequence: MarketSequence, now: int) -> list[tuple[int, int]]:
    """Split what remains of a day at the hour `now` into intervals with the same markets."""
    hours = {0, 24, now, now + GATE_HOURS, *(market.first_hour for market in sequence)}
    return list(pairwise(sorted(hour for hour in hours if max(now, 0) <= hour <= 24)))


def _interval_span(
    sequence: MarketSequence, now: int, first: int, stop: int, day: int, is_traded: bool
) -> tuple[_HourSpan, bool]:
    """Return the span of one interval of a day, and whether a market is still to trade it."""
    markets = [market for market in sequence if market.first_hour <= first]
    firm = [
        market
        for market in markets
        if is_traded and now == (market.gate_hour if market.auction else first - first % GATE_HOURS)
    ]
    if len(firm) > 1:
        names = f"{firm[0].name} and {firm[1].name}"
        raise CalendarError(f"{names} trade the same hours at one gate, that of {now % 24}:00")
    begun = [it for it in markets if now >= (it.gate_hour if it.auction else it.hour)]
    seen_through = (firm or begun or markets[:1])[-1]
    is_open = not is_traded or any(not it.auction or it.gate_hour >= now for it in markets)
    return _HourSpan(seen_through, 24 * day + first, 24 * day + stop, bool(firm)), is_open
