"""Run prepared inputs through the model, into a run folder."""

import json
import time
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING

import polars as pl

from agents.aggregator import Aggregator, Day
from agents.planning.engines import Engine, FastEngine, MilpEngine
from agents.planning.pool_solver import Effort
from agents.planning.workers import Workers
from marketsim.inputs.preparation import Inputs
from marketsim.model import MarketModel
from marketsim.outputs.accounts import closing_tables, stock_values
from marketsim.outputs.cycle_table import cycle_table
from marketsim.outputs.parquet_stream import ParquetStreams
from marketsim.outputs.recorder import Recorder, streamed_schemas
from marketsim.outputs.run_folder import check_inputs_survive, staged
from marketsim.outputs.run_info import describe
from marketsim.outputs.run_notes import notes_on
from marketsim.reporting.page import render_report
from marketsim.reporting.system_page import render_system
from marketsim.results import Results, SystemResults, open_run
from marketsim.schemas.trading import conform
from price_data.whole_files import as_csv, as_parquet

if TYPE_CHECKING:
    from marketsim.system.inputs import SystemInputs

Progress = Callable[[int, int], None]
"""Told the days done, and the days in all."""


def simulate(
    inputs: "Inputs | SystemInputs", out: Path, workers: int, progress: Progress
) -> Results:
    check_inputs_survive(out, (file.path for file in inputs.files))
    with staged(out) as folder:
        write_run(inputs, folder, workers, progress)
        results = open_run(folder)
        page = (
            render_system(results) if isinstance(results, SystemResults) else render_report(results)
        )
        (folder / "report.html").write_text(page, "utf-8")
    results.folder = out.absolute()
    return results


def write_run(
    inputs: "Inputs | SystemInputs", folder: Path, workers: int, progress: Progress
) -> None:
    """All of a run folder but its report."""
    if not isinstance(inputs, Inputs):
        from marketsim.system.run import write_system_run

        write_system_run(inputs, folder, workers, progress)
        return
    began = time.perf_counter()
    with closing(Workers(workers)) as team:
        engine = engine_of(inputs, team)
        tables, notes = _step_through_gates(inputs, engine, folder, progress, workers)
    tables["prices"] = conform(inputs.prices.table(inputs.calendar), "prices")
    for name, table in tables.items():
        (folder / f"{name}.parquet").write_bytes(as_parquet(table))
    (folder / "summary.csv").write_text(as_csv(tables["summary"]), "utf-8", newline="")
    info = describe(inputs, engine, notes, time.perf_counter() - began)
    (folder / "run.json").write_text(json.dumps(info, indent=2) + "\n", "utf-8")


def engine_of(inputs: Inputs, workers: Workers) -> Engine:
    trading = inputs.scenario.trading
    effort = Effort(trading.time_limit_s, trading.mip_gap, always_milp=trading.engine == "milp")
    return (MilpEngine if effort.always_milp else FastEngine)(workers, effort)


def _step_through_gates(
    inputs: Inputs, engine: Engine, folder: Path, progress: Progress, workers: int
) -> tuple[dict[str, pl.DataFrame], list[str]]:
    total = inputs.calendar.grid.days
    done = iter(range(1, total + 1))
    schemas = streamed_schemas(inputs)
    # With one core to a run, as in a sweep, a thread for writing would only get in the way.
    with ParquetStreams(folder, schemas, in_background=workers > 1) as streams:
        recorder = Recorder(inputs, streams, schemas["schedule"])

        def on_day(days: dict[Aggregator, Day]) -> None:
            recorder.add_day(days)
            for stock in stocks.values():
                stock.add_day()
            progress(next(done), total)

        progress(0, total)
        model = MarketModel(inputs, engine, on_day)
        stocks = stock_values(inputs, model.aggregators)
        try:
            while model.running:
                model.step()
            engine.cross_check.finish()
            tables = closing_tables(inputs, model.aggregators, stocks)
            tables["cycles"] = cycle_table(inputs, model.aggregators)
            return tables, notes_on(inputs, engine, model.aggregators, tables)
        finally:
            model.release()
