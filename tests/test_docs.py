"""The manual's examples run, and its reference is current."""

import re
import shlex
import tomllib

import pytest
from typer.testing import CliRunner

import marketsim
from docs.scenario_keys import PAGE, updated_page
from marketsim.cli import app
from marketsim.keys.scenario_file import load_scenario, parse_override
from marketsim.schemas.trading import SCHEMAS
from tests.helpers import ROOT


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)


def test_the_readmes_study_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    lines = [shlex.split(line, comments=True) for line in blocks("README.md", "sh")[1].splitlines()]
    commands = [line[1:] for line in lines if line[0] == "marketsim"]
    assert [CliRunner().invoke(app, command).exit_code for command in commands] == [0] * 6
    base, fee = (marketsim.load(f"study/{name}").summary["cost_eur"] for name in ("base", "fee"))
    assert (fee > base).all()


def test_the_python_example_runs(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec(blocks("docs/run-folder.md", "python")[0], {})
    assert "bidirectional" in capsys.readouterr().out


def test_the_python_example_of_a_study_runs(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec(blocks("docs/studies.md", "python")[0], {})
    assert "total" in capsys.readouterr().out


def test_the_example_of_own_markets_runs():
    results = marketsim.run(tomllib.loads(blocks("docs/calendars.md", "toml")[0]))
    assert sorted(results.trades.select("market", "minutes").unique().rows()) == [
        ("day_ahead", 60),
        ("morning", 30),
    ]


@pytest.mark.parametrize("page", ["trips", "depth", "coupled", "batteries", "strategies"])
def test_the_example_of_an_option_runs(tmp_path, page):
    for code in blocks(f"docs/{page}.md", "python"):
        (tmp_path / code.split()[1]).write_text(code)
    (tmp_path / "scenario.toml").write_text(blocks(f"docs/{page}.md", "toml")[0])
    results = marketsim.run(
        tmp_path / "scenario.toml", overrides={"end": "2019-01-01", "pools.size": 2}
    )
    assert marketsim.audit(results.folder) == []


def test_the_overrides_shown_apply_to_the_papers_scenario():
    shown = re.findall(r"`--set ([a-z]\S+)`", PAGE.read_text("utf-8"))
    overrides = dict(parse_override(text) for text in shown if "NAME" not in text)
    scenario, _ = load_scenario(ROOT / "experiments" / "kern2020.toml", overrides)
    assert [(pool.size, pool.vehicle.charge_kw) for pool in scenario.pools] == [(10, 7.4)] * 2


def test_the_reference_of_keys_is_current():
    assert PAGE.read_text("utf-8") == updated_page(), "run: make docs"


def test_every_column_and_public_name_is_documented():
    pages = ("run-folder.md", "studies.md")
    page = "".join((ROOT / "docs" / name).read_text("utf-8") for name in pages)
    names = {*(column for schema in SCHEMAS.values() for column in schema), *marketsim.__all__}
    assert {name for name in names if not re.search(f"`{name}[`(]", page)} == {"__version__"}
