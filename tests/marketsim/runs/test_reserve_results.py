"""The measures, notes and pages of a run with reserves.

A plain car stays plugged in at a flat price. Its 10 kW back 8 kW of FCR, which earns 20 € per MW
and hour. The market has 528 MW.
"""

import polars as pl
import pytest
from pytest import approx

import marketsim
from marketsim.cli.terminal.results import show_run
from marketsim.scenario.reader import load_scenario
from tests.helpers import DAY, PLAIN_POOL, price_rows, quarter_hours, summary
from tests.pages import Page
from tests.threaded_sweeps import threaded_sweeps

YEARLY_EUR = 0.008 * 20 * 24 * 365
FREQUENCY = pl.DataFrame({"time": quarter_hours(), "hz": 49.99})


def keys(*pools, **reserves):
    return {
        "prices": {"file": price_rows(day_ahead=50)},
        # At this fee, no car charges in order to offer a stop of charging.
        "fees": {"purchase_eur_mwh": 200},
        "trading": {"end_value_eur_mwh": 50},
        "reserves": {"file": price_rows(fcr=20), **reserves},
        "pools": [PLAIN_POOL | pool for pool in pools],
    }


def notes(results):
    return " ".join(results.info["notes"])


@pytest.fixture(scope="module")
def two_pools():
    return marketsim.run(keys({"represents": 1000}, {"name": "vans", "represents": 3000}))


def test_pools_under_one_strategy_add_up_to_the_share_of_the_market(two_pools):
    sellers = two_pools.summary.filter(strategy="bidirectional")
    assert sellers["reserve_mw"].to_list() == approx([8, 24])
    assert sellers["reserve_availability"].to_list() == approx([1, 1])
    assert sellers["reserve_market_share"].to_list() == approx([32 / 528] * 2)
    assert "32 MW of fcr on average, which is 6.1 % of that market. Above 5 %" in notes(two_pools)
    idle = two_pools.summary.filter(strategy="unmanaged").select("^reserve.*$")
    assert idle.rows() == [(0, None, 0)] * 2


def test_the_page_and_the_terminal_show_the_reserve_and_warn_of_a_large_share(two_pools, capsys):
    page = Page(two_pools.folder)
    assert "vans|bidirectional|FCR|24|100.0|6.06|20.00" in page.text
    assert f"FCR|reserve market|0|0|-{YEARLY_EUR:,.0f}" in page.text
    assert "Saving €|Day-ahead €|FCR €" in page.text
    assert "sold by 8:00 on the day before, with a least bid of 1 MW" in page.text
    assert "over 5 % of a reserve market" in page.text
    assert any("MW, bidirectional" in chart for chart in page.charts)
    show_run(two_pools, two_pools.folder)
    assert "vans bidirectional FCR 24 100.0 6.06 20.00" in " ".join(capsys.readouterr().out.split())


class Idle:
    def plan(self, seen):
        return 0


def test_the_run_says_why_a_small_pool_and_an_own_strategy_sell_nothing():
    own = {"strategies": [{"name": "idle", "python": Idle}]}
    results = marketsim.run(keys({"strategies": ["bidirectional", "idle"]}) | own)
    assert "no fcr under bidirectional (least bid 1 MW). Its chargers have 0.01 MW" in notes(
        results
    )
    assert "represents, or lower reserves.rules.fcr.least_mw" in notes(results)
    assert "Strategies of your own sell no reserve: idle" in notes(results)
    assert marketsim.audit(results) == []


def test_a_home_at_fixed_prices_is_labelled_with_its_synthetic_reserve_prices():
    home = {"buy_eur_mwh": 300, "mobility": "parked", "represents": 1000, "strategies": "smart"}
    results = marketsim.run({"start": DAY, "end": DAY, "homes": [home], "reserves": {}})
    assert "reserve prices" in summary(results, "smart")["synthetic_inputs"]
    page = Page(results.folder)
    assert "Reserve prices are synthetic, and describe no real market: FCR" in page.text
    assert all("Synthetic reserve prices" in " ".join(chart) for chart in page.charts)


def test_a_sweep_and_a_comparison_set_runs_with_and_without_reserves_side_by_side(tmp_path):
    scenario = keys({"represents": 1000, "strategies": "bidirectional"})
    scenario["fees"]["aggregator_share"] = 0.25
    with threaded_sweeps():
        sweep = marketsim.sweep(scenario, tmp_path, vary={"reserves.markets": [[], ["fcr"]]})
    assert sweep.summary["reserve_mw"].to_list() == [None, approx(8)]
    assert sweep.summary["gain_over_smart_eur_per_vehicle_year"].diff()[1] == approx(
        0.75 * YEARLY_EUR
    )
    assert sweep.cases["markets_traded"].to_list() == ["day_ahead", "day_ahead+fcr"]
    assert "Reserve MW|Available %" in Page(tmp_path).text
    changes = marketsim.compare(*map(sweep.load, sweep.cases["case"]))
    paid = changes.filter(strategy="bidirectional", party="reserve market")["party_gain_eur"]
    assert paid.sum() == approx(-YEARLY_EUR)


@pytest.mark.parametrize("name", ["fcr", "Reserve penalty", "afrr_up_energy"])
def test_a_fee_may_take_the_name_of_an_item_of_reserves_only_without_them(name):
    fees = {"fees": {"components": [{"name": name, "eur_mwh": 1}]}}
    load_scenario(fees)
    with pytest.raises(marketsim.InputError, match="to the bill, and an energy market or a fee"):
        load_scenario(fees | {"reserves": {}})


@pytest.mark.parametrize("key", [{"foresight": "full"}, {"trade": True}])
def test_activation_is_refused_where_cars_must_follow_their_plan(key):
    scenario = {"start": DAY, "end": DAY, "homes": [key], "reserves": {"activation": FREQUENCY}}
    with pytest.raises(marketsim.InputError, match=f'"home" cannot allow with {next(iter(key))}'):
        marketsim.run(scenario)
