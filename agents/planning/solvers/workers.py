"""Share tasks between the calling thread and some worker threads.

A gate's tasks take well under a millisecond, about what it costs to wake a sleeping thread. So the
caller works instead of waiting, which an executor of the standard library cannot do.
"""

import os
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable
from queue import SimpleQueue

from price_data.errors import InputError

_CLOSING_SECONDS = 1
_helped = threading.local()


def thread_seconds() -> float:
    """Return the processor time of this thread, and of the threads that have solved for it."""
    return time.thread_time() + float(getattr(_helped, "seconds", 0.0))


def add_thread_seconds(seconds: float) -> None:
    """Count the processor time of a thread that this one has waited for as this one's."""
    _helped.seconds = getattr(_helped, "seconds", 0.0) + seconds


def worker_count(wanted: int | None) -> int:
    """Return the number of workers that a user asks for, or else that of the cores."""
    if wanted is not None and wanted < 1:
        raise InputError(f"workers must be at least 1, not {wanted}.")
    has_affinity = hasattr(os, "sched_getaffinity")
    return wanted or (len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1)


class _Task:
    __slots__ = ("error", "pending", "seconds", "work")

    def __init__(self, work: Callable[[], object]) -> None:
        self.work = work
        self.seconds = 0.0
        self.error: BaseException | None = None
        self.pending = threading.Lock()
        self.pending.acquire()

    def run(self) -> None:
        began = thread_seconds()
        try:
            self.work()
        except Exception as error:
            self.error = error
        finally:
            self.seconds = thread_seconds() - began
            self.pending.release()


class Workers:
    """A pool of `count` threads, of which the calling thread is one."""

    def __init__(self, count: int) -> None:
        self.count = count
        self._tasks: deque[_Task] = deque()
        self._calls: SimpleQueue[bool] = SimpleQueue()
        self._threads = [
            threading.Thread(target=self._work, name="planner", daemon=True)
            for _ in range(count - 1)
        ]
        for thread in self._threads:
            thread.start()

    def __reduce__(self) -> tuple[type["Workers"], tuple[int]]:
        return Workers, (1,)  # A copy starts no threads, since nothing would close them.

    def start(self, works: Iterable[Callable[[], object]]) -> Callable[[], float]:
        """Queue some work. Return a function that waits for it, and gives its processor seconds."""
        tasks = [_Task(work) for work in works]
        self._tasks.extend(tasks)
        for _ in range(min(len(tasks), len(self._threads))):
            self._calls.put(True)

        def wait() -> float:
            for task in tasks:
                # Threads take the oldest task and the caller the newest, so they meet last.
                while task.pending.locked() and _run_next(self._tasks.pop):
                    pass
                with task.pending:
                    if task.error:
                        raise task.error
            return sum(task.seconds for task in tasks)

        return wait

    def close(self) -> None:
        """Drop the tasks that have not begun, without waiting for an interrupted long solve."""
        self._tasks.clear()
        for _ in self._threads:
            self._calls.put(False)
        deadline = time.monotonic() + _CLOSING_SECONDS
        # The garbage collector may call this on one of the threads.
        for thread in set(self._threads) - {threading.current_thread()}:
            thread.join(max(deadline - time.monotonic(), 0))

    def _work(self) -> None:
        while self._calls.get():
            while _run_next(self._tasks.popleft):
                pass


def _run_next(take: Callable[[], _Task]) -> bool:
    try:
        task = take()
    except IndexError:
        return False
    task.run()
    return True
