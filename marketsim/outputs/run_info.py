"""What `run.json` says about a run."""

from dataclasses import asdict
from datetime import timedelta
from typing import Any

from agents.planning.engines import Engine, MilpEngine
from marketsim.inputs.preparation import Inputs
from marketsim.outputs.provenance import provenance

_PROFILES = ("load", "solar", "heat", "temperature")


def describe(inputs: Inputs, engine: Engine, notes: list[str], seconds: float) -> dict[str, Any]:
    scenario = inputs.scenario
    grid, lineups = inputs.calendar.grid, inputs.calendar.lineups
    return {
        **provenance(scenario, inputs.files),
        "calendar": [
            {"from": str(grid.start + timedelta(day)), "markets": list(map(asdict, lineup))}
            for day, lineup in enumerate(lineups)
            if day == 0 or lineup != lineups[day - 1]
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
        "scales": {pool.name: pool.scale for pool in inputs.pools},
        "reference": inputs.reference.described(),
        "engine": _described(engine),
        "seconds": {
            "simulation": round(seconds, 3),
            "solver": round(engine.solver_seconds, 3),
            "milp_check": round(engine.cross_check.seconds, 3),
        },
        "notes": notes,
    }


def _described(engine: Engine) -> dict[str, Any]:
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
