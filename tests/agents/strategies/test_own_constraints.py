"""Strategies that bound power or add rows to the MILP, and the export of a plan's MILP."""

import highspy
import numpy as np
import pytest
from pytest import approx

import marketsim
from tests.helpers import ENGINES, hours, price_rows, run, scenario, steps, summary

EVENING = price_rows(day_ahead=hours(*[50] * 17, 200, 200, 100, rest=50))
SMALL = {"start": "2019-01-01", "end": "2019-01-02", "pools": [{"size": 2}]}


def planned_by(plan):
    own = type("Own", (), {"plan": staticmethod(plan)})
    return {"strategies": [{"name": "own", "python": own}]}


def run_own(folder, plan, prices=EVENING, engine="auto", **pool):
    trading = {"end_value_eur_mwh": 50, "engine": engine}
    pool = {"strategies": ["own"], **pool}
    return run(folder, prices, pool=pool, trading=trading, **planned_by(plan))


@pytest.mark.parametrize("engine", ENGINES)
def test_a_strategy_can_forbid_discharging_in_the_evening(tmp_path, engine):
    def plan(seen):
        is_evening = seen.time.dt.hour().is_between(17, 18)
        return seen.optimise(seen.price_eur_mwh, max_discharge_kw=np.where(is_evening, 0, np.inf))

    grid_kwh = steps(run_own(tmp_path, plan, engine=engine), "grid_kwh", "own")
    assert grid_kwh[68:80].tolist() == [0] * 8 + [-2.5] * 4


def test_prices_and_limits_may_differ_by_car(tmp_path):
    def plan(seen):
        prices = [seen.price_eur_mwh, np.full(len(seen.time), 50), seen.price_eur_mwh]
        return seen.optimise(prices, max_discharge_kw=[[10], [10], [2]])

    assert run_own(tmp_path, plan, size=3).vehicles["export_kwh"].to_list() == approx([30, 0, 6])


@pytest.mark.parametrize(
    "pool", [{}, {"taper_soc": 0.5}, {"connection_kw": 9}, {"wear_eur_mwh": 3}]
)
def test_both_engines_find_the_same_cost_under_limits_on_power(pool):
    def plan(seen):
        kw = np.random.default_rng(1).choice([0, 3, 8, 20], (2, 2, len(seen.time)))
        return seen.optimise(seen.price_eur_mwh, *kw)

    keys = {
        "start": "2019-01-01",
        "end": "2019-01-01",
        "pools": [{"size": 2, "strategies": ["own"], **pool}],
    }
    keys |= {"trading": {"markets": ["day_ahead"], "mip_gap": 0}, **planned_by(plan)}
    fast, milp = (marketsim.run(keys, overrides={"trading.engine": it}) for it in ENGINES)
    assert summary(fast, "own")["cost_eur"] == approx(summary(milp, "own")["cost_eur"], abs=1e-4)


def test_a_row_of_the_users_own_holds(tmp_path):
    def plan(seen):
        milp = seen.milp(seen.price_eur_mwh)
        milp.model.add(milp.discharge_kwh.sum() <= 15)
        return milp.solve()

    results = run_own(tmp_path, plan, size=2)
    assert summary(results, "own")["cost_eur"] == approx(-15 * 200 / 1000)


def test_rows_that_contradict_each_other_stop_the_run_at_the_users_line(tmp_path):
    def plan(seen):
        milp = seen.milp(seen.price_eur_mwh)
        milp.model.add(milp.charge_kwh[0, 0] >= 99)
        return milp.solve()

    with pytest.raises(marketsim.InputError, match=r"constraints\.py, line \d+.*has no solution"):
        run_own(tmp_path, plan)


def test_a_run_says_how_much_of_a_plan_was_repaired(tmp_path):
    results = run_own(tmp_path, lambda seen: -1e6)
    # Of the 96 million kWh that were asked for, the battery has 20.
    assert summary(results, "own")["repaired_kwh"] == approx(96e6 - 20, abs=1e-3)
    assert any("repaired by 96,000,000 kWh" in note for note in results.info["notes"])


def optimum_eur(path):
    solver = highspy.Highs()
    solver.silent()
    solver.readModel(str(path))
    solver.run()
    assert solver.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return solver.getObjectiveValue()


@pytest.mark.parametrize("suffix", ["lp", "mps"])
@pytest.mark.parametrize(("pool", "sold"), [({}, 10), ({"size": 2, "connection_kw": 4}, 4)])
def test_another_solver_finds_the_plans_cost_in_the_exported_milp(tmp_path, suffix, pool, sold):
    model = marketsim.Model(
        scenario(tmp_path, EVENING, pool=pool, trading={"end_value_eur_mwh": 50})
    )
    with pytest.raises(marketsim.InputError, match="has not planned yet"):
        model.aggregators[-1].milp()
    model.step()
    model.aggregators[-1].milp().write(path := tmp_path / f"gate.{suffix}")
    assert "discharge(" in path.read_text() and "20190603T1700)" in path.read_text()
    # Three hours of sales earn their margin over 50 €/MWh, at which the first stock counts too.
    first_stock_eur = pool.get("size", 1) * 20 * 50 / 1000
    assert optimum_eur(path) == approx(-sold * (150 + 150 + 50) / 1000 - first_stock_eur, abs=1e-3)


@pytest.mark.parametrize(
    "keys",
    [
        SMALL,
        SMALL | {"pools": [{"size": 2, "min_power_kw": 2, "max_hours_per_day": 6}]},
        {"start": "2019-01-01", "end": "2019-01-02", "homes": [{"battery": {}, "heat_pump": {}}]},
        {"start": "2019-01-01", "end": "2019-01-02", "sites": [{"size": 2, "peak_eur_kw": 9}]},
    ],
)
def test_every_aggregator_exports_a_milp_in_which_all_has_a_name(tmp_path, keys):
    model = marketsim.Model(keys)
    model.step()
    for trader in model.aggregators:
        milp = trader.milp()
        parts = [*milp.model.get_variables(), *milp.model.get_linear_constraints()]
        names = [part.name for part in parts]
        assert len(set(names)) == len(names) > 0 and all(name[0].isalpha() for name in names)
        milp.write(tmp_path / "gate.lp")
        assert "(" in (tmp_path / "gate.lp").read_text()
