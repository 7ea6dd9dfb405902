"""The commands, as processes."""

import contextlib
import os
import signal
import subprocess
import sys
import time

import pytest

import marketsim

COMMAND = [sys.executable, "-m", "marketsim"]


def cli(folder, *arguments):
    return subprocess.run([*COMMAND, *arguments], cwd=folder, capture_output=True, text=True)


def test_init_run_audit_report(tmp_path):
    assert cli(tmp_path, "init", "study").returncode == 0
    sets = ["--set", "end=2019-01-03", "--set", "pools.name=[red]"]
    ran = cli(tmp_path, "run", "study/scenario.toml", "--out", "out", *sets, "--workers", "1")
    assert (ran.returncode, ran.stderr) == (0, "")
    for expected in ("[red]", "bidirectional", "Prices are synthetic", "Engine: fast, because"):
        assert expected in ran.stdout
    assert ran.stdout.endswith("Report: out/report.html\n")
    assert cli(tmp_path, "audit", "out").returncode == 0
    assert cli(tmp_path, "report", "out").returncode == 0

    trades = marketsim.load(tmp_path / "out").trades
    trades[1:].write_parquet(tmp_path / "out" / "trades.parquet")
    audited = cli(tmp_path, "audit", "out")
    assert audited.returncode == 1
    assert "FAILED  position plus imbalance equals delivery" in audited.stdout


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "missing.toml", "--out", "out"], "missing.toml: there is no such file."),
        (["run", "--out", "out", "--set", "sed=1"], 'Did you mean "seed"?'),
        (["run", "--out", "out", "--workers", "0"], "at least 1"),
        (["audit", "."], "not a run folder"),
        (["init", "."], "is left alone"),
    ],
)
def test_bad_input_gets_one_line_and_loses_nothing(tmp_path, arguments, message):
    (tmp_path / "scenario.toml").write_text("# mine")
    done = cli(tmp_path, *arguments)
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (1, "", 1)
    assert message in done.stderr
    assert [path.read_text() for path in tmp_path.iterdir()] == ["# mine"]


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_run_leaves_nothing(tmp_path, number):
    arguments = ["run", "--out", "out", "--set", "end=2023-12-31"]
    with subprocess.Popen(
        [*COMMAND, *arguments],
        cwd=tmp_path,
        stderr=subprocess.PIPE,
        text=True,
        # A shell starts background jobs with SIGINT ignored.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        while process.poll() is None and not any(
            f.stat().st_size > 9999 for f in tmp_path.rglob("*.parquet")
        ):
            time.sleep(0.05)
        process.send_signal(number)
        assert "Traceback" not in process.communicate()[1]
    assert process.returncode == 128 + number
    assert list(tmp_path.iterdir()) == []


@pytest.mark.skipif(os.name != "posix", reason="needs a pseudo-terminal")
def test_a_terminal_shows_progress(tmp_path):
    ours, theirs = os.openpty()
    arguments, env = ["run", "--out", "out"], os.environ | {"TERM": "xterm"}
    with subprocess.Popen(
        [*COMMAND, *arguments], cwd=tmp_path, stderr=theirs, stdout=subprocess.DEVNULL, env=env
    ):
        os.close(theirs)
        shown = b""
        with contextlib.suppress(OSError):
            while chunk := os.read(ours, 4096):
                shown += chunk
    os.close(ours)
    assert b"Trading day 28 of 28" in shown
