"""Which prices come from the cache, and which are requested again."""

from datetime import date, timedelta

import pytest

from tests.price_data.prices.download.helpers import cached, each_source, expected, failure, get
from tests.price_data.prices.download.server import Answer, acknowledgement, midnight, zipped


def requests_for(server, *arguments, **options):
    before = len(server.requests)
    get(*arguments, **options)
    return len(server.requests) - before


@each_source
def test_old_and_complete_prices_are_never_asked_for_again(server, wall, source):
    first = get(source)
    server.requests.clear()
    wall.time += timedelta(days=1000)
    again = get(source)
    assert server.requests == []
    assert (again.rows.rows(), again.credit) == (expected(), first.credit)


def test_one_reply_of_energy_charts_serves_its_whole_year(server):
    get("energy_charts")
    assert get("energy_charts", "2024-01-01", "2024-12-31").rows.height == 366 * 24
    assert len(server.requests) == 1


def test_zones_markets_and_addresses_do_not_share_replies(server, monkeypatch):
    get("entsoe")
    assert requests_for(server, "entsoe", zone="FR") == 1
    assert requests_for(server, "entsoe", markets=["ida1"]) == 1
    monkeypatch.setenv("MARKETSIM_ENTSOE_URL", f"{server.address}/entsoe/mirror")
    assert requests_for(server, "entsoe") == 1


@each_source
def test_tomorrows_prices_are_asked_for_until_they_are_there(server, source):
    server.published = lambda instant: instant < midnight(date(2026, 3, 11))
    assert get(source, "2026-03-10", "2026-03-11").rows.rows() == expected("2026-03-10")
    server.published = lambda instant: True
    prices = get(source, "2026-03-10", "2026-03-11")
    assert (prices.rows.rows(), prices.notes) == (expected("2026-03-10", "2026-03-11"), [])


def test_recent_prices_are_asked_for_again_until_they_have_settled(server, wall):
    counts = []
    for hours in (0, 0.9, 0.2, 8 * 24, 9999):
        wall.time += timedelta(hours=hours)
        counts.append(requests_for(server, "entsoe", "2026-03-09"))
    assert counts == [1, 0, 1, 1, 0]


def test_an_old_gap_is_asked_for_again_after_an_hour(server, wall):
    server.published = lambda instant: instant < midnight(date(2024, 6, 5))
    get("entsoe", last="2024-06-05")
    server.published = lambda instant: True
    assert get("entsoe", last="2024-06-05").rows.rows() == expected()
    wall.time += timedelta(minutes=61)
    assert get("entsoe", last="2024-06-05").rows.rows() == expected(last="2024-06-05")


@each_source
def test_no_data_is_not_remembered(server, tmp_path, source):
    server.published = lambda instant: False
    failure(source)
    assert cached(tmp_path) == []


def test_cached_prices_stand_in_during_an_outage_with_a_note(server, wall):
    get("smard", "2026-03-07", "2026-03-10")
    wall.time += timedelta(days=1)
    server.script, server.requests = [Answer(status=503)] * 99, []
    prices = get("smard", "2026-03-07", "2026-03-10")
    assert prices.rows.rows() == expected("2026-03-07", "2026-03-10")
    assert prices.notes == ["SMARD gave no newer prices, so those cached on 2026-03-10 are used."]
    assert len(server.requests) == 5  # The second week does not try again.


def test_an_outage_is_no_gap(server):
    server.script = [None] + [Answer(status=503)] * 5
    assert "HTTP 503" in failure("entsoe", "2024-05-31", "2024-06-01")


WEB_PAGE = Answer(b"<html><h1>404 Not Found</h1></html>", 404)
UNEXPECTED = acknowledgement("Unexpected error occurred. Please try again later.")
outages = pytest.mark.parametrize(
    ("source", "script", "cause"),
    [
        ("entsoe", [Answer(UNEXPECTED)] * 5, "Unexpected error occurred"),
        ("entsoe", [Answer(UNEXPECTED, 400)] * 5, "Unexpected error occurred"),
        ("entsoe", [Answer(zipped(UNEXPECTED))] * 5, "Unexpected error occurred"),
        ("entsoe", [Answer(acknowledgement("Error: 502 Bad Gateway"))] * 5, "502 Bad Gateway"),
        ("entsoe", [WEB_PAGE] * 5, "MARKETSIM_ENTSOE_URL"),
        ("energy_charts", [WEB_PAGE] * 5, "MARKETSIM_ENERGY_CHARTS_URL"),
        ("smard", [WEB_PAGE] * 5, "MARKETSIM_SMARD_URL"),
        ("smard", [None] + [WEB_PAGE] * 5, "in its index, but does not send it"),
        ("smard", [None] + [Answer(b'{"series": []}')] * 5, "in its index, but does not send it"),
    ],
)


@outages
def test_a_fault_of_the_service_is_retried_and_then_the_cache_is_used(
    server, mirror, wall, source, script, cause
):
    get(source, "2026-03-09")
    wall.time += timedelta(days=1)
    server.script = list(script)
    prices = get(source, "2026-03-09")
    assert wall.pauses == [1, 2, 4, 8]
    assert prices.rows.rows() == expected("2026-03-09")
    [note] = prices.notes
    assert note.endswith("those cached on 2026-03-10 are used.")


@outages
def test_a_fault_of_the_service_is_no_gap_among_cached_days(server, source, script, cause):
    get(source, "2023-12-31")
    server.script = list(script)
    assert cause in failure(source, "2023-12-31", "2024-01-01")
    assert get(source, "2023-12-31", "2024-01-01").notes == []


def test_an_interrupted_download_resumes(server):
    def interrupt(done, total):
        if done == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        get("entsoe", "2024-01-31", "2024-03-01", progress=interrupt)
    server.requests, steps = [], []
    prices = get("entsoe", "2024-01-31", "2024-03-01", progress=lambda *step: steps.append(step))
    assert [query["periodStart"] for _, query in server.requests] == ["202402292300"]
    assert prices.rows.rows() == expected("2024-01-31", "2024-03-01")
    assert steps == [(0, 3), (1, 3), (2, 3), (3, 3)]


def test_a_month_that_lacks_a_page_is_not_cached(server, tmp_path):
    server.series_per_day, server.script = 4, [None] + [Answer(status=500)] * 5
    failure("entsoe", "2024-06-01", "2024-06-30")
    assert cached(tmp_path) == []


@pytest.mark.parametrize(
    "damage",
    [lambda data: b"", lambda data: data[:-30], lambda data: data[:99] + b"xxxx" + data[103:]],
)
def test_a_damaged_cache_file_is_replaced(server, tmp_path, damage):
    get("entsoe")
    [file] = cached(tmp_path)
    file.write_bytes(damage(file.read_bytes()))
    assert [get("entsoe").rows.rows() for _ in range(2)] == [expected()] * 2
    assert len(server.requests) == 2


def test_a_cache_that_cannot_be_written_costs_only_a_note(tmp_path):
    (tmp_path / "cache").write_text("a file")
    prices = get("smard", "2024-06-02", "2024-06-03")
    assert prices.rows.height == 48
    [note] = prices.notes
    assert note.endswith("Set MARKETSIM_CACHE_DIR to another folder.")
