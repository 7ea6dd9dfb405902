"""A user's class plans a pool, and the run keeps it within what cars can do."""

import polars as pl
import pytest
from pytest import approx

import marketsim
from marketsim.report.sweep_charts import main_strategy_rows
from tests.helpers import hours, price_rows, profile_rows, scenario, steps, summary

PRICES = price_rows(day_ahead=hours(20, 100, rest=50))


def study(tmp_path, body, pool=None, **keys):
    code = "import numpy as np\n\nclass Mine:\n    def __init__(self, kwh=0):\n"
    code += f"        self.kwh = kwh\n    def plan(self, seen):\n        {body}\n"
    (tmp_path / "mine.py").write_text(code)
    own = {"name": "mine", "python": f"{tmp_path / 'mine.py'}:Mine", **keys}
    pool = {"strategies": ["bidirectional", "mine"], **(pool or {})}
    return scenario(tmp_path, PRICES, profile_rows(slice(0, 24)), pool=pool, strategies=[own])


def audited(keys):
    results = marketsim.run(keys)
    assert marketsim.audit(results.folder) == []
    return results


def test_an_own_plan_is_traded_and_billed(tmp_path):
    body = "return self.kwh * (seen.time.dt.hour().to_numpy() == 1)"
    results = audited(study(tmp_path, body, options={"kwh": -2}))
    assert summary(results, "mine")["cost_eur"] == approx(-8 * 100 / 1000)
    assert "mine" in (results.folder / "report.html").read_text().lower()


@pytest.mark.parametrize(("discharges", "lowest_kwh"), [(True, 4), (False, 20)])
def test_a_reckless_plan_is_held_to_power_and_floors(tmp_path, discharges, lowest_kwh):
    pool = {"safety_soc": 0.1, "departure_soc": 0.75}
    results = audited(study(tmp_path, "return -999", pool, discharges=discharges))
    stored = steps(results, "stored_kwh", "mine")
    assert (stored.min(), stored[23]) == approx((lowest_kwh, 30))


def test_an_own_strategy_can_call_the_optimiser_and_cannot_change_the_run(tmp_path):
    body = "plan = seen.optimise(seen.price_eur_mwh); seen.stored_kwh[:] = 0; return plan"
    results = audited(study(tmp_path, body))
    assert steps(results, "grid_kwh", "mine") == approx(steps(results, "grid_kwh"))


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("return 1 / 0", r"mine.py, line 7: Mine failed at the gate of 2019-06-02 12:00 CEST with"),
        ("pass", "Mine.plan returned at the gate of .* is None"),
        ("return [1, 2]", r"has the shape \(2,\), and not \(1, 96\)"),
        ("return np.nan", "not finite"),
        ("return seen.optimise('cheap')", "line 7: .* not an array of numbers"),
        ("return (", r"mine.py, line 7: .*SyntaxError"),
    ],
)
def test_a_fault_in_an_own_strategy_gets_one_message(tmp_path, body, message):
    with pytest.raises(marketsim.InputError, match=message):
        marketsim.run(study(tmp_path, body))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"name": "smart"}, "is a built-in strategy"),
        ({"name": "mien"}, 'cannot be "mine". Did you mean "mien"'),
        ({"python": "mine.py"}, "must name a file or module and a class"),
        ({"python": "no_such_module:Mine"}, "No module named"),
        ({"options": {"kw": 1}}, "unexpected keyword argument 'kw'"),
        ({"options": {"kwh": object()}}, "strategies.options may hold only numbers, text"),
    ],
)
def test_a_wrong_declaration_is_refused(tmp_path, keys, message):
    with pytest.raises(marketsim.InputError, match=message):
        marketsim.run(study(tmp_path, "return 0", **keys))


def test_an_own_strategys_options_can_be_overridden(tmp_path):
    keys = study(tmp_path, "return self.kwh")
    results = marketsim.run(keys, overrides={"strategies.mine.options.kwh": 0.5})
    assert summary(results, "mine")["import_kwh"] == approx(24 * 0.5)
    with pytest.raises(marketsim.InputError, match="It has: mine"):
        marketsim.run(keys, overrides={"strategies.mien.options.kwh": 0.5})


@pytest.mark.parametrize(
    ("key", "shown"), [("fees.vat", "bidirectional"), ("strategies.mine.options.kwh", "mine")]
)
def test_a_sweeps_curves_show_an_own_strategy_only_where_it_is_varied(key, shown):
    rows = {"case": "a", "pool": "p", "strategy": ["smart", "bidirectional", "mine"], key: 0}
    assert main_strategy_rows(pl.DataFrame(rows))["strategy"].to_list() == [shown]
