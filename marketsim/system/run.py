"""Clear a system under each strategy, into a run folder."""

import json
import time
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import CancelledError
from pathlib import Path
from threading import Event
from typing import Any

import polars as pl

from agents.pool import Strategy
from marketsim.keys.pools import REFERENCES
from marketsim.keys.system import NO_CARS, OPTIMAL
from marketsim.outputs.parquet_stream import ParquetStreams
from marketsim.outputs.provenance import provenance
from marketsim.schemas.grid import GRID_SCHEMAS
from marketsim.schemas.system import SYSTEM_SCHEMAS
from marketsim.system.clearing import SLICE_DAYS, clear, is_large, is_one_piece
from marketsim.system.fleets import Fleet, fleet_of
from marketsim.system.gate import trade_at_gates
from marketsim.system.grid.stage import redispatch
from marketsim.system.grid.ties import with_shared_ties
from marketsim.system.inputs import SystemInputs
from marketsim.system.parts import Cleared
from marketsim.system.summary import Accounts, start_notes, unserved_notes
from marketsim.system.tables import WorldTables
from marketsim.system.threads import side_by_side
from marketsim.system.units import units_of
from marketsim.system.worlds import World, use_of, with_cars
from price_data.whole_files import as_csv, as_parquet


def write_system_run(
    inputs: SystemInputs, folder: Path, workers: int, progress: Callable[[int, int], None]
) -> None:
    """All of a run folder but its report."""
    began, days = time.perf_counter(), inputs.system.periods.grid.days
    progress(0, days)
    stages = 2 if inputs.placed else 1
    worlds = _worlds(inputs, workers, lambda share: progress(round(share * days / stages), days))
    if inputs.placed:
        worlds = {name: World(with_shared_ties(it.cleared), it.uses) for name, it in worlds.items()}
    seconds = {"clearing": round(time.perf_counter() - began, 3)}
    accounts, notes = Accounts(inputs, worlds), list(inputs.notes)
    tables = _write_tables(inputs, accounts, folder, workers)
    for name in inputs.reported:
        notes += unserved_notes(name, worlds[name].cleared)
    if inputs.pools:
        notes += start_notes(inputs, worlds[Strategy.UNMANAGED].cleared)
    tables |= {name: pl.DataFrame(schema=schema) for name, schema in GRID_SCHEMAS.items()}
    if inputs.placed:
        markets, since = {it: worlds[it].cleared for it in inputs.reported}, time.perf_counter()
        found, said = redispatch(
            inputs.placed, markets, workers, lambda it: progress(round((1 + it) * days / 2), days)
        )
        tables, notes = tables | found, notes + said
        seconds["redispatch"] = round(time.perf_counter() - since, 3)
    for name, table in tables.items():
        (folder / f"{name}.parquet").write_bytes(as_parquet(table))
    (folder / "summary.csv").write_text(as_csv(tables["summary"]), "utf-8", newline="")
    seconds["simulation"] = round(time.perf_counter() - began, 3)
    info = _describe(inputs, accounts) | {"seconds": seconds, "notes": list(dict.fromkeys(notes))}
    (folder / "run.json").write_text(json.dumps(info, indent=2) + "\n", "utf-8")


def _worlds(inputs: SystemInputs, workers: int, tell: Callable[[float], None]) -> dict[str, World]:
    keys, periods = inputs.keys, inputs.system.periods
    if not inputs.pools:
        return {NO_CARS: World(_clear(inputs, {}, NO_CARS, tell))}
    if keys.clearing == "gate":
        keys = keys.model_copy(update={"fleet": "aggregate"})
    fleets = {it.name: fleet_of(it, periods, keys, inputs.scenario.seed) for it in inputs.pools}
    if keys.clearing == "gate":
        expected = _clear(inputs, fleets, Strategy.UNMANAGED, lambda share: tell(share / 4))
        return trade_at_gates(inputs, expected, workers, lambda share: tell((1 + 3 * share) / 4))
    done, is_over = dict.fromkeys([*REFERENCES, *inputs.reported], 0.0), Event()

    def world(name: str) -> World:
        def told(share: float) -> None:
            if is_over.is_set():
                raise CancelledError
            done[name] = share
            tell(sum(done.values()) / len(done))

        cleared, uses = _clear(inputs, fleets, name, told), {}
        for its, pool in zip(inputs.scenario.pools, inputs.pools, strict=True):
            strategy = name if name == OPTIMAL else its.strategy_beside(name)
            shares = inputs.zone_shares[pool.name]
            uses[pool.name] = use_of(cleared, pool, fleets[pool.name], strategy, shares)
        return World(cleared, uses)

    names = list(reversed(done))  # The hardest come first.
    try:
        return dict(zip(names, side_by_side(world, names, workers), strict=True))
    finally:
        is_over.set()  # After an interrupt, each thread then ends with its slice.


def _clear(
    inputs: SystemInputs, fleets: dict[str, Fleet], world: str, tell: Callable[[float], None]
) -> Cleared:
    system = with_cars(inputs, fleets, world)
    if is_one_piece(system):
        return clear(system, None, tell)
    return clear(system, inputs.keys.slice_days or (SLICE_DAYS if is_large(system) else None), tell)


def _write_tables(
    inputs: SystemInputs, accounts: Accounts, folder: Path, workers: int
) -> dict[str, pl.DataFrame]:
    """Write the long tables, and return the others."""
    parts: dict[str, list[pl.DataFrame]] = defaultdict(list)
    long = {name: SYSTEM_SCHEMAS[name] for name in ("dispatch", "storage")}
    with ParquetStreams(folder, long, in_background=workers > 1) as streams:
        for strategy in inputs.reported:
            world = accounts.worlds[strategy]
            units = units_of(world, inputs.zone_shares, inputs.keys.adoption)
            tables = WorldTables(strategy, world.cleared, units)
            streams.write(tables.pieces())
            frames = tables.frames() | {"ledger": accounts.ledger(strategy)}
            for name, frame in (frames | {"summary": accounts.summary(strategy, frames)}).items():
                parts[name].append(frame)
    return {name: pl.concat(frames) for name, frames in parts.items()}


def _describe(inputs: SystemInputs, accounts: Accounts) -> dict[str, Any]:
    periods, generated = inputs.system.periods, inputs.trading and inputs.trading.synthetic_pools
    return provenance(inputs.scenario, inputs.files) | {
        "synthetic": {
            "prices": inputs.is_synthetic,
            "modelled_prices": [],
            "modelled_forecast": False,
            "mobility": [pool.name for pool in inputs.pools if pool.name in (generated or ())],
        },
        "scales": {pool.name: pool.scale for pool in inputs.pools},
        "system": {
            "first": periods.start.isoformat(),
            "minutes": periods.minutes,
            "periods": periods.count,
            "zones": list(inputs.system.zones),
            "seams": {it: accounts.worlds[it].cleared.seams.tolist() for it in inputs.reported},
            **accounts.references(),
        },
    }
