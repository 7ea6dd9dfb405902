"""A system's files, as people save them and as they get them wrong."""

from datetime import date

import polars as pl
import pytest
from pytest import approx

import marketsim
from marketsim.runs.writer import prepare_run
from marketsim.scenario.reader import load_scenario
from tests.helpers import ROOT
from tests.marketsim.system.systems import PLANTS, THOUSAND, demand, scenario, series

BASE = PLANTS[0]
BURNER = {"name": "gas", "mw": 9, "fuel": "gas", "efficiency": 0.5}
LAKE = {"name": "lake", "mw": 1, "mwh": 10}
ASSUME = ROOT.parent / "shared" / "data" / "system"


def prepared(folder, mw=(80, 120), **keys):
    return prepare_run(*load_scenario(scenario(folder, mw, **keys)))


def test_a_german_spreadsheet_reads_like_a_clean_file(tmp_path):
    (tmp_path / "p.csv").write_bytes(
        "Name;Zone;MW (GW);EUR MWh;Notiz\r\nMüll;a;0,1;10,5;\r\nQuelle: wir\r\n".encode("cp1252")
    )
    (tmp_path / "d.csv").write_text(
        "Time;Zone;MW\n27.10.2019 02:00;A;1,5\n27.10.2019 02:00;A;2,5\n"
    )
    keys = {"plants": tmp_path / "p.csv", "demand": tmp_path / "d.csv", "timezone": "Europe/Berlin"}
    inputs = prepare_run(*load_scenario({"system": keys}))
    (plant,) = inputs.system.plants
    assert (plant.name, plant.mw, plant.eur_mwh[0]) == ("Müll", 100, 10.5)
    assert inputs.system.demand_mw.tolist() == [[1.5, 2.5]]
    assert "p.csv: These columns are not used: Notiz." in inputs.notes


def test_a_last_row_with_empty_cells_is_a_plant_but_a_total_is_not(tmp_path):
    plants = [BASE | {"kind": "coal", "emissions": 1}, PLANTS[1], {"name": "Total", "mw": 150}]
    assert [it.name for it in prepared(tmp_path, plants=plants).system.plants] == ["base", "mid"]


def test_series_of_any_length_and_shape_are_laid_on_the_periods(tmp_path):
    plants = [BURNER, {"name": "w1", "kind": "Wind", "mw": 5, "eur_mwh": 0}]
    shares = series(15, wind=[0, 0, 1, 1, 1, 1, 1, 0]).unpivot(index="time")
    files = {
        "availability": shares.rename({"variable": "name", "value": "share"}),
        "fuels": [{"fuel": "gas", "eur_mwh": 20}],
    }
    gas, wind = prepared(
        tmp_path, demand(30, A=[1, 3, 5, 7]), plants=plants, minutes=60, **files
    ).system.plants
    assert (gas.eur_mwh.tolist(), wind.available.tolist()) == ([40, 40], [0.5, 0.75])
    assert (gas.is_renewable, wind.is_renewable) == (False, True)


def test_a_zone_is_one_however_its_rows_spell_it(tmp_path):
    system = prepared(tmp_path, demand(A=[1, 2]).with_columns(zone=pl.Series(["A", "a"]))).system
    assert (system.zones, system.demand_mw.tolist()) == (("A",), [[1, 2]])


def test_start_and_end_pick_days_and_unused_keys_are_named(tmp_path):
    top = {"start": date(2019, 6, 4), "end": date(2019, 6, 4), "fees": {"purchase_eur_mwh": 5}}
    inputs = prepared(tmp_path, range(72), top=top)
    assert inputs.system.demand_mw.tolist() == [list(range(24, 48))]
    assert inputs.notes == ("This system run does not use: [fees].",)


def test_a_link_for_each_direction_holds_only_for_that(tmp_path):
    links = [{"from": "A", "to": "B", "mw": 5}, {"from": "B", "to": "A", "mw": 2}]
    found = prepared(tmp_path, links=links).system.links
    assert [(it.mw, it.back_mw) for it in found] == [(5, 0), (2, 0)]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"plants": [BASE, BASE]}, 'plants.csv, line 3: name "base" stands twice'),
        ({"plants": [BASE | {"mw": -1}]}, 'line 2: mw "-1" must lie between 0'),
        ({"plants": [BASE | {"zone": "AA"}]}, 'zone "AA" has no demand.*Did you mean "A"'),
        ({"plants": [{"name": "x", "mw": 1}]}, "no column eur_mwh or fuel"),
        ({"plants": [BURNER]}, 'fuel "gas" has no price. Set system.fuels'),
        ({"plants": [BURNER | {"efficiency": 50}]}, "such as 0.4 for 40 %"),
        ({"plants": [BASE | {"invest_eur_mw_year": 1}], "slice_days": 1}, "whole run"),
        ({"mw": demand(A=[1, 2, 3, 4])[[0, 1, 3]]}, "no value for A at 2019-06-03 02:00 CEST"),
        ({"mw": pl.concat([demand(A=[1]), demand(A=[2])])}, "line 3: .* for A as line 2"),
        ({"availability": series(base=[1])}, "no value for base at 2019-06-03 01:00 CEST"),
        ({"availability": series(bsae=[1, 1])}, 'Did you mean "base"'),
        (
            {"fuels": [{"fuel": "co2"}, {"fuel": "gas", "eur_mwh": 9}]},
            "line 2: value is empty, so it needs a number",
        ),
        ({"pools": [{"size": 100_000}], "fleet": "discrete", "mw": [1] * 24}, "too many to disp"),
        ({"pools": [{"size": 100_000}], "fleet": "daily", "mw": [1] * 600}, "too many to hold"),
        ({"storage": [{"name": "pump", "mw": 1}]}, "line 2: the storage has no size"),
        (
            {
                "reservoirs": [LAKE],
                "inflow": [{"name": "lake", "mw": 1}, {"name": "lkae", "mw": 1}],
            },
            'inflow.csv, line 3: "lkae" is no reservoir of reservoirs.csv. Did you mean "lake"',
        ),
        (
            {"reservoirs": [LAKE], "inflow": series(lake=[1, 1]), "mw": [1, 1, 1]},
            "inflow.csv, line 3: there is no value for lake at 2019-06-03 02:00 CEST, after this",
        ),
        (
            {"reservoirs": [LAKE], "inflow": series(lake=[1, 1, 1])[1:]},
            "inflow.csv, line 2: there is no value for lake at 2019-06-03 00:00 CEST, before this",
        ),
        ({"reservoirs": [LAKE], "inflow": series(lake=[1, -1])}, "line 3: .* must lie between 0"),
        ({"inflow": series(lake=[1, 1])}, "has inflow, which needs a file such as reservoirs"),
        ({"reservoirs": [LAKE | {"final_soc": 1}]}, "line 2: the run is too short to fill up"),
        ({"reservoirs": [LAKE | {"kind": "plant", "name": "base"}]}, '"base" is a plant or sto'),
        ({"plants": [BASE | {"retire_year": 38}]}, 'line 2: retire_year "38" is not a year'),
        (
            {"plants": [BASE | {"invest_eur_mw_year": 1, "fixed_eur_mw_year": 2}]},
            "line 2: invest_eur_mw_year .* is below fixed_eur_mw_year",
        ),
        ({"storage": [LAKE | {"invest_eur_mwh_year": 0}]}, "at no cost needs a max_mwh"),
        ({"top": {"end": date(2019, 6, 9)}}, "the demand covers 2019-06-03 00:00 CEST to"),
        ({"top": {"prices": {"file": "p.csv"}}}, "takes the place of"),
        ({"top": {"homes": [{}]}}, r"no \[\[homes\]\]"),
        ({"pools": [THOUSAND | {"taper_soc": 0.8}]}, "cannot follow taper_soc"),
        ({"pools": [THOUSAND], "clearing": "gate"}, "gates trade whole days"),
        ({"pools": [THOUSAND], "pool_zones": {"car": "A"}}, 'Did you mean "cars"'),
        ({"clearing": "gate", "co2_cap_t": 1}, "Keep one of them"),
    ],
)
def test_bad_input_is_refused_with_its_place_and_cause(tmp_path, keys, message):
    with pytest.raises(marketsim.InputError, match=message):
        prepared(tmp_path, **keys)


@pytest.mark.skipif(not ASSUME.exists(), reason="needs ASSUME's files, not part of the project")
def test_the_files_of_assume_read_as_they_are():
    keys = {
        "plants": ASSUME / "powerplant_units.csv",
        "demand": ASSUME / "demand_df.parquet",
        "availability": ASSUME / "availability_df.parquet",
        "fuels": ASSUME / "fuel_prices_df.parquet",
        "storage": ASSUME / "storage_units.csv",
    }
    keys |= {"timezone": "UTC+1", "minutes": 60, "cycling": True}
    system = prepare_run(*load_scenario({"system": keys})).system
    assert (system.periods.count, len(system.plants), len(system.batteries)) == (8760, 262, 25)
    assert system.demand_mw.sum() == approx(497e6, rel=1e-3)
    isar = system.plants[5]
    assert (isar.eur_mwh[0], isar.cycling.min_load) == approx((0.9 / 0.33 + 10.3, 590 / 1485))
    assert sum(it.is_renewable for it in system.plants) == 5
