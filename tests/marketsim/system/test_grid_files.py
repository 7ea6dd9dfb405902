"""Networks as people save them, and one clear message for a bad one."""

import logging
import re
import sys
from datetime import UTC, datetime

import numpy as np
import pytest
from pytest import approx

import marketsim
from marketsim.system.grid.network import read_network
from marketsim.system.grid.supply import network_demand, network_storage
from tests.helpers import ROOT
from tests.marketsim.system.grids import TRIANGLE, fleet, moved, network, run
from tests.marketsim.system.systems import scenario

LINES = "name,bus0,bus1,x,s_nom\n"
TYPED = "name,bus0,bus1,type,length,s_nom\n"


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"buses": None}, r"network: there is no buses\.csv"),
        ({"buses": ""}, r"buses\.csv: the file is empty"),
        ({"buses": "name\nA\nB\nC\nA\n"}, r'buses\.csv, line 5: name "A" is there twice'),
        ({"buses": "name,v_nom\nA,0\nB,1\nC,1\n"}, r'line 2: v_nom "0" must be above 0'),
        ({"lines": None, "Line": TRIANGLE["lines"]}, r"Line\.csv: .* as lines\.csv"),
        ({"lines": "name,from,to\nAB,A,B\n"}, r"lines\.csv: there is no column bus0 or bus1"),
        (
            {"lines": f"{LINES}AB,A,b,1,9\n"},
            r'line 2: bus1 "b" is not in buses\.csv\. Did you mean "B"',
        ),
        ({"lines": "bus0,bus1,x,s_nom\nA,B,1,9\n"}, "the first column must hold the names"),
        ({"lines": f"{LINES}AB,A,A,1,9\n"}, "is also its bus0"),
        ({"lines": f"{LINES}AB,A,B,0,9\n"}, r'lines\.csv, line 2: x "0" leaves the branch without'),
        ({"lines": f"{LINES}AB,A,B,1,\n"}, "line 2: s_nom is empty, so it must be above 0"),
        ({"lines": f"{LINES}AB,A,B,ten,9\n"}, 'line 2: x "ten" is not a number'),
        ({"lines": f"{LINES}AB,A,B,1,9\nBA,A,B,-1,9\n"}, "negative reactances cancel"),
        (
            {"lines": f"{TYPED}AB,A,B,Al/St 240/40 4-bundle 38,9,9\n"},
            'mean "Al/St 240/40 4-bundle 380.0"',
        ),
        ({"links": "name,bus0,bus1,bus2\nchp,A,B,C\n"}, r"links\.csv, line 2: .* third end"),
        ({"links": "name,bus0,bus1,bus2,bus3\nchp,A,B,,C\n"}, r'line 2: bus3 "C" is a third end'),
        (
            {"transformers": "name,bus0,bus1,x,s_nom,phase_shift_max\nT,A,B,0.1,9,20\n"},
            r'transformers\.csv, line 2: phase_shift_max "20" lets PyPSA choose',
        ),
        (
            {"transformers": "name,bus0,bus1,x,s_nom,phase_shift_min\nT,A,B,0.1,9,-20\n"},
            r'transformers\.csv, line 2: phase_shift_min "-20" lets PyPSA choose',
        ),
        ({"storage_units": "name,bus,sign\npump,A,-1\n"}, 'line 2: sign "-1" must be 1'),
        ({"stores": "name,bus\ntank,A\n"}, r"stores\.csv, line 2: stores are not modelled"),
        (
            {"generators": "name,bus,p_nom\ncoal,D,5\n"},
            r'generators\.csv, line 2: bus "D" is not in',
        ),
        ({"generators": "name,bus,p_nom\ncoal,A,-5\n"}, 'p_nom "-5" must be at least 0'),
        ({"generators": "name,bus,p_nom (kW)\ncoal,A,5\n"}, "p_nom is in kw"),
        (
            {"loads__p_set": ",citty\n0,1\n1,1\n"},
            'column "citty" is not in loads.csv. Did you mean',
        ),
        ({"loads__p_set": ",city\n0,1\n"}, r"it has 1 row, but snapshots\.csv has 2"),
        (
            {"loads__p_set": ",city\n0,1\n1,\n"},
            r'p_set\.csv, line 3: the column "city" has no value',
        ),
        ({"loads__p_set": ",city\n0,1\n7,1\n"}, r'line 3: snapshot "7" is not in snapshots\.csv'),
        ({"loads__p_set": ",city\n0,1\n1,1e30\n"}, 'line 3: the column "city" is too large'),
        ({"lines": f"{TRIANGLE['lines']}X,A,B,1e-30,9\n"}, 'line 5: x "1e-30" gives a reactance'),
        (
            {"buses": "\n".join(["name", *"ABC", *map(str, range(15_000))])},
            "15,003 buses .* too many",
        ),
        ({"snapshots": "snapshot,objective\n0,1e9\n1,1e9\n"}, "beyond 100 years"),
        ({"snapshots": "snapshot\n3/6/2019 0:00\n3/6/2019 1:00\n"}, r"system\.date_order"),
        ({"snapshots": None}, r"there is no snapshots\.csv"),
        ({"snapshots": "snapshot\n2019-06-03 01:00\n2019-06-03 00:00\n"}, "line 3: .* equal steps"),
        ({"snapshots": ",period,timestep\n0,2020,0\n1,2030,0\n"}, "several investment periods"),
    ],
)
def test_a_bad_network_gets_one_message_with_file_and_place(tmp_path, files, message):
    with pytest.raises(marketsim.InputError, match=message):
        run(tmp_path, **files)
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"network": None}, "needs a network"),
        ({"network": "nowhere"}, "cannot be read"),
        ({"network": __file__}, "a network is a folder"),
        ({"line_limit": 70}, "such as 0.7 for 70 %"),
        ({"buses": {"car": "A"}}, 'there is no pool "car". Did you mean "cars"'),
        ({"buses": {"cars": 7}}, 'there is no bus "7"'),
    ],
)
def test_bad_keys_get_one_message(tmp_path, keys, message):
    with pytest.raises(marketsim.InputError, match=message):
        run(tmp_path, keys=keys, top={"pools": [fleet()]})


def test_a_plant_without_a_place_is_named(tmp_path):
    (tmp_path / "plants.csv").write_text("name,mw,eur_mwh\nGass,300,10\n")
    with pytest.raises(marketsim.InputError, match=r'called "Gass".* Did you mean "gas"'):
        run(tmp_path, system={"plants": str(tmp_path / "plants.csv")})


@pytest.mark.parametrize(
    "files",
    [
        {"loads__p_set": "\ufeff;city\r\n0,0;150,0\r\n1,0;60,0\r\n"},
        {"loads__p_set": "snapshot,city\n2019-06-03 01:00:00,60\n2019-06-03 00:00:00,150\n"},
        {"loads__p_set": "snapshot,city\n6/3/2019 1:00,60\n6/3/2019 0:00,150\n"},
        {
            "loads": "Load,bus,active\ncity,C,True\nold,A,False\n",
            "loads__p_set": ",old,city\n0,9,150\n1,9,60\n",
        },
        {"buses": "Buses of our grid\n\nName,V_nom (kV)\n A ,380\nB,380\nC,380\n"},
        {"snapshots": "name,weightings\n2019-06-02 22:00:00,1\n2019-06-02 23:00:00,1\n"},
        {
            "lines": f"{TYPED}AB,A,B,own,5,1\nBC,B,C,own,5,1\nAC,A,C,own,5,1\n",
            "line_types": "name,x_per_length\nown,2\n",
        },
    ],
    ids=["semicolons", "stamps", "respelt", "inactive", "title", "old layout in UTC", "own types"],
)
def test_a_network_as_people_save_it_reads_like_a_clean_one(tmp_path, files):
    found = read_network(network(tmp_path, **files))
    assert found.periods.start == datetime(2019, 6, 2, 22, tzinfo=UTC)
    assert network_demand(found, found.periods).tolist() == [150, 60]
    assert found.grid.reactance == approx(10 / 380**2)
    assert found.grid.ptdf @ [3, 0, -3] == approx([1, 1, 2])


def test_the_timezone_and_the_snapshots_length_are_kept(tmp_path):
    snapshots = ",snapshot\n0,2019-06-03 00:00\n1,2019-06-03 03:00\n"
    found = read_network(network(tmp_path, snapshots=snapshots), "UTC")
    assert found.periods.start == datetime(2019, 6, 3, tzinfo=UTC)
    assert network_demand(found, found.periods).tolist() == [150] * 3 + [60] * 3


def test_a_solved_network_has_what_was_built_and_says_what_is_left_out(tmp_path):
    headings = "name,bus,p_nom,p_nom_extendable,p_nom_opt,cyclic_state_of_charge,standing_loss"
    units = f"{headings}\nnew,A,0,True,8,True,0.01\nold,A,5,False,9,False,0\n"
    loads = "name,bus\ncity,C\nforgotten,A\n"
    found = read_network(network(tmp_path, storage_units=units, loads=loads))
    assert "such as forgotten, have no p_set" in " ".join(found.notes)
    new, old = network_storage(found, found.periods)
    assert (new.charge_mw[0], new.start_mwh, new.floor_mwh.tolist()) == (8, 4, [0, 4])
    assert (old.charge_mw[0], old.start_mwh) == (5, 0)
    assert "not modelled: standing_loss in storage_units.csv" in " ".join(found.notes)


@pytest.mark.parametrize(
    ("files", "words"),
    [
        ({"generators": "name,bus,maintainable\ncoal,A,True\n"}, "maintainable in generators.csv"),
        ({"generators": "name,bus,p_set\ncoal,A,5\n"}, "p_set in generators.csv"),
        ({"links": "name,bus0,bus1,delay\ndc,A,B,1\n"}, "delay in links.csv"),
        ({"links": "name,bus0,bus1,ramp_limit_up\ndc,A,B,0\n"}, "ramp_limit_up in links.csv"),
        ({"links__efficiency__pw": "name,dc,dc\n"}, "links-efficiency-pw.csv"),
        ({"storage_units": "name,bus,p_store_set\npump,A,0\n"}, "p_store_set in storage_units.csv"),
        ({"storage_units__marginal_cost_storage": ",pump\n"}, "marginal_cost_storage.csv"),
        ({"lines": "name,bus0,bus1,x,s_nom,v_ang_max\nAB,A,B,1,9,30\n"}, "v_ang_max in lines.csv"),
        ({"shunt_impedances": "name,bus,g\ncoil,A,0.1\n"}, "g in shunt_impedances.csv"),
        ({"buses": "name,carrier\nA,AC\nB,\nC,heat\n"}, "carrier heat count as AC"),
        ({"snapshots": "snapshot,objective,stores\n0,1,3\n1,1,3\n"}, "not used (stores)"),
        (
            {
                "snapshots": ",period,timestep\n0,2030,0\n1,2030,1\n",
                "generators": "name,bus,build_year\ncoal,A,2040\n",
            },
            "build_year in generators.csv",
        ),
    ],
)
def test_an_input_that_pypsa_would_heed_is_named(tmp_path, files, words):
    assert words in " ".join(read_network(network(tmp_path, **files)).notes)


def test_pypsa_s_defaults_and_a_build_year_without_a_period_need_no_note(tmp_path):
    generators = (
        "name,bus,p_nom,marginal_cost,committable,maintainable,p_set,e_sum_max,build_year\n"
        "coal,A,300,10,False,0,,inf,1990\n"
    )
    assert read_network(network(tmp_path, generators=generators), "UTC").notes == []


def test_a_set_point_of_0_keeps_storage_idle(tmp_path):
    units = "name,bus,p_nom,p_set\nidle,A,5,0\nlater,A,5,0\nfree,A,5,NaN\n"
    series = ",later\n0,0\n1,\n"
    found = read_network(network(tmp_path, storage_units=units, storage_units__p_set=series))
    powers = [[*it.charge_mw, *it.discharge_mw] for it in network_storage(found, found.periods)]
    assert powers == [[0, 0, 0, 0], [0, 5, 0, 5], [5, 5, 5, 5]]


def test_a_stored_dispatch_is_named_and_holds_no_plant_idle(tmp_path):
    results = run(tmp_path, generators__p_set=",coal,gas\n0,150,0\n1,60,0\n")
    assert moved(results, "gas") == approx([45, 0])
    assert "not modelled: generators-p_set.csv" in " ".join(results.info["notes"])


def test_a_dc_mesh_divides_flows_by_resistance(tmp_path):
    lines = "name,bus0,bus1,r,s_nom\nAB,A,B,1,9\nBC,B,C,1,9\nAC,A,C,2,9\n"
    found = read_network(network(tmp_path, buses="name,carrier\nA,DC\nB,DC\nC,DC\n", lines=lines))
    assert found.grid.ptdf @ np.array([2, 0, -2]) == approx([1, 1, 1])


def test_a_lower_limit_of_the_network_s_own_holds(tmp_path):
    results = run(tmp_path, lines__s_max_pu=",AC\n0,0.9\n1,0.3\n")
    assert results.flows.filter(line="AC")["final_mw"].to_list() == approx([70, 30])


def test_pypsa_stays_silent_and_offline(tmp_path, monkeypatch, capfd, caplog):
    asked = []
    monkeypatch.setattr("urllib.request.urlopen", lambda *args, **keys: asked.append(args))
    with caplog.at_level(logging.DEBUG):
        read_network(network(tmp_path, buses="name\nC\nB\nA\n"))
    logged = [it for it in caplog.records if it.name != "charset_normalizer"]
    assert (asked, logged, tuple(capfd.readouterr())) == ([], [], ("", ""))


def test_only_a_new_redispatch_needs_pypsa_and_says_what_to_install(tmp_path, monkeypatch):
    results = run(tmp_path)
    monkeypatch.setitem(sys.modules, "pypsa", None)
    assert marketsim.audit(results.folder) == []
    assert marketsim.run(scenario(tmp_path, [5])).prices["price"].item() == 10
    with pytest.raises(marketsim.InputError, match=r'needs PyPSA.* pip install "pypsa'):
        run(tmp_path)


def test_no_module_imports_pypsa_as_it_loads():
    files = [
        it for top in ("marketsim", "agents", "price_data") for it in (ROOT / top).rglob("*.py")
    ]
    pattern = re.compile("^(import|from) pypsa", re.MULTILINE)
    assert files and [it for it in files if pattern.search(it.read_text("utf-8"))] == []
