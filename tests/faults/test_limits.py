"""What is too large is refused before memory is spent on it."""

import os

import polars as pl
import pytest

import marketsim
from marketsim import InputError
from price_data.tables import sheets as sheet
from tests.faults.readers import PROFILE, READERS, parquet
from tests.marketsim.mobility.logs import mobility

YEAR = {"start": "2019-01-01", "end": "2019-12-31", "trading": {"markets": ["day_ahead"]}}
PARKED = {"mobility": "parked"}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"end": "2079-01-01"}, "21,916 days, and the limit is 18,300. Set start and end"),
        (
            {"pools": [{"name": name, "size": 60_000} for name in "ab"]},
            "120,000 cars, and the limit is 100,000. Lower size, and set represents",
        ),
        (
            {"end": "2021-12-31", "pools": [{"size": 70_000}]},
            "70,000 cars for 1,096 days are too many",
        ),
        (
            {"end": "2021-12-31", "pools": [PARKED | {"name": str(n)} for n in range(920)]},
            "920 pools, homes and sites for 1,096 days are too many",
        ),
        (
            {"sites": [{"size": 220, "foresight": "full"}]},
            '220 cars for 365 days are too many to plan as one problem.*foresight = "rolling"',
        ),
    ],
)
def test_too_large_a_run_is_refused(tmp_path, keys, message):
    with pytest.raises(InputError, match=message):
        marketsim.run(YEAR | keys, tmp_path / "run")
    assert list(tmp_path.iterdir()) == []


def test_a_vehicle_file_cannot_pass_the_limit_on_cars(tmp_path):
    (path := tmp_path / "cars.parquet").write_bytes(
        parquet(pl.DataFrame({"charge_kw": [11] * 100_001}))
    )
    with pytest.raises(InputError, match="100,001 cars, and the limit is 100,000"):
        marketsim.run(YEAR | {"pools": [{"vehicle": str(path)}]})


def test_too_many_generated_days_are_refused(tmp_path):
    with pytest.raises(InputError, match="--size: 100,000 cars for 1,096 days are too many"):
        period = "--start", "2019-01-01", "--end", "2021-12-31"
        mobility("generate", "--out", tmp_path / "a.parquet", "--size", 100_000, *period)


def test_too_many_cases_are_refused_before_they_are_listed(tmp_path):
    with pytest.raises(InputError, match=r"1,000,000,000,000 cases.* Vary fewer"):
        marketsim.sweep(None, tmp_path, vary={"seed": range(10**12)})


@pytest.mark.parametrize("name", ["profile", "profile, parquet", "meter: energy, parquet"])
def test_a_table_of_too_many_rows_is_refused(tmp_path, monkeypatch, name):
    monkeypatch.setattr(sheet, "MOST_ROWS", PROFILE.height - 1)
    with pytest.raises(InputError, match="too large, since the limit is 95 rows"):
        READERS[name].try_on(READERS[name].data, tmp_path)


def test_a_table_of_too_many_columns_is_refused(tmp_path):
    with pytest.raises(InputError, match="too large, since the limit is 50,000 columns"):
        READERS["vehicles"].try_on(b"charge_kw" + b"," * 60_000 + b"\n11", tmp_path)


def test_too_large_a_scenario_is_refused_unread(tmp_path):
    (path := tmp_path / "scenario.toml").touch()
    os.truncate(path, 20_000_001)
    with pytest.raises(InputError, match="the limit is 20 MB"):
        marketsim.run(path)


@pytest.mark.skipif(os.name != "posix", reason="needs a named pipe")
def test_a_pipe_is_refused_and_not_waited_for(tmp_path):
    os.mkfifo(tmp_path / "prices.csv")
    with pytest.raises(InputError, match="this is a pipe or a device"):
        marketsim.run({"prices": {"file": str(tmp_path / "prices.csv")}})
