"""Kills, interrupts, full disks and rivals lose nothing earlier, and leave no litter for long."""

import errno
import itertools
import os
import signal
import subprocess
import sys
import tempfile
import threading
from pathlib import Path

import pytest

import marketsim
from agents.planning.solvers.milp import run_stoppably
from marketsim import InputError
from marketsim.runs.folder import check_target, staged
from marketsim.studies.sweeps.folder import sweep_folder
from price_data.files.locks import scratch_folder, temporary_folder
from price_data.files.writing import write_all, write_whole, writer_of
from tests.faults.folders import FEES, SMALL, contents
from tests.helpers import ROOT

fcntl = pytest.importorskip("fcntl", reason="needs POSIX locks and signals")
BUSY = "run: another run or sweep is writing to this folder. Wait"


def fill(folder, mark):
    (folder / "run.json").write_text('{"format_version": 1, "scenario": {}}')
    (folder / "summary.csv").write_text(mark)


@pytest.fixture
def out(tmp_path):
    with staged(tmp_path / "run") as folder:
        fill(folder, "earlier")
    (tmp_path / "run" / "notes.txt").write_text("mine")
    return tmp_path / "run"


def killed(work, after_renames=None):
    """Do `work` in a process that dies by SIGKILL: in `work`, or after so many renames."""
    if pid := os.fork():
        assert os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]) == -signal.SIGKILL
        return
    try:
        rename, done = Path.rename, []

        def counted(path, target):
            done.append(rename(path, target))
            if len(done) == after_renames:
                die()

        Path.rename = counted
        work()
    finally:
        os._exit(1)


def die():
    os.kill(os.getpid(), signal.SIGKILL)


def replace_run(out, then=lambda: None):
    with staged(out) as folder:
        fill(folder, "later")
        then()


def names(folder):
    return sorted(path.name for path in folder.iterdir())


def no_room(*_, **__):
    raise OSError(errno.ENOSPC, "No space left on device")


@pytest.mark.parametrize(("renames", "kept"), [*enumerate(["earlier"] * 4 + ["later"])])
def test_the_next_run_clears_up_after_a_kill_at_any_point(out, renames, kept):
    """Two files move out, and two move in."""
    killed(lambda: replace_run(out, int if renames else die), renames)
    assert names(out.parent) == [".run.unfinished", "run"]
    assert (out / "notes.txt").read_text() == "mine"
    assert (out / "run.json").exists() == (renames in (0, 4))
    check_target(out)
    assert names(out.parent) == ["run"]
    assert [(out / it).read_text() for it in ("summary.csv", "notes.txt")] == [kept, "mine"]


@pytest.mark.parametrize("renames", [1, 2])
def test_a_kill_while_the_earlier_run_is_restored_loses_nothing(out, renames):
    before = contents(out.parent)
    killed(lambda: replace_run(out), after_renames=3)
    killed(lambda: check_target(out), renames)
    check_target(out)
    assert contents(out.parent) == before


@pytest.mark.parametrize("fault", [KeyboardInterrupt(), OSError(errno.ENOSPC, "No space")])
@pytest.mark.parametrize("renames", range(5))
def test_an_interrupt_or_a_full_disk_during_the_swap_leaves_the_earlier_run(
    out, monkeypatch, fault, renames
):
    rename, tries = Path.rename, itertools.count()

    def failing(path, target):
        if next(tries) == renames:
            raise fault
        return rename(path, target)

    before = contents(out.parent)
    monkeypatch.setattr(Path, "rename", failing)
    with pytest.raises((KeyboardInterrupt, InputError)), staged(out) as folder:
        fill(folder, "later")
        (folder / "report.html").write_text("The earlier run has none.")
    assert contents(out.parent) == before


def test_a_log_that_is_open_in_the_folder_stays_whole(out):
    with (out / "log.txt").open("w") as log:
        print("before", file=log, flush=True)
        replace_run(out)
        print("after", file=log)
    assert (out / "log.txt").read_text() == "before\nafter\n"


def test_a_run_may_go_into_the_current_folder(out, monkeypatch):
    monkeypatch.chdir(out)
    replace_run(Path())
    assert [Path(it).read_text() for it in ("summary.csv", "notes.txt")] == ["later", "mine"]


def test_a_read_only_subfolder_is_neither_copied_nor_moved(out):
    (out / "sent").mkdir()
    (out / "sent" / "paper.txt").write_text("mine")
    (out / "sent").chmod(0o555)
    before = (out / "sent").stat()
    replace_run(out)
    after = (out / "sent").stat()
    assert (after.st_ino, after.st_ctime_ns) == (before.st_ino, before.st_ctime_ns)
    assert names(out.parent) == ["run"]


def test_a_run_killed_between_its_renames_is_named_and_not_swept_over(out):
    killed(lambda: replace_run(out), after_renames=1)
    with pytest.raises(InputError, match="The next run into it first restores it"):
        marketsim.load(out)
    with pytest.raises(InputError, match="is not a sweep's"), sweep_folder(out):
        pass
    assert (out / "summary.csv").read_text() == "earlier"


def test_an_earlier_run_is_set_aside_if_its_place_has_been_taken(out):
    killed(lambda: replace_run(out), after_renames=2)
    fill(out, "copied here")
    check_target(out)
    (aside,) = out.parent.glob("run.earlier-*")
    assert [(it / "summary.csv").read_text() for it in (out, aside)] == ["copied here", "earlier"]


@pytest.mark.parametrize("first", [staged, sweep_folder])
def test_a_second_writer_is_refused_at_once(tmp_path, first):
    out = tmp_path / "run"
    with first(out):
        before = contents(tmp_path)
        with pytest.raises(InputError, match=BUSY if first is staged else "not a run folder"):
            marketsim.run(SMALL, out)
        with pytest.raises(InputError, match=BUSY):
            marketsim.sweep(SMALL, out, vary=FEES)
        assert contents(tmp_path) == before
    assert list(tmp_path.rglob(".*")) == []


def test_without_locks_runs_work_and_leave_each_other_alone(out, monkeypatch):
    def no_locks(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(fcntl, "flock", no_locks)
    with staged(out) as slow:
        fill(slow, "last")
        replace_run(out)
    assert (out / "summary.csv").read_text() == "last"
    assert names(out.parent) == ["run"]


def test_the_next_sweep_clears_up_after_a_kill(tmp_path):
    def store():
        with sweep_folder(tmp_path) as folder:
            replace_run(folder.case("a"))
            replace_run(folder.case("b"), die)

    killed(store)
    with sweep_folder(tmp_path):
        pass
    assert names(tmp_path) == ["cases"]
    assert names(tmp_path / "cases") == ["a", "about-these-cases.txt"]


def test_scratch_folders_of_the_dead_are_removed_and_those_in_use_kept(tmp_path):
    (tmp_path / ".marketsim-mine").mkdir()
    with scratch_folder(tmp_path) as in_use:
        killed(lambda: write_all({tmp_path / "a.csv": lambda path: die()}))
        assert len(names(tmp_path)) == 3
        write_whole(tmp_path / "a.csv", "whole")
        assert names(tmp_path) == sorted([".marketsim-mine", in_use.parent.name, "a.csv"])
    assert names(tmp_path) == [".marketsim-mine", "a.csv"]


def test_on_a_full_disk_no_file_of_several_is_replaced(tmp_path):
    write_all({tmp_path / name: writer_of("earlier") for name in "ab"})
    before = contents(tmp_path)
    with pytest.raises(InputError, match=r"b: cannot be written \(No space.* Make room"):
        write_all({tmp_path / "a": writer_of("later"), tmp_path / "b": no_room})
    assert contents(tmp_path) == before


def test_a_full_temporary_folder_is_named(monkeypatch):
    monkeypatch.setattr(tempfile, "mkdtemp", no_room)
    with pytest.raises(InputError, match="Make room there, or set TMPDIR"), temporary_folder():
        pass


def test_an_interrupt_does_not_wait_for_the_solver():
    told = threading.Event()

    def solve():
        signal.pthread_kill(threading.get_ident(), signal.SIGUSR1)
        told.wait(60)

    before = signal.signal(signal.SIGUSR1, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            run_stoppably(solve, told.set)
    finally:
        signal.signal(signal.SIGUSR1, before)
    assert told.is_set()


def test_a_solvers_error_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        run_stoppably(lambda: 1 / 0, int)


@pytest.mark.parametrize(
    ("fault", "code", "message"),
    [
        ("signal.raise_signal(signal.SIGTERM)", 143, "Stopped. Nothing earlier is lost. Run"),
        ("raise OSError(28, 'No space')", 1, "The output: its disk is full. Nothing earlier"),
        ("raise MemoryError", 1, "There is not enough memory. Nothing earlier is lost. Take"),
    ],
)
def test_a_command_says_why_it_ended(fault, code, message):
    script = (
        f"import signal, marketsim.cli.app as cli\ndef app(**_): {fault}\ncli.app = app; cli.main()"
    )
    done = subprocess.run([sys.executable, "-c", script], cwd=ROOT, capture_output=True, text=True)
    assert (done.returncode, done.stderr[: len(message)]) == (code, message)
