"""A few known days become any period."""

from datetime import date, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from marketsim.mobility.diary import UNKNOWN, Diary, Steps, midnight, wall_steps, weekday
from marketsim.mobility.profiles import DRIVING, HOME, PUBLIC, WORK
from marketsim.mobility.repetition import choose_days, repeat, repeat_days
from tests.helpers import BERLIN, DAY

DETROIT = ZoneInfo("America/Detroit")


def diary(days, first=DAY, clock=BERLIN):
    """`days` maps a day's number to its place before 8:00, its kWh then, and its place after."""
    parts = []
    for number, (before, kwh, after) in sorted(days.items()):
        steps = np.arange(*(midnight(first + timedelta(number + n), clock) for n in (0, 1)))
        slot = wall_steps(steps, clock) % 96
        place = np.select([slot < 32, slot > 32], [before, after], DRIVING if kwh else before)
        parts.append(
            (
                steps,
                place,
                kwh * (slot == 32.0),
                5.0 * kwh * (slot == 32),
                np.full(len(steps), UNKNOWN),
            )
        )
    return Diary.of("car", clock, "logged", Steps(*map(np.concatenate, zip(*parts, strict=True))))


def drives(made):
    rows = made.rows()
    times = pl.Series(rows.step[rows.kwh > 0] * 900_000).cast(pl.Datetime("ms", "UTC"))
    return times.dt.convert_time_zone(made.clock.key), rows.kwh[rows.kwh > 0]


def test_weekdays_and_clock_times_are_kept_in_another_year_and_zone():
    logged = diary({n: (HOME, n % 7 + 1.0, HOME) for n in range(21)}, date(2018, 2, 26), DETROIT)
    first, stop = (midnight(date(year, 1, 1), BERLIN) for year in (2024, 2025))
    year = repeat(logged, BERLIN, first, stop)
    times, kwh = drives(year)
    assert year.rows().step.tolist() == list(range(first, stop))
    assert times.dt.to_string("%H:%M").to_list() == ["08:00"] * 366
    assert kwh.tolist() == times.dt.weekday().to_list()


def test_known_days_stand_for_themselves_and_then_repeat_in_order():
    logged = diary({n: (HOME, n + 1.0, HOME) for n in range(14)})
    _, kwh = drives(repeat_days(logged, DAY - timedelta(14), DAY + timedelta(27)))
    assert kwh.tolist() == [*range(1, 15)] * 3


def test_unknown_days_are_filled_with_every_known_one_of_that_weekday_alike():
    known = np.array([*range(10), *range(19, 30)]) + 18_000
    days = np.arange(18_100, 18_100 + 35 * 12)
    chosen = choose_days(known, days)
    assert (weekday(known[chosen]) == weekday(days)).all()
    uses = np.bincount(chosen)
    assert all(np.ptp(uses[weekday(known) == day]) <= 1 for day in range(7))


def test_a_log_of_a_year_keeps_its_seasons():
    known = np.arange(17_471, 17_471 + 374)
    days = np.arange(19_723, 19_723 + 366)
    lag = (days - known[choose_days(known, days)] + 182) % 365.25 - 182
    assert np.abs(lag).max() < 10


def test_a_single_monday_fills_working_days_and_the_weekend_is_at_home():
    week = repeat_days(diary({0: (HOME, 3.0, HOME)}), DAY + timedelta(7), DAY + timedelta(13))
    assert drives(week)[0].dt.weekday().to_list() == [1, 2, 3, 4, 5]
    assert (week.rows().place[5 * 96 :] == HOME).all()


@pytest.mark.parametrize("first", [date(2019, 3, 31), date(2019, 10, 27), date(2019, 6, 2)])
@pytest.mark.parametrize("target", [date(2020, 3, 29), date(2020, 10, 25), date(2020, 6, 7)])
def test_a_change_of_clocks_neither_loses_nor_doubles_energy(first, target):
    steps = np.arange(midnight(first, BERLIN), midnight(first + timedelta(1), BERLIN))
    ones = np.ones(len(steps))
    always = Diary.of(
        "car",
        BERLIN,
        "logged",
        Steps(steps, np.full(len(steps), DRIVING), ones, ones, np.full(len(steps), UNKNOWN)),
    )
    assert repeat_days(always, target, target).rows().kwh.sum() == approx(len(steps))


PLACE = st.sampled_from([HOME, WORK, PUBLIC])


@given(st.dictionaries(st.integers(0, 40), st.tuples(PLACE, st.sampled_from([0, 2.0])), min_size=1))
def test_no_car_changes_place_without_driving_and_a_day_is_the_same_in_any_period(plan):
    days, here = {}, PUBLIC
    for number, (goal, kwh) in sorted(plan.items()):
        here = here if number - 1 in plan else goal
        days[number] = (here, kwh, here := goal if kwh else here)
    made = diary(days)
    rows = repeat_days(made, date(2020, 1, 1), date(2020, 4, 30)).rows()
    moves = rows.place[1:] != rows.place[:-1]
    assert ((rows.place[1:] == DRIVING) | (rows.place[:-1] == DRIVING))[moves].all()
    february = repeat_days(made, date(2020, 2, 1), date(2020, 2, 29)).rows()
    assert february.kwh.tolist() == rows.kwh[31 * 96 : 60 * 96].tolist()
