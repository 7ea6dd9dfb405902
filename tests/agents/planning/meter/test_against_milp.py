"""A home's cost against a MILP written here from the paper's equations, and solved by SciPy."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import LinearConstraint, milp

from tests.helpers import LOSSY_CAR, summary
from tests.meter_runs import run_home

STEPS, FULL_KWH, RUNNING_KWH, EFFICIENCY = 96, 2.5, 0.25 / 4, 0.9
END_EUR_MWH = 150
COLUMNS = "buy sell curtail charge discharge stock charges discharges put take held".split()  # noqa: SIM905


def least_cost(load_kwh, solar_kwh, buy, sell, battery_kwh, most_quarters):
    """Return the best cost found and its bound in €, less the value of the stock gained."""
    one = sparse.identity(STEPS)
    change, first = one - sparse.eye(STEPS, k=-1), np.eye(STEPS)[0]

    def rows(low, high, **terms):
        empty = sparse.csr_matrix(next(iter(terms.values())).shape)
        return LinearConstraint(sparse.hstack([terms.get(it, empty) for it in COLUMNS]), low, high)

    def values(other, **given):
        return np.concatenate([np.broadcast_to(given.get(it, other), STEPS) for it in COLUMNS])

    # Equations 5 and 6: a loss for running, and one for each kWh, which meet the efficiency at
    # full power.
    loss_in = 1 - EFFICIENCY - RUNNING_KWH / FULL_KWH
    loss_out = 1 / EFFICIENCY - 1 - RUNNING_KWH / FULL_KWH
    flows = {"charge": -(1 - loss_in) * one, "discharge": (1 + loss_out) * one}
    running = {"charges": RUNNING_KWH * one, "discharges": RUNNING_KWH * one}
    sinks = dict.fromkeys(["sell", "curtail", "charge", "put"], -one)
    need, ones = load_kwh - solar_kwh, sparse.csr_matrix(np.ones(STEPS))
    found = milp(
        values(0.0, buy=buy, sell=-sell, stock=-END_EUR_MWH * np.eye(STEPS)[-1]),
        constraints=[
            rows(need, need, buy=one, discharge=one, take=one, **sinks),
            rows(4 * first, 4 * first, stock=change, **flows, **running),
            rows(0, 0, held=change, put=-0.938 * one, take=one / 0.938),
            rows(-np.inf, 0, charge=one, charges=-FULL_KWH * one),
            rows(-np.inf, 0, discharge=one, discharges=-FULL_KWH * one),
            rows(0, 1, charges=one, discharges=one),
            rows(0, most_quarters, charges=ones, discharges=ones),
        ],
        integrality=values(0, charges=1, discharges=1),
        bounds=(
            0,
            values(np.inf, curtail=solar_kwh, stock=40, held=battery_kwh, put=0.5, take=0.5),
        ),
        options={"node_limit": 20},
    )
    return (np.array([found.fun, found.mip_dual_bound]) + 4 * END_EUR_MWH) / 1000


@pytest.mark.parametrize(
    ("keys", "battery_kwh", "most_quarters"),
    [
        ({}, 0, STEPS),
        ({"max_hours_per_day": 3}, 0, 12),
        ({"battery": {"capacity_kwh": 2, "charge_kw": 2}}, 2, STEPS),
    ],
)
def test_a_plan_and_its_bound_enclose_the_optimum(tmp_path, keys, battery_kwh, most_quarters):
    rng = np.random.default_rng(most_quarters + battery_kwh)
    load = rng.gamma(1.5, 0.6, STEPS)
    solar = 5 * np.sin(np.linspace(-1.6, 4.7, STEPS)).clip(0) * rng.uniform(0.3, 1, STEPS)
    keys = keys | {"vehicle": LOSSY_CAR, "losses": "power", "initial_soc": 0.1, "foresight": "full"}
    keys |= {"buy_eur_mwh": 300, "feed_in_eur_mwh": 100, "strategies": ["bidirectional"]}
    # Any gap will do, so that the plan is the one that a long run would get.
    results = run_home(
        tmp_path, keys, load=load, solar=solar, end_value_eur_mwh=END_EUR_MWH, mip_gap=1.0
    )
    row, plans = summary(results), results.info["engine"]["meters"]
    ours = row["cost_eur"] - row["stock_value_eur"]
    gap_eur = next(it["gap_eur"] for it in plans if it["strategy"] == "bidirectional")
    best, bound = least_cost(load / 4, solar / 4, 300, 100, battery_kwh, most_quarters)
    assert bound - 1e-6 <= ours <= best + gap_eur + 1e-4
    # A quarter hour of running costs up to 2 ct, and rounding may misplace a few.
    assert ours - best < 0.05
