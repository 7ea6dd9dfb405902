"""Flows and costs against PyPSA's own load flow and optimisation, on networks that it wrote."""

from functools import cache

import numpy as np
import pandas as pd
import pypsa
import pytest
from pytest import approx

import marketsim
from marketsim.system.grid.network import read_network

pytestmark = pytest.mark.filterwarnings("ignore")
KINDS = {"lines": "", "transformers": "transformer "}


@pytest.fixture(autouse=True)
def offline():
    with pypsa.option_context("general.allow_network_requests", False):
        yield


def meshed():
    return _meshed().copy()  # That takes a fiftieth of the time of building it.


@cache
def _meshed():
    """Two voltages, standard types, a tap, a line out of service and a DC link."""
    random, network = np.random.default_rng(3), pypsa.Network()
    network.set_snapshots(pd.date_range("2019-06-03", periods=6, freq="h"))
    network.add("Bus", list("abcdefgh"), v_nom=[380] * 5 + [220] * 3)
    for at, (bus0, bus1) in enumerate(["ab", "bc", "cd", "de", "ea", "bd", "fg", "gh", "ac"]):
        typed = {"type": "Al/St 240/40 4-bundle 380.0", "length": 30 + 9 * at, "num_parallel": 2}
        how = typed if at % 2 else {"x": random.uniform(5, 30)}
        rating = random.uniform(150, 260)
        network.add("Line", str(at), bus0=bus0, bus1=bus1, s_nom=rating, active=at < 8, **how)
    network.add("Transformer", "1", bus0="a", bus1="f", x=0.1, s_nom=300, tap_ratio=1.05)
    network.add("Transformer", "2", bus0="d", bus1="h", type="160 MVA 380/110 kV")
    network.add("Link", "dc", bus0="a", bus1="d", p_nom=40, p_min_pu=-1)
    for at, bus in enumerate("abcdefgh"):
        network.add("Generator", bus, bus=bus, p_nom=300, marginal_cost=10 + 7 * at + at**2 / 9)
        network.add("Load", bus, bus=bus, p_set=random.uniform(20, 60 + 15 * at, 6))
    network.add("Generator", "wind", bus="a", p_nom=700, p_max_pu=random.uniform(0.1, 0.9, 6))
    return network


def ours(folder):
    keys = {"network": str(folder), "surcharge_eur_mwh": 0}
    results = marketsim.run({"system": {"redispatch": keys}})
    assert marketsim.audit(results.folder) == []
    return results


def assert_same_flows(results, network, column):
    network.calculate_dependent_values()
    for kind, prefix in KINDS.items():
        theirs = network.c[kind].dynamic["p0"]
        for name in network.c[kind].static.query("active").index:
            found = results.flows.filter(line=prefix + name).sort("time")[column].to_numpy()
            assert found == approx(theirs[name].to_numpy(), abs=1e-3), name


def optimised(network, share):
    network.calculate_dependent_values()
    network.lines["s_max_pu"] = network.transformers["s_max_pu"] = share
    assert network.optimize(log_to_console=False)[1] == "optimal"
    return network.objective


def system_cost(results):
    return results.dispatch["cost_eur"].sum() + results.congestion["cost_eur"].sum()


def test_cost_and_flows_are_those_of_pypsa_s_optimisation(tmp_path):
    network = meshed()
    network.export_to_csv_folder(tmp_path)
    results = ours(tmp_path)
    assert results.congestion["plants_up_mwh"].item() > 100
    assert results.congestion["curtailed_mwh"].item() > 100
    assert system_cost(results) == approx(optimised(network, 0.7), rel=1e-7)
    assert_same_flows(results, network, "final_mw")


def test_the_market_s_flows_are_those_of_pypsa_s_load_flow(tmp_path):
    network = meshed()
    network.transformers.loc["1", "phase_shift"] = 2.0
    network.export_to_csv_folder(tmp_path)
    results = ours(tmp_path)
    for name in network.generators.index:
        network.generators_t["p_set"][name] = results.dispatch.filter(unit=name)["mw"].to_numpy()
    network.links["p_set"] = 0.0
    network.lpf()
    assert_same_flows(results, network, "market_mw")


def zero_at_first(network):
    return pd.Series([0, 0, 0, np.nan, np.nan, np.nan], network.snapshots)


@pytest.mark.parametrize("is_series", [False, True])
@pytest.mark.parametrize(("kind", "name"), [("generators", "wind"), ("links", "dc")])
def test_a_set_point_of_0_costs_what_it_does_in_pypsa(tmp_path, kind, name, is_series):
    network = meshed()
    if is_series:
        network.c[kind].dynamic["p_set"][name] = zero_at_first(network)
    else:
        network.c[kind].static.loc[name, "p_set"] = 0
    network.export_to_csv_folder(tmp_path)
    results = ours(tmp_path)
    assert system_cost(results) == approx(optimised(network, 0.7), rel=1e-7)
    assert "p_set" not in " ".join(results.info["notes"])


def test_an_extendable_rating_that_is_fixed_costs_what_it_does_in_pypsa(tmp_path):
    network = meshed()
    network.add("Generator", "new", bus="h", p_nom_extendable=True, p_nom_set=60, marginal_cost=1)
    network.export_to_csv_folder(tmp_path)
    assert system_cost(ours(tmp_path)) == approx(optimised(network, 0.7), rel=1e-7)


@pytest.mark.parametrize(
    ("kind", "column", "curve"),
    [
        ("Generator", "marginal_cost", {0: 0, 0.5: 20, 1: 90}),
        ("Generator", "efficiency", {0: 0.3, 0.5: 0.4, 1: 0.5}),
        ("StorageUnit", "marginal_cost", {0: 0, 0.5: 20, 1: 90}),
    ],
)
def test_a_piecewise_curve_is_refused_by_name_if_its_unit_is_used(tmp_path, kind, column, curve):
    network = meshed()
    network.add(kind, "curved", bus="a", p_nom=50, **{column: curve})
    network.export_to_csv_folder(tmp_path / "used")
    with pytest.raises(marketsim.InputError, match=f'{column}-pw.csv: "curved" has a piecewise'):
        ours(tmp_path / "used")
    (tmp_path / "plants.csv").write_text("name,mw,eur_mwh,bus\ngas,2000,10,a\n")
    system = {"plants": tmp_path / "plants.csv", "redispatch": {"network": tmp_path / "used"}}
    assert marketsim.run({"system": system}).prices["price"].max() == 10
    network.c[kind].static.loc["curved", "active"] = False
    network.export_to_csv_folder(tmp_path / "inactive")
    assert "curved" not in ours(tmp_path / "inactive").dispatch["unit"]


WITHOUT_EFFECT = {
    "describes": "name type carrier unit location color nice_name weight length terrain_factor",
    "is for the AC load flow": "control q_set v_mag_pu_set v_mag_pu_min v_mag_pu_max r g b model "
    "tap_side v_ang_min",
    "is for investment": "capital_cost overnight_cost discount_rate fom_cost max_growth "
    "max_relative_growth p_nom_mod p_nom_min p_nom_max s_nom_mod s_nom_min s_nom_max "
    "state_of_charge_initial_per_period",
    "needs an input that is named": "p_init start_up_cost shut_down_cost stand_by_cost min_up_time "
    "min_down_time up_time_before down_time_before ramp_limit_start_up ramp_limit_shut_down "
    "maintenance_duration maintenance_pu maintenance_events cyclic_delay spill_cost",
}


@pytest.mark.parametrize(
    "kind",
    ["buses", "carriers", "lines", "transformers", "links", "generators", "loads", "storage_units"],
)
def test_every_input_of_pypsa_s_is_read_or_has_no_effect_on_dispatch(tmp_path, kind):
    """This fails for an attribute that a later PyPSA adds."""
    network = meshed()
    network.add("StorageUnit", "pump", bus="a")
    network.export_to_csv_folder(tmp_path)
    defaults = network.c[kind].defaults
    inputs = defaults.index[defaults["status"].str.contains("Input")].drop("name")
    network.c[kind].static[inputs].to_csv(tmp_path / f"{kind}.csv")
    table = read_network(tmp_path).components[kind].table
    assert {it for it in inputs if it not in table} <= {*" ".join(WITHOUT_EFFECT.values()).split()}
