"""Retries, rate limits, refusals and the token."""

import logging
import threading
import traceback
from dataclasses import replace
from zipfile import ZipFile

import pytest

from price_data.errors import InputError
from price_data.prices.download import providers, transport
from price_data.prices.download.providers import Smard
from tests.price_data.prices.download.helpers import cached, each_source, expected, failure, get
from tests.price_data.prices.download.server import TOKEN, Answer, acknowledgement, zipped

FAULTS = {
    "server error": Answer(b"<html>Bad gateway</html>", 502),
    "maintenance page": Answer(b"<!DOCTYPE html><html><body>Back soon</body></html>"),
    "other json": Answer(b'{"detail": "Back soon"}'),
    "no body": Answer(),
    "half a document": lambda usual: Answer(usual.body[: len(usual.body) // 2]),
    "broken connection": lambda usual: Answer(usual.body[:9], 200, {"Content-Length": 9999}),
    "half an archive": lambda usual: Answer(zipped(usual.body)[:99]),
    "web page for 404": Answer(b"<html><h1>404 Not Found</h1></html>", 404),
    "unknown path": Answer(b'{"detail":"Not Found"}', 404),
    "broken compression": Answer(b"not gzip", 200, {"Content-Encoding": "gzip"}),
}


@each_source
@pytest.mark.parametrize("fault", FAULTS)
def test_a_passing_fault_is_retried(server, mirror, wall, source, fault):
    server.script = [FAULTS[fault]]
    assert get(source).rows.rows() == expected()
    assert wall.pauses == [1]


@pytest.mark.parametrize("fault", FAULTS)
def test_a_lasting_fault_ends_in_one_line_and_is_not_cached(server, mirror, wall, tmp_path, fault):
    server.script = [None] + [FAULTS[fault]] * 5
    assert failure("smard").endswith("Run it again later; what has arrived is kept.")
    assert wall.pauses == [1, 2, 4, 8]
    assert cached(tmp_path) == []
    assert get("smard").rows.rows() == expected()


@pytest.mark.parametrize(
    ("status", "header", "seconds"),
    [
        (429, "17", 17),
        (503, "120", 120),
        (429, "Tue, 10 Mar 2026 14:01:30 GMT", 90),
        (429, "Tue, 10 Mar 2026 13:00:00 GMT", 1),
        (429, "Tue, 10 Mar 99999 13:00:00 GMT", 600),
        (429, "soon", 600),
        (429, "-5", 600),
    ],
)
def test_retry_after_is_obeyed(server, mirror, wall, status, header, seconds):
    server.script, reasons = [Answer(b"", status, {"Retry-After": header})], []
    assert get("entsoe", waiting=reasons.append).rows.rows() == expected()
    assert wall.pauses == [seconds]
    assert reasons == [f"waiting {seconds} s before trying again"]


def test_a_long_ban_is_reported_and_not_sat_out(server, mirror, wall):
    server.script = [Answer(b"", 429, {"Retry-After": "3600"})]
    assert "429 Too Many Requests and needs a pause of 60 minutes" in failure("energy_charts")
    assert (wall.pauses, len(server.requests)) == ([], 1)


def test_the_pauses_of_one_request_add_up_to_at_most_15_minutes(server, mirror, wall):
    server.script = [Answer(b"", 429, {"Retry-After": "400"})] * 5
    assert "needs a pause of 7 minutes" in failure("entsoe")
    assert wall.pauses == [400, 400]


def test_energy_charts_gets_two_requests_a_minute_also_across_downloads(wall):
    for year in range(2019, 2023):
        get("energy_charts", f"{year}-06-04")
    assert wall.pauses == [30, 30]


def test_entsoe_gets_under_400_requests_a_minute(server, wall):
    get("entsoe", "2024-01-31", "2024-03-01")
    assert len(server.requests) == 3
    assert len(wall.pauses) == 2 and min(wall.pauses) > 60 / 400


@each_source
def test_being_offline_is_reported_soon(monkeypatch, closed_address, wall, source):
    monkeypatch.setenv(f"MARKETSIM_{source.upper()}_URL", closed_address)
    assert "cannot be reached at 127.0.0.1" in failure(source)
    assert wall.pauses == [1, 2]


def test_a_silent_server_times_out(server, monkeypatch):
    monkeypatch.setattr(Smard, "service", replace(Smard.service, timeout_seconds=0.1))
    over = threading.Event()
    server.script = [lambda usual: over.wait(5) and usual] * 3
    assert "no answer in time" in failure("smard")
    over.set()


@pytest.mark.parametrize(
    ("source", "answer", "message"),
    [
        ("energy_charts", Answer(b"unknown\nbzn", 400), "(HTTP 400 Bad Request: unknown bzn)."),
        ("smard", Answer(b"<html>No</html>", 403), "refuses the request (HTTP 403 Forbidden)."),
        ("entsoe", Answer(acknowledgement("Too long."), 400), "400 Bad Request: Too long)."),
        ("entsoe", Answer(acknowledgement("Not valid")), "Not valid"),
        ("entsoe", Answer(b"", 301, {"Location": "/entsoe"}), "Set MARKETSIM_ENTSOE_URL"),
    ],
)
def test_a_refusal_is_passed_on_and_not_retried(server, tmp_path, source, answer, message):
    server.script = [answer]
    assert message in failure(source)
    assert (len(server.requests), cached(tmp_path)) == (1, [])


def test_a_reply_beyond_the_size_limit_is_refused(server, monkeypatch):
    monkeypatch.setattr(transport, "LARGEST_REPLY_BYTES", 2**20)
    server.script = [Answer(b" " * (2**20 + 1))]
    assert "sends over 1 MB" in failure("smard")


def test_an_archive_beyond_the_size_limit_is_refused(server, monkeypatch):
    monkeypatch.setattr(providers, "LARGEST_REPLY_BYTES", 2**20)
    server.script = [Answer(zipped(b" " * (2**20 + 1)))]
    assert "an archive that is too large" in failure("entsoe")


def test_xml_entities_are_not_expanded(server, mirror):
    entity = b'?><!DOCTYPE a [<!ENTITY euro "EUR">]>'
    server.script = [
        lambda usual: Answer(usual.body.replace(b"?>", entity).replace(b">EUR<", b">&euro;<"))
    ] * 5
    assert "no price document" in failure("entsoe")


@pytest.mark.parametrize("address", ["smard", "{}:x/smard", "{}/\udcff", "{}/smard?week=1"])
def test_a_bad_address_names_its_variable(server, monkeypatch, address):
    monkeypatch.setenv("MARKETSIM_SMARD_URL", address.format(server.address))
    assert failure("smard").startswith("MARKETSIM_SMARD_URL: expected an address like")


def test_a_missing_token_is_asked_for_unless_all_is_cached(server, monkeypatch):
    get("entsoe")
    monkeypatch.delenv("ENTSOE_API_KEY")
    assert get("entsoe").rows.rows() == expected()
    assert failure("entsoe", zone="FR").endswith("environment variable ENTSOE_API_KEY.")
    assert len(server.requests) == 1


def test_a_wrong_token_is_named_but_not_shown(server, monkeypatch):
    monkeypatch.setenv("ENTSOE_API_KEY", "wrong")
    assert failure("entsoe") == (
        "ENTSO-E does not accept the token in ENTSOE_API_KEY (HTTP 401 Unauthorized). Check it."
    )


def test_a_token_may_come_in_quotes_but_not_with_stray_characters(monkeypatch):
    monkeypatch.setenv("ENTSOE_API_KEY", f'"{TOKEN}"\r\n')
    assert get("entsoe").rows.rows() == expected()
    monkeypatch.setenv("ENTSOE_API_KEY", f"\u200b{TOKEN}")
    assert failure("entsoe", zone="FR").startswith("ENTSOE_API_KEY has characters")


def test_a_token_leaves_this_computer_only_encrypted(server, monkeypatch):
    monkeypatch.setattr(transport, "_is_loopback", lambda host: False)
    assert failure("entsoe") == "MARKETSIM_ENTSOE_URL: a token is sent over https only."
    assert server.requests == []


def test_the_token_is_in_no_log_and_no_file(server, caplog, tmp_path):
    caplog.set_level(logging.DEBUG)
    server.script = [lambda usual: Answer(usual.body + f"<!-- {TOKEN} -->".encode())]
    assert get("entsoe", "2024-05-31", "2024-06-01").rows.height == 48
    assert "securityToken=***" in caplog.text and TOKEN not in caplog.text
    [file] = cached(tmp_path)
    with ZipFile(file) as archive:
        assert TOKEN.encode() not in b"".join(map(archive.read, archive.namelist()))
    assert TOKEN not in str(file)


@pytest.mark.parametrize(
    "script",
    [
        [Answer(acknowledgement(f"{'x' * 280} {TOKEN}"), 400)],
        [FAULTS["broken connection"]] * 5,
        [Answer(acknowledgement(f"Unexpected error occurred for {TOKEN}"))] * 5,
        [lambda usual: Answer(usual.body.replace(b">A03<", f">{TOKEN}<".encode()))],
    ],
)
def test_the_token_is_in_no_error(server, script):
    server.script = list(script)
    with pytest.raises(InputError) as caught:
        get("entsoe")
    assert TOKEN[:8] not in "".join(traceback.format_exception(caught.value)).lower()
