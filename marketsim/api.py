"""The public functions. Each imports what it needs when it is called, to keep start-up short."""

from __future__ import annotations

import os
import shutil
import tempfile
import weakref
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from price_data.errors import InputError

if TYPE_CHECKING:
    from marketsim.results import Results


def run(
    scenario: str | os.PathLike[str] | Mapping[str, Any] | None = None,
    out: str | os.PathLike[str] | None = None,
    *,
    overrides: Mapping[str, Any] | None = None,
    workers: int | None = None,
    progress: bool = False,
) -> Results:
    """Run a scenario, and return its tables. Bad input raises `InputError` before any solving.

    Args:
        scenario: A scenario file, or its keys as nested dictionaries. None takes every default.
        out: The run folder, which is written whole or not at all. Without one, a temporary folder
            lasts as long as the results do.
        overrides: Values by dotted key, such as `{"fees.purchase_eur_mwh": 18}`.
        workers: Threads that solve; by default one for each core. It changes no result.
        progress: Show a progress bar on standard error, if that is a terminal.
    """
    if out is None:
        scratch = tempfile.mkdtemp(prefix="marketsim-")
        try:
            results = run(
                scenario,
                Path(scratch, "run"),
                overrides=overrides,
                workers=workers,
                progress=progress,
            )
        except BaseException:
            shutil.rmtree(scratch, ignore_errors=True)
            raise
        weakref.finalize(results, shutil.rmtree, scratch, ignore_errors=True)
        return results

    from marketsim.scenario_file import load_scenario

    keys, source = load_scenario(scenario, overrides)
    if workers is not None and workers < 1:
        raise InputError(f"workers must be at least 1, not {workers}.")

    from marketsim.inputs import prepare
    from marketsim.progress import progress_bar
    from marketsim.run_folder import check_target

    check_target(Path(out))
    with progress_bar(progress) as show:
        inputs = prepare(keys, source)

        from marketsim.simulation import simulate

        return simulate(inputs, Path(out), workers or _cores(), show)


def load(folder: str | os.PathLike[str]) -> Results:
    """Open a run folder."""
    from marketsim.results import Results

    return Results(Path(folder))


def audit(folder: str | os.PathLike[str]) -> list[str]:
    """Recompute a run's identities from its folder alone, and return what fails: none, if sound."""
    from marketsim.auditing.auditor import audit_folder

    return list(audit_folder(Path(folder)).messages.values())


def report(folder: str | os.PathLike[str]) -> Path:
    """Write a run's `report.html` anew, and return its path."""
    from marketsim.reporting.page import rewrite_report

    return rewrite_report(Path(folder))


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
