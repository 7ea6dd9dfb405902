"""The agents in the Mesa model, their imbalance, and the cache of compiled code."""

import pytest
from pytest import approx

import marketsim
from agents.aggregator import Aggregator
from agents.markets.operator import MarketOperator
from agents.planning import compiled
from agents.portfolio.fleet import Vehicle
from marketsim.model import MarketModel
from tests.helpers import booked, price_rows, scenario, summary


def test_one_step_of_the_model_is_one_gate(monkeypatch):
    def release(model):
        counts = {kind: len(model.agents_by_type[kind]) for kind in model.agent_types}
        seen.append((model.steps, counts))
        original(model)

    seen, original = [], MarketModel.release
    monkeypatch.setattr(MarketModel, "release", release)
    marketsim.run({"start": "2019-01-01", "end": "2019-01-02", "pools": [{"size": 4}]})
    assert seen == [(4 + 2 * 8, {MarketOperator: 3, Aggregator: 3, Vehicle: 12})]


def test_what_is_delivered_but_not_traded_is_billed_as_imbalance(tmp_path, monkeypatch):
    def deliver(aggregator, stop):
        if aggregator.strategy == "smart" and stop > aggregator.fleet.now:
            aggregator.fleet.tables.plan_kwh[0, 1] += 2
        original(aggregator, stop)

    original = Aggregator.deliver
    monkeypatch.setattr(Aggregator, "deliver", deliver)
    results = marketsim.run(scenario(tmp_path, price_rows(day_ahead=50)))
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
