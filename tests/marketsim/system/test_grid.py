"""Redispatch on three buses, worked by arithmetic."""

import math
import shutil
from datetime import date

import polars as pl
import pytest
from pytest import approx

import marketsim
from tests.marketsim.system.grids import TRIANGLE, fleet, flows, moved, run, totals

GENERATORS = "name,bus,p_nom,marginal_cost,carrier\n"
LINES = "name,bus0,bus1,x,s_nom\n"


@pytest.fixture(scope="module")
def with_cars(tmp_path_factory):
    """The market's price is flat, and wear keeps the cars idle in it."""
    return run(tmp_path_factory.mktemp("cars"), top={"pools": [fleet(wear_eur_mwh=2)]})


def test_the_cheap_plant_gives_way_until_the_line_carries_70_percent(tmp_path):
    results = run(tmp_path)
    assert flows(results, "AC", "market_mw") == approx([100, 40])
    assert flows(results, "AB", "market_mw") == approx([50, 20])
    assert flows(results, "AC") == approx([70, 40])
    assert flows(results, "BC") == approx([35, 20])
    assert flows(results, "AC", "limit_mw") == approx([70, 70])
    assert (moved(results, "coal"), moved(results, "gas")) == (approx([-45, 0]), approx([45, 0]))
    assert totals(results)["cost_eur"] == approx(45 * (50 + 1 - 10))
    assert totals(results)["market_overload_mwh"] == approx(30)


def test_a_grid_with_room_changes_nothing(tmp_path):
    results = run(tmp_path, keys={"line_limit": 1.0})
    assert results.redispatch.is_empty()
    assert flows(results, "AC") == approx([100, 40])


def test_the_dearest_plant_goes_down_first_and_renewables_last(tmp_path):
    plants = "wind,A,120,0,wind\nfree,A,10,0,waste\nold,A,30,20,coal\nnew,A,10,10,coal\n"
    generators = f"{GENERATORS}{plants}gas,C,300,50,gas\noil,C,300,90,oil\n"
    carriers = "name,co2_emissions\ncoal,1\ngas,0.4\n"
    results = run(
        tmp_path, (150,), generators=generators, carriers=carriers, keys={"line_limit": 0.9}
    )
    assert [moved(results, it)[0] for it in ("old", "new", "free", "wind")] == approx(
        [-10, -5, 0, 0]
    )
    assert totals(results)["co2_t"] == approx(-15 + 15 * 0.4)
    results = run(tmp_path / "tight", (150,), generators=generators)
    assert moved(results, "free") == approx([-10])
    assert totals(results)["curtailed_mwh"] == approx(15)
    assert moved(results, "oil") == [0]


def test_plants_of_one_cost_share_the_market_whatever_their_order(tmp_path):
    results = run(tmp_path, generators=f"{GENERATORS}north,A,200,10,coal\nsouth,C,100,10,coal\n")
    assert results.dispatch.filter(unit="north")["mw"].to_list() == approx([100, 40])
    assert results.redispatch.is_empty()


def test_cars_that_take_part_replace_a_plant_after_the_same_market(with_cars, tmp_path):
    assert moved(with_cars, "cars") == approx([20, -20])
    assert moved(with_cars, "gas") == approx([25, 0])
    assert moved(with_cars, "coal") == approx([-45, 20])
    cars_eur = 20 * (5 + 2) - 20 * 4.9
    assert totals(with_cars, True)["cost_eur"] == approx(25 * 51 - 45 * 10 + 20 * 11 + cars_eur)
    assert totals(with_cars)["plants_up_mwh"] == approx(45)

    without = run(tmp_path, keys={"cars_take_part": False}, top={"pools": [fleet(wear_eur_mwh=2)]})
    assert without.dispatch.equals(with_cars.dispatch)
    assert moved(without, "cars") == [0, 0]
    assert without.congestion.equals(with_cars.congestion.filter(cars_take_part=False))


def test_a_slice_ends_with_the_stock_of_the_market(tmp_path):
    """The hour with room lies in the next slice, so the cars cannot recharge in it."""
    pools = {"pools": [fleet(wear_eur_mwh=2)]}
    results = run(tmp_path, (150, 150, 60, 150), keys={"slice_hours": 2}, top=pools)
    assert moved(results, "cars") == approx([0, 0, -20, 20])


def test_cars_help_only_where_they_stand(tmp_path):
    results = run(tmp_path, keys={"buses": {"cars": "A"}}, top={"pools": [fleet(wear_eur_mwh=2)]})
    assert moved(results, "gas") == approx([45, 0])
    assert set(results.placements.filter(unit="cars")["bus"]) == {"A"}


def test_unmanaged_cars_load_the_grid_and_never_take_part(tmp_path):
    results = run(tmp_path, top={"pools": [fleet(strategies=["unmanaged"])]})
    assert flows(results, "AC", "market_mw") == approx([170 * 2 / 3, 80 * 2 / 3])
    assert moved(results, "gas") == approx([65, 0])
    assert results.congestion["cars_take_part"].to_list() == [False]


@pytest.mark.parametrize(("takes_part", "change"), [(True, [-10, 8.1]), (False, [0, 0])])
def test_storage_shifts_energy_less_its_losses(tmp_path, takes_part, change):
    storage = "name,bus,p_nom,max_hours,efficiency_store,efficiency_dispatch\nlake,C,10,4,0.9,0.9\n"
    keys = {"storage_takes_part": takes_part}
    assert moved(run(tmp_path, (60, 150), storage_units=storage, keys=keys), "lake") == approx(
        change
    )


def test_storage_does_not_burn_energy_to_relieve_a_line(tmp_path):
    """Load at A would relieve BC, and so spare load at C. Only burning could make some."""
    results = run(
        tmp_path,
        (150,),
        lines=f"{LINES}AB,A,B,10,50\nBC,B,C,10,1000\nAC,A,C,10,1000\n",
        generators=f"{GENERATORS}coal,A,300,10,coal\n",
        storage_units="name,bus,p_nom,efficiency_store,efficiency_dispatch\nlake,A,10,0.5,0.5\n",
        loads="name,bus,p_set\ncity,C,0\nmill,A,-120\n",
    )
    assert moved(results, "lake") == approx([0])
    assert moved(results, "surplus") == approx([-15])
    assert totals(results)["gap_eur"] > 0


@pytest.mark.parametrize(("ends", "least", "mw"), [("A,C", 0, 30), ("C,A", -1, -30), ("C,A", 0, 0)])
def test_a_dc_link_carries_what_the_lines_cannot(tmp_path, ends, least, mw):
    results = run(tmp_path, links=f"name,bus0,bus1,p_nom,p_min_pu\nDC,{ends},30,{least}\n")
    assert flows(results, "DC") == approx([mw, 0])
    assert moved(results, "gas") == approx([45 - abs(mw), 0])


def test_islands_trade_only_over_links(tmp_path):
    links = "name,bus0,bus1,p_nom\nDC,B,C,100\n"
    results = run(tmp_path, lines=f"{LINES}AB,A,B,10,1000\n", links=links)
    assert flows(results, "DC", "market_mw") == approx([150, 60])
    assert flows(results, "AB") == approx([100, 60])
    alone = run(tmp_path / "alone", lines=None)
    assert moved(alone, "gas") == approx([150, 60])
    assert any("3 islands" in note for note in alone.info["notes"])


def test_load_that_the_grid_cannot_serve_is_named_with_time_and_place(tmp_path):
    results = run(tmp_path, generators=f"{GENERATORS}coal,A,300,10,coal\ngas,C,5,50,gas\n")
    assert moved(results, "unserved") == approx([40, 0])
    assert totals(results)["unserved_eur"] == approx(40 * 3000)
    assert "40.0 MW at bus C, at 2019-06-03 00:00 CEST" in " ".join(results.info["notes"])
    page = (results.folder / "report.html").read_text("utf-8")
    assert "unserved at bus C" in page and "The grid leaves load unserved" in page


def test_load_that_the_market_left_unserved_is_not_counted_again(tmp_path):
    results = run(tmp_path, generators=f"{GENERATORS}coal,A,90,10,coal\n")
    assert flows(results, "AC") == approx([60, 40])
    assert results.redispatch.is_empty()


def test_overload_that_a_phase_shifter_drives_is_reported(tmp_path):
    """Two branches of 0.001 rad/MW each in a loop, and nothing that could push back."""
    results = run(
        tmp_path,
        (0,),
        buses="name\nA\nC\n",
        lines=f"{LINES}AC,A,C,0.001,100\n",
        transformers="name,bus0,bus1,x,s_nom,phase_shift\nshifter,A,C,1,1000,10\n",
    )
    loop_mw = math.radians(10) / 0.002
    assert flows(results, "AC") == approx([loop_mw])
    assert totals(results)["overload_mwh"] == approx(loop_mw - 70)
    assert "at line AC, at 2019-06-03 00:00 CEST" in " ".join(results.info["notes"])


def own_market(folder, plants, zones=("DE_LU",), minutes=60):
    times = ["2019-06-03T10:00Z", f"2019-06-03T{10 + minutes // 60}:{minutes % 60:02}Z"]
    demand = "".join(f"{time},{zone},{150 / len(zones)}\n" for time in times for zone in zones)
    (folder / "demand.csv").write_text(f"time,zone,mw\n{demand}")
    (folder / "plants.csv").write_text(plants)
    return {name: str(folder / f"{name}.csv") for name in ("plants", "demand")}


@pytest.mark.parametrize(
    "plants",
    [
        "name,mw,eur_mwh,bus\ncheap,300,10,A\ndear,300,60,C\n",
        "name,mw,eur_mwh\ncoal,300,10\ngas,300,60\n",
        "name,kind,mw,eur_mwh\ncheap,coal,300,10\ndear,gas,300,60\n",
    ],
    ids=["bus", "name", "carrier"],
)
def test_own_plants_are_placed_and_demand_is_spread_as_the_loads_are(tmp_path, plants):
    """A fifth of the demand stays at A, which sends 120 MW where it may send 105."""
    loads = {"loads": "name,bus,p_set\ntown,A,1\ncity,C,4\n", "loads__p_set": None}
    results = run(tmp_path, system=own_market(tmp_path, plants, minutes=15), **loads)
    assert flows(results, "AC", "market_mw") == approx([80, 80])
    assert totals(results)["cost_eur"] == approx(15 * (60 + 1 - 10) * 2 / 4)


def test_each_zone_s_demand_goes_to_its_own_buses(tmp_path):
    plants = "name,zone,mw,eur_mwh\ncoal,north,300,10\ngas,south,300,50\n"
    results = run(
        tmp_path,
        system=own_market(tmp_path, plants, ("north", "south")),
        buses="name,zone\nA,north\nB,north\nC,south\n",
        loads="name,bus,p_set\ntown,B,1\ncity,C,9\n",
        loads__p_set=None,
    )
    assert flows(results, "AB") == approx([50, 50])
    with pytest.raises(marketsim.InputError, match=r"buses\.csv: the market has the zones"):
        run(tmp_path / "none", system=own_market(tmp_path, plants, ("north", "south")))


def test_a_network_without_snapshots_holds_for_the_scenario_s_days(tmp_path):
    static = {"loads": "name,bus,p_set\ncity,C,150\n", "loads__p_set": None, "snapshots": None}
    day = date(2019, 3, 31)
    results = run(tmp_path, top={"start": day, "end": day}, **static)
    assert moved(results, "gas") == approx([45] * 23)


def test_names_stay_text_in_the_report(tmp_path):
    results = run(tmp_path, lines=TRIANGLE["lines"].replace("AC,", "</script><b>,"))
    page = (results.folder / "report.html").read_text("utf-8")
    assert "&lt;/script&gt;&lt;b&gt;" in page and "</script><b>" not in page


@pytest.mark.parametrize(
    ("table", "column", "factor", "rule"),
    [
        ("flows", "final_mw", 0.9, "leaves it on its lines"),
        ("flows", "market_mw", 0.9, "divide by the lines' reactances"),
        ("flows", "limit_mw", 1.1, "share of the rating"),
        ("flows", "limit_mw", 0.9, "keep within their limits"),
        ("flows", "final_mw", None, "a cell is empty"),
        ("injections", "load_mw", 1.1, "share the demand"),
        ("injections", "market_mw", 1.1, "injects what its units do"),
        ("placements", "share", 0.5, "placed once"),
        ("redispatch", "up_mw", 20, "within their power"),
        ("redispatch", "down_mw", 0.5, "all that changes"),
        ("redispatch", "cost_eur", 0.5, "paid at its rates"),
        ("redispatch", "stock_change_mwh", 0.5, "change of stock follows"),
        ("redispatch", "stock_change_mwh", 3, "stocks within their bounds"),
        ("congestion", "cars_up_mwh", 2, "sums up"),
    ],
)
def test_the_audit_finds_a_changed_figure(with_cars, tmp_path, table, column, factor, rule):
    path = shutil.copytree(with_cars.folder, tmp_path / "run") / f"{table}.parquet"
    pl.read_parquet(path).with_columns(pl.col(column) * factor).write_parquet(path)
    assert any(rule in message for message in marketsim.audit(path.parent))


@pytest.mark.parametrize(
    "table", ["flows", "redispatch", "injections", "buses", "lines", "placements", "congestion"]
)
@pytest.mark.parametrize("change", [lambda it: it[1:], lambda it: pl.concat([it, it[:1]])])
def test_the_audit_finds_a_lost_or_doubled_row(with_cars, tmp_path, table, change):
    path = shutil.copytree(with_cars.folder, tmp_path / "run") / f"{table}.parquet"
    change(pl.read_parquet(path)).write_parquet(path)
    assert marketsim.audit(path.parent)


def test_a_reservoir_takes_part_in_redispatch_with_the_water_that_the_market_gave_it(tmp_path):
    lake = {"name": "lake", "bus": "C", "mw": 50, "mwh": 1000}
    files = {"reservoirs": pl.DataFrame(lake), "inflow": pl.DataFrame({"name": "lake", "mw": 25})}
    results = run(tmp_path, system=files)
    # The line lets 105 of the first hour's 150 MW through, and the lake's 50 MWh cover the rest.
    assert moved(results, "gas") == approx([0, 0])
    assert sum(moved(results, "lake")) == approx(0, abs=1e-6)
