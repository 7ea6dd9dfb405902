"""Summarise a diary: a car's usual week, and its trips with the stops after them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import timedelta
from zoneinfo import ZoneInfo

import numpy as np

from marketsim.mobility.diary import UNPLUGGED, Diary, Steps, midnight, wall_steps, weekday
from marketsim.mobility.profiles import DRIVING, HOME, PLACES, Profiles
from marketsim.mobility.repetition import repeat, repeat_days
from price_data.arrays import Floats
from price_data.calendar.time_grid import EXCHANGE_CLOCK, TimeGrid
from price_data.errors import listed
from price_data.time_units import STEP_HOURS, STEPS_PER_DAY, STEPS_PER_HOUR

HOURS_PER_WEEK = 7 * 24
_WEEKS_PER_YEAR = 365 / 7


@dataclass(frozen=True)
class Week:
    shares: Floats
    """The share of time by hour of the week (from Monday 0:00, local time) and by place."""
    km_per_year: float
    """The yearly distance, or NaN where the source gives none."""
    kwh_per_year: float


@dataclass(frozen=True)
class Legs:
    """A car's legs, each a run of driving steps with the stop that follows it.

    The time before the first leg counts towards the last stop, as if the diary were a loop.
    """

    km: Floats
    kwh: Floats
    stop_hours: Floats
    home_hours: Floats


def usual_week(diary: Diary) -> Week:
    """Return a car's mean week. Each weekday counts alike, however often it was logged."""
    rows = diary.rows()
    day, slot = np.divmod(wall_steps(rows.step, diary.clock), STEPS_PER_DAY)
    hour = weekday(day) * 24 + slot // STEPS_PER_HOUR
    steps = np.bincount(hour, minlength=HOURS_PER_WEEK)
    if not steps.all():
        first, _ = diary.span()
        return usual_week(repeat_days(diary, first, first + timedelta(weeks=12, days=-1)))
    counts = np.bincount(hour * len(PLACES) + rows.place, minlength=HOURS_PER_WEEK * len(PLACES))
    km, kwh = (
        float((column / steps[hour]).sum()) * STEPS_PER_HOUR * _WEEKS_PER_YEAR
        for column in (rows.km, rows.kwh)
    )
    return Week(counts.reshape(HOURS_PER_WEEK, -1) / steps[:, None], km, kwh)


def legs_of(diary: Diary) -> Legs:
    segments, lengths = diary.segments, diary.lengths
    drives = (segments.place == DRIVING) | (segments.kwh > 0)
    sets_out = drives & ~np.append(False, drives[:-1])
    count = int(sets_out.sum())
    if not count:
        return Legs(*np.zeros((4, 0)))
    leg = (np.cumsum(sets_out) - 1) % count
    hours = ~drives * STEP_HOURS
    columns = (segments.km, segments.kwh, hours, hours * (segments.place == HOME))
    return Legs(*(np.bincount(leg, column * lengths).astype(float) for column in columns))


def profiles_of(
    diaries: Sequence[Diary], grid: TimeGrid, stop: int, clock: ZoneInfo, file_name: str
) -> Profiles:
    """Repeat diaries to fill a run from step 0 up to `stop`, with drivers on the run's `clock`."""
    zero = midnight(grid.start, EXCHANGE_CLOCK)
    cars = [repeat(diary, clock, zero, zero + stop).segments for diary in diaries]
    segments = Steps(*map(np.concatenate, zip(*cars, strict=True)))
    return Profiles(
        names=tuple(diary.name for diary in diaries),
        weights=np.array([diary.weight for diary in diaries], float),
        offsets=np.cumsum([0, *(len(car.step) for car in cars)]),
        first_step=(segments.step - zero).astype(np.int32),
        place=segments.place,
        driving_kwh=segments.kwh,
        stop=stop,
        synthetic=any(diary.origin == "synthetic" for diary in diaries),
        notes=tuple(f"{file_name}: {note}" for note in _repetition_notes(diaries, grid, clock)),
        unplugged=segments.plugged == UNPLUGGED,
    )


def _repetition_notes(diaries: Sequence[Diary], grid: TimeGrid, clock: ZoneInfo) -> Iterator[str]:
    known = [diary.known_days() for diary in diaries]
    run = np.arange(grid.days) + np.datetime64(grid.start, "D").astype(int)
    fewest, most = min(map(len, known)), max(map(len, known))
    if not all(np.isin(run, days).all() for days in known):
        count = f"{fewest} to {most}" if fewest < most else most
        yield f"The known days ({count} a car) are repeated by weekday to fill the run."
    if fewest < 7:
        short = [diary.name for diary, days in zip(diaries, known, strict=True) if len(days) < 7]
        yield (
            f"Less than a week is known of {listed(short)}. A missing weekday copies another "
            "working day or weekend day, or else the car stays parked."
        )
    if others := sorted({diary.clock.key for diary in diaries} - {clock.key}):
        yield f"Drivers keep the clock times that they had in {listed(others)}, now in {clock.key}."
