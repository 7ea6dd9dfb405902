"""A whole sweep, from its cases to its folder.

MERGED: Prepare cases here, run them on Dask, and store each as soon as it is done.
"""

import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from marketsim._version import VERSION
from marketsim.inputs.files import SharedInputs
from marketsim.runs.writer import RunInputs, prepare_run
from marketsim.studies.ranking import WithheldWarning, withheld_caveats
from marketsim.studies.sweeps.cases import Case
from marketsim.studies.sweeps.folder import Sweep, SweepFolder, sweep_folder
from marketsim.studies.sweeps.tables import CaseResult, gather, read_record, varied_keys
from marketsim.studies.sweeps.worker import ByDisk, ByWire, case_fingerprint
from price_data.errors import EngineMismatchError, InputError
from price_data.files.format_version import FORMAT_VERSION
from price_data.files.locks import no_temporary_room, temporary_folder
from price_data.files.writing import NO_ROOM

if TYPE_CHECKING:
    from distributed import Client, Future


WORKER_SECONDS = 60
"""How long a cluster may be without any worker."""
_WAITING_PER_THREAD = 3
_POLL_SECONDS = 0.05


@contextmanager
def run_cases(
    cases: Sequence[Case],
    folder: SweepFolder,
    scheduler: str | None,
    workers: int,
    progress: Callable[[int, int], None],
) -> Iterator[list[CaseResult]]:
    """All are finished when the block begins. Local workers shut down while it runs."""
    outcomes, shared = [CaseResult(case) for case in cases], SharedInputs()
    with ExitStack() as stack:
        queue = _Queue(stack, folder, scheduler, min(workers, len(cases)))
        progress(0, len(cases))
        # Cases that share prices follow each other, so that few inputs are held at a time.
        for number, outcome in enumerate(sorted(outcomes, key=_prices_of), start=1):
            _start(outcome, shared, queue)
            while queue.is_full():
                queue.finish_one()
            progress(number - len(queue), len(cases))
        while len(queue):
            queue.finish_one()
            progress(len(cases) - len(queue), len(cases))
        queue.dismiss_workers()
        yield outcomes


def _prices_of(outcome: CaseResult) -> str:
    loaded = outcome.case.scenario
    return "" if isinstance(loaded, InputError) else loaded[0].prices.model_dump_json()


def _start(outcome: CaseResult, shared: SharedInputs, queue: "_Queue") -> None:
    try:
        if isinstance(outcome.case.scenario, InputError):
            raise outcome.case.scenario
        inputs = prepare_run(*outcome.case.scenario, shared)
    except Exception as error:
        outcome.error = _cause(error)
        return
    outcome.fingerprint = case_fingerprint(inputs)
    outcome.was_kept = queue.folder.has_case(outcome.fingerprint)
    if outcome.was_kept:
        outcome.record = read_record(queue.folder.case(outcome.fingerprint))
    else:
        queue.add(outcome, inputs)


def _cause(error: BaseException) -> str:
    if isinstance(error, InputError | EngineMismatchError):
        return str(error)
    if type(error).__name__ == "KilledWorker":
        return "Its worker died, twice or more. It may have run out of memory."
    return f"{type(error).__name__}: {' '.join(str(error).split())[:300]}"


class _Queue:
    """The cases under way. Dask starts with the first, so a finished sweep needs none."""

    def __init__(
        self, stack: ExitStack, folder: SweepFolder, scheduler: str | None, workers: int
    ) -> None:
        self.stack, self.folder, self.scheduler, self.workers = stack, folder, scheduler, workers
        self.client: Client | None = None
        self.transit: ByWire | ByDisk = ByWire()
        self.outcomes: dict[Future[Any], CaseResult] = {}
        self.threads = workers

    def __len__(self) -> int:
        return len(self.outcomes)

    def is_full(self) -> bool:
        is_any_done = any(future.done() for future in self.outcomes)
        return is_any_done or len(self) >= _WAITING_PER_THREAD * self.threads

    def add(self, outcome: CaseResult, inputs: RunInputs) -> None:
        if self.client is None:
            from marketsim.studies.sweeps.cluster import connect

            if self.scheduler is None:
                self.transit = ByDisk(self.stack.enter_context(temporary_folder()))
            self.client = self.stack.enter_context(connect(self.scheduler, self.workers))
            self.threads = max(sum(self.client.nthreads().values()), self.threads)
        self.outcomes[self.transit.send(self.client, inputs)] = outcome

    def finish_one(self) -> None:
        future = self._first_done()
        assert self.client
        outcome = self.outcomes.pop(future)
        assert outcome.fingerprint
        if future.cancelled() or self.client.status != "running":
            raise self._lost("the scheduler was lost")
        try:
            files = self.transit.receive(future)
        except Exception as error:
            if self.scheduler is None and isinstance(error, OSError) and error.errno in NO_ROOM:
                raise no_temporary_room(error) from None
            outcome.error = _cause(error)
            return
        finally:
            future.release()
        self.folder.store_case(outcome.fingerprint, files)
        outcome.record = read_record(self.folder.case(outcome.fingerprint))

    def dismiss_workers(self) -> None:
        if self.client and self.scheduler is None:
            self.client.cluster.scale(0)

    def _first_done(self) -> "Future[Any]":
        assert self.client
        looked = staffed = time.monotonic()
        while not (done := [future for future in self.outcomes if future.done()]):
            time.sleep(_POLL_SECONDS)
            if time.monotonic() > looked + 1:
                try:
                    threads, looked = sum(self.client.nthreads().values()), time.monotonic()
                except (OSError, RuntimeError):
                    raise self._lost("the scheduler was lost") from None
                if threads:  # A cluster may grow and shrink.
                    self.threads, staffed = threads, looked
                elif looked > staffed + WORKER_SECONDS:
                    raise self._lost(f"there has been no worker for {WORKER_SECONDS} s")
        return done[0]

    def _lost(self, cause: str) -> InputError:
        return InputError(
            f"{self.scheduler or 'Dask'}: {cause}. Finished cases are kept, so run the same "
            "command again."
        )


def sweep_cases(
    cases: Sequence[Case],
    out: Path,
    title: str | None,
    scheduler: str | None,
    workers: int,
    progress: Callable[[int, int], None],
    write_report: Callable[[Sweep], object],
) -> Sweep:
    """Run all cases into the folder `out`. `write_report` is called while it is still locked."""
    loaded = (case.scenario for case in cases if not isinstance(case.scenario, InputError))
    if len({scenario.system is None for scenario, _ in loaded}) > 1:
        raise InputError("Some cases have a [system] and some do not. Sweep each kind on its own.")
    with (
        sweep_folder(out) as folder,
        run_cases(cases, folder, scheduler, workers, progress) as outcomes,
    ):
        sweep = _finish(outcomes, folder, title)
        write_report(sweep)
    for caveat in withheld_caveats(sweep.summary):
        warnings.warn(caveat, WithheldWarning, stacklevel=3)
    return sweep


def _finish(outcomes: Sequence[CaseResult], folder: SweepFolder, title: str | None) -> Sweep:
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
    return Sweep(folder.path)
