"""Lay a car's trips onto quarter hours."""

from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from marketsim.mobility.diary import UNKNOWN, Steps, spread
from marketsim.mobility.profiles import DRIVING
from marketsim.mobility.wall_clock import DAY_SECONDS, date_of, midnight, wall_seconds
from price_data.arrays import Floats, Ints
from price_data.timegrid import STEP_SECONDS

_GRACE_SECONDS = 45
"""A trip that reaches no further into a quarter hour leaves it parked: logs are not that exact."""


class Trips(NamedTuple):
    """A car's trips in order, and the stays around them. Times are seconds from 1970 in UTC."""

    departs: Ints
    arrives: Ints
    km: Floats
    kwh: Floats
    place: Ints
    """Of each stay: there is one more than trips."""
    plugged: Ints
    """Likewise."""


def whole_days(begins: Ints, ends: Ints, clock: ZoneInfo) -> list[Ints]:
    """For each span, the steps of the local days that it touches. Spans lie over a day apart."""
    # A span that ends at midnight says nothing of the next day.
    lasts = wall_seconds(np.maximum(ends - 1, begins), clock) // DAY_SECONDS
    return [
        np.arange(midnight(date_of(first), clock), midnight(date_of(last + 1), clock))
        for first, last in zip(wall_seconds(begins, clock) // DAY_SECONDS, lasts, strict=True)
    ]


def lay_out(trips: Trips, steps: Ints) -> Steps:
    """Every quarter hour that a trip touches is driving, with a share by time of its energy."""
    first = trips.departs + np.minimum(_GRACE_SECONDS, (trips.arrives - trips.departs) // 2)
    first //= STEP_SECONDS
    last = np.maximum((trips.arrives - _GRACE_SECONDS - 1) // STEP_SECONDS, first)
    trip, within = spread(last - first + 1)
    step = first[trip] + within
    seconds = np.minimum(trips.arrives[trip], (step + 1) * STEP_SECONDS)
    seconds = (seconds - np.maximum(trips.departs[trip], step * STEP_SECONDS)).clip(1)
    share = seconds / np.bincount(trip, seconds)[trip]
    row = np.searchsorted(steps, step).clip(max=len(steps) - 1)

    stay = np.searchsorted(np.maximum.accumulate(last), steps)
    place, plugged = trips.place[stay].astype(np.int8), trips.plugged[stay].astype(np.int8)
    # Leaving at the very end of the last known day is not part of it.
    drives = row[(steps[row] == step) | (trips.kwh[trip] > 0)]
    place[drives], plugged[drives] = DRIVING, UNKNOWN
    kwh, km = (
        np.bincount(row, total[trip] * share, len(steps)).astype(float)
        for total in (trips.kwh, trips.km)
    )
    return Steps(steps, place, kwh, np.where(place == DRIVING, km, 0), plugged)
