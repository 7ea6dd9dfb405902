from datetime import timedelta

import polars as pl
import pytest

from marketsim.mobility.profile_file import read_profiles
from marketsim.mobility.profiles import DRIVING, HOME
from price_data.calendar.time_grid import TimeGrid
from price_data.errors import InputError
from price_data.tables.columns import Hints
from tests.helpers import DAY, hours, price_rows, profile_rows, run, steps

TRIP = profile_rows([*range(4), *range(8, 96)], hours(0, 1.5))


def read(tmp_path, rows, size=None, **csv):
    rows.write_csv(tmp_path / "cars.csv", **csv)
    return read_profiles(tmp_path / "cars.csv", size, TimeGrid(DAY, DAY), 300, Hints("mobility_"))


def with_cell(row, **cells):
    is_row = pl.int_range(pl.len()) == row
    changes = {
        name: pl.when(is_row).then(pl.lit(cell)).otherwise(name) for name, cell in cells.items()
    }
    return TRIP.with_columns(**changes)


def test_rows_in_any_order_and_spelling_become_stretches(tmp_path):
    rows = pl.concat([TRIP, TRIP[3]]).reverse().with_columns(pl.col("place").str.to_uppercase())
    made = read(tmp_path, rows, separator=";", decimal_comma=True)
    assert (made.first_step.tolist(), made.stop) == ([0, 4, 8], 96)
    assert (made.place.tolist(), made.driving_kwh.tolist()) == ([HOME, DRIVING, HOME], [0, 1.5, 0])


def test_size_takes_the_first_vehicles_by_name(tmp_path):
    rows = pl.concat(TRIP.with_columns(vehicle=pl.lit(name)) for name in ("10", "007", "2"))
    assert read(tmp_path, rows).names == ("2", "007", "10")
    assert read(tmp_path, rows, size=1).names == ("2",)
    with pytest.raises(InputError, match="size is 4, but the file has 3"):
        read(tmp_path, rows, size=4)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (with_cell(2, place="garage"), 'line 4: place "garage" is not one of'),
        (with_cell(2, vehicle=None), "line 4: vehicle is empty"),
        (with_cell(5, driving_kwh=-1), "line 7: .* is negative"),
        (with_cell(5, driving_kwh=None), "line 7: driving_kwh is empty"),
        (
            pl.concat([TRIP[:9], TRIP[10:]]),
            'before line 11: .*"car" has no row for 2019-06-03 02:15',
        ),
        (TRIP[:95], "no row for 2019-06-03 23:45"),
        (TRIP.with_columns(pl.col("time") + timedelta(days=30)), "no row for 2019-06-03 00:00"),
        (pl.concat([TRIP, with_cell(2, place="work")[2]]), "line 98: .* as line 4, but"),
        (TRIP.with_columns(weight=0), "line 2: weight .* above 0"),
        (TRIP.with_columns(weight=pl.int_range(1, 97)), "line 3: weight .* differs"),
    ],
)
def test_a_bad_profile_is_refused_with_place_and_cause(tmp_path, rows, message):
    with pytest.raises(InputError, match=f"cars.csv.*{message}"):
        read(tmp_path, rows)


def test_a_car_that_drives_is_unplugged_whatever_its_place(tmp_path):
    results = run(tmp_path, price_rows(day_ahead=50), with_cell(1, driving_kwh=0.5))
    assert steps(results, "plugged")[:3].tolist() == [True, False, True]
    assert "1 quarter hour with driving_kwh" in results.info["notes"][0]
