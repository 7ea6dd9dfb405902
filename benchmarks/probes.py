"""Single measurements. Each is meant for a fresh process, and warms it up first."""

import cProfile
import io
import itertools
import pstats
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import polars as pl

import marketsim

WORKERS = 2
Keys = dict[str, Any]


def _warm_up(keys: Keys, options: Keys | None = None) -> None:
    """Start-up is the imports, and loading the compiled code and the chart script."""
    small = {**(options or {}), "end": keys["start"], "pools.size": 1}
    marketsim.run(keys, overrides=small, workers=WORKERS)


def whole_run(keys: Keys, options: Keys | None = None) -> dict[str, float]:
    """From reading the inputs to the finished run folder with its report."""
    _warm_up(keys, options)
    began = time.perf_counter()
    info = marketsim.run(keys, overrides=options, workers=WORKERS).info
    seconds = time.perf_counter() - began
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return {
        "seconds": seconds,
        "per_plan": seconds / info["engine"]["plans"],
        "check_share": info["seconds"]["milp_check"] / seconds,
        "gb": peak / (2**30 if sys.platform == "darwin" else 2**20),
    }


def solver_alone(keys: Keys) -> dict[str, float]:
    """The time for each gate's plans on all workers, while nothing else of the run goes on."""
    from agents.planning.engines import FastEngine

    start, seconds = FastEngine.start, []
    posed: list[tuple[Any, ...]] = []

    def solve_gate() -> None:
        began = time.perf_counter()
        for wait in [start(*arguments) for arguments in posed][::-1]:
            wait()
        seconds.append(time.perf_counter() - began)
        posed.clear()

    def hold_back(*arguments: Any) -> Callable[[], None]:
        posed.append(arguments)
        return solve_gate

    _warm_up(keys)
    with (
        mock.patch.object(FastEngine, "start", hold_back),
        mock.patch("agents.planning.cross_check.CrossCheck.sample", lambda *_: None),
    ):
        marketsim.run(keys, overrides={"output.schedule": "none"}, workers=WORKERS)
    return {"seconds": sum(seconds)}


def peer(keys: Keys, form: str) -> dict[str, float]:
    """PyPSA on the scenario's days. Both sides see no price after them."""
    from benchmarks.peer import rolling_horizon

    def cut(keys: Keys, folder: str) -> marketsim.Results:
        whole = marketsim.run(keys, overrides={"output.schedule": "none"})
        path = Path(folder, "prices.parquet")
        whole.prices.filter(pl.col("time") <= whole.delivery["time"].max()).write_parquet(path)
        return marketsim.run(keys, overrides={"prices.file": path, "output.schedule": "all"})

    with tempfile.TemporaryDirectory() as folder:
        rolling_horizon(cut({**keys, "end": keys["start"], "pools": [{"size": 2}]}, folder), form)
        ours = cut(keys, folder)
        per_plan, their_eur = rolling_horizon(ours, form)
    our_eur = ours.bill.filter(strategy="bidirectional", item="day_ahead")["eur"].sum()
    return {"per_plan": per_plan, "their_eur": their_eur, "our_eur": float(our_eur)}


def fltoptim(keys: Keys, stride: int = 13) -> dict[str, dict[str, float]]:
    """Processor time of our whole run on one worker, and of FLToptim on a sample of its plans.

    The sample is one plan in `stride`. A prime does not fall on the same cars at each gate.
    """
    from agents.planning.cross_check import CrossCheck
    from agents.planning.windows import read_plan, windows_with_steps
    from benchmarks.peer_fltoptim import solve_again

    plans, numbers = [], itertools.count()

    def keep(_: CrossCheck, problem: Any, plan: Any, nonconvex: Any) -> None:
        due = [row for row in range(len(problem.cars)) if next(numbers) % stride == 0]
        for window, row in zip(*windows_with_steps(problem, due), strict=True):
            plans.append((window, read_plan(problem, row, window.steps, plan)))

    _warm_up(keys)
    with mock.patch.object(CrossCheck, "sample", keep):
        marketsim.run(keys, workers=1)
    began = time.process_time()
    info = marketsim.run(keys, workers=1).info
    return {
        "one worker": {"cpu_per_plan": (time.process_time() - began) / info["engine"]["plans"]},
        "our steps": solve_again(plans, by_quarter_hour=False),
        "quarter hours": solve_again(plans, by_quarter_hour=True),
    }


def profile(keys: Keys) -> str:
    """On one worker, so that the profiler sees the solver."""
    _warm_up(keys)
    with cProfile.Profile() as profiler:
        marketsim.run(keys, workers=1)
    text = io.StringIO()
    pstats.Stats(profiler, stream=text).strip_dirs().sort_stats("tottime").print_stats(10)
    return text.getvalue()
