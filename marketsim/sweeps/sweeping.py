"""A whole sweep, from its cases to its folder."""

import warnings
from collections.abc import Callable, Sequence
from pathlib import Path

from marketsim._version import VERSION
from marketsim.analysis.comparability import WithheldWarning, withheld_caveats
from marketsim.reporting.sweep_page import write_sweep_report
from marketsim.reporting.system_sweep import write_system_sweep_report
from marketsim.sweeps.cases import Case
from marketsim.sweeps.folder import SweepFolder, sweep_folder
from marketsim.sweeps.results import Sweep, is_of_systems
from marketsim.sweeps.runner import Outcome, run_cases
from marketsim.sweeps.tables import gather, varied_keys
from price_data.errors import InputError
from price_data.format_version import FORMAT_VERSION


def sweep_cases(
    cases: Sequence[Case],
    out: Path,
    title: str | None,
    scheduler: str | None,
    workers: int,
    progress: Callable[[int, int], None],
) -> Sweep:
    loaded = (case.scenario for case in cases if not isinstance(case.scenario, InputError))
    if len({scenario.system is None for scenario, _ in loaded}) > 1:
        raise InputError("Some cases have a [system] and some do not. Sweep each kind on its own.")
    with (
        sweep_folder(out) as folder,
        run_cases(cases, folder, scheduler, workers, progress) as outcomes,
    ):
        sweep = _finish(outcomes, folder, title)
    for caveat in withheld_caveats(sweep.summary):
        warnings.warn(caveat, WithheldWarning, stacklevel=3)
    return sweep


def _finish(outcomes: Sequence[Outcome], folder: SweepFolder, title: str | None) -> Sweep:
    if all(outcome.error for outcome in outcomes):
        first = outcomes[0]
        raise InputError(f'Every case failed. The first is "{first.case.name}": {first.error}')
    info = {
        "format_version": FORMAT_VERSION,
        "title": title,
        "varied": varied_keys(outcomes),
        "kept_cases": sum(outcome.was_kept for outcome in outcomes),
        "versions": {"marketsim": VERSION},
    }
    folder.store_tables(gather(outcomes, folder.path), info)
    sweep = Sweep(folder.path)
    report_on(sweep, with_figures=False)
    return sweep


def report_on(sweep: Sweep, with_figures: bool) -> Path:
    if is_of_systems(sweep):
        return write_system_sweep_report(sweep)
    return write_sweep_report(sweep, with_figures)
