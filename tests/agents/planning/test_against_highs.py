"""One plan against a MILP by quarter hours, written from the manual and solved by SciPy's HiGHS.

It shares no code with the product, so it also checks how steps are merged and floors are cut.
"""

import numpy as np
from hypothesis import given
from pytest import approx
from scipy.optimize import Bounds, LinearConstraint, milp

from tests.helpers import steps, summary
from tests.random_scenarios import worlds

END_VALUE = 30.0


def flat_out(pool, plugged, driving):
    """Return the stock and the public charging of a car that charges whenever it can."""
    car, stock, rows = pool["vehicle"], pool["initial_soc"] * pool["vehicle"]["capacity_kwh"], []
    for is_plugged, kwh in zip(plugged, driving, strict=True):
        stock += is_plugged * car["charge_kw"] / 4 * car["charge_efficiency"] - kwh
        public, stock = max(-stock, 0), min(max(stock, 0), pool["max_soc"] * car["capacity_kwh"])
        rows.append((stock, public))
    return np.array(rows).T


def least_cost_eur(pool, fee, prices, quarters, plugged, driving):
    car, count, capacity = pool["vehicle"], len(prices), pool["vehicle"]["capacity_kwh"]
    charge_efficiency, discharge_efficiency = car["charge_efficiency"], car["discharge_efficiency"]
    reach, public = flat_out(pool, plugged, driving)
    leaves = plugged & ~np.append(plugged[1:], plugged[-1])
    floor = np.maximum(pool["safety_soc"] * plugged, pool["departure_soc"] * leaves) * capacity
    idle = pool["initial_soc"] * capacity + np.cumsum(public - driving)

    # Columns: charge, discharge, and a direction for each product and stay.
    group = np.cumsum((np.arange(count) % quarters == 0) | (plugged != np.roll(plugged, 1))) - 1
    direction, one, none = np.eye(count)[group], np.eye(count), np.zeros((count, count))
    so_far, most_in, most_out = np.tri(count), car["charge_kw"] / 4, car["discharge_kw"] / 4
    rows = [
        LinearConstraint(
            np.hstack([so_far * charge_efficiency, -so_far / discharge_efficiency, none]),
            np.minimum(floor, reach) - idle - 1e-9,
            pool["max_soc"] * capacity - idle + 1e-9,
        ),
        LinearConstraint(np.hstack([one, none, -most_in * direction]), ub=0),
        LinearConstraint(np.hstack([none, one, most_out * direction]), ub=most_out),
    ]
    buy = prices + fee - END_VALUE * charge_efficiency
    sell = prices - pool["wear_eur_mwh"] - END_VALUE / discharge_efficiency
    result = milp(
        np.concatenate([buy, -sell, np.zeros(count)]),
        constraints=rows,
        bounds=Bounds(0, np.concatenate([plugged * most_in, plugged * most_out, np.ones(count)])),
        integrality=np.repeat([0, 0, 1], count),
        options={"mip_rel_gap": 0},
    )
    assert result.success
    return (result.fun + 500 * public.sum() - END_VALUE * (public - driving).sum()) / 1000


@given(worlds((1,), (0,), (1,), level=(40, 15), markets=(["day_ahead"], ["intraday_auction"])))
def test_one_plan_costs_what_an_independent_milp_finds(world):
    keys = {"trading.end_value_eur_mwh": END_VALUE, "trading.min_spread_eur_mwh": 0}
    keys |= {"pools.final_soc": None, "pools.plug_in_probability": 1, "fees.trading_eur_mwh": 0}
    results = world.run(**keys)
    quarters = 4 if world.markets == ["day_ahead"] else 1
    expected = least_cost_eur(
        world.pool,
        world.tables["fees"]["purchase_eur_mwh"],
        np.repeat(world.prices.filter(market=world.markets[0])["price"].to_numpy(), quarters),
        quarters,
        (world.profile["place"] == "home").to_numpy(),
        world.profile["driving_kwh"].to_numpy(),
    )
    row = summary(results)
    # The tie-break gives up at most 0.002 €/MWh on what an optimal plan moves.
    tie_eur = 0.002 / 1000 * 5.5 * steps(results, "plugged").sum()
    assert row["cost_eur"] - row["stock_value_eur"] == approx(expected, abs=tie_eur + 1e-7)
