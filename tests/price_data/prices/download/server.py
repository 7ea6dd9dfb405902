"""A loopback stand-in for the three services. Its prices are synthetic: see `price_at`."""

import io
import json
import re
import threading
from dataclasses import dataclass, field
from datetime import UTC, date, datetime, time, timedelta
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit
from zipfile import ZIP_DEFLATED, ZipFile
from zoneinfo import ZoneInfo

BERLIN = ZoneInfo("Europe/Berlin")
TOKEN = "0f0f0f0f-made-up00-for0-these0tests0"
LICENCE = "CC BY 4.0 from the test server"
SEQUENCE = "classificationSequence_AttributeInstanceComponent.position"
DAY = timedelta(days=1)


def midnight(day):
    return datetime.combine(day, time(), BERLIN).astimezone(UTC)


def price_at(instant, market="day_ahead"):
    """Return a price that differs by period and market, so that a shifted one shows."""
    quarter = int(instant.timestamp()) // 900
    return quarter % 1009 / 4 - 50 + (0 if market == "day_ahead" else 300 * int(market[-1]))


def periods(day, market="day_ahead", minutes=None):
    """Return the start and length of each of a delivery day's products."""
    minutes = minutes or (60 if market == "day_ahead" and day < date(2025, 10, 1) else 15)
    end = midnight(day + DAY)
    start = end - timedelta(hours=12) if market == "ida3" else midnight(day)
    length = timedelta(minutes=minutes)
    return [(start + number * length, minutes) for number in range((end - start) // length)]


def days(first, last):
    return [first + number * DAY for number in range((last - first).days + 1)]


def acknowledgement(text):
    return (
        '<Acknowledgement_MarketDocument xmlns="urn:iec62325.351:tc57wg16:451-1:'
        f'acknowledgementdocument:7:0"><Reason><code>999</code><text>{text}</text></Reason>'
        "</Acknowledgement_MarketDocument>"
    ).encode()


def zipped(*documents):
    with ZipFile(file := io.BytesIO(), "w", ZIP_DEFLATED) as archive:
        for number, document in enumerate(documents):
            archive.writestr(f"{number}.xml", document)
    return file.getvalue()


@dataclass
class Answer:
    body: bytes = b""
    status: int = 200
    headers: dict = field(default_factory=dict)


class Server(ThreadingHTTPServer):
    def __init__(self, tls=None):
        super().__init__(("127.0.0.1", 0), _Handler)
        if tls:
            self.socket = tls.wrap_socket(self.socket, server_side=True)
        self.address = f"{'https' if tls else 'http'}://127.0.0.1:{self.server_port}"
        self.reset()
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()

    def reset(self):
        self.requests = []  # path and query
        self.script = []  # for the next requests: an Answer, None, or a function of the usual one
        self.files = {}  # by path, in place of what is made here
        self.published = lambda instant: True
        self.end_included = True
        self.series_per_day = 1
        self.currency = lambda day: "EUR"

    def handle_error(self, request, client_address):
        """Stay silent, since the client hangs up on purpose in some tests."""

    def environment(self):
        names = ("energy_charts", "smard", "entsoe")
        urls = {f"MARKETSIM_{name.upper()}_URL": f"{self.address}/{name}" for name in names}
        return urls | {"ENTSOE_API_KEY": TOKEN}

    def answer(self, path, query):
        self.requests.append((path, query))
        step = self.script.pop(0) if self.script else None
        if isinstance(step, Answer):
            return step
        _, source, *rest = path.split("/", 2)
        usual = self.files.get(path) or getattr(self, source)("".join(rest), query)
        return step(usual) if step else usual

    def energy_charts(self, path, query):
        assert path in ("price", "v2/price")
        start, end = (datetime.fromisoformat(query[key]) for key in ("start", "end"))
        starts = [
            instant
            for day in days(start.date(), end.date() + DAY)
            for instant, _ in periods(day)
            if start <= instant < end or (instant == end and self.end_included)
        ]
        if not any(map(self.published, starts)):
            return Answer(b"no content available", 404)
        document = {
            "license_info": LICENCE,
            "unix_seconds": [int(instant.timestamp()) for instant in starts],
            "price": [price_at(instant) if self.published(instant) else None for instant in starts],
            "unit": "EUR / MWh",
            "deprecated": False,
        }
        if path == "v2/price":
            document = {
                "schema_version": "2.0",
                "bidding_zone": query["bzn"],
                "unit": "EUR / MWh",
                "series": [{"id": "day_ahead_price", "name": "Day-ahead spot market price"}],
                "data": [
                    {
                        "timestamp": at.astimezone(BERLIN).isoformat(),
                        "values": {"day_ahead_price": price},
                    }
                    for at, price in zip(starts, document["price"], strict=True)
                ],
                "license": LICENCE,
            }
        return Answer(json.dumps(document).encode())

    def smard(self, path, query):
        if re.fullmatch(r"\d+/DE/index_(quarter)?hour\.json", path):
            mondays = [midnight(date(2014, 12, 29) + 7 * week * DAY) for week in range(620)]
            stamps = [int(monday.timestamp()) * 1000 for monday in mondays]
            return Answer(json.dumps({"timestamps": stamps}).encode())
        match = re.fullmatch(r"(\d+)/DE/\1_DE_(quarter)?hour_(\d+)000\.json", path)
        monday = datetime.fromtimestamp(int(match[3]), BERLIN).date()
        series = []
        for day in days(monday, monday + 6 * DAY):
            for instant, _ in periods(day, minutes=15 if match[2] else 60):
                traded = instant if day >= date(2025, 10, 1) else instant.replace(minute=0)
                price = price_at(traded) if self.published(instant) else None
                series.append([int(instant.timestamp()) * 1000, price])
        return Answer(json.dumps({"meta_data": {"version": 1}, "series": series}).encode())

    def entsoe(self, path, query):
        if query.get("securityToken") != TOKEN:
            return Answer(b"<html><body><h1>Unauthorized</h1></body></html>", 401)
        start, end = (
            datetime.strptime(query[key] + "Z", "%Y%m%d%H%M%z")
            for key in ("periodStart", "periodEnd")
        )
        intraday = query["contract_MarketAgreement.type"] == "A07"
        market = f"ida{query[SEQUENCE]}" if intraday else "day_ahead"
        # The platform sends every day that the interval touches, whole.
        last = end if self.end_included else end - timedelta(minutes=1)
        series = []
        for day in days(start.astimezone(BERLIN).date(), last.astimezone(BERLIN).date()):
            products = periods(day, market)
            size = -(-len(products) // self.series_per_day)
            if self.published(products[0][0]):
                pieces = (products[at : at + size] for at in range(0, len(products), size))
                series += [_series(piece, market, query, self.currency(day)) for piece in pieces]
        page = series[int(query["offset"]) :][:100]
        if not page:
            return Answer(acknowledgement("No matching data found for Data item ENERGY_PRICES"))
        return Answer(
            '<?xml version="1.0" encoding="utf-8"?><Publication_MarketDocument xmlns="urn:iec62325'
            f'.351:tc57wg16:451-3:publicationdocument:7:3"><type>A44</type>{"".join(page)}'
            "</Publication_MarketDocument>".encode()
        )


def _series(products, market, query, currency):
    (start, minutes), (last, _) = products[0], products[-1]
    points = "".join(
        f"<Point><position>{position}</position>"
        f"<price.amount>{price_at(instant, market)}</price.amount></Point>"
        for position, (instant, _) in enumerate(products, 1)
    )
    tags = {
        "in_Domain.mRID": query["in_Domain"],
        "out_Domain.mRID": query["out_Domain"],
        "contract_MarketAgreement.type": query["contract_MarketAgreement.type"],
        "currency_Unit.name": currency,
        "price_Measure_Unit.name": "MWH",
        SEQUENCE: query.get(SEQUENCE),
        "curveType": "A03",
    }
    head = "".join(f"<{tag}>{text}</{tag}>" for tag, text in tags.items() if text)
    return (
        f"<TimeSeries>{head}<Period><timeInterval><start>{start:%Y-%m-%dT%H:%MZ}</start>"
        f"<end>{last + timedelta(minutes=minutes):%Y-%m-%dT%H:%MZ}</end></timeInterval>"
        f"<resolution>PT{minutes}M</resolution>{points}</Period></TimeSeries>"
    )


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        url = urlsplit(self.path)
        answer = self.server.answer(url.path, dict(parse_qsl(url.query)))
        self.send_response(answer.status)
        for name, value in ({"Content-Length": len(answer.body)} | answer.headers).items():
            self.send_header(name, str(value))
        self.end_headers()
        self.wfile.write(answer.body)

    def log_message(self, *arguments):
        pass
