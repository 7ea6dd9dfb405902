"""From a scenario to a run's inputs, and from its results to the files of its folder.

Trading runs and system runs share both ends. `marketsim/model.py` does the work between them.
"""

import json
import platform
import shutil
import tempfile
import weakref
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import polars as pl

from marketsim._version import VERSION
from marketsim.inputs.files import SharedInputs
from marketsim.inputs.preparation import Inputs, prepare
from marketsim.runs.folder import check_inputs_survive, staged
from marketsim.runs.report_hooks import ReportHooks
from marketsim.runs.results import Results, open_run
from marketsim.scenario.reader import ScenarioSource
from marketsim.scenario.scenario import Scenario
from price_data.files.format_version import FORMAT_VERSION
from price_data.files.writing import as_csv, as_parquet

if TYPE_CHECKING:
    from marketsim.system.inputs import SystemInputs

RunInputs: TypeAlias = "Inputs | SystemInputs"
"""All that a run needs, with every file read and checked."""

_LIBRARIES = ("highspy", "mesa", "numba", "numpy", "ortools", "polars", "pyarrow")
_version_of = cache(metadata.version)


def prepare_run(
    scenario: Scenario, source: ScenarioSource, shared: SharedInputs | None = None
) -> RunInputs:
    """Read and check all inputs of a scenario. The cases of a sweep pass the same `shared`."""
    if scenario.system is None:
        return prepare(scenario, source, shared)
    from marketsim.system.inputs import prepare_system

    return prepare_system(scenario, source, shared or SharedInputs())


def store_run(
    inputs: RunInputs, out: Path | None, fill: Callable[[Path], None], with_report: bool = True
) -> Results:
    """Have `fill` write a run into an empty folder, add its report, and move it to `out` whole.

    Without `out`, the run is in a temporary folder, which lasts as long as its results do.
    """
    if out is None:
        scratch = tempfile.mkdtemp(prefix="marketsim-")
        try:
            results = store_run(inputs, Path(scratch, "run"), fill, with_report)
        except BaseException:
            shutil.rmtree(scratch, ignore_errors=True)
            raise
        weakref.finalize(results, shutil.rmtree, scratch, ignore_errors=True)
        return results
    check_inputs_survive(out, (file.path for file in inputs.files))
    with staged(out) as folder:
        fill(folder)
        results = open_run(folder)
        if with_report:
            ReportHooks.write(results)
    results.folder = out.absolute()
    return results


@dataclass(frozen=True)
class RunOutput:
    """What a finished run has yet to write.

    Attributes:
        tables: The tables by name, without the long ones that were streamed during the run.
        info: The entries of `run.json` that only this kind of run has.
        notes: What the user should know about the inputs and the result.
        seconds: The time that each stage took.
    """

    tables: dict[str, pl.DataFrame]
    info: dict[str, Any]
    notes: list[str]
    seconds: dict[str, float]


def write_run(folder: Path, inputs: RunInputs, output: RunOutput, seconds: float) -> None:
    """Write the tables and `run.json` into a folder. `seconds` is the time of the whole run."""
    for name, table in output.tables.items():
        (folder / f"{name}.parquet").write_bytes(as_parquet(table))
    (folder / "summary.csv").write_text(as_csv(output.tables["summary"]), "utf-8", newline="")
    stages = {"simulation": seconds, **output.seconds}
    info = {
        "format_version": FORMAT_VERSION,
        "scenario": inputs.scenario.model_dump(mode="json"),
        "inputs": [
            {"key": file.key, "file": file.path.name, "sha256": file.sha256}
            for file in inputs.files
        ],
        "versions": {
            "marketsim": VERSION,
            "python": platform.python_version(),
            **{name: _version_of(name) for name in _LIBRARIES},
        },
        "scales": {pool.name: pool.scale for pool in inputs.pools},
        **output.info,
        "seconds": {stage: round(its, 3) for stage, its in stages.items()},
        "notes": output.notes,
    }
    (folder / "run.json").write_text(json.dumps(info, indent=2) + "\n", "utf-8")
