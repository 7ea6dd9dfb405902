"""The requests that each source gets, and the prices that come from its replies."""

import gzip
import json
from datetime import date

import pytest

from price_data.errors import InputError
from price_data.files.reading import Blob
from price_data.prices.formats.export import PriceHints
from price_data.prices.reader import read_prices
from tests.price_data.prices.download.helpers import each_source, expected, failure, get
from tests.price_data.prices.download.server import (
    LICENCE,
    SEQUENCE,
    TOKEN,
    Answer,
    midnight,
    zipped,
)


@each_source
@pytest.mark.parametrize("end_included", [False, True])
def test_case_25_no_period_is_lost_or_doubled_at_a_seam(server, source, end_included):
    server.end_included = end_included
    prices = get(source, "2019-12-27", "2020-01-07")
    assert len(server.requests) > 1
    assert prices.rows.columns == ["time", "minutes", "zone", "market", "price"]
    assert prices.rows.height == 12 * 24
    assert prices.rows.rows() == expected("2019-12-27", "2020-01-07")
    assert prices.notes == []


@each_source
@pytest.mark.parametrize(("day", "hours"), [("2024-03-31", 23), ("2024-10-27", 25)])
def test_a_day_with_a_clock_change_is_whole(source, day, hours):
    prices = get(source, day)
    assert (prices.rows.height, prices.notes) == (hours, [])
    assert prices.rows.rows() == expected(day)


@each_source
def test_hours_give_way_to_quarter_hours_in_october_2025(source):
    rows = get(source, "2025-09-28", "2025-10-02").rows
    assert rows["minutes"].to_list() == [60] * 3 * 24 + [15] * 2 * 96
    assert rows.rows() == expected("2025-09-28", "2025-10-02")


@pytest.mark.parametrize("source", ["energy_charts", "entsoe"])
@pytest.mark.parametrize("zone", ["FI", "PT"])
def test_delivery_days_follow_the_exchanges_clock(source, zone):
    assert get(source, zone=zone).rows.rows() == expected(zone=zone)


def test_energy_charts_is_asked_for_a_year_by_its_own_name_for_the_zone(server):
    prices = get("energy_charts", zone="Northern Italy")
    query = {"bzn": "IT-North", "start": "2023-12-31T23:00Z", "end": "2024-12-31T23:00Z"}
    assert server.requests == [("/energy_charts/price", query)]
    assert prices.credit == f"Energy-Charts.info (Fraunhofer ISE). Licence: {LICENCE}."


def test_energy_charts_is_not_asked_beyond_a_zones_life_or_tomorrow(server):
    get("energy_charts", "2018-11-05")
    get("energy_charts", "2026-01-05")
    assert [(query["start"], query["end"]) for _, query in server.requests] == [
        ("2018-09-30T22:00Z", "2018-12-31T23:00Z"),
        ("2025-12-31T23:00Z", "2026-03-11T23:00Z"),
    ]


def test_energy_charts_has_ireland(server):
    assert get("energy_charts", zone="IE(SEM)").rows.rows() == expected(zone="IE_SEM")
    assert server.requests[0][1]["bzn"] == "IE(SEM)"


@pytest.mark.parametrize("days", [("2024-10-26", "2024-10-28"), ("2025-09-30", "2025-10-01")])
def test_version_2_of_energy_charts_gives_the_same_prices(server, monkeypatch, days):
    monkeypatch.setenv("MARKETSIM_ENERGY_CHARTS_URL", f"{server.address}/energy_charts/v2")
    prices = get("energy_charts", *days)
    assert [path for path, _ in server.requests] == ["/energy_charts/v2/price"]
    assert (prices.rows.rows(), prices.notes) == (expected(*days), [])
    assert LICENCE in prices.credit


def test_a_saved_reply_of_version_2_states_its_zone_and_has_nulls_for_gaps():
    data = [
        {"timestamp": f"2025-11-03T{time}:00+00:00", "values": {"day_ahead_price": price}}
        for time, price in {"00:00": -1.5, "00:30": 0, "01:00": None, "01:30": 80}.items()
    ]
    reply = {"bidding_zone": "IE(SEM)", "unit": "EUR / MWh", "series": [{"id": "day_ahead_price"}]}

    def read(data):
        blob = Blob("reply.json", json.dumps(reply | {"data": data}, indent=1).encode())
        return read_prices([blob], PriceHints()).rows

    assert read(data).drop("time").rows() == [
        (30, "IE_SEM", "day_ahead", price) for price in (-1.5, 0, 80)
    ]
    with pytest.raises(InputError, match="this reply has no prices"):
        read([])
    with pytest.raises(InputError, match="each entry of data needs a timestamp"):
        read([*data, 80])


@each_source
@pytest.mark.parametrize("pack", [zipped, gzip.compress])
def test_a_zipped_reply_is_read_and_cached(server, source, pack):
    server.script = [lambda usual: Answer(pack(usual.body))] * 2
    first = get(source)
    server.requests.clear()
    again = get(source)
    assert first.rows.rows() == again.rows.rows() == expected()
    assert (again.credit, server.requests) == (first.credit, [])


def test_the_series_of_all_files_in_an_archive_count_towards_a_page(server):
    def a_file_for_each_series(usual):
        head, *series = usual.body.removesuffix(end).split(b"<TimeSeries>")
        return Answer(zipped(*(head + b"<TimeSeries>" + each + end for each in series)))

    end = b"</Publication_MarketDocument>"
    server.series_per_day, server.script = 4, [a_file_for_each_series] * 2
    days = "2024-06-01", "2024-06-30"
    assert get("entsoe", *days).rows.rows() == expected(*days)
    assert [query["offset"] for _, query in server.requests] == ["0", "100"]


def test_the_licence_is_the_replys_also_from_the_cache(server):
    def restricted(answer):
        document = json.loads(answer.body) | {"license_info": "For private\nuse only."}
        return Answer(json.dumps(document).encode())

    server.script = [restricted]
    credits = [get("energy_charts", zone="ES").credit for _ in range(2)]
    assert credits == ["Energy-Charts.info (Fraunhofer ISE). Licence: For private use only."] * 2


def test_smard_is_asked_for_its_index_once_and_then_for_weeks(server):
    prices = get("smard", "2024-10-27", "2024-10-28", zone="FR")
    assert [path for path, _ in server.requests] == [
        "/smard/254/DE/index_hour.json",
        "/smard/254/DE/254_DE_hour_1729461600000.json",
        "/smard/254/DE/254_DE_hour_1730070000000.json",
    ]
    assert prices.rows.rows() == expected("2024-10-27", "2024-10-28", "FR")


def test_entsoe_is_asked_for_the_coupled_auction(server):
    get("entsoe", "2024-06-04", "2024-06-05")
    get("entsoe", zone="FR")
    assert server.requests[0][1] == {
        "documentType": "A44",
        "in_Domain": "10Y1001A1001A82H",
        "out_Domain": "10Y1001A1001A82H",
        "contract_MarketAgreement.type": "A01",
        "periodStart": "202406032200",
        "periodEnd": "202406052200",
        SEQUENCE: "1",
        "offset": "0",
        "securityToken": TOKEN,
    }
    assert SEQUENCE not in server.requests[1][1]


def test_entsoe_gives_the_three_intraday_auctions():
    markets = ["day_ahead", "ida1", "ida2", "ida3"]
    prices = get("entsoe", "2025-03-30", "2025-04-01", zone="ES", markets=[*markets, "ida1"])
    assert prices.rows.rows() == [
        row for market in markets for row in expected("2025-03-30", "2025-04-01", "ES", market)
    ]
    assert prices.notes == []


@pytest.mark.parametrize(("last", "offsets"), [("24", [0]), ("25", [0, 100]), ("30", [0, 100])])
def test_entsoe_is_paged_until_a_page_is_not_full(server, last, offsets):
    server.series_per_day, server.end_included = 4, False
    rows = get("entsoe", "2024-06-01", f"2024-06-{last}").rows
    assert [int(query["offset"]) for _, query in server.requests] == offsets
    assert rows.rows() == expected("2024-06-01", f"2024-06-{last}")


def test_pages_without_end_are_refused(server):
    page = b"<Publication_MarketDocument>%s</Publication_MarketDocument>" % (b"<TimeSeries/>" * 100)
    server.files["/entsoe"] = Answer(page)
    assert "pages without end" in failure("entsoe")


def test_zloty_need_a_rate_but_only_on_their_days(server):
    server.currency = lambda day: "PLN" if day < date(2019, 11, 20) else "EUR"
    assert "PLN" in failure("entsoe", "2019-11-19", "2019-11-20", zone="PL")
    assert get("entsoe", "2019-11-20", zone="PL").rows.rows() == expected("2019-11-20", zone="PL")
    rows = get("entsoe", "2019-11-19", "2019-11-20", zone="PL", rates={"PLN": 4}).rows
    sent = [row[-1] for row in expected("2019-11-19", "2019-11-20")]
    assert rows["price"].to_list() == pytest.approx([zloty / 4 for zloty in sent[:24]] + sent[24:])


def test_a_conversion_is_noted_once(server):
    server.currency = lambda day: "PLN"
    prices = get("entsoe", "2019-05-31", "2019-06-01", zone="PL", rates={"PLN": 4})
    assert prices.notes == ["ENTSO-E: Prices are converted from PLN/MWh, at 4 per euro."]


def test_a_day_of_zeros_is_suspect_only_if_it_was_asked_for(server):
    def zeros_on_1_january(answer):
        document = json.loads(answer.body)
        document["price"][:24] = [0] * 24
        return Answer(json.dumps(document).encode())

    server.script = [zeros_on_1_january]
    assert get("energy_charts").notes == []
    [note] = get("energy_charts", "2024-01-01").notes
    assert note.startswith("Suspect") and "2024-01-01" in note


@each_source
def test_days_without_prices_are_absent_and_named(server, source):
    gap = midnight(date(2024, 6, 3)), midnight(date(2024, 6, 10))
    server.published = lambda instant: not gap[0] <= instant < gap[1]
    prices = get(source, "2024-06-02", "2024-06-10")
    assert prices.rows.rows() == expected("2024-06-02") + expected("2024-06-10")
    [note] = prices.notes
    assert note.endswith("day_ahead prices, all or some, on 7 days: 2024-06-03 to 2024-06-09.")


def test_one_missing_hour_is_named_and_its_neighbour_keeps_its_length(server):
    rows = expected()
    missing = rows.pop(5)[0]
    server.published = lambda instant: instant != missing
    prices = get("energy_charts")
    assert prices.rows.rows() == rows
    assert prices.notes == ["Energy-Charts lacks day_ahead prices, all or some, on 2024-06-04."]


@each_source
def test_no_prices_at_all_is_an_error(server, source):
    server.published = lambda instant: False
    assert "has no day_ahead prices for DE_LU, 2024-06-04. Try other days" in failure(source)


@pytest.mark.parametrize(
    ("source", "answer"),
    [
        ("energy_charts", Answer(b'{"unix_seconds": null, "price": null, "unit": "EUR / MWh"}')),
        ("energy_charts", Answer(b'{"unix_seconds": [], "price": [], "unit": "EUR / MWh"}')),
        ("smard", Answer(b'{"timestamps": []}')),
        ("energy_charts", Answer(b'{"series": [], "data": [], "unit": "EUR / MWh"}')),
        ("energy_charts", Answer(b'{"detail": "no content available"}', 404)),
        ("entsoe", Answer(b"<Publication_MarketDocument/>")),
    ],
)
def test_an_empty_reply_means_no_prices_and_is_not_retried(server, source, answer):
    server.script = [answer]
    assert "has no day_ahead prices" in failure(source)
    assert len(server.requests) == 1


def test_days_outside_a_zones_life_are_left_out_with_a_note():
    prices = get("smard", "2018-09-30", "2018-10-01", zone="DE_AT_LU")
    assert prices.rows.rows() == expected("2018-09-30", zone="DE_AT_LU")
    assert prices.notes == [
        "The zone DE_AT_LU ended on 2018-09-30. For later days use AT or DE_LU."
    ]


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({"source": "smart"}, 'Did you mean "smard"?'),
        ({"zone": "DE_LUX1"}, 'Did you mean "DE_LU"?'),
        ({"zone": "Denmark"}, "Denmark has several bidding zones. Choose from: DK_1, DK_2."),
        ({"zone": "ES"}, "SMARD has no prices for ES. Use the source energy_charts or entsoe."),
        ({"markets": ["ida1"]}, "SMARD has no ida1 prices. Use the source entsoe."),
        ({"markets": ["id3"]}, 'No source offers the market "id3"'),
        ({"last": "2024-06-03"}, "The end, 2024-06-03, is before the start, 2024-06-04."),
        ({"first": "1024-06-04"}, "Check the year."),
        ({"first": "2017-01-01"}, "DE_LU began on 2018-10-01. For earlier days use DE_AT_LU."),
        ({"zone": "DE_AT_LU"}, "ended on 2018-09-30. For later days use AT or DE_LU."),
        ({"first": "2026-03-12", "last": "9999-12-31"}, "held yet for days after 2026-03-11."),
    ],
)
def test_what_cannot_be_had_is_refused_before_any_request(server, asked, message):
    assert message in failure(**{"source": "smard"} | asked)
    assert server.requests == []
