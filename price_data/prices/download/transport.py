"""HTTP requests to one service: paced, retried, limited in size, and never showing the token."""

import logging
import math
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from email.utils import mktime_tz, parsedate_tz
from http import HTTPStatus
from ipaddress import ip_address
from typing import TypeVar
from urllib.parse import quote, quote_plus

import httpx

from price_data.errors import InputError
from price_data.prices.download import clock

T = TypeVar("T")

_ATTEMPTS = 5
_ATTEMPTS_WITHOUT_ANSWER = 3
_PATIENCE_SECONDS = 15 * 60  # the limit on the sum of one request's pauses
LARGEST_REPLY_BYTES = 32 * 2**20  # A year of quarter hours has under 1 MB as JSON, 5 MB as XML.
_RESUME = "Run it again later; what has arrived is kept."

_busy_until: dict[str, float] = {}
"""When each address's rate limit has recovered. A service counts all downloads together."""


class UnavailableError(InputError):
    """The service gives no usable answer now, but may later."""


class BadReplyError(Exception):
    """A reply is not what the service sends, such as half a document or a maintenance page."""


@dataclass(frozen=True)
class Service:
    title: str
    url: str
    url_variable: str
    seconds_per_request: float
    burst: int  # requests that may follow each other at once
    ban_seconds: float  # the wait after HTTP 429, where the reply names none
    timeout_seconds: float = 120
    token_variable: str | None = None
    token_parameter: str = ""

    @property
    def address(self) -> str:
        return os.environ.get(self.url_variable, "").strip().rstrip("/") or self.url

    @property
    def token(self) -> str:
        token = os.environ.get(self.token_variable, "") if self.token_variable else ""
        token = token.strip().strip("\"'")  # On Windows, `set` keeps the quotes.
        if not (token.isascii() and token.isprintable()):
            raise InputError(
                f"{self.token_variable} has characters that no token has. Copy it anew."
            )
        return token


@dataclass(frozen=True)
class Reply:
    status: int
    body: bytes
    retry_after: str = ""

    def __str__(self) -> str:
        return f"HTTP {self.status} {httpx.codes.get_reason_phrase(self.status)}".strip()


class Session:
    def __init__(
        self, service: Service, client: httpx.Client, waiting: Callable[[str], None]
    ) -> None:
        self.service = service
        self._client = client
        self._waiting = waiting
        self._outage: str | None = None

    def get(self, path: str, query: Mapping[str, str], read: Callable[[Reply], T]) -> T:
        """Return what `read` makes of the reply. A `BadReplyError` from it causes a retry."""
        if self._outage:
            raise UnavailableError(self._outage)
        url, patience = self._url(path, query), float(_PATIENCE_SECONDS)
        for attempt in range(1, _ATTEMPTS + 1):
            self._keep_pace()
            seconds, attempts = 2.0 ** (attempt - 1), _ATTEMPTS
            try:
                reply = self._send(url)
                if reply.status < 500 and reply.status not in (408, 429):
                    return read(reply)
                fault = f"answers {reply}"
                seconds = self.service.ban_seconds if reply.status == 429 else seconds
                seconds = _retry_seconds(reply.retry_after, seconds)
            except BadReplyError as error:
                fault = f"sends {error}"
            except (httpx.RemoteProtocolError, httpx.ReadError, httpx.DecodingError):
                fault = "breaks off its reply"
            except httpx.TransportError as error:
                cause = "no answer in time" if isinstance(error, httpx.TimeoutException) else error
                fault = f"cannot be reached at {url.host} ({cause}). Check the connection"
                attempts = _ATTEMPTS_WITHOUT_ANSWER
            if attempt >= attempts:
                break
            if (patience := patience - seconds) < 0:
                fault += f" and needs a pause of {math.ceil(seconds / 60)} minutes"
                break
            self._wait(seconds, "before trying again")
        # Raise outside `except`, so as not to carry an httpx error, whose request has the token.
        self._outage = self._message(f"{fault}. {_RESUME}")
        raise UnavailableError(self._outage)

    def refusal(self, reply: Reply, reason: str = "") -> InputError:
        """Return the error for a reply that a retry would not change."""
        service = self.service
        if service.token_variable and reply.status == HTTPStatus.UNAUTHORIZED:
            text = f"does not accept the token in {service.token_variable} ({reply}). Check it."
        elif 300 <= reply.status < 400:
            text = f"has moved ({reply}). Set {service.url_variable} to its new address."
        else:
            reason = self.hide_token(" ".join(reason.split()))[:300].rstrip(".")
            text = f"refuses the request ({reply}{': ' if reason else ''}{reason})."
        return InputError(self._message(text))

    def hide_token(self, text: str) -> str:
        if token := self.service.token:
            for spelling in (token, quote(token, safe=""), quote_plus(token)):
                text = text.replace(spelling, "***")
        return text

    def _message(self, text: str) -> str:
        printable = "".join(filter(str.isprintable, self.hide_token(text)))
        return f"{self.service.title} {printable}"

    def _url(self, path: str, query: Mapping[str, str]) -> httpx.URL:
        service = self.service
        try:
            url = httpx.URL(service.address + path)
            url.host.encode("idna")
        except (httpx.InvalidURL, UnicodeError):
            url = httpx.URL()
        has_host = url.host and 0 < (url.port or 443) < 2**16
        if url.scheme not in ("http", "https") or not has_host or url.query:
            raise InputError(f"{service.url_variable}: expected an address like {service.url}.")
        if service.token_variable:
            if not service.token:
                raise InputError(
                    f"{service.title} needs your security token. "
                    f"Put it in the environment variable {service.token_variable}."
                )
            if url.scheme == "http" and not _is_loopback(url.host):
                raise InputError(f"{service.url_variable}: a token is sent over https only.")
            query = {**query, service.token_parameter: service.token}
        return url.copy_merge_params(query)

    def _send(self, url: httpx.URL) -> Reply:
        body = bytearray()
        with self._client.stream("GET", url) as response:
            for chunk in response.iter_bytes():
                body += chunk
                if len(body) > LARGEST_REPLY_BYTES:
                    size = f"{LARGEST_REPLY_BYTES // 2**20} MB"
                    raise InputError(self._message(f"sends over {size}, which cannot be prices."))
        return Reply(response.status_code, bytes(body), response.headers.get("Retry-After", ""))

    def _keep_pace(self) -> None:
        service = self.service
        if service.address != service.url:  # A mirror has its own limits, and answers 429 at them.
            return
        now = clock.now().timestamp()
        busy_until = max(now, _busy_until.get(service.url, now)) + service.seconds_per_request
        _busy_until[service.url] = busy_until
        seconds = busy_until - now - service.burst * service.seconds_per_request
        if seconds > 0.001:
            self._wait(seconds, "to keep to its rate limit")

    def _wait(self, seconds: float, reason: str) -> None:
        if seconds >= 1:
            self._waiting(f"waiting {seconds:.0f} s {reason}")
        clock.sleep(seconds)


@contextmanager
def connect(service: Service, waiting: Callable[[str], None]) -> Iterator[Session]:
    timeout = httpx.Timeout(service.timeout_seconds, connect=10)
    try:
        client = httpx.Client(timeout=timeout, headers={"User-Agent": "marketsim"})
    except (ImportError, ValueError, OSError, httpx.InvalidURL):
        raise InputError(
            "The proxy or certificate settings cannot be used. "
            "Check HTTPS_PROXY, ALL_PROXY and SSL_CERT_FILE."
        ) from None
    session = Session(service, client, waiting)

    def hide_token(record: logging.LogRecord) -> bool:
        record.msg, record.args = session.hide_token(record.getMessage()), ()
        return True

    # httpx logs every address, and the token is part of it.
    log = logging.getLogger("httpx")
    log.addFilter(hide_token)
    try:
        with client:
            yield session
    finally:
        log.removeFilter(hide_token)


def _retry_seconds(header: str, default: float) -> float:
    """Return the wait that a Retry-After header asks for, as seconds or as a date."""
    if header.replace(".", "", 1).isdecimal() and len(header) < 20:
        return float(header)
    with suppress(ValueError, OverflowError):
        if parts := parsedate_tz(header):
            return max(1, mktime_tz(parts) - clock.now().timestamp())
    return default


def _is_loopback(host: str) -> bool:
    try:
        return ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
