"""The worker threads run each task once, pass on errors, and end when closed."""

import threading
from contextlib import closing
from functools import partial

import pytest

from agents.planning.solvers.workers import Workers


@pytest.mark.parametrize("count", [1, 2, 5])
def test_each_task_runs_once_before_its_wait_returns(count):
    with closing(Workers(count)) as workers:
        for _ in range(200):
            done = [[], []]
            waits = [workers.start(partial(into.append, n) for n in range(7)) for into in done]
            for into, wait in zip(done, waits, strict=True):
                wait()
                assert sorted(into) == list(range(7))


def test_two_workers_work_at_once():
    meeting = threading.Barrier(2, timeout=30)
    with closing(Workers(2)) as workers:
        workers.start([meeting.wait, meeting.wait])()
    assert not meeting.broken


def test_an_error_reaches_the_caller_and_no_thread_stays():
    before = set(threading.enumerate())
    with closing(Workers(3)) as workers, pytest.raises(ZeroDivisionError):
        workers.start([int, lambda: 1 / 0, int])()
    assert set(threading.enumerate()) <= before
