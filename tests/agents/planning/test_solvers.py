"""The fast solver against the MILP, on single windows."""

from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from agents.planning import engines
from agents.planning.blocks.car import MilpPlan, solve_milp
from agents.planning.coupled import SolverOptions
from agents.planning.cross_check import CrossCheck
from agents.planning.fast.envelope import solve_by_envelope
from agents.planning.fast.merit_order import new_merit_order
from agents.planning.fast.solver import solve_rows, solve_window
from agents.planning.objective import objective_eur, violation_kwh
from agents.planning.problem import CAR, PoolProblem
from agents.planning.solvers.milp import Limits
from agents.planning.solvers.workers import Workers
from agents.planning.windows import nearest_feasible, window_of
from marketsim.testing import one_of
from price_data.errors import EngineMismatchError

MANY = settings(max_examples=10 * settings().max_examples)


def problem(prices, quarters=1, car=None, purchase_eur_mwh=0.0, trading_eur_mwh=0.0, **fields):
    """Return the problem of a plain car of 40 kWh and 10 kW, plugged in and half full."""
    values = {"charge_kwh": 2.5, "discharge_kwh": 2.5, "max_kwh": 40, "capacity_kwh": 40}
    values |= {"charge_efficiency": 1, "discharge_efficiency": 1, **(car or {})}
    columns = (1, len(prices) + 8)
    defaults = {
        "cars": np.array([tuple(values.get(name, 0) for name in CAR.names)], CAR),
        "start_kwh": np.array([20.0]),
        "end_value_eur_mwh": np.zeros(1),
        "charger": np.ones(columns, np.int8),
        "driving_kwh": np.zeros(columns),
        "position_kwh": np.zeros(columns),
        "beyond_kwh": np.zeros(1),
        "returns": np.ones(1, bool),
        "first": 0,
        "buy_eur_mwh": np.array([prices], float) + purchase_eur_mwh,
        "sell_eur_mwh": np.array([prices], float),
        "product": np.arange(len(prices)) // quarters,
        "trading_eur_mwh": np.full(len(prices), trading_eur_mwh),
        "last_stock_kwh": np.array([[0, np.inf]]),
    }
    return PoolProblem(**defaults | fields)


@st.composite
def windows(draw, longest=20, wears=False):
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    quarters, count = draw(one_of(1, 4)), draw(st.integers(1, longest))
    prices = rng.normal(draw(one_of(-40, 0, 40)), draw(one_of(40, 3, 0)), count)
    prices = np.repeat(prices.round(draw(one_of(2, -1))), quarters)
    columns, capacity = (1, len(prices) + 8), draw(one_of(10.0, 40.0, 100.0))
    plugged = np.cumsum(rng.random(columns) < draw(one_of(0, 0.05, 0.3)), axis=1) % 2 == 0
    safety = capacity * draw(one_of(0, 0.2, 0.5))
    car = {
        "charge_kwh": draw(one_of(2.75, 0.5, 5.5)),
        "discharge_kwh": draw(one_of(2.5, 5.5, 0)),
        "charge_efficiency": draw(one_of(0.9, 0.945, 1)),
        "discharge_efficiency": draw(one_of(0.9, 0.7, 1)),
        "max_kwh": capacity,
        "safety_kwh": safety,
        "departure_kwh": max(safety, capacity * draw(one_of(0, 0.7, 1))),
        "discharge_eur_mwh": draw(one_of(0, 0, 6)),
        "capacity_kwh": capacity,
        "trip_factor": draw(one_of(0, 0, 1.5)),
        "standby_kwh": draw(one_of(0, 0, 0.15, 1)),
        "taper_share": draw(one_of(0, 0, 0.1, 0.6)),
        "taper_top_kwh": capacity * draw(one_of(1.05, 1.3)),
        "wear_eur": capacity * draw(one_of(0.01, 0.1)) if wears else 0,
        "wear_exponent": draw(one_of(1.8, 1.0)),
    }
    drawn = problem(
        prices,
        quarters,
        car,
        start_kwh=np.array([capacity * draw(one_of(1, 0, 0.37))]),
        end_value_eur_mwh=np.array([draw(one_of(prices.mean(), 0.0, -20.0, 50.0))]),
        charger=plugged.astype(np.int8),
        driving_kwh=~plugged * rng.random(columns) * draw(one_of(1, 10)),
        position_kwh=rng.choice([-2.5, -0.3, 0, 1.1, 2.75, 7], columns) * draw(one_of(1, 0)),
        purchase_eur_mwh=draw(one_of(0.0, 0.0, 10.0)),
        trading_eur_mwh=draw(one_of(0.0, 0.1, 5.0)),
        last_stock_kwh=capacity
        * np.array([draw(one_of([0, np.inf], [0.5, 0.5], [1.0, 1], [0, 0.1]))]),
    )
    return window_of(drawn, 0)


def fast_plan(window):
    grid_kwh = np.empty(len(window.steps))
    solve_window(window, new_merit_order(len(grid_kwh)), grid_kwh)
    return grid_kwh


def envelope_plan(window):
    grid_kwh = np.empty(len(window.steps))
    solve_by_envelope(window, grid_kwh)
    return grid_kwh


@MANY
@given(windows() | windows(longest=6, wears=True))
def test_both_methods_of_the_fast_solver_reach_the_optimum_of_the_milp(window):
    best = solve_milp(window, Limits())
    assert best.is_optimal
    for grid_kwh in (fast_plan(window), envelope_plan(window), best.grid_kwh):
        assert violation_kwh(window, grid_kwh) < 1e-6
        assert objective_eur(window, grid_kwh) == approx(best.objective_eur, abs=1e-6)


@given(windows(longest=300) | windows(longest=12, wears=True))
def test_long_windows_lie_within_the_bounds_of_the_milp(window):
    bracket, grid_kwh = solve_milp(window, Limits(nodes=1)), fast_plan(window)
    assert violation_kwh(window, grid_kwh) < 1e-6
    assert (
        bracket.bound_eur - 1e-6 <= objective_eur(window, grid_kwh) <= bracket.objective_eur + 1e-6
    )


def test_the_optimum_is_the_best_of_all_plans_on_a_lattice():
    # Charging stores 2 kWh a step and discharging draws 3, so every corner is a whole number.
    car = {
        "charge_efficiency": 0.8,
        "discharge_efficiency": 0.5,
        "discharge_kwh": 1.5,
        "max_kwh": 22,
    }
    prices = [-50, -52, 10, -49, -51, -48]
    changes = np.array(list(product(range(-3, 3), repeat=len(prices))))
    changes = changes[(20 + changes.cumsum(axis=1) <= 22).all(axis=1)]
    least_eur = (np.where(changes > 0, changes / 0.8, changes * 0.5) @ prices).min() / 1000
    grid_kwh = fast_plan(window_of(problem(prices, car=car), 0))
    assert grid_kwh @ prices / 1000 == approx(least_eur)


@given(windows(), st.integers(0, 99))
def test_any_plan_can_be_repaired_and_a_valid_one_is_left_alone(window, seed):
    wild = np.random.default_rng(seed).normal(0, 6, len(window.steps))
    assert violation_kwh(window, nearest_feasible(window, wild)) < 1e-9
    assert nearest_feasible(window, fast_plan(window)) == approx(fast_plan(window), abs=1e-9)


@pytest.mark.parametrize(
    ("found", "expected", "counts"),
    [(np.array([-1.0, 1.0]), [-1, 1], (1, 0)), (None, [2.5, -2.0], (0, 1))],
    ids=["best plan found", "last plan"],
)
def test_at_the_time_limit_the_best_plan_or_the_last_one_is_used(
    monkeypatch, found, expected, counts
):
    monkeypatch.setattr(engines, "solve_milp", lambda *_: MilpPlan(found, 0, 0, is_optimal=False))
    engine, plan = engines.MilpEngine(Workers(1), SolverOptions(10, 0, True)), np.zeros((1, 10))
    plan[0, :2] = 2.5, -2.0
    engine.start(problem([50, 100]), plan)()
    assert plan[0, :2] == approx(expected)
    assert (engine.stopped_early, engine.kept_last_plan) == counts


@pytest.mark.parametrize("wrong", [[2.5, -2.4], [2.6, -2.6]], ids=["dearer", "beyond its power"])
def test_the_cross_check_refuses_a_wrong_plan(wrong):
    posed, plan = problem([50, 100], end_value_eur_mwh=np.array([75.0])), np.zeros((1, 10))
    nonconvex, check = np.zeros(1, bool), CrossCheck(Workers(1))
    solve_rows(posed, 0, 1, plan, nonconvex)
    check.sample(posed, plan, nonconvex)
    check.finish()
    assert (plan[0, :2].tolist(), check.checked) == ([2.5, -2.5], 1)
    plan[0, :2] = wrong
    check.sample(posed, plan, nonconvex)
    with pytest.raises(EngineMismatchError):
        check.finish()
