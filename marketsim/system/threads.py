"""Jobs side by side, in threads that do not hold up an interrupt as an executor's do."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from multiprocessing import TimeoutError as NotYetError
from multiprocessing.pool import ThreadPool
from typing import TypeVar

_Job = TypeVar("_Job")
_Result = TypeVar("_Result")


def side_by_side(
    work: Callable[[_Job], _Result], jobs: Sequence[_Job], workers: int
) -> Iterator[_Result]:
    """The results in order."""
    with ThreadPool(min(workers, len(jobs))) as team:
        results, left = team.imap(work, jobs), len(jobs)
        while left:
            # Once Polars is imported, an interrupt no longer ends a wait that has no time limit.
            with suppress(NotYetError):
                yield results.next(timeout=0.2)
                left -= 1
