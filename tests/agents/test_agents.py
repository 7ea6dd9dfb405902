"""The aggregator's imbalance, and the cache of compiled code."""

import pytest
from pytest import approx

import marketsim
from agents.planning import compiled
from tests.helpers import booked, price_rows, scenario, summary


def test_what_is_delivered_but_not_traded_is_billed_as_imbalance(tmp_path):
    model = marketsim.Model(scenario(tmp_path, price_rows(day_ahead=50)))
    model.step()
    smart = next(each for each in model.aggregators if each.strategy == "smart")
    smart.fleet.tables.plan_kwh[0, 1] += 2
    results = model.finish()
    imbalance = results.delivery.filter(strategy="smart")["imbalance_kwh"]
    assert imbalance[:5].to_list() == approx([0.5, 0.5, 0.5, 0.5, 0])
    assert (
        booked(results, "imbalance", "smart")
        == approx(2 * (50 + 25) / 1000)
        == summary(results, "smart")["cost_eur"]
    )
    assert marketsim.audit(results.folder) == []


@pytest.mark.parametrize("has_home", [True, False])
def test_code_compiles_where_the_install_cannot_be_written(tmp_path, monkeypatch, has_home):
    # A file in a folder's place stops even root.
    (tmp_path / "__pycache__").touch()
    home = tmp_path / ("home" if has_home else "__pycache__")
    monkeypatch.setattr(compiled, "__file__", str(tmp_path / "planning" / "compiled.py"))
    monkeypatch.setattr(compiled.numba.config, "CACHE_DIR", "")
    monkeypatch.setattr(compiled.platformdirs, "user_cache_dir", lambda _: home)
    monkeypatch.setattr(compiled, "_cache_folder", compiled._cache_folder.__wrapped__)
    assert compiled.compiled(lambda number: 2 * number)(21) == 42
    assert compiled.has_cache() == has_home
    assert compiled.numba.config.CACHE_DIR == ""
