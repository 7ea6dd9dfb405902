"""A whole sweep, from its cases to its folder."""

from collections.abc import Callable, Sequence
from pathlib import Path

from marketsim._version import VERSION
from marketsim.reporting.sweep_page import write_sweep_report
from marketsim.results import FORMAT_VERSION
from marketsim.sweeps.cases import Case
from marketsim.sweeps.folder import SweepFolder
from marketsim.sweeps.results import Sweep
from marketsim.sweeps.runner import run_cases
from marketsim.sweeps.tables import gather, varied_keys
from price_data.errors import InputError


def sweep_cases(
    cases: Sequence[Case],
    out: Path,
    title: str | None,
    scheduler: str | None,
    workers: int,
    progress: Callable[[int, int], None],
) -> Sweep:
    folder = SweepFolder(out)
    outcomes = run_cases(cases, folder, scheduler, workers, progress)
    if all(outcome.error for outcome in outcomes):
        raise InputError(f'Every case failed. The first is "{cases[0].name}": {outcomes[0].error}')
    info = {
        "format_version": FORMAT_VERSION,
        "title": title,
        "varied": varied_keys(outcomes),
        "kept_cases": sum(outcome.was_kept for outcome in outcomes),
        "versions": {"marketsim": VERSION},
    }
    folder.store_tables(gather(outcomes, folder), info)
    sweep = Sweep(out)
    write_sweep_report(sweep, with_figures=False)
    return sweep
