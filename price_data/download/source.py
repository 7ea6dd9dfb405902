"""What the download needs to know about a provider."""

import json
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

from price_data.download.days import Days
from price_data.download.transport import BadReplyError, Reply, Service, Session
from price_data.zones import Zone

UNREADABLE = "a reply that is cut short or is no price document"


@dataclass(frozen=True)
class Part:
    """The unit that is asked for and cached."""

    market: str
    name: str  # in the cache
    days: Days  # those that are wanted of it


class Source(ABC):
    service: ClassVar[Service]
    markets: ClassVar[tuple[str, ...]] = ("day_ahead",)

    def __init__(self, session: Session, zone: Zone) -> None:
        self.session = session
        self.zone = zone

    @staticmethod
    @abstractmethod
    def offers(zone: Zone) -> bool: ...

    @abstractmethod
    def parts(self, market: str, days: Days) -> list[Part]:
        """The days, each in one part."""

    @abstractmethod
    def fetch(self, part: Part) -> list[bytes]:
        """Price documents as they were sent, or none. They may reach beyond the part's days."""

    @abstractmethod
    def credit(self, documents: Sequence[bytes]) -> str:
        """Whom to name for these documents, and their terms."""


def json_with(key: str, reply: Reply) -> dict[str, Any]:
    try:
        document = json.loads(reply.body)
    except (ValueError, RecursionError):
        raise BadReplyError(UNREADABLE) from None
    if not isinstance(document, dict) or key not in document:
        raise BadReplyError(UNREADABLE)
    return document
