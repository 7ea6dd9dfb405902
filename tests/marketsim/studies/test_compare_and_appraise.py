import polars as pl
import pytest
from typer.testing import CliRunner

import marketsim
from marketsim import InputError
from marketsim.cli.app import app
from tests.helpers import hours, price_rows, run, scenario
from tests.pages import Page

PRICES = price_rows(day_ahead=hours(0, 100, rest=0))
"""The plain car buys 10 kWh at 0 and sells them at 100: 365 € a year."""
FULL = {"initial_soc": 1, "final_soc": 1}


@pytest.fixture
def base(tmp_path):
    return run(tmp_path / "base", PRICES, pool=FULL)


def cli(*arguments):
    output = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False).output
    return " ".join(output.split())


def test_a_fee_changes_the_bill_by_item_against_a_fixed_base(tmp_path, base):
    fee = run(tmp_path / "fee", PRICES, pool={**FULL, "size": 2}, fees={"purchase_eur_mwh": 40})
    rows = marketsim.compare(base, fee.folder).filter(pl.col("change_eur").abs() > 1e-9)
    assert rows.select("run", "strategy", "item", pl.col(pl.Float64).round(6)).rows() == [
        ("fee/run", "bidirectional", "purchase_fee", 0, 146, 146, -146, 146),
        ("fee/run", "bidirectional", "total", -365, -219, 146, 219, -146),
    ]
    shown = cli("compare", base.folder, fee.folder, "--out", tmp_path / "out")
    assert "bidirectional -365 -219 +146 +146 219" in shown
    assert "fees.purchase_eur_mwh 0 → 40" in shown
    assert "extrapolated" in shown
    assert "bidirectional|-365|-219|+146|+146|219" in Page(tmp_path / "out", "compare.html").text
    assert pl.read_csv(tmp_path / "out" / "compare.csv")["extrapolated"].all()


def test_a_market_that_only_one_run_has_counts_as_zero_in_the_other(tmp_path, base):
    prices = price_rows(id3=hours(0, 200, rest=0))
    other = run(tmp_path / "other", prices, markets=["continuous"], pool={**FULL, "name": "vans"})
    rows = marketsim.compare(base, other).filter(strategy="bidirectional")
    changes = {item: round(eur) for item, eur in rows.select("item", "change_eur").rows() if eur}
    assert changes == {"day_ahead": 365, "continuous": -730, "total": -365}


def test_what_differs_is_named_when_a_run_has_a_further_pool(tmp_path, base):
    keys = scenario(tmp_path / "two", PRICES, pool={**FULL, "wear_eur_mwh": 5})
    keys["pools"].append({**keys["pools"][0], "name": "vans"})
    shown = cli("compare", base.folder, marketsim.run(keys, tmp_path / "two" / "run").folder)
    assert "pools.cars.wear_eur_mwh 0 → 5; pool names cars → cars+vans. Only pools that" in shown
    assert str(tmp_path) not in shown


def test_runs_without_a_common_pool_are_refused(base):
    other = marketsim.run(
        {
            "start": "2019-01-01",
            "end": "2019-01-01",
            "pools": [{"name": it, "size": 1} for it in "ab"],
        }
    )
    with pytest.raises(InputError, match="none of its pools is in the base case, which has cars"):
        marketsim.compare(base, other)


@pytest.mark.parametrize(
    ("keys", "npv", "payback", "needed"),
    [
        ({"cost_eur": 900, "fixed_eur_per_year": 5, "years": 10, "interest": 0}, 2700, 2.5, 95),
        # 365 + 292 + 233.6 come in, so 43 of the third year's 233.6 are still needed.
        (
            {"cost_eur": 700, "fixed_eur_per_year": 0, "years": 3, "interest": 0.25},
            190.6,
            2 + 43 / 233.6,
            700 / 2.44,
        ),
        ({"cost_eur": 4000, "fixed_eur_per_year": 0, "years": 10, "interest": 0}, -350, None, 400),
        # The first year pays for it, and the second takes that back.
        (
            {"cost_eur": 10, "fixed_eur_per_year": 300, "years": 2, "interest": 1},
            -62.5,
            None,
            610 / 1.5,
        ),
    ],
)
def test_net_present_value_and_payback(base, keys, npv, payback, needed):
    row = marketsim.appraise(base, **keys).select("npv_eur", "payback_years", "break_even_gain_eur")
    assert row.row(0) == pytest.approx((npv, payback, needed))


def test_the_scenarios_investment_serves_the_report_and_the_command(tmp_path):
    investment = {"cost_eur": 730, "fixed_eur_per_year": 0, "years": 4, "interest": 0}
    folder = run(tmp_path, PRICES, pool=FULL, investment=investment).folder
    assert "cars|365|182|730|2.0" in Page(folder).text
    assert "cars 365 730 -365 never" in cli("appraise", folder, "--years", 1)
    with pytest.raises(InputError, match=r"interest = 3\.0 must be a share"):
        cli("appraise", folder, "--interest", 3)
