"""What a driver's clock shows. Seconds, steps and days count from 1970."""

from datetime import date, datetime, time, timedelta
from functools import cache
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl

from price_data.arrays import Ints
from price_data.timegrid import STEP_SECONDS

DAY_SECONDS = 86_400
_BLOCK_SECONDS = 400 * DAY_SECONDS
_EPOCH = date(1970, 1, 1)


def wall_seconds(seconds: Ints, clock: ZoneInfo) -> Ints:
    """What `clock` shows at these times."""
    if not len(seconds):
        return seconds
    blocks = range(int(seconds.min()) // _BLOCK_SECONDS, int(seconds.max()) // _BLOCK_SECONDS + 1)
    since, offsets = np.hstack([_offsets(clock.key, block) for block in blocks])
    return np.asarray(seconds + offsets[np.searchsorted(since, seconds, "right") - 1])


@cache
def _offsets(timezone: str, block: int) -> Ints:
    """When in a block of time the clock changes, and to which offset. Cars share the answer."""
    seconds = np.arange(block * _BLOCK_SECONDS, (block + 1) * _BLOCK_SECONDS, STEP_SECONDS)
    times = pl.Series(seconds * 1000).cast(pl.Datetime("ms", "UTC"))
    shown = times.dt.convert_time_zone(timezone).dt.replace_time_zone(None)
    offsets = shown.dt.epoch("s").to_numpy() - seconds
    return np.stack([seconds, offsets])[:, np.diff(offsets, prepend=-1) != 0]


def wall_steps(steps: Ints, clock: ZoneInfo) -> Ints:
    return wall_seconds(steps.astype(np.int64) * STEP_SECONDS, clock) // STEP_SECONDS


def midnight(day: date, clock: ZoneInfo) -> int:
    """The step with which a day begins."""
    return int(datetime.combine(day, time(), clock).timestamp()) // STEP_SECONDS


def date_of(day: int) -> date:
    return _EPOCH + timedelta(days=int(day))


def weekday(day: Ints) -> Ints:
    """0 for Monday."""
    return (day + _EPOCH.weekday()) % 7
