"""Diaries as a run's profiles."""

from collections.abc import Iterator, Sequence
from zoneinfo import ZoneInfo

import numpy as np

from marketsim.mobility.diary import UNPLUGGED, Diary, Steps
from marketsim.mobility.profiles import Profiles
from marketsim.mobility.repetition import repeat
from marketsim.mobility.wall_clock import midnight
from marketsim.mobility.weeks import known_days
from price_data.errors import listed
from price_data.timegrid import EXCHANGE_CLOCK, TimeGrid


def profiles_of(
    diaries: Sequence[Diary], grid: TimeGrid, stop: int, clock: ZoneInfo, file_name: str
) -> Profiles:
    """From step 0 up to `stop`, for drivers who now live by `clock`."""
    zero = midnight(grid.start, EXCHANGE_CLOCK)
    cars = [repeat(diary, clock, zero, zero + stop).begins for diary in diaries]
    begins = Steps(*map(np.concatenate, zip(*cars, strict=True)))
    return Profiles(
        names=tuple(diary.name for diary in diaries),
        weights=np.array([diary.weight for diary in diaries], float),
        offsets=np.cumsum([0, *(len(car.step) for car in cars)]),
        first_step=(begins.step - zero).astype(np.int32),
        place=begins.place,
        driving_kwh=begins.kwh,
        stop=stop,
        synthetic=any(diary.origin == "synthetic" for diary in diaries),
        notes=tuple(f"{file_name}: {note}" for note in _notes(diaries, grid, clock)),
        unplugged=begins.plugged == UNPLUGGED,
    )


def _notes(diaries: Sequence[Diary], grid: TimeGrid, clock: ZoneInfo) -> Iterator[str]:
    known = [known_days(diary) for diary in diaries]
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
