"""The reports in a real browser: offline, on a phone, and with names that look like code."""

import csv
import shutil
from xml.etree import ElementTree

import pytest
from playwright.sync_api import sync_playwright
from typer.testing import CliRunner

import marketsim
from marketsim.cli.app import app
from marketsim.report import charts
from marketsim.report.document import Chart, Report, Section
from marketsim.report.rendering import render_page
from tests.threaded_sweeps import threaded_sweeps

NAMES = ["<b>", "=1+1", "<img src=x onerror=alert(1)>"]
BROWSERS = ("chromium", "chromium-browser", "google-chrome", "msedge")
CHROMIUM = next(filter(None, map(shutil.which, BROWSERS)), None)
pytestmark = pytest.mark.skipif(CHROMIUM is None, reason="needs Chromium or Chrome on the PATH")


@pytest.fixture(scope="module")
def pages(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pages")
    keys = {
        "start": "2019-01-01",
        "end": "2019-01-09",
        "pools": [{"name": name, "size": 2} for name in NAMES],
    }
    vary = {"prices.zone": ["FR", "PT"], "fees.purchase_eur_mwh": [0, 10]}
    with threaded_sweeps():
        sweep = marketsim.sweep(keys, folder / "sweep", vary=vary, workers=1)
    base, fee = (sweep.load(case).folder for case in sweep.cases["case"][:2])
    CliRunner().invoke(app, ["compare", str(base), str(fee), "--out", str(folder)])
    return {
        "run": marketsim.report(base),
        "sweep": sweep.folder / "report.html",
        "compare": folder / "compare.html",
    }


@pytest.fixture(scope="module")
def browser():
    quiet = ["--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND"]
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=CHROMIUM, args=quiet)


@pytest.fixture
def show(pages, browser):
    context, faults = browser.new_context(offline=True), []

    def show(name, width=1000):
        page = context.new_page()
        page.set_viewport_size({"width": width, "height": 800})
        page.on("pageerror", faults.append)
        page.on("dialog", faults.append)
        page.on("console", lambda said: said.type == "error" and faults.append(said.text))
        page.on("request", lambda it: it.url.startswith("http") and faults.append(it.url))
        page.goto(pages[name].as_uri())
        page.wait_for_function("!document.querySelector('.chart:not(:has(svg.marks))')")
        return page

    yield show
    context.close()
    assert faults == []


def saved(page, button):
    with page.expect_download() as download:
        button.click()
    return download.value.path().read_bytes()


@pytest.mark.parametrize("name", ["run", "sweep", "compare"])
def test_a_page_draws_offline_fits_a_phone_and_keeps_names_as_text(show, name):
    page = show(name, width=360)
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    assert page.locator("body b, body img").count() == 0
    assert all(each in page.inner_text("body") for each in NAMES)
    drawn = page.locator("svg.marks").all()
    assert drawn
    for chart in drawn:
        assert "Synthetic prices and mobility" in chart.text_content()
        assert 250 <= chart.bounding_box()["width"] <= 360
    assert [text for text in page.evaluate(CUT_TEXTS) if "<img" not in text] == []


CUT_TEXTS = """() => [...document.querySelectorAll("svg.marks text")].filter(text => {
    const [box, picture] = [text, text.ownerSVGElement].map(it => it.getBoundingClientRect());
    const is_outside = box.left < picture.left - 1 || box.right > picture.right + 1;
    return text.getAttribute("opacity") != "0" && (is_outside || text.textContent.includes("…"));
}).map(text => text.textContent)"""


@pytest.mark.parametrize("picture", ["on a phone", "on a desktop", "as a file"])
def test_a_long_caption_legend_or_axis_title_is_wrapped_and_not_cut(show, pages, tmp_path, picture):
    words = 'Some "figures" of C:\\new are extrapolated. ' * 6 + "unbroken" * 25
    encoding = {
        "x": charts.scale_axis("eur", words),
        "color": charts.colours("name", {words: charts.BLUE}),
    }
    spec = {"data": {"values": [{"name": words, "eur": 1}]}, "mark": "point", "encoding": encoding}
    chart = Chart(spec, "")
    report = Report("", "", "", [], [Section("", [chart])], chart_caveat=words)
    pages[picture] = tmp_path / "page.html"
    pages[picture].write_text(
        charts.as_svg(report.finished(chart)) if picture == "as a file" else render_page(report),
        "utf-8",
    )
    page = show(picture, width=360 if picture == "on a phone" else 1000)
    assert page.evaluate(CUT_TEXTS) == []
    drawn = page.locator("svg.marks").text_content()
    assert drawn.replace(" ", "").count(words.replace(" ", "")) == 3


def test_a_chart_saves_as_svg_and_png(show):
    page, files = show("run"), []
    page.locator(".chart summary").first.click()
    for kind in ("SVG", "PNG"):
        link = page.get_by_text(f"Save as {kind}").first
        link.dispatch_event("mousedown")
        page.wait_for_function("it => !it.href.endsWith('#')", arg=link.element_handle())
        files.append(saved(page, link))
    assert "<b>" in ElementTree.fromstring(files[0]).itertext()
    assert files[1].startswith(b"\x89PNG")


def test_a_table_saves_as_csv_with_plain_numbers_and_no_formula(show, pages):
    page = show("run")
    text = saved(page, page.get_by_text("Save as CSV").nth(1)).decode("utf-8-sig")
    headings, *rows, _, caveats = csv.reader(text.splitlines())
    summary = marketsim.load(pages["run"].parent).summary
    assert [row[0] for row in rows[::3]] == ["<b>", "'=1+1", NAMES[2]]
    hours = [int(row[headings.index("Operating hours")]) for row in rows]
    assert hours == [round(each) for each in summary["operating_hours_per_year"]]
    assert max(hours) > 1000
    assert "Prices are synthetic" in caveats[0]
