"""Locks between processes. Unlike `tests/faults/test_stops.py`, these tests need no POSIX."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest

from price_data.files.locks import holding, scratch_folder
from tests.helpers import ROOT

HOLDER = """
import pathlib, sys
from price_data.files.locks import scratch_folder
with scratch_folder(pathlib.Path(sys.argv[1])):
    print("held", flush=True)
    sys.stdin.read()
"""


def test_a_lock_lasts_as_long_as_its_process(tmp_path):
    command, pipe = [sys.executable, "-c", HOLDER, tmp_path], subprocess.PIPE
    with subprocess.Popen(command, cwd=ROOT, stdin=pipe, stdout=pipe, text=True) as holder:
        assert holder.stdout.readline() == "held\n"
        [folder] = tmp_path.iterdir()
        with pytest.raises(BlockingIOError), holding(folder):
            pass
        with scratch_folder(tmp_path):
            assert folder.exists()
        holder.kill()
    with scratch_folder(tmp_path):
        assert not folder.exists()
    assert list(tmp_path.iterdir()) == []


def test_rivals_never_hold_a_folder_together_although_each_removes_it(tmp_path):
    def compete(_):
        wins = 0
        for _ in range(50):
            with suppress(BlockingIOError), holding(tmp_path / "work"):
                (tmp_path / "mine").touch(exist_ok=False)
                (tmp_path / "mine").unlink()
                wins += 1
        return wins

    with ThreadPoolExecutor(3) as rivals:
        assert sum(rivals.map(compete, range(3))) > 0


def test_a_folder_that_cannot_be_made_is_not_taken_for_a_rival(tmp_path):
    (tmp_path / "work").touch()
    with pytest.raises(FileExistsError), holding(tmp_path / "work"):
        pass
