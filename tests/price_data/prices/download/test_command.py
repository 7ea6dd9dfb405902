"""`marketsim prices download`."""

import contextlib
import os
import re
import shlex
import signal
import subprocess
import sys

import polars as pl
import pytest
import typer
from typer.testing import CliRunner

from marketsim.cli.commands.prices import download
from price_data.errors import InputError
from tests.helpers import ROOT
from tests.price_data.prices.download.helpers import expected
from tests.price_data.prices.download.server import Answer

DAYS = "--zone de-lu --start 2024-06-02 --end 2024-06-03"
app = typer.Typer()
app.command()(download)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    (tmp_path / "work").mkdir()
    monkeypatch.chdir(tmp_path / "work")
    return tmp_path / "work"


def invoke(arguments):
    return CliRunner().invoke(app, shlex.split(arguments), catch_exceptions=False)


def test_the_file_is_named_after_its_prices_and_the_source_is_credited():
    result = invoke(f"{DAYS} --source SMARD")
    name = "DE_LU_day_ahead_2024-06-02_2024-06-03.parquet"
    assert result.stdout == (
        f"Wrote {name}: 48 prices for DE_LU.\n"
        "Source: Bundesnetzagentur | SMARD.de. Licence: CC BY 4.0.\n"
    )
    assert result.stderr == ""
    assert pl.read_parquet(name).rows() == expected("2024-06-02", "2024-06-03")


def test_several_markets_go_into_one_csv_file_at_the_rate_given(server):
    server.currency = lambda day: "PLN"
    invoke(f"{DAYS} --source ENTSO-E --market ida1,ida2 --market IDA3 --rate PLN=2 --out a.csv")
    rows = [
        row
        for market in ("ida1", "ida2", "ida3")
        for row in expected("2024-06-02", "2024-06-03", market=market)
    ]
    written = pl.read_csv("a.csv").sort("market", "time").select("market", "price")
    assert written.rows() == [(market, price / 2) for *_, market, price in rows]


def test_prices_that_disagree_within_a_reply_need_a_choice(server):
    reply = b'{"unix_seconds": [1717279200, 1717279200], "price": [10, 20], "unit": "EUR / MWh"}'
    server.script = [Answer(reply)] * 2
    with pytest.raises(InputError, match="--prefer"):
        invoke(DAYS)
    assert "disagree" in invoke(f"{DAYS} --prefer last --out a.parquet").stdout
    assert pl.read_parquet("a.parquet")["price"].to_list() == [20]


def test_a_failure_leaves_an_earlier_file_alone(server, folder):
    (folder / "a.csv").write_text("earlier")
    server.script = [None, None, Answer(status=403)]
    with pytest.raises(InputError, match="HTTP 403"):
        invoke(f"{DAYS} --source smard --out a.csv")
    assert [path.read_text() for path in folder.iterdir()] == ["earlier"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--start 02.06.2024", '--start: "02.06.2024" is not a day'),
        ("--end 2024-06-31", '--end: "2024-06-31" is not a day'),
        ("--rate 4.3", "--rate"),
        ("--out prices.txt", "prices.txt"),
    ],
)
def test_a_bad_option_is_refused_before_any_request(server, arguments, message):
    with pytest.raises(InputError, match=message):
        invoke(f"{DAYS} {arguments}")
    assert server.requests == []


def test_the_manuals_commands_run(server, folder):
    page = (ROOT / "docs/how-to/prices.md").read_text("utf-8").replace("\\\n", "")
    commands = re.findall(r"^marketsim prices download (.*)", page, re.MULTILINE)
    assert [invoke(command).exit_code for command in commands] == [0] * 3
    assert len(list(folder.iterdir())) == 3


@pytest.mark.skipif(os.name != "posix", reason="needs a pseudo-terminal")
def test_a_terminal_shows_progress_and_a_killed_download_resumes(server, folder):
    code = "import typer, marketsim.cli.commands.prices as command; typer.run(command.download)"
    arguments = f"{DAYS} --source smard --out a.parquet"
    server.script = [None, None, Answer(b"", 429, {"Retry-After": "20"})]
    ours, theirs = os.openpty()
    with subprocess.Popen(
        [sys.executable, "-c", code, *arguments.split()],
        stderr=theirs,
        env=os.environ | {"TERM": "xterm", "PYTHONPATH": str(ROOT)},
    ) as process:
        os.close(theirs)
        shown = b""
        with contextlib.suppress(OSError):
            while b"waiting" not in shown and (chunk := os.read(ours, 4096)):
                shown += chunk
        process.send_signal(signal.SIGKILL)
    os.close(ours)
    assert b"1/2" in shown and b"waiting 20 s before trying again" in shown
    assert list(folder.iterdir()) == []
    server.requests = []
    invoke(arguments)
    assert len(server.requests) == 2  # the index and the second week
    assert pl.read_parquet("a.parquet").rows() == expected("2024-06-02", "2024-06-03")
