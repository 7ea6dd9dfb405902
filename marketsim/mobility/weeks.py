"""Summarise a diary: a car's usual week, and its trips with the stops after them."""

from dataclasses import dataclass
from datetime import timedelta

import numpy as np

from marketsim.mobility.diary import Diary, wall_steps, weekday
from marketsim.mobility.profiles import DRIVING, HOME, PLACES
from marketsim.mobility.repetition import repeat_days
from price_data.arrays import Floats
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
