"""The dashboard: what it knows at a gate, what its command refuses, and its page in a browser."""

import re
import signal
import socket
import subprocess
import sys
from base64 import b64decode
from importlib import metadata
from xml.etree import ElementTree

import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright
from typer.testing import CliRunner

import marketsim
from marketsim.cli.app import app
from tests.helpers import PLAIN_POOL, ROOT, hours, price_rows
from tests.marketsim.report.test_browser import CHROMIUM

pytestmark = pytest.mark.filterwarnings("ignore:::solara")

NAME = "<img src=x onerror=alert(1)>{{ 6*7 }}"
SCENARIO = f"""
start = 2019-01-01
end = 2019-01-01

[[strategies]]
name = "own"
python = "own.py:Own"

[[pools]]
name = "{NAME}"
size = 2
strategies = ["smart", "own"]
"""
STRATEGY = """class Own:
    def plan(self, seen):
        if seen.gate.hour == {hour}:
            raise ValueError("<b>no plan</b>")
        return seen.optimise(seen.price_eur_mwh)
"""


def test_the_history_holds_only_what_is_known_at_the_gate():
    from marketsim.dashboard import History

    day = hours(10, 10, rest=50)
    prices = price_rows(days=2, day_ahead=np.append(day, day + 1))
    pool = PLAIN_POOL | {"strategies": ["smart"]}
    history = History(marketsim.Model({"prices": {"file": prices}, "pools": [pool]}))
    trader, steps = history.aggregators["cars, smart"], np.arange(192)
    assert np.isnan(history.values("day_ahead", "price", steps)).all()

    history.step()  # The auction for the first day. The car buys 20 kWh in the two cheap hours.
    np.testing.assert_array_equal(
        history.values("day_ahead", "price", steps), [*day, *day * np.nan]
    )
    assert history.values(trader, "position", steps) == pytest.approx(hours(10, 10, days=2))
    assert history.values(trader, "plan", steps)[:96] == pytest.approx(hours(10, 10))
    assert np.isnan(history.values(trader, "Mean", steps)).all()

    while history.model.now.hour != 3:
        history.step()
    percent = history.values(trader, "Mean", steps)
    assert percent[[0, 12]] == pytest.approx([50, 100])
    assert np.isnan(percent[13:]).all()
    assert "ended: 0.00 €" in history.money("cars, smart")

    while history.model.now.day != 4:
        history.step()
    assert "ended: 0.20 €" in history.money("cars, smart")
    assert history.caveats() == ["Driving profiles are synthetic for: cars."]


def refusal(*words):
    with pytest.raises(marketsim.InputError) as caught:
        CliRunner().invoke(app, ["dashboard", *words], catch_exceptions=False)
    return str(caught.value)


def test_a_bad_scenario_is_refused_before_anything_is_served():
    assert 'Did you mean "pools.size"?' in refusal("--port", "0", "--set", "pools.siz=2")


def test_a_busy_port_is_refused():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        assert refusal("--port", str(port)).startswith(f"--port {port}: this port cannot be used")


def test_a_missing_extra_is_named(monkeypatch):
    def missing(name):
        raise metadata.PackageNotFoundError(name)

    monkeypatch.setattr(metadata, "version", missing)
    assert refusal().endswith('pip install -e ".[dashboard]"')


@pytest.fixture
def server(tmp_path):
    (tmp_path / "scenario.toml").write_text(SCENARIO, "utf-8")
    (tmp_path / "own.py").write_text(STRATEGY.format(hour=15), "utf-8")
    words = ["-m", "marketsim", "dashboard", tmp_path / "scenario.toml", "--port", "0"]
    output = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with subprocess.Popen([sys.executable, *words], cwd=ROOT, **output) as process:
        try:
            yield process
        finally:
            process.kill()


@pytest.fixture
def page():
    only_loopback = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
    with sync_playwright() as playwright:
        args = ["--disable-background-networking", only_loopback]
        browser = playwright.chromium.launch(executable_path=CHROMIUM, args=args)
        page = browser.new_page(viewport={"width": 1400, "height": 1000})
        page.set_default_timeout(120_000)  # The first step may have to compile the solver.
        yield page


def chart_texts(page):
    source = page.locator("img[src^='data:image/svg']").get_attribute("src")
    return set(ElementTree.fromstring(b64decode(source.partition(",")[2])).itertext())


@pytest.mark.skipif(CHROMIUM is None, reason="needs Chromium or Chrome on the PATH")
@pytest.mark.skipif(sys.platform == "win32", reason="sends the signal of Ctrl-C")
def test_a_user_steps_fails_resets_plays_and_stops_without_the_internet(server, page, tmp_path):
    url, faults = re.search(r"http://127\.0\.0\.1:\d+", server.stdout.readline())[0], []
    page.on("pageerror", faults.append)
    page.on("dialog", faults.append)
    page.on("request", lambda it: it.url.startswith((url, "data:")) or faults.append(it.url))
    page.on("response", lambda it: it.status < 400 or faults.append(it.url))

    def press(button, shown):
        page.get_by_role("button", name=button).click()
        page.get_by_text(shown).wait_for()

    page.goto(url)
    page.get_by_text("Prices are synthetic").wait_for()
    page.get_by_text(f"{NAME}, own").wait_for()
    press("Step", "Gate 1 of 12: Mon 2018-12-31 12:00 CET")
    titles = {"Price, €/MWh", "Power, kW (+ import)", "State of charge, %", "Earned so far, €"}
    assert titles | {"Synthetic prices and mobility"} <= chart_texts(page)

    press("Step", "own.py, line 4: Own failed at the gate of 2018-12-31 15:00")
    assert "<b>no plan</b>" in page.inner_text("body")
    assert "Gate 1 of 12" in page.inner_text("body")

    (tmp_path / "scenario.toml").write_text("sed = 1", "utf-8")
    press("Reset", 'Did you mean "seed"?')
    (tmp_path / "scenario.toml").write_text(SCENARIO, "utf-8")
    (tmp_path / "own.py").write_text(STRATEGY.format(hour=None), "utf-8")
    press("Reset", "Before the first of 12 gates")
    press("▶", "The run has ended")
    expect(page.get_by_role("button", name="Step")).to_be_disabled()

    page.get_by_text(f"{NAME}, own").click()
    page.get_by_role("option", name=f"{NAME}, smart").click()
    summary = marketsim.run(tmp_path / "scenario.toml").summary
    page.get_by_text(f"ended: {summary.filter(strategy='smart')['cost_eur'][0]:.2f} €").wait_for()
    assert faults == []
    assert page.request.get(url, headers={"Host": "elsewhere.invalid"}).status == 400

    press("Reset", "Before the first of 12 gates")
    press("▶", re.compile(r"Gate \d+ of 12"))
    server.send_signal(signal.SIGINT)
    assert (server.stdout.read(), server.wait()) == ("The dashboard has stopped.\n", 0)
