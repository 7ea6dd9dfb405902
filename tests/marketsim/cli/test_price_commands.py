"""`marketsim prices convert`, `show` and `zones`."""

import re

import polars as pl
import pytest
from typer.testing import CliRunner

import marketsim
from marketsim import InputError
from marketsim.cli.app import app
from tests.helpers import hours, price_rows
from tests.price_data.prices.formats.samples import DAY, PROVIDERS, WITHOUT_ZONE


@pytest.fixture(autouse=True)
def _in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def prices(*arguments):
    return CliRunner().invoke(app, ["prices", *arguments], catch_exceptions=False).output


@pytest.mark.parametrize("out", ["new/out.parquet", "out.CSV"])
def test_convert_merges_a_folder_into_a_price_file_that_reads_back(tmp_path, out):
    (tmp_path / "in").mkdir()
    (tmp_path / "in" / "a").write_text(PROVIDERS["ember"].replace("EUR", "PLN"))
    (tmp_path / "in" / "b").write_text(PROVIDERS["opsd"].replace("FR", "NL"))
    assert "Wrote 48 prices" in prices("convert", "in", "--out", out, "--rate", "pln=2")
    prices("convert", out, "--out", "again.parquet", "--zone", "FR")
    expected = [(time, 60, "FR", "day_ahead", price / 2) for time, price in DAY]
    assert pl.read_parquet("again.parquet").rows() == expected


def test_a_failed_conversion_leaves_input_and_earlier_output_alone(tmp_path):
    for name in ("in.csv", "out.csv"):
        (tmp_path / name).write_text(WITHOUT_ZONE["two columns"])
    for out, message in [("out.csv", "--zone"), ("in.csv", "of the inputs"), ("a.xls", ".parquet")]:
        with pytest.raises(InputError, match=message):
            prices("convert", "in.csv", "--out", out)
    assert [path.read_text() for path in tmp_path.iterdir()] == [WITHOUT_ZONE["two columns"]] * 2


def test_show_gives_coverage_gaps_mean_spread_and_negative_hours():
    day_ahead = price_rows(days=2, day_ahead=hours(-10, -20, 100, rest=40, days=2))
    ida3 = price_rows(days=3, ida3=7).filter(pl.col("time").dt.hour().is_between(10, 21))
    is_gap = pl.int_range(pl.len()).is_between(48, 95)
    pl.concat([day_ahead[:24], day_ahead[27:], ida3.filter(~is_gap)]).write_csv("p.csv")
    shown = re.sub(" +", " ", prices("show", "p.csv"))
    # 45 of 48 hours, with a sum of 70 + 42 × 40, and daily ranges of 120 and 0.
    assert "day_ahead 2019-06-03 2019-06-04 60 93.7 % 1 38.89 60.00 -20.00 100.00 2\n" in shown
    assert "ida3 2019-06-03 2019-06-05 15 66.6 % 1 7.00 0.00 7.00 7.00 0\n" in shown
    assert "day_ahead of DE_LU: 2019-06-04 00:00 CEST to 2019-06-04 03:00 CEST." in shown
    assert "ida3 of DE_LU: 2019-06-04 12:00 CEST to 2019-06-05 00:00 CEST." in shown


def test_zones_are_listed_with_their_dates():
    assert re.search(r"DE_LU +10Y1001A1001A82H +DE, LU +Europe/Berlin +2018-10-01", prices("zones"))


def test_a_scenario_takes_a_folder_or_a_list_of_exports(tmp_path):
    (tmp_path / "in").mkdir()
    rows = price_rows(days=2, day_ahead=hours(5, rest=40, days=2)).select("time", FR="price")
    rows[:30].write_csv("in/a.csv")
    rows[20:].write_csv("in/b.csv")
    for file in ("in", ["in/b.csv", "in/a.csv"]):
        results = marketsim.run({"prices": {"file": file}, "pools": [{"size": 1}]})
        assert results.prices["price"].to_list() == [5, *[40] * 47]
        assert sorted(each["file"] for each in results.info["inputs"]) == ["a.csv", "b.csv"]
    rows.with_columns(NL=1).write_csv("two.csv")
    with pytest.raises(InputError, match=r"2 zones\. Set prices\.zone to one of: FR, NL"):
        marketsim.run({"prices": {"file": "two.csv"}})
