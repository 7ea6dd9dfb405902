"""A problem that keeps only some of its steps."""

import numpy as np

from agents.planning.coupling import Budgets, Coupling
from agents.planning.joint import JointProblem
from agents.planning.narrowing import Narrowed
from agents.planning.problem import CAR, STEP, Window


def window(**columns):
    steps = np.zeros(5, STEP)
    steps["first"], steps["quarters"], steps["ceiling_kwh"] = np.arange(5), 1, 40
    for name, values in columns.items():
        steps[name] = values
    return Window(steps, 30.0, 1.0, 1.0, 0.0, np.zeros(1, CAR))


def narrowed(windows, wanted):
    none, cars = np.zeros(5), len(windows)
    coupling = Coupling(np.ones(cars), np.arange(5), 5, 9.0, none, none, Budgets.unlimited(cars, 5))
    whole = JointProblem(windows=windows, rows=np.arange(cars), coupling=coupling, held_kwh=none)
    return Narrowed(whole, np.isin(np.arange(5 * cars), wanted))


def test_the_trips_and_bounds_of_idle_steps_fall_on_the_kept_ones():
    trips = window(drain_kwh=[0, 1, 2, 4, 8], floor_kwh=[5, 5, 20, 17, 5])
    trips.steps["ceiling_kwh"][3] = 30
    part = narrowed([trips, window(drain_kwh=[0, 3, 0, 0, 0], floor_kwh=26)], [1, 7])
    one, other = (it.steps for it in part.problem.windows)
    assert (one["first"].tolist(), other["first"].tolist()) == ([1, 4], [2, 4])
    assert (one["drain_kwh"].tolist(), other["drain_kwh"].tolist()) == ([1, 14], [3, 0])
    # 17 kWh after trips of 2 and 4 kWh is more than 20 kWh after the first, and the next car's
    # floor is not this one's.
    assert (one["floor_kwh"].tolist(), one["ceiling_kwh"].tolist()) == ([23, 5], [36, 40])
    assert part.widen(np.array([1.0, 2, 3, 4])).tolist() == [0, 1, 0, 0, 2, 0, 0, 3, 0, 4]


def test_a_step_is_kept_if_staying_idle_would_cost_a_trading_fee():
    part = narrowed([window(position_kwh=[1, 0, 1, 0, 0], trading_eur_mwh=[0, 2, 2, 0, 0])], [])
    assert part.is_kept.tolist() == [False, False, True, False, True]
