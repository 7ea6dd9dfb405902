"""Trip tables and charging records as fleet systems export them."""

import pytest
from pytest import approx

from marketsim.mobility.diary import PLUGGED
from marketsim.mobility.profiles import DRIVING
from price_data.errors import InputError
from tests.marketsim.mobility.logs import read

MORNING = "2024-05-06 07:00,2024-05-06 07:15"


def read_text(folder, text):
    (folder / "van.csv").write_text(text)
    return read(folder / "van.csv")


@pytest.mark.parametrize(
    ("headings", "cells"),
    [
        ("Start Date,Start Time,End Date,End Time", "2024-05-06,23:00,2024-05-07,01:00"),
        ("Start Date,Start Time,End Time", "2024-05-06,23:00,01:00"),
        ("Date,Start,End", "2024-05-06,23:00,01:00"),
    ],
)
def test_dates_may_stand_beside_the_times(tmp_path, headings, cells):
    trip = read_text(tmp_path, f"{headings},km\n{cells},100\n").diaries[0].rows()
    assert (trip.place == DRIVING).nonzero()[0].tolist() == list(range(92, 100))
    record = read_text(tmp_path, f"{headings},kWh\n{cells},10\n").diaries[0].rows()
    assert (record.plugged == PLUGGED).nonzero()[0].tolist() == list(range(92, 100))


@pytest.mark.parametrize("heading", ["Verbrauch (kWh/100km)", "consumption_kwh_100km"])
def test_consumption_may_be_per_100_km(tmp_path, heading):
    fleet = read_text(tmp_path, f"departure,arrival,km,{heading}\n{MORNING},15,20\n")
    assert fleet.diaries[0].rows().kwh.sum() == approx(3)


def test_a_consumption_that_no_car_has_is_doubted(tmp_path):
    fleet = read_text(tmp_path, f"departure,arrival,km,consumption\n{MORNING},10,18\n")
    assert "180 kWh/100 km" in fleet.notes[-1]


def test_metres_do_not_pass_for_km(tmp_path):
    with pytest.raises(InputError, match=r"line 2.*too much for the trip's time"):
        read_text(tmp_path, f"departure,arrival,distance\n{MORNING},2500\n")


@pytest.mark.parametrize("unit", ["km", "kWh"])
def test_a_trip_beyond_all_measure_is_refused_in_the_unit_that_was_assumed(tmp_path, unit):
    with pytest.raises(InputError, match=rf'line 2: \w+ "3001" is too much in {unit}\.'):
        read_text(tmp_path, f"Departure,Arrival,{unit}\n2024-05-06 07:00,2024-05-08 07:00,3001\n")


def test_watt_hours_do_not_pass_for_kwh(tmp_path):
    with pytest.raises(InputError, match=r"line 2.*too much in kWh for its time"):
        read_text(tmp_path, f"arrival,departure,energy\n{MORNING},1500\n")


def test_a_weight_that_is_not_used_is_named(tmp_path):
    fleet = read_text(tmp_path, f"departure,arrival,km,weight\n{MORNING},5,3\n")
    assert "The column weight is not used" in fleet.notes[-1]


def test_notes_quote_no_address(tmp_path):
    rows = f"{MORNING},5,Mill Lane 12\n2024-05-06 17:00,2024-05-06 17:15,5,home\n"
    fleet = read_text(tmp_path, f"departure,arrival,km,destination\n{rows}")
    assert fleet.notes == ["These destinations count as public: addresses."]
