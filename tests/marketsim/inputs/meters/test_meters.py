from datetime import date, timedelta
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest

from marketsim import InputError
from marketsim.inputs.meters.meter import check_coverage
from marketsim.inputs.meters.meter_file import read_meters
from marketsim.mobility.options import Options
from price_data.calendar.time_grid import TimeGrid
from tests.helpers import DAY, quarter_hours

GRID = TimeGrid(DAY, DAY)


@pytest.fixture
def read(tmp_path):
    def read(*lines, **columns):
        path = tmp_path / "meter.csv"
        path.write_text("\n".join(lines).replace("@", f"{DAY} ") + "\n")
        options = Options("reference.", "Europe/Berlin", columns=columns)
        return read_meters(path, options, ["a"], lambda pool, vehicle: 8.0)

    return read


def kwh(read, steps=4, grid=GRID):
    return sum(meter.kwh_by_step(grid) for meter in read.meters)[:steps].tolist()


def coverage(read, skip_gaps=False, grid=GRID):
    return check_coverage(Path("meter.csv"), read, grid, skip_gaps, "skip")


@pytest.mark.parametrize(
    "lines",
    [
        ["time,kw", "@00:00,8", "@00:30,4"],
        ["time,total_W", "@00:30,4000", "@00:00,8000", "@00:00,8000"],
        ["time,Consumption (kW)", "@00:00,8", "@00:30,4"],
        ["Timestamp,Energy (Wh)", "@00:00,4000", "@00:30,2000", "Total,6000"],
        ["end,kwh", "@00:30,4", "@01:00,2"],
        ["Datum;Uhrzeit;Wert [kWh]", "03.06.2019;00:00;4,0", "03.06.2019;00:30;2,0"],
        ["time,Zählerstand", "@00:00,100", "@00:15,", "@00:30,104", "@01:00,106"],
        ["time,vehicle,kw", "@00:00,a,8", "@00:00,b,0", "@00:30,a,1", "@00:30,b,3"],
        ["time,a (kW),b (kW)", "@00:00,8,0", "@00:30,1,3"],
        ["time,kw", *(f"@00:{minute:02},{8 if minute < 30 else 4}" for minute in range(0, 60, 5))],
        ["from,to,kw", "@00:00,@00:10,8", "@00:10,@00:20,8", "@00:20,@00:30,8", "@00:30,@01:00,4"],
        ["from,to,reading", "2019-06-02 23:45,@00:00,1", "@00:15,@00:30,5", "@00:45,@01:00,7"],
        ["from,to,kw", "@00:00,@00:30,8", "@00:30,@01:00,4"],
        ["arrival,departure,kwh", "@00:00,@09:00,4", "@00:30,@00:45,1", "@00:45,@09:00,1"],
        ["arrival,departure,done_charging,kwh", "@00:00,@09:00,,4", "@00:30,@09:00,@01:00,2"],
        ["Start,Charging end,End,kwh", "@00:00,@00:30,@09:00,4", "@00:30,@01:00,@09:00,2"],
        ["Charging start,Charging end,kwh", "@00:00,@00:30,4", "@00:30,@01:00,2"],
        ["start,end,kwh,Charge.Duration", "@00:00,@09:00,4,30", "@00:30,@08:00,2,30"],
        ["start,end,kwh,Charging time (hh:mm)", "@00:00,@09:00,4,0:30", "@00:30,@08:00,2,0:30"],
    ],
)
def test_each_form_gives_the_same_quarter_hours(read, lines):
    assert kwh(read(*lines), 5) == pytest.approx([2, 2, 1, 1, 0])


def test_rows_of_equal_length_are_a_meters_and_have_gaps(read):
    rows = [f"@{hour:02}:00,@{hour + 1:02}:00,{hour % 2}" for hour in (0, 1, 2, 4)]
    meters = read("start,end,kwh", *rows)
    assert meters.meters[0].is_known(GRID)[:20].tolist() == [True] * 12 + [False] * 4 + [True] * 4


def test_a_meter_may_change_its_rhythm(read):
    times = [*quarter_hours()[:48:4], *quarter_hours()[48:]]
    meters = read("time,kw", *(f"{time},4" for time in times))
    assert coverage(meters) == []
    assert kwh(meters, 96) == pytest.approx([1] * 96)


@pytest.mark.parametrize("day", [date(2019, 3, 31), date(2019, 10, 27)])
@pytest.mark.parametrize(
    ("heading", "before", "after"), [("time", 0, 0), ("end", 1, 0), ("end", 0, 1)]
)
def test_local_times_survive_a_change_of_clocks(read, day, heading, before, after):
    quarter = timedelta(minutes=15)
    local = (quarter_hours(day) + before * quarter).dt.convert_time_zone("Europe/Berlin")
    shown = local.dt.replace_time_zone(None) + after * quarter
    values = np.arange(len(shown)) % 7
    meters = read(f"{heading},kwh", *(f"{a},{b}" for a, b in zip(shown, values, strict=True)))
    assert kwh(meters, 100, TimeGrid(day, day)) == pytest.approx(values)


def test_an_interval_keeps_its_length_when_clocks_change(read):
    grid = TimeGrid(date(2019, 10, 27), date(2019, 10, 27))
    shown = [f"{grid.moment(step):%F %R}" for step in range(101)]
    meters = read("from,to,kwh", *(f"{a},{b},1" for a, b in pairwise(shown)))
    assert kwh(meters, 100, grid) == pytest.approx([1] * 100)


@pytest.mark.parametrize(
    ("readings", "known"),
    [([500, 504, 0, 2, 3], 7), ([500, 504, 0, 506, 507], 5), ([500, 504, 9999, 506, 507], 5)],
)
def test_a_reset_or_a_wrong_reading_is_a_gap(read, readings, known):
    rows = [f"@{6 * at:02}:00,{reading}" for at, reading in enumerate(readings)]
    meters = read("time,reading", *rows)
    with pytest.raises(InputError, match=r"line 4: the reading falls .* from 2019-06-03 06:00"):
        coverage(meters)
    assert sum(kwh(meters, 96)) == pytest.approx(known)
    assert "100 % of the energy lies in intervals of more than an hour" in coverage(meters, True)[1]


def test_readings_under_the_heading_of_energy_are_not_summed(read):
    rows = [f"@{hour:02}:00,{100 + 4 * hour}" for hour in range(24)]
    with pytest.raises(InputError, match="may be cumulative readings"):
        read("time,kwh", *rows)
    assert kwh(read("time,kwh", *rows, reading="kwh")) == pytest.approx([1] * 4)
    assert kwh(read("time,kwh", *rows, energy="kwh")) == pytest.approx([25] * 4)


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (["time,kw", "@00:00,1", "@00:00,2"], "line 3: .* same time as line 2"),
        (["time,kw", "@00:00,1", "@01:00,-2"], "line 3: power .* is negative"),
        (["time,kw", "@00:00,1", "@12:00,"], "covers .* to 2019-06-03 12:00"),
        (["time,kw", "@00:00,1", "@08:00,", "@16:00,1"], "line 3: the value is missing"),
        (["time,kw", "@00:00,1"], "how long an interval is"),
        (["time,reading", "@00:00,1"], "only one reading"),
        (["time,power (hp)", "@00:00,1", "@01:00,2"], 'is in "hp"'),
        (["time,x (kW),y (kW)", "@00:00,1,1"], "no single column holds power"),
        (["when,kw", "soon,1"], "no column holds time stamps.*are: when, kw.*time=HEADING"),
        (["time,kw", "2018-01-01 00:00,1", "2018-01-01 01:00,1"], "Change start and end\\.$"),
    ],
)
def test_faults_name_their_place_and_cause(read, lines, message):
    with pytest.raises(InputError, match=message):
        coverage(read(*lines))


def test_a_long_silence_in_records_is_a_gap(read):
    meters = read("arrival,departure,kwh", "@00:00,@09:00,4", "2019-06-13 00:00,2019-06-13 09:00,4")
    grid = TimeGrid(DAY, date(2019, 6, 13))
    with pytest.raises(InputError, match=r"no record begins from 2019-06-03 00:00 .* over 7 days"):
        coverage(meters, grid=grid)
    assert "10 of 11 days" in coverage(meters, True, grid)[0]
