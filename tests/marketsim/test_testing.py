"""The testing kit passes sound strategies, and says what is wrong with others."""

import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings

import marketsim
from marketsim.runs import writer
from marketsim.testing import check, price_rows, profile_rows, scenarios
from tests.helpers import PLAIN_POOL, ROOT

FEWER = settings(max_examples=settings().max_examples // 4)
ONE_CAR = {"prices": {"file": price_rows(days=2, day_ahead=50)}, "pools": [PLAIN_POOL]}


class Optimal:
    def plan(self, seen):
        return seen.optimise(seen.price_eur_mwh)


class Constant:
    def __init__(self, kwh):
        self.kwh = kwh

    def plan(self, seen):
        return self.kwh


@given(scenarios(Optimal))
def test_the_optimal_plan_needs_no_repair(scenario):
    assert check(scenario).summary["strategy"].to_list() == ["own"]


@pytest.mark.parametrize("overrides", [{"trading.horizon_days": 1}, {"pools.final_soc": 0.3}])
def test_a_departure_just_after_the_plans_end_forces_no_repair(overrides):
    # The car leaves half an hour after the only day that is traded.
    leaves = {"mobility": profile_rows(slice(0, 98), days=2), "departure_soc": 0.7}
    keys = {"end": "2019-06-03", "pools": [PLAIN_POOL | leaves]}
    check(ONE_CAR | keys | {"strategies": [{"python": Optimal}]}, overrides=overrides)


@FEWER
@given(scenarios())
def test_the_built_in_strategies_pass_and_their_inputs_are_labelled(scenario):
    results = check(scenario)
    assert results.summary["strategy"].to_list() == ["unmanaged", "smart", "bidirectional"]
    assert results.info["synthetic"]["prices"]
    assert results.info["synthetic"]["mobility"] == ["cars"]


@FEWER
@given(scenarios(Constant, {"kwh": -1e6}))
def test_an_impossible_plan_fails_in_any_scenario(scenario):
    with pytest.raises(AssertionError, match='"own" for pool "cars" had to be repaired'):
        check(scenario)


@pytest.mark.parametrize("is_listed", [True, False])
@settings(max_examples=2)
@given(scenario=scenarios())
def test_a_strategy_that_is_added_by_hand_is_checked(scenario, is_listed):
    if is_listed:
        scenario["pools"][0]["strategies"] = ["mine"]
    mine = {"name": "mine", "python": Constant, "options": {"kwh": -1e6}}
    with pytest.raises(AssertionError, match='"mine" for pool'):
        check(scenario | {"strategies": [mine]})


def test_the_message_says_how_much_was_repaired_and_where():
    class TooFastOnTheFourth:
        def plan(self, seen):
            is_then = (seen.time.dt.strftime("%d %H") == "04 08").to_numpy()
            return np.where(is_then, 3.0, 0.0)

    # At 10 kW, each of the hour's four quarters takes 2.5 kWh and not 3.
    with pytest.raises(AssertionError) as failure:
        check(ONE_CAR | {"strategies": [{"python": TooFastOnTheFourth}]})
    assert "repaired by 2 kWh in all" in str(failure.value)
    assert "gate of 2019-06-03 12:00 CEST" in str(failure.value)
    assert str(failure.value).endswith("changed by 2 kWh.")


def test_a_wrong_ledger_fails(monkeypatch):
    def doubled(table, as_parquet=writer.as_parquet):
        return as_parquet(table.with_columns(table["eur"] * 2) if "component" in table else table)

    monkeypatch.setattr(writer, "as_parquet", doubled)
    with pytest.raises(AssertionError, match="The audit fails"):
        check(ONE_CAR)


def test_the_report_can_be_added_afterwards():
    results = check(ONE_CAR)
    assert not (results.folder / "report.html").exists()
    assert marketsim.report(results).is_file()


def python(code):
    return subprocess.run([sys.executable, "-c", code], text=True, capture_output=True, cwd=ROOT)


def test_the_kit_is_there_after_importing_the_package():
    assert python("import marketsim; print(marketsim.testing.check.__name__)").stdout == "check\n"


def test_without_hypothesis_only_the_kit_fails_and_says_what_to_install():
    done = python(
        "import sys; sys.modules['hypothesis'] = None; from marketsim import *; print('fine');"
        "import marketsim.testing"
    )
    assert done.stdout == "fine\n"
    assert 'pip install "hypothesis' in done.stderr.splitlines()[-1]
