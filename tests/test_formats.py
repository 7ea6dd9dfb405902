"""Files of format 1 open in every later version, and those of a newer format are refused."""

import json
import shutil

import polars as pl
import pytest

import marketsim
from marketsim import InputError
from tests.helpers import ROOT
from tests.pages import Page
from tests.threaded_sweeps import threaded_sweeps

NEWER = "has format 2, and this marketsim reads up to format 1. Install a newer marketsim"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(ROOT / "tests" / "format_1", tmp_path / "format_1"))
    return tmp_path / "format_1"


def net_costs(summary):
    rows = summary.select("pool", "strategy", pl.col("cost_eur") - pl.col("stock_value_eur"))
    return {(pool, strategy): eur for pool, strategy, eur in rows.rows()}


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*.*")}


@pytest.mark.parametrize("name", ["run", "meters", "system"])
def test_a_stored_run_opens_whole_passes_the_audit_and_is_reported(folder, name):
    results = marketsim.load(name)
    for path in (folder / name).glob("*.parquet"):
        stored = pl.read_parquet(path)
        assert getattr(results, path.stem).select(stored.columns).rows() == stored.rows()
    assert marketsim.audit(name) == []
    assert "2019-06-03" in marketsim.report(name).read_text("utf-8")
    assert marketsim.appraise(name)["pool"].to_list() == ["home" if name == "meters" else "cars"]


@pytest.mark.parametrize("name", ["run", "meters", "system"])
def test_a_stored_scenario_runs_again_as_written_and_as_resolved(name):
    stored = marketsim.load(name)
    # A meter's plans need only be within `trading.mip_gap` of their optimum.
    expected = pytest.approx(net_costs(stored.summary), rel=0.005 if name == "meters" else 1e-6)
    for scenario in (f"{name}.toml", stored.info["scenario"]):
        assert net_costs(marketsim.run(scenario).summary) == expected


def test_the_report_on_a_run_of_1_0_counts_its_peak_charge_by_billing_periods(folder):
    """The run has one day of June, so a year has 365 times its energy and 12 times its peak."""
    before, bill = contents(folder), marketsim.load("meters").bill.filter(pool="site")
    times = pl.when(item="peak_charge").then(12).otherwise(365)
    yearly = dict(bill.group_by("strategy").agg((pl.col("eur") * times).sum()).rows())
    saved = yearly["unmanaged"] - yearly["smart"]
    marketsim.report("meters")
    text = Page(folder / "meters").text
    assert f"site|smart|{round(yearly['smart']):,}|{round(saved):,}|" in text
    assert "Version 1.0.0 stored this run" in text
    total = marketsim.compare("meters", "meters").filter(
        pool="site", strategy="smart", item="total"
    )
    chargers = marketsim.load("meters").summary.filter(pool="site")["weight"][0]
    assert total["saving_over_base_unmanaged_eur"].item() * chargers == pytest.approx(saved)
    assert before.items() <= contents(folder).items()


def test_the_report_on_a_sweep_of_1_0_counts_peak_charges_by_billing_periods(folder):
    with threaded_sweeps():
        sweep = marketsim.sweep("meters.toml", "old", cases=[{"name": "only"}])
    stored = marketsim.load("meters")
    shutil.copytree(stored.folder, sweep.load("only").folder, dirs_exist_ok=True)
    old = sweep.summary.drop("bill_eur_per_vehicle_year")
    old = old.update(stored.summary.select(set(old.columns) & set(stored.summary.columns)))
    old.write_parquet("old/sweep.parquet")

    bill, times = stored.bill.filter(pool="site"), pl.when(item="peak_charge").then(12)
    yearly = bill.group_by("strategy").agg((pl.col("eur") * times.otherwise(365)).sum())
    yearly, chargers = dict(yearly.rows()), stored.summary.filter(pool="site")["weight"][0]
    marketsim.report("old")
    row = Page(folder / "old").text.split("|site|smart|")[1].split("|")
    assert f"{round((yearly['unmanaged'] - yearly['smart']) / chargers):,}" in row[:4]


def test_a_stored_sweep_opens_is_reported_and_runs_again(folder):
    sweep = marketsim.load_sweep("sweep")
    for path in (folder / "sweep").glob("*.parquet"):
        stored, name = pl.read_parquet(path), path.stem.replace("sweep", "summary")
        assert getattr(sweep, name).select(stored.columns).equals(stored)
    case = sweep.load("like pumped storage")
    assert marketsim.audit(case) == []
    assert "like pumped storage" in marketsim.report(sweep).read_text("utf-8")
    # The case raises the purchase fee from 2 to 18 €/MWh, and unmanaged cars import the same.
    fee = marketsim.compare("run", case).filter(strategy="unmanaged", item="purchase_fee")
    assert fee["eur"].item() == pytest.approx(9 * fee["base_eur"].item()) != 0

    with threaded_sweeps():
        again = marketsim.sweep("run.toml", "sweep", cases="sweep.toml")
    assert net_costs(again.summary) == pytest.approx(net_costs(sweep.summary))


def test_a_newer_run_is_neither_opened_nor_replaced(folder):
    (folder / "run" / "run.json").write_text(json.dumps({"format_version": 2, "scenario": {}}))
    before = contents(folder)
    for use in (marketsim.load, marketsim.audit, marketsim.report, marketsim.appraise):
        with pytest.raises(InputError, match=f"run.json: the run {NEWER}"):
            use("run")
    with pytest.raises(InputError, match=f"run.json: the run {NEWER}"):
        marketsim.run("run.toml", "run")
    assert contents(folder) == before


def test_a_newer_sweep_is_neither_opened_nor_added_to(folder):
    (folder / "sweep" / "sweep.json").write_text(json.dumps({"format_version": 2}))
    before = contents(folder)
    for use in (marketsim.load_sweep, marketsim.report):
        with pytest.raises(InputError, match=f"sweep.json: the sweep {NEWER}"):
            use("sweep")
    with pytest.raises(InputError, match=f"sweep.json: the sweep {NEWER}"):
        marketsim.sweep("run.toml", "sweep", cases="sweep.toml")
    assert contents(folder) == before


def test_a_newer_scenario_is_refused_for_its_format_and_not_for_its_keys(folder):
    (folder / "new.toml").write_text("format_version = 2\nunheard_of = true\n")
    with pytest.raises(InputError, match=f"new.toml: the scenario {NEWER}"):
        marketsim.run("new.toml")
    with pytest.raises(InputError, match=f"new.toml: the list of cases {NEWER}"):
        marketsim.sweep("run.toml", "other", cases="new.toml")
    with pytest.raises(InputError, match=f"override: the scenario {NEWER}"):
        marketsim.run("run.toml", overrides={"format_version": 2})


@pytest.mark.parametrize("version", [0, "1", 1.5, True])
def test_a_version_is_a_whole_number(version):
    with pytest.raises(InputError, match="format_version must be a whole number from 1"):
        marketsim.run({"format_version": version})


FILES = {"prices": ("prices.file", "price"), "profiles": ("pools.mobility", "profile")}


@pytest.mark.parametrize("renamed", [{}, {"time": "start", "price": "eur", "place": "where"}])
@pytest.mark.parametrize("suffix", ["csv", "parquet"])
@pytest.mark.parametrize("name", FILES)
def test_a_newer_price_or_profile_file_is_refused_whatever_its_columns(name, suffix, renamed):
    table = pl.read_csv(f"{name}.csv").with_columns(format_version=2).rename(renamed, strict=False)
    getattr(table, f"write_{suffix}")(f"new.{suffix}")
    key, word = FILES[name]
    with pytest.raises(InputError, match=f"new.{suffix}: the {word} file {NEWER}"):
        marketsim.run("run.toml", overrides={key: f"new.{suffix}"})


@pytest.mark.parametrize("name", FILES)
def test_a_newer_file_in_a_folder_is_not_passed_over(folder, name):
    (folder / "both").mkdir()
    shutil.copy(f"{name}.csv", "both")
    pl.read_csv(f"{name}.csv").with_columns(format_version=2).write_csv("both/new.csv")
    with pytest.raises(InputError, match=NEWER):
        marketsim.run("run.toml", overrides={FILES[name][0]: "both"})


def test_files_that_say_format_1_read_like_those_that_do_not():
    for name in FILES:
        pl.read_csv(f"{name}.csv").with_columns(format_version=1).write_csv(f"{name}.csv")
    results = marketsim.run("run.toml", overrides={FILES[it][0]: f"{it}.csv" for it in FILES})
    assert net_costs(results.summary) == pytest.approx(net_costs(marketsim.load("run").summary))


def test_a_run_with_keys_of_a_later_version_names_that_version(folder):
    info = marketsim.load("run").info
    info["scenario"]["unheard_of"], info["versions"]["marketsim"] = True, "99.0"
    (folder / "run" / "run.json").write_text(json.dumps(info))
    with pytest.raises(InputError, match=r"has keys that marketsim 99\.0 knows"):
        marketsim.report("run")
