"""A thread pool that Ctrl-C can stop, whereas an executor would wait for its jobs."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from multiprocessing import TimeoutError as NotYetError
from multiprocessing.pool import ThreadPool
from typing import TypeVar

_Job = TypeVar("_Job")
_Result = TypeVar("_Result")


def map_in_threads(
    work: Callable[[_Job], _Result], jobs: Sequence[_Job], workers: int
) -> Iterator[_Result]:
    """Run the jobs in threads, and yield their results in the order of the jobs."""
    with ThreadPool(min(workers, len(jobs))) as threads:
        results, left = threads.imap(work, jobs), len(jobs)
        while left:
            # Once Polars is imported, an interrupt no longer ends a wait that has no time limit.
            with suppress(NotYetError):
                yield results.next(timeout=0.2)
                left -= 1
