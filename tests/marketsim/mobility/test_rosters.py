"""Tables list only the days with driving, and repeat with their days of rest."""

from datetime import timedelta

import numpy as np
import pytest
from pytest import approx

from marketsim.mobility.diary import PLUGGED
from marketsim.mobility.profiles import DRIVING, HOME, PUBLIC, WORK
from marketsim.mobility.repetition import repeat_days
from price_data.errors import InputError
from tests.helpers import DAY, price_rows, run, steps, summary
from tests.marketsim.mobility.logs import read

TRIPS = "vehicle,departure,arrival,distance_km,energy_kwh,destination"
RECORDS = "vehicle,arrival,departure,energy_kwh"
VENCOPY = (
    "unique_id,trip_id,trip_distance,trip_start_weekday,purpose_string,timestamp_start,"
    "timestamp_end,drain"
)
either_table = pytest.mark.parametrize("heading", [TRIPS, RECORDS], ids=["trips", "records"])


def written(folder, *lines):
    (folder / "vans.csv").write_text("\n".join(lines))
    return folder / "vans.csv"


def roster(folder, heading=TRIPS, hours=(7, 15), **vans):
    """Each van has a row of 10 kWh on each of its days, which count from a Monday."""
    rest = "50,10,depot" if heading == TRIPS else "10"
    rows = [
        ",".join([van, *(f"{DAY + timedelta(day + h // 24)} {h % 24:02}:00" for h in hours), rest])
        for van, days in vans.items()
        for day in days
    ]
    return written(folder, heading, *rows)


def repeated(path, first_week=4, **options):
    """The fleet, and each van's quarter hours over four weeks."""
    fleet, start = read(path, charge_efficiency=1, **options), DAY + timedelta(weeks=first_week)
    return fleet, [repeat_days(it, start, start + timedelta(27)).rows() for it in fleet.diaries]


def days_driven(rows):
    return np.flatnonzero(rows.kwh.reshape(-1, 96).sum(axis=1)).tolist()


def weekly(days, weeks=4):
    return [7 * week + day for week in range(weeks) for day in days]


def test_a_van_whose_trips_all_end_at_the_depot_never_charges_in_public(tmp_path):
    pool = {"mobility": str(roster(tmp_path, van=range(6))), "size": None}
    results = run(tmp_path, price_rows(days=14, day_ahead=50), pool=pool)
    workday = [True] * 28 + [False] * 32 + [True] * 36
    assert steps(results, "plugged", "unmanaged").tolist() == (workday * 6 + [True] * 96) * 2
    totals = summary(results, "unmanaged")
    assert (totals["driving_kwh"], totals["public_kwh"]) == approx((120, 0))


@pytest.mark.parametrize(
    ("columns", "first", "second", "places"),
    [
        ("destination", "depot", "depot", [HOME, HOME, HOME]),
        ("destination", "depot", "customer", [HOME, HOME, PUBLIC]),
        ("origin,destination", ",depot", ",depot", [HOME, HOME, HOME]),
        ("origin,destination", "office,depot", "depot,depot", [WORK, HOME, HOME]),
        ("origin,destination", "depot,", "office,depot", [HOME, WORK, HOME]),
        ("origin", "depot", "depot", [HOME, HOME, HOME]),
    ],
)
def test_a_stay_is_where_either_trip_says_and_the_first_is_otherwise_at_home(
    tmp_path, columns, first, second, places
):
    rows = f"{DAY} 07:00,{DAY} 08:00,9,{first}", f"{DAY} 16:00,{DAY} 17:00,9,{second}"
    (van,) = read(written(tmp_path, f"departure,arrival,km,{columns}", *rows)).diaries
    assert van.rows().place[[0, 48, 95]].tolist() == places


@either_table
@pytest.mark.parametrize(
    "days", [range(5), range(6), range(1, 6), range(1, 7), [0, 2, 4], range(7)]
)
@pytest.mark.parametrize("weeks", [1, 2, 3])
def test_a_weekly_roster_keeps_its_days_of_rest(tmp_path, heading, days, weeks):
    _, (van,) = repeated(roster(tmp_path, heading, van=weekly(days, weeks)))
    assert days_driven(van) == weekly(days)


def test_a_roster_with_every_other_saturday_keeps_its_free_one(tmp_path):
    fortnight = [*range(6), *range(7, 12)]
    _, (van,) = repeated(roster(tmp_path, van=fortnight))
    assert days_driven(van) == fortnight + [14 + day for day in fortnight]


@either_table
def test_vans_keep_their_own_days_of_rest_and_a_note_names_them(tmp_path, heading):
    vans = {"a": range(6), "b": range(1, 7), "c": [2], "d": range(7)}
    fleet, rows = repeated(roster(tmp_path, heading, **vans))
    assert [days_driven(it) for it in rows] == [weekly(days) for days in vans.values()]
    assert "days of rest for a, b, c, also" in fleet.notes[-1]


def test_a_van_that_joins_weeks_later_has_not_rested_until_then(tmp_path):
    _, (_, late) = repeated(roster(tmp_path, a=range(21), late=range(14, 21)))
    assert days_driven(late) == list(range(28))


def test_a_log_of_a_few_days_stands_for_all_working_days_and_the_run_says_so(tmp_path):
    pool = {"mobility": str(roster(tmp_path, van=[1, 2, 3])), "size": None}
    results = run(tmp_path, price_rows(days=7, day_ahead=50), pool=pool)
    assert summary(results, "unmanaged")["driving_kwh"] == approx(50)
    assert any("Less than a week is known of van" in note for note in results.info["notes"])


@pytest.mark.parametrize(("days", "options"), [(12, {}), (6, {"silence_days": 1})])
def test_a_daily_log_that_only_breaks_off_gets_no_days_of_rest(tmp_path, days, options):
    fleet, (van,) = repeated(roster(tmp_path, van=range(days)), **options)
    assert (days_driven(van), fleet.notes) == (list(range(28)), [])


@either_table
@pytest.mark.parametrize(("days", "a_week"), [(1, 5), (5, 5), (6, 6), (7, 7), (14, 7)])
def test_the_morning_after_the_last_night_is_no_day_of_its_own(tmp_path, heading, days, a_week):
    path = roster(tmp_path, heading, hours=(22, 30), van=range(days))
    fleet, (van,) = repeated(path)
    assert van.kwh.sum() == approx(4 * a_week * 10)
    if days > 1:
        is_busy = van.place == DRIVING if heading == TRIPS else van.plugged == PLUGGED
        assert is_busy.sum() == 4 * a_week * 32
    own_dates = repeat_days(fleet.diaries[0], DAY, DAY + timedelta(days))
    assert own_dates.rows().kwh.sum() == approx(days * 10)


def vencopy(folder, weekdays, place="HOME"):
    """A day for each weekday, with one trip. That of the first takes 1 kWh, and so on."""
    rows = [
        f"{at},{trip},{trip and 10},{weekday},{place},2010-04-12 {a},2010-04-12 {b},{trip and at}"
        for at, weekday in enumerate(weekdays, 1)
        for trip, a, b in (("", "00:00", "08:00"), (1, "08:00", "08:10"), ("", "08:10", "23:59"))
    ]
    return read(written(folder, VENCOPY, *rows))


@pytest.mark.parametrize(
    ("weekdays", "place", "kwh", "note"),
    [
        (range(1, 8), "HOME", [1, 2, 3, 4, 5, 6, 7], "single days"),
        (range(7), "HQ", [1, 2, 3, 4, 5, 6, 7], "single days"),
        (range(6), "HOME", [1, 2, 3, 4, 5, 6, 0], "no Sunday, so the cars rest"),
        (range(1, 6), "HOME", [1, 2, 3, 4, 5, 0, 0], "no Saturday or Sunday, so"),
        (range(1, 6), "HQ", [0, 1, 2, 3, 4, 5, 0], "no Monday or Sunday, so"),
        ([2], "HOME", [1, 1, 1, 1, 1, 0, 0], "Other working or weekend days stand in"),
    ],
)
def test_vencopy_counts_kids_weekdays_from_0_and_its_depot_is_home(
    tmp_path, weekdays, place, kwh, note
):
    fleet = vencopy(tmp_path, weekdays, place)
    rows = fleet.diaries[0].rows()
    assert rows.kwh.reshape(7, 96).sum(axis=1).tolist() == kwh
    assert set(rows.place) == {HOME, DRIVING}
    assert note in fleet.notes[-1]


def test_vencopys_weekdays_cannot_run_from_0_to_7(tmp_path):
    with pytest.raises(InputError, match=r'line 5: weekday "7" must count from Monday'):
        vencopy(tmp_path, [0, 7])
