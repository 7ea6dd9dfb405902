"""A file as people save it reads like the clean one, or is refused with its place and cause."""

import contextlib
import gzip
from datetime import UTC, datetime

import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from price_data.errors import InputError
from price_data.prices.formats.export import PriceHints
from price_data.prices.reader import read_prices

CLEAN = """time,zone,market,price
2019-01-13T23:00:00Z,DE_LU,day_ahead,1234.5
2019-01-14T00:00:00Z,DE_LU,day_ahead,-0.25
"""
ROWS = [
    (datetime(2019, 1, 13, 23, tzinfo=UTC), "day_ahead", 1234.5, 60),
    (datetime(2019, 1, 14, 0, tzinfo=UTC), "day_ahead", -0.25, 60),
]


def read(tmp_path, content, **hints):
    path = tmp_path / "prices.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    rows = read_prices([path], PriceHints(key_prefix="prices.", **hints)).rows
    return rows.select("time", "market", "price", "minutes").rows()


def stamped(first, second):
    return CLEAN.replace("2019-01-13T23:00:00Z", first).replace("2019-01-14T00:00:00Z", second)


SAVED = {
    "clean": CLEAN,
    "windows": ("\ufeff" + CLEAN.replace("\n", "\r\n")),
    "utf-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "windows-1252": ("Preise für Köln\n" + CLEAN).encode("cp1252"),
    "decimal comma": CLEAN.replace(",", ";").replace(".", ","),
    "thousands": CLEAN.replace("1234.5", '"1,234.50"'),
    "german thousands": CLEAN.replace(",", ";")
    .replace("1234.5", "1.234,5")
    .replace("0.25", "0,25"),
    "title and empty rows": "sep=,\nPrices, 2019\n\n" + CLEAN.replace("\n", "\n,,,\n\n"),
    "spaces and case": CLEAN.upper().replace(",", " , ").replace("DAY_AHEAD", "Day-Ahead"),
    "units in headings": CLEAN.replace("price", "Price (EUR/MWh)"),
    "units below": CLEAN.replace("price\n", "price\nUTC,,,[€/MWh]\n"),
    "total and source": CLEAN + "Total,,,1234.25\n\nSource: exchange 2019\n",
    "other columns": CLEAN.replace("\n", ",x\n"),
    "separator at the end": CLEAN.replace("\n", ",\n"),
    "joined files": "time,zone,market,price\n" + CLEAN,
    "true minus": CLEAN.replace("-0.25", "−0.25"),
    "offsets": stamped("2019-01-14 00:00+01:00", "2019-01-13 19:00:00.000-0500"),
    "named clocks": stamped("14.01.2019 00:00 CET", "14.1.2019 2:00 EET"),
    "month first": stamped("1/13/2019 11:00 PM UTC", "1/14/2019 12:00 AM UTC"),
    "day first": stamped("13/01/19 23:00 UTC", "13/01/19 24:00 UTC"),
    "ranges": stamped("13.01.2019 23:00-24:00", "14.01.2019 00:00-01:00").replace("time", "UTC"),
    "cents": CLEAN.replace("price", "price [ct/kWh]").replace("4.5", ".45").replace("0.25", ".025"),
    "month names": stamped('"Sun, Jan 13, 2019 11:00 PM UTC"', "14. Januar 2019 01:00 Uhr MEZ"),
    "compact": stamped("20190113T2300Z", "20190114010000+01"),
    "since 1970": stamped("1547420400", "1547424000000"),
    "spaces": CLEAN.replace(",", "   "),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "clock in the heading": CLEAN.replace("Z,", ",").replace("time", "Time (UTC)"),
}


@pytest.mark.parametrize("name", SAVED)
def test_a_saved_file_reads_like_the_clean_one(tmp_path, name):
    assert read(tmp_path, SAVED[name]) == ROWS


REFUSED = {
    "no clock": (CLEAN.replace("Z,", ","), r"line 2: .*Set prices.timezone"),
    "day or month": (
        stamped("01/02/2019 00:00Z", "01/02/2019 01:00Z"),
        "line 2: .*prices.date_order",
    ),
    "no such day": (CLEAN.replace("01-14", "02-30"), 'line 3: time "2019-02-30T00:00:00Z" is not'),
    "off the grid": (CLEAN.replace("T00:00", "T00:07"), "line 3: .*start of a quarter hour"),
    "text for a price": (
        "Title\n\n" + CLEAN.replace("-0.25", "cheap"),
        'line 5: price "cheap" is not',
    ),
    "two decimal marks": (CLEAN.replace("-0.25", '"-0,25"'), "line 3: .*decimal point"),
    "point or thousands": (
        CLEAN.replace("1234.5", '"1,234"').replace("-0.25", "7"),
        "line 2: .*thousands",
    ),
    "unquoted comma": (CLEAN.replace("-0.25", "-0,25"), "line 3: this row has more cells"),
    "other currency": (CLEAN.replace("price\n", "price\n,,,PLN/MWh\n"), "prices.rates.PLN"),
    "open quote": (CLEAN.replace("-0.25", '"-0.2'), "line 3: a quotation mark is not closed"),
    "cut last row": (CLEAN[:-17], "line 3: market is empty"),
    "other digits": (CLEAN.replace("-0.25", "٣"), "line 3: .*not a number"),
    "missing column": (CLEAN.replace("price", "cost"), "no column price"),
    "doubled column": (
        CLEAN.replace("\n", ",1\n").replace("price,1", "price,Price"),
        "two columns are called price",
    ),
    "no rows": ("time,zone,market,price\n", "no rows"),
    "empty": ("", "empty"),
    "excel": (b"PK\x03\x04\0\0", "damaged or cut short"),
    "cut parquet": (b"PAR1\0\1\2", "damaged or cut short"),
    "binary": (bytes(range(256)), "not a text file"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_a_bad_file_is_refused_with_place_and_cause(tmp_path, name):
    content, message = REFUSED[name]
    with pytest.raises(InputError, match=f"prices.csv.*{message}"):
        read(tmp_path, content)


def test_an_option_settles_day_and_month(tmp_path):
    rows = read(tmp_path, REFUSED["day or month"][0], date_order="month_first")
    assert rows[0][0] == datetime(2019, 1, 2, tzinfo=UTC)


@pytest.mark.parametrize("order", [1, -1])
def test_local_time_keeps_both_passes_of_the_repeated_hour(tmp_path, order):
    lines = [f"2019-10-27 0{hour}:00,DE_LU,day_ahead,{n}" for n, hour in enumerate([1, 2, 2, 3])]
    rows = read(
        tmp_path, "\n".join(["time,zone,market,price", *lines[::order]]), timezone="Europe/Berlin"
    )
    assert [(row[0].hour, row[2]) for row in sorted(rows)] == [(23, 0), (0, 1), (1, 2), (2, 3)]


def test_a_gap_or_a_doubled_block_keeps_each_pass_in_its_place(tmp_path):
    block = "2019-10-27 02:00,AT,id3,\n2019-10-27 02:00,AT,id3,7\n"
    rows = read(tmp_path, "time,zone,market,price\n" + 2 * block, timezone="Europe/Vienna")
    assert [(row[0].hour, row[2]) for row in rows] == [(1, 7)]


def test_a_heading_and_an_option_must_name_the_same_clock(tmp_path):
    with pytest.raises(InputError, match="the file's times follow UTC"):
        read(tmp_path, SAVED["clock in the heading"], timezone="Europe/Berlin")


def test_the_skipped_hour_may_be_empty_but_has_no_price(tmp_path):
    text = "time,zone,market,price\n2019-03-31 01:00,AT,id3,1\n2019-03-31 02:00,AT,id3,{}\n"
    assert len(read(tmp_path, text.format(""), timezone="Europe/Vienna")) == 1
    with pytest.raises(InputError, match=r"line 3: .*clocks skip that hour"):
        read(tmp_path, text.format(2), timezone="Europe/Vienna")


@pytest.mark.parametrize("cell", ["", "-", "NaN", "N/A", "n/e"])
def test_an_empty_price_is_a_gap_and_never_zero(tmp_path, cell):
    assert read(tmp_path, CLEAN.replace("-0.25", cell)) == ROWS[:1]


def test_parquet_reads_whatever_its_types(tmp_path):
    frame = pl.read_csv(CLEAN.encode(), try_parse_dates=True).with_columns(
        pl.col("time").dt.convert_time_zone("Europe/Helsinki").dt.cast_time_unit("ns"),
        pl.col("zone", "market").cast(pl.Categorical),
        pl.col("price").cast(pl.Float32),
    )
    frame.write_parquet(tmp_path / "typed")
    assert read(tmp_path, (tmp_path / "typed").read_bytes()) == ROWS


@settings(max_examples=10 * settings().max_examples)
@given(st.integers(0, len(CLEAN)), st.integers(0, 12), st.text('",;\n\0 09.-:TZé٣', max_size=5))
def test_a_damaged_file_is_read_or_refused_but_never_crashes(tmp_path, at, cut, inserted):
    with contextlib.suppress(InputError):
        assert 1 <= len(read(tmp_path, CLEAN[:at] + inserted + CLEAN[at + cut :])) <= 2
