"""A site's charging records as stays at its chargers."""

from datetime import date

import numpy as np
import pytest
from pytest import approx

from tests.meter_runs import inputs_of, real_file, refusal, said, written

GAIN = 0.9


@pytest.fixture
def site(tmp_path):
    def keys_for(*sessions, **keys):
        lines = [
            ",".join([*(it if "-" in it else f"2019-06-03 {it}" for it in row[:2]), *row[2:]])
            for row in map(str.split, sessions)
        ]
        heading = "arrival,departure,energy_kwh" + ",station" * (lines[0].count(",") > 2)
        records = written(tmp_path, heading, *lines)
        car = {"charge_efficiency": GAIN}
        return {"table": "sites", "charging_records": records, "vehicle": car, **keys}

    return keys_for


def stays(inputs):
    """By charger: the hours of arrival and departure, and the energy as metered."""
    pool, found = inputs.pools[0], []
    offsets, first, charger, kwh, _ = pool.itineraries
    for row, room in enumerate(pool.cars.capacity_kwh - pool.initial_kwh):
        own = offsets[row] + np.flatnonzero(charger[offsets[row] : offsets[row + 1]])
        needs = [kwh[at - 1] * (first[at] - first[at - 1]) if first[at] else room for at in own]
        rows = zip(
            first[own] / 4, first[own + 1] / 4, np.round(np.divide(needs, GAIN), 6), strict=True
        )
        found.append(list(rows))
    return found


def test_sessions_that_touch_or_overlap_take_further_chargers(site):
    inputs = inputs_of(**site("08:00 10:00 10", "10:00 12:00 20", "11:00 15:00 5", charger_kw=22))
    assert stays(inputs) == [[(8, 10, 10), (11, 15, 5)], [(10, 12, 20)]]
    assert inputs.pools[0].cars.charge_kw.tolist() == [22, 22]
    assert inputs.pools[0].premises.has_visitors and not inputs.notes


def test_at_one_charger_the_car_with_time_to_spare_gives_way(site):
    inputs = inputs_of(**site("08:00 10:00 22", "10:00 12:00 5", "11:00 15:00 7", size=1))
    assert stays(inputs) == [[(8, 10, 22), (10.25, 12, 5)]]
    assert said(inputs, "left out (1 of 3, with 7 kWh)") and said(inputs, "15 minutes shorter")


def test_a_session_takes_the_weakest_charger_that_serves_it(site):
    sessions = "08:00 10:00 7", "08:15 10:15 8", "12:00 13:00 50"
    inputs = inputs_of(**site(*sessions, charger_kw=[22, 3.7, 11]))
    assert stays(inputs) == [[(12, 13, 50)], [(8, 10, 7)], [(8.25, 10.25, 8)]]
    assert said(inputs, "lacking 28.00 kWh")


def test_stations_keep_their_sessions_and_power(site):
    keys = site("08:00 10:00 7 B", "09:00 11:00 8 A", "09:30 12:00 3 A", "12:00 13:00 1 C")
    inputs = inputs_of(**keys, charger_kw={"A": 22, "B": 3.7})
    assert inputs.pools[0].vehicle_names == ("A", "A (point 2)", "B")
    assert inputs.pools[0].cars.charge_kw.tolist() == [22, 22, 3.7]
    assert said(inputs, "left out (1): C")


def test_sessions_across_the_ends_keep_their_share(site):
    inputs = inputs_of(**site("2019-06-02T18:00 02:00 40", "21:00 2019-06-04T09:00 8"))
    assert stays(inputs) == [[(0, 2, 10), (21, 24, 2)]]


def test_rounding_to_quarter_hours_costs_no_energy(site):
    assert stays(inputs_of(**site("08:08 09:07 10.5"))) == [[(8.25, 9.25, 10.5)]]


def test_the_battery_holds_the_largest_session(site):
    pool = inputs_of(**site("01:00 23:00 200", max_soc=0.6)).pools[0]
    assert pool.cars.capacity_kwh == approx([200 * GAIN / 0.6])
    assert (pool.soc_limits.safety_soc, pool.soc_limits.departure_soc) == (0, 0.6)


def test_a_vehicle_limits_a_charger_only_if_its_power_was_set(site):
    def powers(**overrides):
        keys = site("08:00 10:00 7", charger_kw=[22, 3.7], vehicle=None)
        named = {f"sites.vehicle.{key}": value for key, value in overrides.items()}
        return inputs_of(**keys, overrides=named).pools[0].cars.charge_kw.tolist()

    assert powers() == powers(capacity_kwh=60) == [22, 3.7]
    assert powers(charge_kw=11) == [11, 3.7]


def test_a_total_under_the_records_is_no_session(tmp_path):
    lines = "arrival;departure;kWh", "3.6.2019 08:00;3.6.2019 10:00;7,5", "Total;;7,5"
    keys = {"charging_records": written(tmp_path, *lines), "vehicle": {"charge_efficiency": GAIN}}
    assert stays(inputs_of("sites", **keys)) == [[(8, 10, 7.5)]]


def test_records_keep_their_dates(site):
    keys = site("2021-03-01T08:00 2021-03-02T10:00 7")
    assert "2021-03-01 to 2021-03-02" in refusal(**keys)
    scenario = inputs_of(**keys, top={"start": None, "end": None}).scenario
    assert (scenario.start, scenario.end) == (date(2021, 3, 1), date(2021, 3, 2))


def test_with_profiles_a_list_is_the_chargers_of_the_cars():
    inputs = inputs_of("sites", charger_kw=[3.7, 22], mobility="parked", represents=10)
    assert inputs.pools[0].cars.charge_kw.tolist() == [3.7, 22]
    assert inputs.pools[0].weights.tolist() == [5, 5]
    assert inputs.scenario.sites[0].charge_at == ["home"]


def test_real_records_lose_no_energy():
    records = real_file("charging/station_data_dataverse.csv")
    pool = inputs_of("sites", {"start": None, "end": None}, charging_records=records).pools[0]
    assert pool.itineraries.driving_kwh.sum() / 0.945 == approx(19_724, abs=1)
