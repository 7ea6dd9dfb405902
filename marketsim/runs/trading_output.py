"""The output of a trading run: its closing tables, its notes and its entries of `run.json`."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from datetime import timedelta
from typing import Any

from agents.aggregator import Aggregator
from agents.planning.engines import Engine, MilpEngine
from marketsim.inputs.preparation import Inputs
from marketsim.runs.accounts import closing_tables, cycle_table
from marketsim.runs.notes import notes_on
from marketsim.runs.schemas import SCHEMAS, conform
from marketsim.runs.stock_value import StockValue
from marketsim.runs.writer import RunOutput

_PROFILES = ("load", "solar", "heat", "temperature")


def trading_output(
    inputs: Inputs,
    engine: Engine,
    aggregators: Sequence[Aggregator],
    stocks: Mapping[Aggregator, StockValue],
) -> RunOutput:
    """Close the accounts of a trading run whose last day has been delivered."""
    tables = closing_tables(inputs, aggregators, stocks)
    tables["cycles"] = cycle_table(inputs, aggregators)
    tables["prices"] = conform(inputs.prices.table(inputs.calendar), SCHEMAS["prices"])
    seconds = {"solver": engine.solver_seconds, "milp_check": engine.cross_check.seconds}
    notes = notes_on(inputs, engine, aggregators, tables)
    return RunOutput(tables, _info(inputs, engine), notes, seconds)


def _info(inputs: Inputs, engine: Engine) -> dict[str, Any]:
    """Return the entries of `run.json` that only a trading run has."""
    scenario = inputs.scenario
    grid, sequences = inputs.calendar.grid, inputs.calendar.market_sequences
    return {
        "calendar": [
            {"from": str(grid.start + timedelta(day)), "markets": list(map(asdict, sequence))}
            for day, sequence in enumerate(sequences)
            if day == 0 or sequence != sequences[day - 1]
        ],
        "synthetic": {
            "prices": any("prices" in inputs.synthetic(pool) for pool in scenario.fleets),
            "modelled_prices": inputs.prices.modelled,
            "modelled_forecast": scenario.forecast.kind == "noisy",
            "mobility": [
                pool.name for pool in scenario.fleets if "mobility" in inputs.synthetic(pool)
            ],
            "profiles": {
                pool.name: made
                for pool in scenario.fleets
                if (made := [it for it in inputs.synthetic(pool) if it in _PROFILES])
            },
        },
        "reference": inputs.reference.as_json(),
        "engine": _engine_info(engine),
    }


def _engine_info(engine: Engine) -> dict[str, Any]:
    """Return which engine solved the plans and why, and how near they are to their optimum."""
    coupled, name = engine.coupled, "milp"
    if isinstance(engine, MilpEngine):
        reason = 'the scenario sets trading.engine = "milp"'
    elif coupled.by_milp:
        reason = "a limit, lots, least power, caps or price impact tie cars or steps together"
    elif any(plans.by_milp for plans in engine.meters.values()):
        reason = "the fast solver alone cannot plan all that is behind a meter"
    elif engine.meters:
        name, reason = "fast", "one car is the only store behind each meter"
    elif coupled.count:
        name, reason = "fast", "the cars' own best plans keep every rule of their pool"
    else:
        name = "fast"
        reason = "cars take prices and share no limit, so each is planned exactly on its own"
    return {
        "name": name,
        "reason": reason,
        "plans": engine.plans,
        "stopped_at_time_limit": engine.stopped_early + engine.kept_last_plan,
        "kept_last_plan": engine.kept_last_plan,
        "milp_checked_plans": engine.cross_check.checked,
        "milp_gap": engine.cross_check.largest_gap if engine.cross_check.checked else None,
        "coupled_plans": coupled.count,
        "coupled_plans_unproven": coupled.unproven,
        "coupled_gap": coupled.gap if coupled.count else None,
        "meters": [
            {"pool": pool, "strategy": strategy, "gap": plans.gap, "gap_eur": plans.gap_eur}
            for (pool, strategy), plans in sorted(engine.meters.items())
        ],
    }
