"""A system's run folder, and what the commands make of it."""

import shutil

import numpy as np
import polars as pl
import pytest
from pytest import approx
from typer.testing import CliRunner

import marketsim
from marketsim.cli.app import app
from marketsim.runs.schemas import MARKET_SCHEMAS
from tests.helpers import PLAIN_POOL, ROOT
from tests.marketsim.system.systems import PLANTS, THOUSAND, demand, row, run, scenario, series
from tests.pages import Page
from tests.threaded_sweeps import threaded_sweeps

LOAD = np.repeat([70, 120, 155, 120], 6)


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    plants = [PLANTS[0] | {"kind": "<b>coal</b>", "emissions": 1}, *PLANTS[1:]]
    return run(tmp_path_factory.mktemp("system"), LOAD, plants, [THOUSAND])


@pytest.mark.parametrize(
    ("table", "column", "change", "rule"),
    [
        ("dispatch", "mw", 1, "supply meets demand"),
        ("dispatch", "cost_eur", 1, "costs follow from output"),
        ("dispatch", "available_mw", -60, "units keep within their power"),
        ("prices", "price", 1, "plants run if and only if the price covers their cost"),
        ("storage", "stored_mwh", 1, "stored energy follows its flows"),
        ("storage", "value_eur_mwh", 70, "batteries follow prices"),
        ("summary", "system_cost_eur", 1, "the summary sums up the system"),
        ("ledger", "eur", 1, "cost_eur is the sum of the ledger"),
        ("zones", "demand_mw", None, "a cell is empty"),
    ],
)
def test_the_audit_finds_a_changed_cell(results, tmp_path, table, column, change, rule):
    path = shutil.copytree(results.folder, tmp_path / "run") / f"{table}.parquet"
    frame = pl.read_parquet(path)
    frame[0, column] = change and frame[0, column] + change
    frame.write_parquet(path)
    assert rule in " ".join(marketsim.audit(path.parent))


def test_the_commands_run_audit_and_report(results, tmp_path):
    path, out = tmp_path / "scenario.toml", str(tmp_path / "run")
    files = (f"{it} = '{results.folder.parent / it}.csv'" for it in ("plants", "demand"))
    path.write_text("[system]\n" + "\n".join(files))
    commands = ["run", str(path), "--out", out], ["audit", out], ["report", out]
    done = [CliRunner().invoke(app, command) for command in commands]
    assert [it.exit_code for it in done] == [0, 0, 0]
    assert f"{6 * (700 + 1800 + 3450 + 1800):,}" in done[0].output
    page = (tmp_path / "run" / "report.html").read_text("utf-8")
    assert "&lt;b&gt;coal" in page and "<b>coal" not in page


def test_a_trading_run_takes_the_prices_of_one_strategy(results):
    keys = {"file": results.folder / "prices.parquet", "strategy": "bidirectional"}
    traded = marketsim.run({"prices": keys, "pools": [PLAIN_POOL]})
    assert traded.prices["price"].equals(results.prices.filter(strategy="bidirectional")["price"])
    assert traded.info["synthetic"]["prices"]
    with pytest.raises(marketsim.InputError, match='Did you mean "smart"'):
        marketsim.run({"prices": keys | {"strategy": "smat"}})


def test_appraise_works_and_compare_says_what_to_do(results):
    gain = row(results, "bidirectional")["gain_over_smart_eur_per_vehicle_year"]
    npv = marketsim.appraise(results, cost_eur=100, fixed_eur_per_year=0, years=1)["npv_eur"]
    assert npv.item() == approx(gain - 100)
    with pytest.raises(marketsim.InputError, match="marketsim sweep"):
        marketsim.compare(results, results.folder)


def test_a_users_file_survives_a_run_of_the_other_kind(tmp_path):
    marketsim.run(
        {"end": "2019-01-01", "start": "2019-01-01", "pools": [PLAIN_POOL]}, tmp_path / "run"
    )
    (tmp_path / "run" / "units.parquet").write_text("mine")
    with pytest.raises(marketsim.InputError, match="has a file of this name too"):
        run(tmp_path, [1])
    assert (tmp_path / "run" / "units.parquet").read_text() == "mine"


def test_a_sweep_sets_systems_side_by_side(tmp_path):
    vary = {"system.unserved_eur_mwh": [100, 200]}
    sweep = marketsim.sweep(scenario(tmp_path, [210]), tmp_path / "sweep", vary=vary, workers=1)
    assert sweep.summary["system_cost_eur"].to_list() == approx([8500, 9500])
    assert "9,500" in marketsim.report(sweep.folder).read_text("utf-8")
    assert marketsim.audit(sweep.load(sweep.cases["case"][0]).folder) == []


def test_a_long_name_of_a_case_is_broken_into_lines_that_fit_a_phone(tmp_path):
    name = "unserved load at a rather low price"
    cases = [{"name": name, "system.unserved_eur_mwh": 100, "seed": 2}]
    with threaded_sweeps():
        sweep = marketsim.sweep(scenario(tmp_path, [210]), tmp_path / "sweep", cases=cases)
    assert {"unserved load at a", "rather low price"} <= set(Page(sweep.folder).charts[0])


def test_cost_and_prices_are_those_of_pypsa(tmp_path):
    pypsa = pytest.importorskip("pypsa")
    rng, hours = np.random.default_rng(3), 24
    load, wind = rng.uniform(40, 110, (2, hours)), rng.uniform(0, 1, hours)
    plants = [
        {"name": "wind", "zone": "A", "mw": 150, "eur_mwh": 0, "emissions": 0},
        {"name": "coal", "zone": "A", "mw": 90, "eur_mwh": 21, "emissions": 1},
        {"name": "gas", "zone": "B", "mw": 120, "eur_mwh": 47, "emissions": 0.4},
    ]
    pump = {"name": "pump", "zone": "B", "mw": 20, "mwh": 60, "efficiency": 0.81, "initial_soc": 0}
    keys = {"storage": [pump], "links": [{"from": "A", "to": "B", "mw": 45}], "co2_cap_t": 1000}
    inflow = rng.uniform(0, 12, hours) + 90 * (np.arange(hours) == 9)
    lake = {"name": "lake", "zone": "B", "mw": 15, "mwh": 50, "pump_mw": 10}
    keys |= {"reservoirs": [lake], "inflow": series(lake=inflow)}
    ours = run(
        tmp_path, demand(A=load[0], B=load[1]), plants, availability=series(wind=wind), **keys
    )

    network = pypsa.Network()
    network.set_snapshots(range(hours))
    for zone, mw in zip("AB", load, strict=True):
        network.add("Bus", zone)
        network.add("Load", zone, bus=zone, p_set=mw)
    for name, zone, mw, eur_mwh, co2 in (plant.values() for plant in plants):
        network.add("Carrier", name, co2_emissions=co2)
        given = {"marginal_cost": eur_mwh, "p_max_pu": wind if name == "wind" else 1}
        network.add("Generator", name, bus=zone, carrier=name, p_nom=mw, **given)
    losses = {"efficiency_store": 0.9, "efficiency_dispatch": 0.9}
    network.add("StorageUnit", "pump", bus="B", p_nom=20, max_hours=3, **losses)
    water = {"inflow": inflow, "efficiency_store": 0.75, "cyclic_state_of_charge": True}
    network.add(
        "StorageUnit", "lake", bus="B", p_nom=15, max_hours=50 / 15, p_min_pu=-10 / 15, **water
    )
    network.add("Link", "link", bus0="A", bus1="B", p_nom=45, p_min_pu=-1)
    network.add("GlobalConstraint", "cap", sense="<=", constant=1000)
    network.optimize(include_objective_constant=False, log_to_console=False, threads=1)
    assert row(ours)["system_cost_eur"] == approx(network.objective)
    assert row(ours)["co2_eur_t"] == approx(-network.global_constraints.mu["cap"], abs=1e-4)
    assert row(ours)["co2_eur_t"] > 0
    spilt = network.storage_units_t.spill["lake"].sum()
    assert ours.storage["spill_mwh"].sum() == approx(spilt) != 0
    theirs = network.buses_t.marginal_price.to_numpy().T.ravel()
    assert ours.prices["price"].to_numpy() == approx(theirs, abs=1e-4)


def test_every_column_is_documented():
    page = (ROOT / "docs/reference/run-folder.md").read_text("utf-8")
    assert [it for its in MARKET_SCHEMAS.values() for it in its if f"`{it}`" not in page] == []
