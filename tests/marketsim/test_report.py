import csv
from html.parser import HTMLParser

import pytest

import marketsim
from tests.helpers import ALL_MARKETS, hours, price_rows, profile_rows, run


class Page(HTMLParser):
    def __init__(self, folder):
        super().__init__()
        self.tags, self.links, self.texts = [], [], []
        self.feed((folder / "report.html").read_text("utf-8"))
        self.text = "|".join(self.texts)

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)
        self.links += [value for name, value in attrs if name.endswith(("href", "src"))]

    def handle_data(self, data):
        if data.strip():
            self.texts.append(data.strip())


def test_revenue_is_split_by_market(tmp_path):
    # The car starts full, so unmanaged trades nothing. Day-ahead earns 0.40 € a day, 146 € a year.
    prices = price_rows(day_ahead=hours(0, 0, 90, 50), intraday_auction=hours(0, 0, 90, 50), id3=50)
    pool = {"initial_soc": 1, "final_soc": 1}
    page = Page(run(tmp_path, prices, profile_rows(slice(8, 16)), ALL_MARKETS, pool).folder)
    assert "Revenue €|Day-ahead €|Intraday auction €|Continuous €" in page.text
    assert "cars|bidirectional|146|146|0|0" in page.text
    assert "synthetic" not in page.text


def test_the_page_is_one_offline_file_that_labels_what_is_synthetic(tmp_path):
    page = Page(marketsim.run({"pools": [{"size": 1}]}, tmp_path / "run").folder)
    assert (page.tags.count("svg"), page.links) == (2, ["data:,"])
    assert "script" not in page.tags
    assert page.text.count("Prices are synthetic") == 3
    assert "Mon 07 Jan|Tue 08 Jan" in page.text
    assert "extrapolated from 28 days" in page.text


@pytest.mark.parametrize("name", ["<b>&<script>", "=1+1", '{{ 7 }} "q", [0]'])
def test_a_pools_name_stays_text(tmp_path, name):
    results = run(tmp_path, price_rows(day_ahead=50), pool={"name": name})
    page = Page(results.folder)
    assert {name, f"{name}, smart"} <= set(page.texts)
    assert {"b", "script"}.isdisjoint(page.tags)
    with (results.folder / "summary.csv").open(encoding="utf-8") as file:
        assert next(csv.DictReader(file))["pool"] == ("'=1+1" if name == "=1+1" else name)


def test_a_run_without_schedule_or_managed_cars_has_a_report(tmp_path):
    pool, output = {"strategies": ["unmanaged"]}, {"schedule": "none"}
    folder = run(tmp_path, price_rows(day_ahead=50), pool=pool, output=output).folder
    before = (folder / "report.html").read_text("utf-8")
    assert "the average car of cars" in before
    (folder / "report.html").unlink()
    assert marketsim.report(folder).read_text("utf-8").count("<svg") == 1
