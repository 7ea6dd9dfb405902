"""Every format gives the same made-up day, or a refusal with its place, cause and way out."""

import contextlib
import gzip
import io
import zipfile
from datetime import UTC, datetime, timedelta

import polars as pl
import pytest
import xlsxwriter
from hypothesis import given, settings
from hypothesis import strategies as st

from price_data.errors import InputError
from price_data.prices.formats.export import PriceHints
from price_data.prices.reader import read_prices
from tests.price_data.prices.formats.samples import (
    DAY,
    LOCAL,
    OMIE,
    PROVIDERS,
    START,
    WITHOUT_ZONE,
    a44,
    lines,
    pairs,
    read,
    time_series,
)

DE_LU = "10Y1001A1001A82H"


def as_day(zone):
    return [(time, 60, zone, "day_ahead", price) for time, price in DAY]


def workbook(**sheets):
    buffer = io.BytesIO()
    with xlsxwriter.Workbook(buffer, {"default_date_format": "dd.mm.yyyy hh:mm"}) as book:
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for number, row in enumerate(rows):
                sheet.write_row(number, 1, row)
    return buffer.getvalue()


def zipped(*texts):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for number, text in enumerate(texts):
            archive.writestr(f"{number}.xml", text)
    return buffer.getvalue()


@pytest.mark.parametrize("name", PROVIDERS)
def test_a_providers_export_reads_without_options(name):
    assert read(PROVIDERS[name]).rows.rows() == as_day("FR")


@pytest.mark.parametrize("name", OMIE)
def test_omie_has_spain_and_portugal(name):
    rows = read(OMIE[name].encode("latin-1")).rows
    assert rows.filter(zone="ES").rows() == as_day("ES")
    assert rows.filter(zone="PT")["price"].to_list() == [7] * 24


@pytest.mark.parametrize("name", WITHOUT_ZONE)
def test_a_file_without_a_zone_needs_the_option(name):
    assert read(WITHOUT_ZONE[name], zone="de-lu").rows.rows() == as_day("DE_LU")
    with pytest.raises(InputError, match=r"which bidding zone.*--zone"):
        read(WITHOUT_ZONE[name])


def test_a_workbook_has_dates_and_times_of_day_and_a_sheet_per_zone():
    naive = [(time.replace(tzinfo=None), price) for time, price in LOCAL]
    book = workbook(
        Notes=[["Made up"]],
        FR=[["Title"], [], ["Time", "Price"], *naive, ["Mean", 22]],
        NL=[["Date", "Time", "Price"], *([t.date(), t.time(), p] for t, p in naive)],
    )
    assert read(book, timezone="Europe/Paris").rows.rows() == as_day("FR") + as_day("NL")
    with pytest.raises(InputError, match=r'sheet "FR", row 4: .*--timezone'):
        read(book)


def test_a_wide_table_gives_each_zone_or_market_its_own_length():
    times = pl.datetime_range(START, START + timedelta(minutes=105), "15m", eager=True)
    hourly = [1, None, None, None, 2, None, None, None]
    wide = pl.DataFrame({"DE_LU day-ahead": hourly, "DE_LU ID3": 3.5, "NO2 IDA1": 4, "t": times})
    buffer = io.BytesIO()
    wide.write_parquet(buffer)
    for content in (buffer.getvalue(), wide.write_csv()):
        assert read(content).rows.group_by("zone", "market", "minutes").len().sort("*").rows() == [
            ("DE_LU", "day_ahead", 60, 2),
            ("DE_LU", "id3", 15, 8),
            ("NO_2", "ida1", 15, 8),
        ]
    assert read(wide.write_csv(), market="ID3").series == ["id3"]


@pytest.mark.parametrize(("day", "hours"), [("2019-03-31", 23), ("2019-10-27", 25)])
@pytest.mark.parametrize("style", ["clock", "as they pass", "by the clock"])
def test_a_day_with_a_clock_change_keeps_each_hour(day, hours, style):
    shown = [0, 1, *[2] * (hours - 23), *range(3, 24)]
    labels = {
        "clock": [f"{hour}:00" for hour in shown],
        "as they pass": range(1, hours + 1),
        "by the clock": [hour + 1 for hour in shown],
    }[style]
    text = "date,hour,price\n" + "".join(f"{day},{it},{n}\n" for n, it in enumerate(labels))
    first = datetime.fromisoformat(f"{day}T00:00+0{1 + (hours == 25)}:00")
    assert pairs(text, zone="AT", timezone="Europe/Vienna") == [
        (first + timedelta(hours=number), number) for number in range(hours)
    ]


def test_a_wrong_offset_between_sound_rows_is_repaired_and_noted():
    text = WITHOUT_ZONE["two columns"].replace("03:00:00+01", "03:00:00+00")
    assert pairs(text, zone="FR") == DAY
    assert "first in line 5" in " ".join(read(text, zone="FR").notes)


def test_curve_type_a03_repeats_a_price_until_the_next():
    points = {1: 10, 2: 20, 5: 30}
    repeated = read(a44(time_series(points, count=6, curve="A03"))).rows
    assert repeated["price"].to_list() == [10, 20, 20, 20, 30, 30]
    assert read(a44(time_series(points, count=6, curve="A01"))).rows.height == 3


def test_the_coupled_auction_is_taken_even_where_another_comes_first():
    exaa = {"eic": DE_LU, "minutes": 15, "count": 4, "curve": "A03"}
    coupled = {"eic": DE_LU, "count": 1}
    numbered = time_series({1: 99}, sequence=2, **exaa), time_series({1: 10}, sequence=1, **coupled)
    unnumbered = time_series({1: 99}, **exaa), time_series({1: 10}, **coupled)
    assert pairs(a44(*numbered)) == pairs(a44(*unnumbered)) == [(START, 10)]


def test_intraday_sequences_are_the_three_auctions():
    series = (time_series({1: n}, contract="A07", sequence=n) for n in (3, 1, 2))
    expected = [("ida1", 1), ("ida2", 2), ("ida3", 3)]
    assert read(a44(*series)).rows.select("market", "price").rows() == expected
    period = "01/02/2024 00:00:00 - 01/02/2024 00:15:00"
    table = PROVIDERS["entsoe, new"].replace("21.0,,", f"21.0,{period},2", 1)
    assert read(table, market="ida2").rows.select("minutes", "price").rows() == [(15, 2)]


def test_hours_and_quarter_hours_keep_their_lengths_across_files():
    change = datetime(2025, 9, 30, 22, tzinfo=UTC)
    hourly = a44(time_series({1: 1}, change - timedelta(hours=1), count=1))
    quarters = a44(time_series({1: 2}, change, count=4, minutes=15, curve="A03"))
    for files in ([quarters, hourly], [zipped(quarters, hourly)]):
        assert read(*files).rows["minutes"].to_list() == [60, 15, 15, 15, 15]


def test_overlaps_that_agree_are_kept_once_and_at_their_finest():
    quarters = a44(time_series({1: 9, 2: 10, 3: 11, 4: 12}, count=4, minutes=15))
    rows = read(PROVIDERS["opsd"], quarters, PROVIDERS["ember"]).rows
    assert rows["price"].to_list() == [9, 10, 11, 12, *(price for _, price in DAY[1:])]


def test_overlaps_that_disagree_are_reported_or_settled():
    files = PROVIDERS["opsd"], PROVIDERS["ember"].replace("12.5", "12.6").replace("13.5", "0")
    message = "second, line 4: .* 02:00 CET is 12.6, but prices, line 4 has 12.5. .* 2 .*--prefer"
    with pytest.raises(InputError, match=message):
        read(*files)
    assert pairs(*files, prefer="first") == DAY
    assert [price for _, price in pairs(*files, prefer="last")[1:5]] == [11.5, 12.6, 0, 14.5]


def test_an_hour_must_be_the_mean_of_its_quarter_hours():
    quarters = a44(time_series({1: 9, 2: 10, 3: 11, 4: 16}, count=4, minutes=15))
    with pytest.raises(InputError, match=r"is 10\.5, but second, line 3 has 11\.5"):
        read(PROVIDERS["opsd"], quarters)


@pytest.mark.parametrize("currency", ["PLN", "GBP", "RON", "BGN", "XYZ"])
def test_another_currency_needs_a_rate(currency):
    files = [
        PROVIDERS["entsoe, old"].replace('"EUR"', currency),
        PROVIDERS["entsoe, xml"].replace("EUR", currency),
        PROVIDERS["ember"].replace("EUR", currency),
    ]
    for text in files:
        rate = 0.5 if currency == "GBP" else 2
        assert pairs(text, rates={currency: rate}) == [(time, price / rate) for time, price in DAY]
        with pytest.raises(InputError, match=f"are in {currency}. Set --rate {currency}="):
            read(text)


def test_a_currency_may_change_within_a_file():
    text = PROVIDERS["entsoe, old"].replace('"EUR"', "PLN", 1)
    assert [price for _, price in pairs(text, rates={"PLN": 4.2})[:2]] == [2.5, 11.5]


def test_two_hours_at_zero_are_prices_and_a_whole_day_is_suspect():
    some = [(time, price if price > 12 else 0.0) for time, price in DAY]
    zeros = [(time + timedelta(1), 0) for time, _ in DAY]
    heading, row = "time,FR day-ahead (EUR/MWh)", "{},{}".format
    assert read(lines(heading, row, some)).notes == ()
    prices = read(lines(heading, row, some + zeros))
    assert (prices.rows["price"] == 0).sum() == 26
    assert prices.notes[0].startswith("Suspect: every day_ahead price of FR is 0 on 2024-02-02.")


def test_what_is_assumed_or_implausible_is_noted():
    notes = " ".join(read(WITHOUT_ZONE["no headings"], zone="DE_AT_LU").notes)
    for phrase in ("taken as day_ahead", "taken as EUR/MWh", "DE_AT_LU ended on 2018-09-30"):
        assert phrase in notes
    assert "2 bidding zones" in read(PROVIDERS["ember"].replace("France", "Denmark")).notes[0]


TWO_PRICES = lines("time,bid price,ask price", lambda t, p: f"{t},{p},99")
REFUSED = {
    "other zone": (PROVIDERS["ember"], {"zone": "NL"}, 'no prices for zone "NL". It has FR'),
    "other market": (PROVIDERS["ember"], {"market": "ida1"}, "only day_ahead"),
    "other clock": (PROVIDERS["smard, german"], {"timezone": "UTC"}, "follow Europe/Berlin"),
    "other unit": (PROVIDERS["ember"], {"unit": "ct/kWh"}, "gives prices in EUR/MWh, but --unit"),
    "unmarked pounds": (PROVIDERS["opsd"].replace("FR", "GB_GBN"), {}, "GBP/MWh.*--unit"),
    "rate upside down": (
        PROVIDERS["ember"].replace("EUR", "SEK"),
        {"rates": {"SEK": 0.1}},
        "be 10",
    ),
    "per kWh, unmarked": (lines("time,FR", lambda t, p: f"{t},{p / 1000}"), {}, "per kWh.*--unit"),
    "two prices": (TWO_PRICES, {"zone": "FR"}, '"bid price" and "ask price".*--column'),
    "no price": (lines("time,Load (MW)", "{},{}".format), {}, "no column price.*--column"),
    "no time": ("FR,NL\n1,2\n3,4", {}, "no column holds time stamps.*headings are: FR, NL"),
    "daily": ("date (UTC),FR\n2024-01-01,1\n2024-01-02,2\n2024-01-03,3", {}, "one price a day"),
    "hours from 0 or 1": ("date,hour,FR\n2024-01-01,5,1", {"timezone": "UTC"}, "from 0 or from 1"),
    "saved in the US": (PROVIDERS["epex"].replace("01/02/2024", "2/1/2024"), {}, "--date-order"),
    "zone or price": (lines("time,DE,price", "{},5,{}".format), {}, '"DE" and "price".*--column'),
    "two days": (
        lines("time,as of,FR", lambda t, p: f"{t},{t - timedelta(1)},{p}"),
        {},
        "different days",
    ),
    "currency by its cells": (lines("time,FR,code", "{},{},PLN".format), {}, "are in PLN"),
    "crowns": (lines("time,SE3 (öre/kWh)", "{},{}".format), {}, "are in SEK"),
    "pounds upside down": (
        PROVIDERS["ember"].replace("EUR", "GBP"),
        {"rates": {"GBP": 1.25}},
        "be 0.8",
    ),
    "CET in July": ("time,FR\n2024-07-15 00:00 CET,1", {}, "winter time in summer.*--timezone"),
    "which intraday": (lines("time,FR intraday spot price", "{},{}".format), {}, "--market"),
    "cut omie": (OMIE["marginalpdbc"][:200], {}, "cut short"),
    "cut xml": (PROVIDERS["entsoe, xml"][:900], {}, r"line \d+: the XML is damaged"),
    "cut json": (WITHOUT_ZONE["smard"][:90], {}, "line 1: the JSON is damaged"),
    "cut gzip": (gzip.compress(PROVIDERS["opsd"].encode(), mtime=0)[:50], {}, "cut short"),
    "cut workbook": (workbook(A=[["time"]])[:900], {}, "cut short"),
    "uneven json": ('{"unix_seconds": [1700000000], "price": [1, 2]}', {}, "differ in length"),
    "nested json": ("[" * 100_000, {}, "nested too deeply"),
    "other document": (a44().replace("A44", "A65"), {}, "of type A65"),
    "position outside": (a44(time_series({25: 1})), {}, "line 3: position 25"),
    "endless period": (a44(time_series({1: 1}, count=2_500_000, minutes=15)), {}, "too large"),
    "entities": ('<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>', {}, "DOCTYPE or entities"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_an_ambiguous_file_is_refused_with_its_cause(name):
    content, hints, message = REFUSED[name]
    with pytest.raises(InputError, match=f"prices.*{message}"):
        read(content, **hints)


@pytest.mark.parametrize(("timezone", "hour"), [("Europe/Paris", 22), ("Etc/GMT-1", 23)])
def test_an_option_says_what_cet_means_in_summer(timezone, hour):
    assert pairs("time,FR\n2024-07-15 00:00 CET,1", timezone=timezone)[0][0].hour == hour


@pytest.mark.parametrize(
    "order", ["as it came", "reversed", "sorted", "sorted down", "one missing"]
)
def test_quarter_hours_of_the_repeated_hour_keep_their_pass(order):
    first = datetime(2024, 10, 26, 23, tzinfo=UTC)
    rows = [(first + timedelta(minutes=15 * number), number) for number in range(16)]
    rows = [row for row in rows if order != "one missing" or row[1] != 5]
    local = [(f"{time.astimezone(LOCAL[0][0].tzinfo):%F %R}", price) for time, price in rows]
    if order.startswith("sorted"):
        local.sort(key=lambda row: row[0], reverse=order == "sorted down")
    text = lines("time (CET),FR", "{},{}".format, local[::-1] if order == "reversed" else local)
    assert pairs(text) == rows


def test_further_columns_are_named_or_taken_as_markets():
    text = lines("time,Auction (FR) day-ahead,ID3 price,morning", "{},{},1,2".format)
    assert read(text, zone="FR").series == ["day_ahead", "id3"]
    assert "prices: These columns are left out: morning." in read(text, zone="FR").notes
    assert read(text, zone="FR", columns=("id3 price", "morning")).series == ["id3", "morning"]


def test_hour_and_quarter_give_the_time():
    rows = (f"2024-02-01,{n // 4 + 1},{n % 4 + 1},{n}" for n in range(96))
    found = pairs("\n".join(["Date (CET),Hour,Quarter,FR", *rows]))
    assert found == [(START + timedelta(minutes=15 * n), n) for n in range(96)]


def test_an_option_picks_the_column():
    assert pairs(TWO_PRICES, zone="FR", columns=("Bid Price",)) == DAY


def test_a_file_beyond_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(10**9 + 1)
    with pytest.raises(InputError, match="too large, since the limit is 1,000 MB"):
        read_prices([tmp_path / "huge.csv"], PriceHints())


def test_a_stray_cell_far_out_in_a_workbook_is_refused():
    buffer = io.BytesIO()
    with xlsxwriter.Workbook(buffer) as book:
        sheet = book.add_worksheet()
        sheet.write("A1", "time")
        sheet.write("XFD1048576", 1)
    with pytest.raises(InputError, match="reaches to the cell XFD1048576"):
        read(buffer.getvalue())


@settings(max_examples=6 * settings().max_examples)
@given(
    st.sampled_from([*PROVIDERS.values(), *OMIE.values(), *WITHOUT_ZONE.values()]),
    st.floats(0, 1),
    st.sampled_from([0, 1, 3, 20, 10_000]),
    st.text('",;\n 09.-:/<>[{T٣', max_size=4),
)
def test_a_damaged_export_is_read_or_refused_but_never_crashes(text, where, cut, inserted):
    at = int(where**3 * len(text))
    with contextlib.suppress(InputError):
        zone = "ES" if text in OMIE.values() else "FR"
        rows = read(text[:at] + inserted + text[at + cut :], zone=zone)
        assert rows.frame.null_count().sum_horizontal().item() == 0
