"""A user's own forecasts: a file with issue times, or a class."""

import tomllib
from datetime import UTC, date, datetime

import numpy as np
import polars as pl
import pytest
from pytest import approx

import marketsim
from marketsim import InputError
from marketsim.testing import SERIES
from tests.helpers import ALL_MARKETS, BERLIN, DAY, assert_same_tables, price_rows, run, scenario
from tests.price_data.forecasts.quotes import quotes
from tests.price_data.forecasts.test_naive import is_published, random_prices
from tests.test_docs import blocks

PRICES = price_rows(date(2019, 6, 2), 3, day_ahead=30, intraday_auction=31, id3=33)
NOON = "2019-06-02 12:00"


def filed(folder, text, markets=("day_ahead",), prices=PRICES, start=DAY, **keys):
    (folder / "f.csv").write_text(text, "utf-8")
    forecast = {"kind": "file", "file": str(folder / "f.csv"), "timezone": "Europe/Berlin", **keys}
    return quotes(folder, prices, markets, start=start, forecast=forecast)


def test_each_period_takes_the_latest_issue_that_the_gate_can_know(tmp_path):
    seen = filed(
        tmp_path,
        """issued,time,price
        2019-06-02 12:00:01,2019-06-03 00:00,1
        2019-06-02 12:00,2019-06-03 00:00,2
        2019-06-02 12:00,2019-06-03 01:00,
        2019-06-01 08:00,2019-06-03 00:00,3
        2019-06-01 08:00,2019-06-03 01:00,4
        Total,,10
        """,
    )
    assert seen.at(NOON, "2019-06-03 00:00", 12) == [2] * 4 + [4] * 4 + [30] * 4
    assert f"no forecast for {100 * 46 / 48:.0f} % of the periods traded in day_ahead" in seen.notes
    assert "The naive forecast stands in" in seen.notes


def test_an_uncovered_period_never_gets_its_real_price(tmp_path):
    prices = price_rows(date(2019, 6, 2), 2, day_ahead=np.repeat([30, 99], 96))
    seen = filed(tmp_path, f"issued,time,price\n{NOON},2019-06-03 00:00,2", prices=prices)
    assert seen.at(NOON, "2019-06-03 01:00") == 30


def test_issues_that_may_be_bare_dates_are_noted(tmp_path):
    for clock, is_noted in (("00:00", True), ("09:00", False)):
        seen = filed(tmp_path, f"issued,time,price\n2019-06-02 {clock},2019-06-03 00:00,2")
        assert ("stamped at midnight" in seen.notes) == is_noted


def test_rows_go_to_their_market_and_zone_with_their_length_and_unit(tmp_path):
    seen = filed(
        tmp_path,
        """Issued;Time;Market;Zone;Minutes;Price [ct/kWh]
        02.06.2019 09:00;03.06.2019 00:00;Day-ahead;DE-LU;30;1,0
        02.06.2019 09:00;03.06.2019 00:30;Day-ahead;DE-LU;30;2,0
        02.06.2019 09:00;03.06.2019 00:00;Day-ahead;FR;60;9,0
        02.06.2019 09:00;03.06.2019 00:00;continuous;DE-LU;15;7,5
        02.06.2019 09:00;03.06.2019 00:00;ida2;DE-LU;15;8,5
        """,
        ALL_MARKETS,
        date_order="day_first",
    )
    assert seen.at(NOON, "2019-06-03 00:00", 4) == [15] * 4
    assert seen.at("2019-06-02 15:00", "2019-06-03 00:00") == 31
    assert seen.at("2019-06-03 00:00", "2019-06-03 00:00", 2) == [75, 33]
    assert "any of the periods traded in intraday_auction" in seen.notes
    assert "no use for its forecasts of ida2" in seen.notes


def test_each_issue_has_its_own_two_passes_of_the_repeated_hour(tmp_path):
    rows = [
        f"2019-10-26 {issue}:00,2019-10-27 0{hour}:00,{issue + at}"
        for issue in (10, 11)
        for at, hour in enumerate([1, 2, 2, 3])
    ]
    prices, text = (
        price_rows(date(2019, 10, 27), day_ahead=0),
        "\n".join(["issued,time,price", *rows]),
    )
    seen = filed(tmp_path, text, prices=prices, start=None)
    assert seen.at("2019-10-26 12:00", "2019-10-27 01:00", 16)[::4] == [11, 12, 13, 14]


def test_a_file_of_the_real_prices_is_the_perfect_forecast(tmp_path):
    prices = random_prices(DAY, 3, SERIES)
    issued = prices.with_columns(issued=datetime(2019, 1, 1, tzinfo=UTC))
    issued.write_parquet(tmp_path / "f.parquet")
    forecast = {"kind": "file", "file": str(tmp_path / "f.parquet")}
    results = run(tmp_path / "a", prices, markets=ALL_MARKETS, forecast=forecast)
    assert_same_tables(results, run(tmp_path / "b", prices, markets=ALL_MARKETS))
    assert "forecast.file" in [each["key"] for each in results.info["inputs"]]


def test_the_manuals_file_is_read(tmp_path):
    seen = filed(tmp_path, blocks("docs/how-to/realistic-trading.md", "csv")[0], timezone=None)
    assert seen.at(NOON, "2019-06-03 00:00", 8)[::4] == [31.5, 29]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,price\n2019-06-03 00:00,1", "there is no column issued"),
        ("issued,time,price\n2019-06-02,2019-06-03 00:00,1", "line 2: .* needs a time of day"),
        (f"issued,time,price\n{NOON},2019-06-03 00:05,1", "line 2: .* quarter hour"),
        (f"issued,time,price\n{NOON},2019-06-03 00:00,x", "line 2: .* is not a number"),
        (f"issued,time,price\n{NOON},2019-06-03 00:00,", "every price is empty"),
        ("issued,time,price\n2019-06-02 13:00,2019-06-03 00:00,1", "issued by the gate"),
        (f"issued,time,price,zone\n{NOON},2019-06-03 00:00,1,FR", "for DE_LU, only for FR"),
        (f"issued,time,price,market\n{NOON},2019-06-03 00:00,1,id3", "day_ahead, only for id3"),
        (f"issued,time,price (GBP/MWh)\n{NOON},2019-06-03 00:00,1", r"Set prices\.rates\.GBP"),
        (
            f"issued,time,price\n{NOON},2019-06-03 00:00,1\n{NOON},2019-06-03 00:00,2",
            "line 3: .* as line 2, but other values",
        ),
    ],
)
def test_a_faulty_file_gets_one_message(tmp_path, text, message):
    with pytest.raises(InputError, match=rf"f\.csv.*{message}"):
        filed(tmp_path, text)


@pytest.mark.parametrize("kind", ["file", "python"])
def test_a_kind_needs_its_source(kind):
    with pytest.raises(InputError, match=rf"needs forecast\.{kind}"):
        marketsim.run({"forecast": {"kind": kind}})


def coded(folder, body, prices=PRICES, markets=("day_ahead",), **options):
    (folder / "mine.py").write_text(
        "class Mine:\n"
        "    def __init__(self, **options): self.options = options\n"
        "    def forecast(self, now, market, times, history):\n"
        f"        {body}\n"
    )
    forecast = {"kind": "python", "python": f"{folder / 'mine.py'}:Mine", "options": options}
    return quotes(folder, prices, markets, start=DAY, forecast=forecast)


def test_the_manuals_class_forecasts_last_weeks_prices(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code, toml = (
        next(block for block in blocks("docs/how-to/own-code.md", kind) if "LastWeek" in block)
        for kind in ("python", "toml")
    )
    (tmp_path / "mine.py").write_text(code, "utf-8")
    keys = tomllib.loads(toml)
    prices = price_rows(DAY, 10, day_ahead=np.arange(960) // 4)
    results = marketsim.run(scenario(tmp_path, prices, start="2019-06-10", **keys))
    note = "mine.py:LastWeek, whose mean absolute error is 168.00 €/MWh in day_ahead"
    assert note in " ".join(results.info["notes"])
    assert marketsim.audit(results.folder) == []


def test_a_class_is_shown_all_that_is_published_and_no_more(tmp_path, monkeypatch):
    calls = []
    monkeypatch.setattr(marketsim, "calls", calls, raising=False)
    earlier = random_prices(date(2018, 6, 3), 1, ["day_ahead"])
    prices = pl.concat([earlier, random_prices(date(2019, 6, 2), 3, [*SERIES, "id1"])])
    body = "import marketsim; marketsim.calls.append((now, history)); return [1] * len(times)"
    coded(tmp_path, body, prices, ALL_MARKETS)
    assert len(dict(calls)) == 2 + 16
    for now, history in dict(calls).items():
        expected = prices.filter(is_published(now.astimezone(BERLIN)))
        rows = history.filter((pl.col("market") != "day_ahead") | (pl.col("time").dt.minute() == 0))
        assert rows.sort("market", "time").equals(expected.drop("zone").sort("market", "time"))


def test_quarters_are_averaged_and_blanks_left_to_the_naive_forecast(tmp_path):
    seen = coded(tmp_path, "return ([1, 2, 3, self.options['x']] + [None] * 200)[:len(times)]", x=6)
    assert seen.at(NOON, "2019-06-03 00:45", 2) == approx([3, 30])
    assert "mine.py:Mine has no forecast for 96 %" in seen.notes


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("pass", "returned None for day_ahead at the gate of 2019-06-02 12:00 CEST"),
        ("return 5", "returned a value of type int"),
        ("return [1, 2]", "returned 2 prices .* each of the 96 times"),
        ("return history", "returned a table of shape"),
        ("return times", "does not hold numbers"),
        ("return ['1'] * len(times)", "does not hold numbers"),
        ("return [[1], [1, 2]]", "does not hold numbers"),
        ("return [float('inf')] * len(times)", "returned inf"),
        ("return [None] * len(times)", "only None or NaN"),
        ("return 1 / 0", "line 4: Mine failed for day_ahead at .* with ZeroDivisionError"),
    ],
)
def test_a_faulty_class_gets_one_message(tmp_path, body, message):
    with pytest.raises(InputError, match=rf"mine\.py.*{message}"):
        coded(tmp_path, body)
