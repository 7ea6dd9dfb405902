"""Repeat a car's known days to fill any period, by weekday and local clock time.

Taljegard et al. 2021 repeat each car's logged period so that weekdays are kept. We also handle
unknown days, clock changes, and seams, where two days meet that were not logged in a row.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import date, timedelta
from zoneinfo import ZoneInfo

import numpy as np

from marketsim.mobility.diary import UNKNOWN, UNPLUGGED, Diary, Steps, midnight, wall_steps, weekday
from marketsim.mobility.profiles import DRIVING, PLACES, Profiles
from price_data.arrays import Bools, Ints
from price_data.calendar.time_grid import EXCHANGE_CLOCK, TimeGrid
from price_data.errors import listed
from price_data.time_units import STEPS_PER_DAY

_MARGIN_STEPS = 28 * STEPS_PER_DAY
"""Seams are repaired with this margin in view, so that a day is the same in any period."""
_SEASONAL_WEEKS = 40
"""A log of at least this many weeks repeats by whole years, which keeps its seasons."""
_IDLE = -1
"""The index of a day of parking, which is used where no known day fits."""


def repeat(diary: Diary, clock: ZoneInfo, first: int, stop: int) -> Diary:
    """Return a diary of the steps from `first` up to `stop`, for a driver who lives by `clock`."""
    known, table = _by_day(diary)
    steps = np.arange(first - _MARGIN_STEPS, stop + _MARGIN_STEPS)
    shown = np.maximum.accumulate(wall_steps(steps, clock))
    days = np.arange(shown[0] // STEPS_PER_DAY, shown[-1] // STEPS_PER_DAY + 1)
    chosen = sources = choose_days(known, days)
    if diary.ends_overnight and (joined := _with_joined_day(table, len(known))):
        # The last day is used only on its own date. Copies of the first day get its morning.
        is_known, table = np.isin(days, known), joined
        chosen = np.where(is_known, chosen, choose_days(known[:-1], days))
        sources = np.where(~is_known & (chosen == 0), len(known), chosen)
    rows = table.take((sources[:, None] * STEPS_PER_DAY + np.arange(STEPS_PER_DAY)).ravel())
    is_idle = chosen == _IDLE
    is_seam = (np.diff(known[chosen]) != 1) | is_idle[1:] | is_idle[:-1]
    is_own = np.repeat(known[chosen] == days, STEPS_PER_DAY)
    _repair_seams(rows, (np.flatnonzero(is_seam) + 1) * STEPS_PER_DAY, is_own)

    slots = days[0] * STEPS_PER_DAY + np.arange(len(rows.step))
    into = np.searchsorted(shown, slots).clip(max=len(steps) - 1)
    rows = _regroup(rows, into, steps).take(slice(_MARGIN_STEPS, -_MARGIN_STEPS))
    origin = "repeated" if diary.origin == "logged" else diary.origin
    repeated = Diary.of(diary.name, clock, origin, rows)
    return replace(repeated, weight=diary.weight, group=diary.group)


def repeat_days(diary: Diary, start: date, end: date) -> Diary:
    """Return a diary of the days from `start` to `end`, both included, on the diary's clock."""
    clock = diary.clock
    return repeat(diary, clock, midnight(start, clock), midnight(end + timedelta(days=1), clock))


def choose_days(known: Ints, days: Ints) -> Ints:
    """Return, for each of `days`, the index of the known day that stands for it, or `_IDLE`."""
    weeks = int(known[-1] - known[0]) // 7 + 1
    if weeks >= _SEASONAL_WEEKS:
        weeks = 52 * max(1, round(weeks / 52))
    turn, slot = np.divmod(days - known[0], 7 * weeks)
    cycle = known[0] + np.arange(7 * weeks)
    is_hole = ~np.isin(cycle, known)
    chosen = np.searchsorted(known, cycle)[slot]
    for day_of_week in range(7):
        holes = np.flatnonzero(is_hole & (weekday(cycle) == day_of_week))
        wanted = is_hole[slot] & (weekday(days) == day_of_week)
        others = np.flatnonzero(_stand_ins(known, day_of_week))
        # The stand-ins take turns, so that no known day counts for more than another.
        count = turn[wanted] * len(holes) + np.searchsorted(holes, slot[wanted])
        chosen[wanted] = others[count % len(others)] if len(others) else _IDLE
    return np.where(np.isin(days, known), np.searchsorted(known, days), chosen)


def _stand_ins(known: Ints, day_of_week: int) -> Bools:
    """Mark the known days with this weekday, or else all that share its part of the week."""
    same: Bools = weekday(known) == day_of_week
    return same if same.any() else (weekday(known) >= 5) == (day_of_week >= 5)


def _by_day(diary: Diary) -> tuple[Ints, Steps]:
    """Return the known days, and a table of 96 rows for each of them and for an idle day."""
    rows = diary.rows()
    day, slot = np.divmod(wall_steps(rows.step, diary.clock), STEPS_PER_DAY)
    known, day_index = np.unique(day, return_inverse=True)
    table = _regroup(
        rows, day_index * STEPS_PER_DAY + slot, np.arange((len(known) + 1) * STEPS_PER_DAY)
    )
    usual = np.bincount(rows.place, minlength=len(PLACES))[:DRIVING].argmax()
    table.place[-STEPS_PER_DAY:], table.plugged[-STEPS_PER_DAY:] = usual, _plug_at(rows, usual)
    return known, table


def _with_joined_day(table: Steps, days: int) -> Steps | None:
    """Add a day before the idle one, made of the last day's morning and the rest of the first.

    Return None if the car drives on the first day before that morning's trip or stay has ended.
    """
    rows = np.arange(len(table.step)).reshape(-1, STEPS_PER_DAY)
    first, last = rows[0], rows[days - 1]
    is_morning = np.cumsum(table.place[last][::-1] == DRIVING)[::-1] > 0
    if not is_morning.any() or (table.place[first[is_morning]] == DRIVING).any():
        return None
    return table.take(np.insert(rows, days, np.where(is_morning, last, first), axis=0).ravel())


def _plug_at(rows: Steps, place: np.intp) -> int:
    """Return UNPLUGGED if the car is never plugged in at this place, and otherwise UNKNOWN."""
    states = rows.plugged[rows.place == place]
    return UNPLUGGED if len(states) and (states == UNPLUGGED).all() else UNKNOWN


def _regroup(rows: Steps, into: Ints, steps: Ints) -> Steps:
    """Move row i to `steps[into[i]]`. Where clocks change, a step gets several rows or none."""
    latest = np.zeros(len(steps), np.int64)
    latest[into] = np.arange(len(into))
    is_filled = np.bincount(into, minlength=len(steps)) > 0
    latest = latest[np.maximum.accumulate(np.where(is_filled, np.arange(len(steps)), 0))]
    place = rows.place[latest]
    place[into[rows.place == DRIVING]] = DRIVING
    kwh, km = (
        np.bincount(into, column, len(steps)).astype(float) for column in (rows.kwh, rows.km)
    )
    return Steps(steps, place, kwh, km, rows.plugged[latest])


def _repair_seams(rows: Steps, seams: Ints, is_own: Bools) -> None:
    """Give stays that meet at a seam one place, so that no trip has to be made up.

    A day on its own date (`is_own`) keeps its place. Otherwise the longest of the stays decides.
    """
    is_parked = rows.place != DRIVING
    stay = np.cumsum(~is_parked)
    jumps = is_parked[seams] & is_parked[seams - 1] & (rows.place[seams] != rows.place[seams - 1])
    repaired = np.flatnonzero(is_parked & np.isin(stay, stay[seams[jumps]]))
    steps_at = np.zeros((stay[-1] + 1, len(PLACES)), np.int64)
    np.add.at(steps_at, (stay[repaired], rows.place[repaired]), 1 + len(stay) * is_own[repaired])
    place = steps_at.argmax(axis=1)[stay[repaired]]
    rows.plugged[repaired[rows.place[repaired] != place]] = UNKNOWN
    rows.place[repaired] = place


def profiles_of(
    diaries: Sequence[Diary], grid: TimeGrid, stop: int, clock: ZoneInfo, file_name: str
) -> Profiles:
    """Repeat diaries to fill a run from step 0 up to `stop`, with drivers on the run's `clock`."""
    zero = midnight(grid.start, EXCHANGE_CLOCK)
    cars = [repeat(diary, clock, zero, zero + stop).segments for diary in diaries]
    segments = Steps.joined(cars)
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
