"""The audit catches tampering with each column, line and measure of a home or site."""

import json
import shutil

import polars as pl
import pytest
from polars import col

import marketsim
from marketsim.runs.schemas import METER_MEASURES, SCHEMAS
from tests.helpers import DAY, hours, price_rows
from tests.marketsim.audit.test_audit import assert_caught, cell, drop, nudge, rewrite
from tests.meter_runs import written
from tests.pages import Page

HOME = {
    "name": "<b>home",
    "mobility": "parked",
    "strategies": ["bidirectional"],
    "buy_eur_mwh": 299,
    "trade": True,
    "traded_fee_eur_mwh": 2,
    "losses": "power",
    "standby_kw": 0.02,
    "peak_eur_kw": 0.01,
    "fixed_eur_per_year": 100,
    "foresight": "full",
    "represents": 3,
    "battery": {"use_eur_mwh": 5},
    "heat_pump": {},
}
MAIN, TRADED = col("meter") == "main", col("meter") == "traded"
LINES = ["supply", "feed_in", "traded_fee", "peak_charge", "connection_charge", "battery_use"]


def _run(folder, **tables):
    prices = hours(*[-50] * 6, *[900] * 6, rest=40)
    price_rows(day_ahead=prices).write_parquet(folder / "prices.parquet")
    keys = {"prices": {"file": str(folder / "prices.parquet")}, "trading": {"mip_gap": 1.0}}
    results = marketsim.run(keys | tables, folder / "run")
    assert marketsim.audit(results.folder) == []
    return results


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    results = _run(tmp_path_factory.mktemp("home"), homes=[HOME])
    assert results.meters.filter(TRADED)["export_kwh"].sum() > 1
    return results


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    rows = f"{DAY} 07:00,{DAY} 15:00,12", f"{DAY} 08:00,{DAY} 09:00,30"
    keys = {"charging_records": written(folder, "arrival,departure,energy_kwh", *rows)}
    keys |= {"strategies": ["smart", "bidirectional"], "foresight": "full", "charger_kw": 11}
    return _run(folder, sites=[keys | {"buy_eur_mwh": 200, "feed_in_eur_mwh": 50}])


def copy_of(results, tmp_path):
    return shutil.copytree(results.folder, tmp_path / "run")


def test_each_column_of_the_meter_is_held_to_a_rule(home, tmp_path):
    folder = copy_of(home, tmp_path)
    for name in (name for name, kind in SCHEMAS["meters"].items() if kind == pl.Float64):
        where = MAIN & (col("heat_pump_kwh") > 0.01)
        cell(name, col(name) + 0.1, where)(home.meters).write_parquet(folder / "meters.parquet")
        assert any("meters.parquet" in it for it in marketsim.audit(folder)), name


def test_each_line_of_the_contract_is_recomputed(home, tmp_path):
    folder = copy_of(home, tmp_path)
    for name in LINES:
        nudge("eur", col("component") == name)(home.ledger).write_parquet(folder / "ledger.parquet")
        assert_caught(folder, f"{name} on {DAY}")


def test_each_measure_is_recomputed(home, tmp_path):
    folder = copy_of(home, tmp_path)
    for name in METER_MEASURES:
        nudge(name)(home.summary).write_parquet(folder / "summary.parquet")
        assert_caught(folder, f'{name}: breaks "the measures of a home')


def _both_ways(meters):
    return nudge("export_kwh", MAIN)(nudge("import_kwh", MAIN)(meters))


def _sells_solar_as_traded(meters):
    return nudge("export_kwh", TRADED & (col("export_kwh") == 0))(meters)


@pytest.mark.parametrize(
    ("table", "change", "rule"),
    [
        ("meters", drop(TRADED), "the tables are whole"),
        ("meters", _both_ways, "no import and export in one step"),
        ("meters", nudge("solar_kwh", TRADED), "only cars are on the register"),
        ("meters", _sells_solar_as_traded, "traded energy goes into cars and comes from them"),
        ("meters", nudge("import_kwh", TRADED & (col("import_kwh") > 0)), "on the same day"),
        ("meters", nudge("standby_kwh", MAIN), "standby is drawn at the meter"),
        ("meters", nudge("heating_rod_kwh", MAIN), "the rod gives only"),
        ("schedule", nudge("standby_kwh"), "loss at part load"),
        ("summary", cell("synthetic_inputs", pl.lit("mobility")), "is labelled so"),
    ],
)
def test_tampering_with_a_home_is_caught(home, tmp_path, table, change, rule):
    rewrite(folder := copy_of(home, tmp_path), table, change)
    assert_caught(folder, rule)


@pytest.mark.parametrize(
    ("key", "value", "rule"),
    [
        ("connection_kw", 2, "import passes the connection"),
        ("feed_in_limit_kw", 1, "export stays within"),
        ("battery", {"capacity_kwh": 0.1, "use_eur_mwh": 5}, "within its size and power"),
        ("heat_pump", {"cop": 2}, "its store and its COP"),
    ],
)
def test_a_limit_that_was_not_kept_is_caught(home, tmp_path, key, value, rule):
    info = json.loads(json.dumps(home.info))
    info["scenario"]["homes"][0][key] = value
    ((folder := copy_of(home, tmp_path)) / "run.json").write_text(json.dumps(info))
    assert_caught(folder, rule)


@pytest.mark.parametrize(
    ("table", "change", "rule"),
    [
        ("schedule", cell("public_kwh", 0.0, col("public_kwh") > 0), "is charged elsewhere"),
        ("schedule", cell("stored_kwh", 1.0, col("plugged")), "no visitor goes below"),
        ("vehicles", nudge("cost_eur"), "share their meter's bill equally"),
        ("vehicles", nudge("charge_kw"), "the battery and power that the scenario gives"),
        ("meters", nudge("battery_stored_kwh"), "only a strategy with a battery"),
        ("meters", nudge("load_kwh"), "the same under every strategy"),
    ],
)
def test_tampering_with_a_site_is_caught(site, tmp_path, table, change, rule):
    rewrite(folder := copy_of(site, tmp_path), table, change)
    assert_caught(folder, rule)


def test_the_report_is_per_home_and_says_what_is_ours(home):
    page, row = Page(home.folder), home.summary.row(0, named=True)
    assert f"|{round(row['revenue_eur_per_year'] / 3):,}|" in page.text
    assert f"|{round(100 * row['self_consumption'])}|" in page.text
    assert "That coefficient is ours" in page.text and "b" not in page.tags
    assert "Profiles of load, solar, temperature and heat are synthetic" in page.text
    assert any({"Load", "Heat pump", "Solar", "Cars", "Battery"} <= set(it) for it in page.charts)
    assert all(any("Synthetic" in text for text in chart) for chart in page.charts)


def test_at_fixed_prices_the_report_leaves_out_the_markets(site):
    text = (site.folder / "report.html").read_text("utf-8").partition("<script>")[0]
    assert "fixed prices" in text and "Per site and year" in text
    assert not any(it in text for it in ("countertrades", "Day-ahead", "Self-", "ynthetic"))
