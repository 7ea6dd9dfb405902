"""No test here can reach a live service: every address is replaced, and only loopback connects."""

import os
import socket
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import pytest

from price_data.prices.download import clock, transport
from price_data.prices.download.fetch import SOURCES
from tests.price_data.prices.download.server import Server


class Clock:
    def __init__(self):
        self.time = datetime(2026, 3, 10, 14, tzinfo=UTC)
        self.pauses = []

    def sleep(self, seconds):
        self.pauses.append(seconds)
        self.time += timedelta(seconds=seconds)


@pytest.fixture(scope="session")
def _server():
    with Server() as server:
        yield server
        server.shutdown()


@pytest.fixture(autouse=True)
def server(_server, monkeypatch, tmp_path):
    _server.reset()
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)
    # A machine's own bundle would be parsed anew for each download. Tests of https set theirs.
    monkeypatch.delenv("SSL_CERT_FILE", raising=False)
    for name, value in _server.environment().items():
        monkeypatch.setenv(name, value)
    monkeypatch.setenv("MARKETSIM_CACHE_DIR", str(tmp_path / "cache"))
    for name, source in SOURCES.items():
        service = replace(source.service, url=f"{_server.address}/{name}")
        monkeypatch.setattr(source, "service", service)
    monkeypatch.setattr(transport, "_busy_until", {})
    look_up = socket.getaddrinfo

    def loopback_only(host, *arguments, **options):
        if host != "127.0.0.1":
            pytest.fail(f"a test tried to reach {host}")
        return look_up(host, *arguments, **options)

    monkeypatch.setattr(socket, "getaddrinfo", loopback_only)
    return _server


@pytest.fixture(autouse=True)
def wall(monkeypatch):
    wall = Clock()
    monkeypatch.setattr(clock, "now", lambda: wall.time)
    monkeypatch.setattr(clock, "sleep", wall.sleep)
    return wall


@pytest.fixture
def mirror(server, monkeypatch):
    """Make the server count as a mirror, so that the only pauses are those of retries."""
    for source in SOURCES.values():
        monkeypatch.setattr(source, "service", replace(source.service, url=server.address))


@pytest.fixture
def closed_address():
    # The port is bound, so nobody else has it, but nothing listens.
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        yield f"http://127.0.0.1:{reserved.getsockname()[1]}"
