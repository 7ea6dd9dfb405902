"""HTTP requests to one service: paced, retried, limited in size, and never showing the token."""

import logging
import math
import os
import ssl
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from email.utils import mktime_tz, parsedate_tz
from http import HTTPStatus
from ipaddress import ip_address
from typing import NoReturn, TypeVar, cast
from urllib.parse import quote, quote_plus

import httpx
import tenacity
import truststore

from price_data.errors import InputError
from price_data.prices.download import clock

T = TypeVar("T")

_ATTEMPTS = 5
_ATTEMPTS_WITHOUT_ANSWER = 3
_PATIENCE_SECONDS = 15 * 60  # the limit on the sum of one request's pauses
LARGEST_REPLY_BYTES = 32 * 2**20  # A year of quarter hours has under 1 MB as JSON, 5 MB as XML.
_RESUME = "Run it again later; what has arrived is kept."
_GROWING_PAUSE = tenacity.wait_exponential()  # 1, 2, 4 and 8 s

_busy_until: dict[str, float] = {}
"""When each address's rate limit has recovered. A service counts all downloads together."""


class UnavailableError(InputError):
    """The service gives no usable answer now, but may later."""


class ServiceError(Exception):
    """A fault that may pass, such as half a document or a maintenance page. It causes a retry.

    Args:
        text: What went wrong, in words that follow the name of the service.
        seconds: The pause that the service asks for, if any.
        attempts: How often to try in all.
        remedy: What the user can do if the last attempt fails too.
    """

    def __init__(
        self,
        text: str,
        seconds: float | None = None,
        attempts: int = _ATTEMPTS,
        remedy: str = _RESUME,
    ) -> None:
        super().__init__(text)
        self.seconds, self.attempts, self.remedy = seconds, attempts, remedy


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
        """Return what `read` makes of the reply. A `ServiceError` from it causes a retry."""
        if self._outage:
            raise UnavailableError(self._outage)
        retrying = tenacity.Retrying(
            retry=tenacity.retry_if_exception_type(ServiceError),
            wait=_pause_seconds,
            stop=lambda state: _is_last_attempt(state) or _is_pause_too_long(state),
            sleep=lambda seconds: self._wait(seconds, "before trying again"),
            retry_error_callback=self._give_up,
        )
        url = self._url(path, query)
        return retrying(lambda: read(self._request(url)))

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

    def not_found(self, reply: Reply) -> ServiceError:
        """Return the fault for an HTTP 404 that comes from an outage or from a wrong address."""
        check = f"If that does not help, check the address, which {self.service.url_variable} sets."
        return ServiceError(f"answers {reply}", remedy=f"{_RESUME} {check}")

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

    def _request(self, url: httpx.URL) -> Reply:
        """Make one attempt. Raise `ServiceError` for the faults that any service can have."""
        self._keep_pace()
        try:
            reply = self._send(url)
        except (httpx.TransportError, httpx.DecodingError) as error:
            raise _connection_fault(error, url.host) from None
        if reply.status >= 500 or reply.status in (408, 429):
            default = self.service.ban_seconds if reply.status == 429 else None
            raise ServiceError(f"answers {reply}", _retry_seconds(reply.retry_after, default))
        return reply

    def _give_up(self, state: tenacity.RetryCallState) -> NoReturn:
        fault, pause = _fault_of(state), ""
        if not _is_last_attempt(state):
            pause = f" and needs a pause of {math.ceil(state.upcoming_sleep / 60)} minutes"
        self._outage = self._message(f"{fault}{pause}. {fault.remedy}")
        # The error must not lead back to one of httpx, whose request has the token.
        raise UnavailableError(self._outage)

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
    trusted = _trusted_certificates()
    try:
        client = httpx.Client(timeout=timeout, headers={"User-Agent": "marketsim"}, verify=trusted)
    except (ImportError, ValueError, OSError, httpx.InvalidURL):
        raise InputError(
            "The proxy settings cannot be used. Check HTTPS_PROXY and ALL_PROXY."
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


def _trusted_certificates() -> ssl.SSLContext:
    """Trust the system's certificates, which include a company's own, and `SSL_CERT_FILE`."""
    context = truststore.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    # truststore reads this variable only on Linux, and there ignores a file that is missing.
    if file := os.environ.get("SSL_CERT_FILE", "").strip().strip('"'):
        try:
            context.load_verify_locations(file)
        except OSError as error:
            cause = "it has no certificate" if isinstance(error, ssl.SSLError) else error.strerror
            raise InputError(
                f"SSL_CERT_FILE: {file} cannot be used ({cause}). Name a file of certificates in "
                "PEM format, or remove the variable."
            ) from None
    return context


def _connection_fault(error: httpx.RequestError, host: str) -> ServiceError:
    if isinstance(error, httpx.RemoteProtocolError | httpx.ReadError | httpx.DecodingError):
        return ServiceError("breaks off its reply")
    # The text of a refused certificate differs by system, so go by the class of the first error.
    origin: BaseException | None = error
    while origin and not isinstance(origin, ssl.SSLCertVerificationError):
        origin = origin.__cause__ or origin.__context__
    if origin:
        return ServiceError(
            f"has a certificate at {host} that this computer does not trust "
            f"({getattr(origin, 'verify_message', origin)})",
            attempts=1,
            remedy="Behind a company's proxy, set SSL_CERT_FILE to a PEM file with the company's "
            "root certificate.",
        )
    cause = "no answer in time" if isinstance(error, httpx.TimeoutException) else error
    return ServiceError(
        f"cannot be reached at {host} ({cause}). Check the connection",
        attempts=_ATTEMPTS_WITHOUT_ANSWER,
    )


def _fault_of(state: tenacity.RetryCallState) -> ServiceError:
    return cast(ServiceError, state.outcome and state.outcome.exception())


def _pause_seconds(state: tenacity.RetryCallState) -> float:
    asked = _fault_of(state).seconds
    return _GROWING_PAUSE(state) if asked is None else asked


def _is_last_attempt(state: tenacity.RetryCallState) -> bool:
    return state.attempt_number >= _fault_of(state).attempts


def _is_pause_too_long(state: tenacity.RetryCallState) -> bool:
    return state.idle_for + state.upcoming_sleep > _PATIENCE_SECONDS


def _retry_seconds(header: str, default: float | None) -> float | None:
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
