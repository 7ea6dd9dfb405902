"""One set of rules finds the headings, times, units and footer, whatever the reader."""

import io
import json
import zipfile
from datetime import UTC, datetime, timedelta

import polars as pl
import pytest
from pytest import approx

from marketsim.inputs.meters.series_file import read_series
from marketsim.mobility.options import Options
from marketsim.scenario.premises import SeriesKeys
from marketsim.system.files.series import read_demand
from price_data.errors import InputError
from price_data.files.reading import Blob, decode
from price_data.prices.formats.export import PriceHints
from price_data.prices.reader import read_prices
from price_data.tables.columns import KWH, SHARE, Hints, by_name, split_heading
from price_data.tables.file import TableFile, read_table
from price_data.tables.table import read_amounts
from tests.price_data.prices.formats.samples import read

MIDNIGHT = datetime(2023, 2, 13, 23, tzinfo=UTC)
"""That of 14 February 2023 in Berlin."""
VALUES = [20 + 7 * hour % 11 for hour in range(24)]


def rows(form):
    return [form.format(h=hour, n=hour + 1, v=value) for hour, value in enumerate(VALUES)]


def records(form):
    return [{"at": form.format(hour), "X": value} for hour, value in enumerate(VALUES)]


STAMPED = rows("2023-02-14 {h:02}:00,{v}")
LAYOUTS = {
    "stamps": ["time,X", *STAMPED],
    "a heading of times that nobody knows": ["Aikaleima,X", *STAMPED],
    "a preamble": ["Customer,4711", "Date,2023-03-01", "Unit,see below", "", "Tid,X", *STAMPED],
    "date and time apart": ["Tag;Uhrzeit;X", *rows("14.02.2023;{h:02}:00;{v}")],
    "from and to": ["Datum;Zeit von;Zeit bis;X", *rows("14.02.2023;{h}:00;{n}:00;{v}")],
    "a date for each end": [
        "From (date),From (time),Until (date),Until (time),X",
        *rows("14/02/2023,{h}:00,14/02/2023,{n}:00,{v}"),
    ],
    "last seconds": ["from,to,X", *rows("2023-02-14 {h}:00:00,2023-02-14 {h}:59:59,{v}")],
    "times with a point": ["Datum;Zeit;X", *rows("14.02.2023;{h:02}.00;{v}")],
    "from and to with a point": ["Datum;von;bis;X", *rows("14.02.2023;{h}.00;{n}.00;{v}")],
    "ranges with a point": ["Datum;Zeit;X", *rows("14.02.2023;{h:02}.00-{n:02}.00;{v}")],
    "hour numbers": ["Fecha;Hora;X", *rows("14/02/2023;{n};{v}")],
    "year, month and day": ["Year,Month,Day,Hour,X", *rows("2023,2,14,{h},{v}")],
    "ranges": ["time,X", *rows("14.02.2023 {h:02}:00 - 14.02.2023 {n:02}:00,{v}")],
    "ranges of hours": ["Tid,X", *rows("2023-02-14 kl. {h:02}-{n:02},{v}")],
    "ends": ["Interval end,X", *rows("2023-02-14 {n}:00,{v}")],
    "days that run to 24:00": ["Date,Time,X", *rows("2023-02-14,{n}:00,{v}")],
    "a row per day": [
        ",".join(["Day", *rows("{h:02}:00-{n:02}:00"), "Sum"]),
        ",".join(["2023-02-14", *rows("{v}"), str(sum(VALUES))]),
    ],
    "a row per day, by number": [
        ";".join(["Date", *rows("{n}")]),
        ";".join(["14.02.2023", *rows("{v}")]),
    ],
    "totals and a source": ["time,X", *STAMPED[:9], "Subtotal,9", *STAMPED[9:], "1) estimated"],
    "JSON records, deep inside": [json.dumps({"a": {"b": records("2023-02-14T{:02}:00")}})],
    "JSON lines": list(map(json.dumps, records("2023-02-14T{:02}:00"))),
    "JSON columns": [json.dumps({"hourly": {"time": rows("2023-02-14T{h:02}:00"), "X": VALUES}})],
    "a web page": [
        '<!DOCTYPE html><table><tr><td colspan="2">Export</td><tr><th>time<th><b>X</b>',
        *rows("<tr><td>2023-02-14&nbsp;{h}:00</td><td>{v},0</td></tr>"),
    ],
}


def written(folder, lines, heading="X"):
    (folder / "file").write_text("\n".join(lines).replace("X", heading), "utf-8")
    return folder / "file"


@pytest.mark.parametrize("lines", LAYOUTS.values(), ids=LAYOUTS)
def test_a_layout_reads_alike_as_prices_load_and_demand(tmp_path, lines):
    hints = PriceHints("DE_LU", timezone="Europe/Berlin")
    prices = read_prices([written(tmp_path, lines, "price")], hints).rows
    times = [MIDNIGHT + timedelta(hours=hour) for hour in range(24)]
    assert prices.select("time", "price").rows() == list(zip(times, VALUES, strict=True))

    load = read_series(written(tmp_path, lines, "kWh"), "load", SeriesKeys(file=""), Options())
    assert (load.grid.origin, load.values[::4] * 4) == (MIDNIGHT, approx(VALUES))

    by_zone, _ = read_demand(written(tmp_path, lines, "MW"), Hints("", "Europe/Berlin"), [])
    assert by_zone[""].quarters.tolist() == [time.timestamp() // 900 for time in times]
    assert by_zone[""].values.tolist() == VALUES


@pytest.mark.parametrize(
    ("lines", "headings"),
    [
        (["Date/Time,Energy in (Wh),Energy out (Wh)", "2023-02-14 00:00,1,2"], 3),
        (["\ufeffPunkt;Enhet;Starttid;Mängd", "7350;kWh;2023-02-14T00:00Z;0,4"], 4),
        (["Energy report;;", "kWh;;", "Punkt;Starttid;Mängd", "7350;2023-02-14T00:00Z;0,4"], 3),
    ],
)
def test_the_headings_are_those_above_the_data_even_if_none_is_known(tmp_path, lines, headings):
    file = TableFile(written(tmp_path, lines), {"energy": ["energy|kwh"]})
    assert len(file.headings) == headings and "".join(file.headings)[0] in "DP"
    assert file.read({"last": headings - 1}).frame["_line"].to_list() == [len(lines)]


def test_a_table_without_headings_has_numbered_columns_and_keeps_its_first_row(tmp_path):
    path, patterns = written(tmp_path, ["My log", "v2", *STAMPED]), by_name(["kwh"])
    with pytest.raises(InputError, match=r"numbered from 1 to 2.*--column kwh=NUMBER"):
        TableFile(path, patterns).locate(patterns, ["kwh"])
    file = TableFile(path, patterns, hints=Hints(columns={"kwh": "2 (Wh)"}))
    kwh = read_amounts(file.read(file.locate(patterns)), "kwh", KWH)
    assert (1000 * kwh).to_list() == approx(VALUES)


@pytest.mark.parametrize(
    ("lines", "kwh"),
    [
        (["name,energy (Wh)", "a,1500"], 1.5),
        (["name,energy (net) [MWh]", "a,2"], 2000),
        (["name,energy", ",Wh", "a,1500"], 1.5),
        (["name,energy,unit", "a,1500,Wh"], 1.5),
        (["name,energy", "a,1500 Wh"], 1.5),
        (["Unit: Wh", "name,energy", "a,1500"], 1.5),
        (["All values in MWh,", "name,energy", "a,2"], 2000),
        (["Largest battery: 900 Wh", "name,energy", "a,2"], 2),
    ],
)
def test_a_unit_may_stand_in_many_places(tmp_path, lines, kwh):
    table = read_table(written(tmp_path, lines), ["name", "energy"])
    assert read_amounts(table, "energy", KWH).to_list() == approx([kwh])
    assert ("above the table" in str(table.notes)) == lines[0].startswith(("Unit", "All"))


def test_a_column_of_units_must_not_change(tmp_path):
    table = read_table(written(tmp_path, ["name,energy,u", "a,1,kWh", "b,2,Wh"]), ["energy"])
    with pytest.raises(InputError, match='line 3: unit "Wh" differs'):
        read_amounts(table, "energy", KWH)


@pytest.mark.parametrize("heading", ["share", "share (%)"])
def test_a_percent_sign_in_a_cell_makes_a_share_once(tmp_path, heading):
    table = read_table(written(tmp_path, [f"name;{heading}", "a;40%", "b;7,5 %"]), ["share"])
    assert read_amounts(table, "share", SHARE).to_list() == approx([0.4, 0.075])


def test_only_the_last_brackets_hold_the_unit():
    assert split_heading("Odometer(from ECU)(km)") == ("odometer", "km")
    assert split_heading("Price (EUR/MWh (net))") == ("price", "eur/mwh (net)")


@pytest.mark.parametrize(
    "footer", ["Total,3", "SUMME:,3", ",3", "Source: our fleet", "* as of May"]
)
def test_a_footer_is_left_out_and_named_but_a_bare_name_is_kept(tmp_path, footer):
    lines = ["name,kw", "Total Energies,", "a,1", "b,2", "c,", footer]
    table = read_table(written(tmp_path, lines), ["name", "kw"])
    assert table.frame["name"].to_list() == ["Total Energies", "a", "b", "c"]
    assert table.notes == ["Left out: 1 row with a total or remark (line 6)."]


def test_a_few_rows_without_a_time_are_a_gap_and_many_are_refused():
    lines = ["time,FR", *rows("2023-02-14 {h:02}:00+01:00,{v}")]
    prices = read("\n".join([*lines[:3], ",5", *lines[4:]]))
    assert prices.rows["price"].to_list() == VALUES[:2] + VALUES[3:]
    assert "1 row without a time (line 4)" in " ".join(prices.notes)
    with pytest.raises(InputError, match="line 4: time is empty"):
        read("\n".join([*lines[:3], *[",5"] * 8, *lines[11:]]))


def test_prices_from_one_to_midnight_stay_starts_as_in_finland():
    lines = ["time (EET),FI", *STAMPED[1:], "2023-02-15 00:00,5"]
    assert read("\n".join(lines)).rows["time"][0] == MIDNIGHT


def test_a_zones_split_is_named_if_the_file_has_both_sides():
    text = "time,zone,price\n2018-09-30T21:00Z,DE_AT_LU,1\n2018-09-30T22:00Z,AT,2\n"
    assert "AT was split from DE_AT_LU on 2018-10-01" in read(text, zone="AT").notes[-1]
    assert "split" not in str(read(text.replace("DE_AT_LU", "FR"), zone="AT").notes)


def test_a_web_page_without_a_table_is_a_fault_and_no_empty_file():
    with pytest.raises(InputError, match="holds no table") as refusal:
        read("<html><table><tr><td>Error 502</td></tr></table></html>")
    assert type(refusal.value) is InputError


@pytest.mark.parametrize("cell", ['<c t="n" r="XFD1048576">', "<x:c s='1' r='XFD1048576'>"])
def test_a_far_cell_is_refused_however_its_tag_is_written(cell):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as book:
        book.writestr("xl/workbook.xml", "<workbook/>")
        book.writestr("xl/own/sheet.xml", f"<row>{cell}<v>1</v></c></row>")
    with pytest.raises(InputError, match="reaches to the cell XFD1048576"):
        read(buffer.getvalue())


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize("text", ["Zähler;Größe (°C)\nKöln;1\u00a0234,5 €\n", "a,b\n–,1\n" * 3])
def test_text_comes_out_as_it_was_written(encoding, text):
    assert decode(Blob("file", text.encode(encoding))) == text


@pytest.mark.parametrize("form", ["csv", "parquet", "json"])
def test_names_lose_control_characters_and_a_spreadsheets_guards(tmp_path, form):
    names = ["\x1b[32mvan\x07 1", "van\x0b2", "'+4917", '="007"', "'t Busje", "Ko\u0308ln"]
    frame = pl.DataFrame({"na\x1b[1mme": names, "kw": 11})
    getattr(frame, f"write_{form}")(tmp_path / "file")
    found = read_table(tmp_path / "file", ["name", "kw"]).names("name").to_list()
    assert found == ["van 1", "van 2", "+4917", "007", "'t Busje", "Köln"]


def test_spaces_around_a_name_do_not_count_where_numbers_are_parsed_at_once(tmp_path):
    (path := tmp_path / "file").write_text("name,x\n van ,1.5\nbus,2.5\n")
    (table,) = TableFile(path, by_name(["name", "x"])).batches({"name": 0, "x": 1}, ["x"])
    assert table.frame.select("name", "x").rows() == [("van", 1.5), ("bus", 2.5)]


def test_a_norwegian_table_needs_only_a_rate_and_says_what_is_assumed():
    prices = read(
        "\n".join(["Dato/klokkeslett,NO3", *rows("2023-02-14 Kl. {h}-{n},{v}")]), rates={"NOK": 8}
    )
    assert prices.rows["time"][0] == MIDNIGHT and "read as NOK/kWh, in CET" in str(prices.notes)
    assert prices.rows["price"].to_list() == approx([125 * value for value in VALUES])
