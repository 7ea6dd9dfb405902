"""What `run.json` says about a run."""

import platform
from dataclasses import asdict
from datetime import timedelta
from importlib import metadata
from typing import Any

import polars as pl

from agents.planning.engines import Engine, MilpEngine
from marketsim._version import VERSION
from marketsim.inputs import Inputs
from marketsim.results import FORMAT_VERSION

_LIBRARIES = ("mesa", "numba", "numpy", "ortools", "polars", "pyarrow")


def describe(
    inputs: Inputs, engine: Engine, vehicles: pl.DataFrame, seconds: float
) -> dict[str, Any]:
    scenario = inputs.scenario
    grid, lineups = inputs.calendar.grid, inputs.calendar.lineups
    return {
        "format_version": FORMAT_VERSION,
        "scenario": scenario.model_dump(mode="json"),
        "calendar": [
            {"from": str(grid.start + timedelta(day)), "markets": list(map(asdict, lineup))}
            for day, lineup in enumerate(lineups)
            if day == 0 or lineup != lineups[day - 1]
        ],
        "inputs": [
            {"key": file.key, "file": file.path.name, "sha256": file.sha256}
            for file in inputs.files
        ],
        "versions": {
            "marketsim": VERSION,
            "python": platform.python_version(),
            **{name: metadata.version(name) for name in _LIBRARIES},
        },
        "synthetic": {
            "prices": inputs.prices.synthetic,
            "modelled_prices": inputs.prices.modelled,
            "mobility": [
                pool.name for pool in scenario.pools if "mobility" in inputs.synthetic(pool)
            ],
        },
        "scales": {pool.name: pool.scale for pool in inputs.pools},
        "reference": inputs.reference.described(),
        "engine": _described(engine),
        "seconds": {
            "simulation": round(seconds, 3),
            "solver": round(engine.solver_seconds, 3),
            "milp_check": round(engine.cross_check.seconds, 3),
        },
        "notes": [
            *inputs.notes,
            *_time_limit_notes(engine),
            *_gap_notes(inputs, engine),
            *_final_stock_notes(inputs, vehicles),
            *_cap_notes(inputs, vehicles),
        ],
    }


def _described(engine: Engine) -> dict[str, Any]:
    coupled, name = engine.coupled, "milp"
    if isinstance(engine, MilpEngine):
        reason = 'the scenario sets trading.engine = "milp"'
    elif coupled.by_milp:
        reason = "a limit, lots, least power, caps or price impact tie cars or steps together"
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
    }


def _gap_notes(inputs: Inputs, engine: Engine) -> list[str]:
    coupled, wanted = engine.coupled, inputs.scenario.trading.mip_gap
    if not coupled.count:
        return []
    note = f"Together, the {coupled.count:,} plans of coupled pools lie within {coupled.gap:.2%} "
    note += "of their optimum."
    if coupled.unproven:
        note += f" {coupled.unproven:,} of them are not proven to lie within {100 * wanted:g}%: "
        note += "a rule that fails, as with imbalance from lots, counts at a penalty."
    if coupled.by_milp and any(pool.battery_eur_kwh for pool in inputs.scenario.pools):
        note += " That is with wear priced at the depths of each car's own best plan."
    return [note.replace("%", " %")]


def _cap_notes(inputs: Inputs, vehicles: pl.DataFrame) -> list[str]:
    notes, grid = [], inputs.calendar.grid
    for pool in inputs.scenario.pools:
        managed = vehicles.filter(pl.col("pool") == pool.name, pl.col("strategy") != "unmanaged")
        for key, column, factor in (
            ("max_cycles_per_year", "full_cycles_per_year", 1.0),
            ("max_hours_per_day", "operating_hours_per_year", grid.years / grid.days),
        ):
            if (cap := getattr(pool, key)) is None:
                continue
            over = managed.filter(pl.col(column) * factor > cap + 1e-4)
            notes += [
                f'In pool "{pool.name}", {strategy}, {cars.height} of {pool.size} cars exceed '
                f"{key} = {cap:g}, with up to {max(cars[column]) * factor:.4g}. A driver's needs "
                "come before a cap."
                for (strategy,), cars in over.group_by("strategy", maintain_order=True)
            ]
    return notes


def _time_limit_notes(engine: Engine) -> list[str]:
    stopped = engine.stopped_early + engine.kept_last_plan
    if not stopped:
        return []
    return [
        f"The solver stopped early in {stopped} of {engine.plans} plans "
        "(see trading.time_limit_s): "
        f"{engine.stopped_early} used the best plan found, and {engine.kept_last_plan} the last "
        "plan. These may not be optimal, and may differ from run to run."
    ]


def _final_stock_notes(inputs: Inputs, vehicles: pl.DataFrame) -> list[str]:
    notes = []
    for pool in inputs.scenario.pools:
        if pool.final_soc is None:
            continue
        miss_kwh = (pl.col("final_kwh") - pool.final_soc * pl.col("capacity_kwh")).abs()
        missed = vehicles.with_columns(miss_kwh=miss_kwh).filter(
            pl.col("pool") == pool.name, pl.col("strategy") != "unmanaged", miss_kwh > 1e-6
        )
        notes += [
            f'In pool "{pool.name}", {strategy}, final_soc was out of reach for {cars.height} of '
            f"{pool.size} cars, by up to {max(cars['miss_kwh']):.3g} kWh."
            for (strategy,), cars in missed.group_by("strategy", maintain_order=True)
        ]
    return notes
