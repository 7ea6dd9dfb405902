"""Markets as data, and what each gate trades and sees (Kern et al. 2020, section 2.3)."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass

from price_data.timegrid import STEP_MINUTES, STEPS_PER_DAY, STEPS_PER_HOUR, TimeGrid

GATE_HOURS = 3
FIRST_GATE_HOUR = 12
"""Trading opens at this hour on the day before the first delivery."""


@dataclass(frozen=True)
class Market:
    name: str
    minutes: int
    """The length of a product."""
    series: str
    """The prices at which trades are made."""
    forecast_series: str
    """The prices that stand for this market beyond its firm products."""
    opens_hour: int
    """When it opens for a delivery day, on the day before."""
    auction: bool
    """An auction trades the whole day when it opens. Otherwise each gate trades up to the next."""

    @property
    def quarters(self) -> int:
        return self.minutes // STEP_MINUTES


MARKETS_2019 = (
    Market("day_ahead", 60, "day_ahead", "day_ahead", opens_hour=12, auction=True),
    Market("intraday_auction", 15, "intraday_auction", "intraday_auction", 15, auction=True),
    Market("continuous", 15, "id3", "id_avg", opens_hour=16, auction=False),
)
"""In the order in which they trade a period."""


def select_markets(names: Collection[str]) -> tuple[Market, ...]:
    """The named markets in trading order, whatever the order of the names."""
    return tuple(market for market in MARKETS_2019 if market.name in names)


@dataclass(frozen=True)
class Span:
    """Steps from `first` up to `stop` that a gate sees through one market."""

    market: Market
    day: int
    """The delivery day of the first step."""
    first: int
    stop: int
    firm: bool
    """Firm products are traded at this gate. The rest is a forecast, which earns nothing."""


@dataclass(frozen=True)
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
    markets: tuple[Market, ...]
    horizon_days: int

    @property
    def horizon_stop(self) -> int:
        """The step at which the last gate's horizon ends."""
        return self.grid.step_at(self.grid.days + self.horizon_days)

    @property
    def longest_view_steps(self) -> int:
        """From a midnight to the horizon of that day's gates, if clocks go back in between."""
        return (self.horizon_days + 1) * STEPS_PER_DAY + STEPS_PER_HOUR

    def gates(self) -> Iterator[Gate]:
        grid = self.grid
        tomorrow_at = {hour: self._tomorrow_at(hour) for hour in range(0, 24, GATE_HOURS)}
        all_midnights = [grid.step_at(day) for day in range(-1, grid.days + self.horizon_days + 1)]
        for day in range(-1, grid.days):
            midnights = all_midnights[day + 1 : day + self.horizon_days + 3]
            hours = range(FIRST_GATE_HOUR if day < 0 else 0, 24, GATE_HOURS)
            # Clocks change before the second gate, so later ones count back from the day's end.
            steps = [
                midnights[1] - (24 - hour) * STEPS_PER_HOUR if hour else midnights[0]
                for hour in hours
            ]
            for hour, step, next_step in zip(hours, steps, [*steps[1:], midnights[1]], strict=True):
                spans = self._spans(day, step, next_step, midnights, *tomorrow_at[hour])
                yield Gate(day, step, next_step, spans, closes_day=next_step == midnights[1])

    def _tomorrow_at(self, hour: int) -> tuple[Market, bool]:
        """The market through which a gate sees the next day, and whether its auction is held."""
        # An auction trades at the gate before it; continuous prices show from the gate after.
        opened = [
            market
            for market in self.markets
            if market.opens_hour < hour + (GATE_HOURS if market.auction else 1)
        ]
        if not opened:
            return self.markets[0], False
        return opened[-1], opened[-1].auction and hour <= opened[-1].opens_hour

    def _spans(
        self,
        day: int,
        step: int,
        next_step: int,
        midnights: list[int],
        latest: Market,
        is_held: bool,
    ) -> tuple[Span, ...]:
        spans = []
        last = self.markets[-1]
        is_held &= midnights[1] < self.grid.steps
        if not last.auction and step >= 0:
            spans.append(Span(last, day, step, next_step, firm=True))
            if next_step < midnights[1]:
                spans.append(Span(last, day, next_step, midnights[1], firm=False))
        elif not is_held:
            return ()
        spans.append(Span(latest, day + 1, midnights[1], midnights[2], firm=is_held))
        if self.horizon_days > 1:
            spans.append(Span(self.markets[0], day + 2, midnights[2], midnights[-1], firm=False))
        return tuple(spans)
