"""Which charger each session takes. Between two stays at one charger lies a free step."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import polars as pl

from price_data.timegrid import STEP_HOURS, STEP_SECONDS


@dataclass
class Stay:
    arrives: int
    departs: int
    kwh: float
    """As metered."""
    seconds: int
    """Its true length."""

    def spare_kwh(self, kw: float) -> float:
        return (self.departs - self.arrives) * kw * STEP_HOURS - self.kwh

    def can_spare_step(self, kw: float) -> bool:
        return self.departs - self.arrives > 1 and self.spare_kwh(kw) >= kw * STEP_HOURS - 1e-9


@dataclass
class Charger:
    name: str
    kw: float
    stays: list[Stay] = field(default_factory=list)
    shortened: int = 0
    """How many of its stays gave up a step."""

    def is_free(self, stay: Stay) -> bool:
        return not self.stays or self.stays[-1].departs < stay.arrives

    def is_left_for(self, stay: Stay) -> bool:
        """Whether its car leaves just as this one comes, and one of them has a step to give."""
        last = self.stays[-1]
        steps = max(each.departs - each.arrives for each in (last, stay))
        return last.departs == stay.arrives and steps > 1

    def has_room(self, stay: Stay) -> bool:
        """Whether it can take this stay, and no energy is lost to the step between."""
        if self.is_free(stay):
            return True
        return self.is_left_for(stay) and any(
            it.can_spare_step(self.kw) for it in (self.stays[-1], stay)
        )

    def serves(self, stay: Stay) -> bool:
        return stay.spare_kwh(self.kw) >= -1e-9

    def take(self, stay: Stay) -> None:
        if not self.is_free(stay):
            last = self.stays[-1]
            longer = [each for each in (last, stay) if each.departs - each.arrives > 1]
            if max(longer, key=lambda each: each.spare_kwh(self.kw)) is last:
                last.departs -= 1
            else:
                stay.arrives += 1
            self.shortened += 1
        self.stays.append(stay)

    def undo_rounding(self, stop: int) -> None:
        """A stay that lacks time only by rounding to quarter hours gets a step more."""
        next_arrivals = [*(stay.arrives - 1 for stay in self.stays[1:]), stop]
        for stay, latest in zip(self.stays, next_arrivals, strict=False):
            was_longer = stay.seconds > (stay.departs - stay.arrives) * STEP_SECONDS
            if was_longer and not self.serves(stay) and stay.departs < latest and stay.arrives:
                stay.departs += 1


def stays_of(sessions: pl.DataFrame) -> list[Stay]:
    seconds = pl.col("last_second") - pl.col("second")
    return [Stay(*row) for row in sessions.select("arrives", "departs", "kwh", seconds).rows()]


def as_many_as_needed(stays: Iterable[Stay], kw: float) -> list[Charger]:
    chargers: list[Charger] = []
    for stay in stays:
        free = next((each for each in chargers if each.is_free(stay)), None)
        if free is None:
            chargers.append(free := Charger(_numbered(len(chargers)), kw))
        free.take(stay)
    return chargers


def at_station(stays: Iterable[Stay], name: str, kw: float) -> list[Charger]:
    """A station whose sessions overlap has several points."""
    points = [Charger(name, kw)]
    for stay in stays:
        free = next((each for each in points if each.has_room(stay)), None)
        if free is None:
            points.append(free := Charger(f"{name} (point {len(points) + 1})", kw))
        free.take(stay)
    return points


def among(stays: Iterable[Stay], powers: Sequence[float]) -> tuple[list[Charger], list[Stay]]:
    """The weakest free charger that serves in time, or else the strongest. Also who finds none."""
    chargers = [Charger(_numbered(at), kw) for at, kw in enumerate(powers)]
    left_out = []
    for stay in stays:
        free = [each for each in chargers if each.is_free(stay) or each.is_left_for(stay)]
        if fit := [each for each in free if each.serves(stay) and each.has_room(stay)]:
            min(fit, key=lambda each: (each.kw, not each.is_free(stay))).take(stay)
        elif free:
            max(free, key=lambda each: (each.kw, each.is_free(stay))).take(stay)
        else:
            left_out.append(stay)
    return chargers, left_out


def _numbered(index: int) -> str:
    return f"charger_{index + 1:04d}"
