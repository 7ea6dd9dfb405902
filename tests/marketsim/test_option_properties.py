"""Properties that hold under any combination of options."""

import numpy as np
import polars as pl
from hypothesis import given, settings
from pytest import approx

from marketsim.testing import SEPARABLE
from tests.helpers import assert_same_tables
from tests.random_scenarios import EVERY, option_worlds

FEWER = settings(max_examples=settings().max_examples // 4)
SHORT = {"days": (1, 2), "days_after": (0, 1)}
# A rough plan must keep the rules too, and spares the search.
ROUGH = {"trading.mip_gap": 1.0, "trading.time_limit_s": 0.3}


@given(option_worlds(SEPARABLE, len(SEPARABLE)))
def test_separable_options_pass_the_audit_in_the_fast_engine(drawn):
    world, options = drawn
    results = world.check(**options)
    assert results.info["engine"]["coupled_plans"] == 0
    if "pools.late_return_hours" not in options:
        assert (results.delivery["imbalance_kwh"] == 0).all()


@given(option_worlds(EVERY, 14, **SHORT))
def test_any_options_together_pass_the_audit(drawn):
    world, options = drawn
    world.check(**options, **ROUGH)


@FEWER
@given(option_worlds(SEPARABLE, 5, cars=(1,), level=(60, 40), **SHORT))
def test_both_engines_run_to_the_same_money_with_separable_options(drawn):
    world, options = drawn
    # Exact ties let the engines leave different positions for later gates, so break them.
    noise = np.random.default_rng(1).uniform(-0.5, 0.5, world.prices.height)
    world.prices = world.prices.with_columns(pl.col("price") + noise)
    options = {key: value for key, value in options.items() if value != "naive"}
    fast, milp = world.run(**options), world.check(**options, **{"trading.engine": "milp"})
    for column in ("cost_eur", "stock_value_eur"):
        ours, theirs = (
            (it.summary[column] / it.summary["weight"]).to_list() for it in (fast, milp)
        )
        assert ours == approx(theirs, rel=5e-4, abs=1e-5)


@FEWER
@given(option_worlds(SEPARABLE, 5, **SHORT))
def test_the_same_seed_gives_the_same_tables_with_options(drawn):
    world, options = drawn
    assert_same_tables(world.run(**options), world.run(**options))
