"""SMARD, by the Bundesnetzagentur: weekly files, listed in an index."""

from collections.abc import Sequence
from datetime import date
from typing import Any

from price_data.download.days import DAY, Days
from price_data.download.source import UNREADABLE, Part, Source, json_with
from price_data.download.transport import BadReplyError, Reply, Service, Session
from price_data.formats.json_replies import SMARD_FILTERS
from price_data.zones import Zone

_FILTERS = {zone: number for number, zone in SMARD_FILTERS.items()}
_QUARTER_HOURS_FROM = date(2025, 10, 1)


class Smard(Source):
    service = Service(
        title="SMARD",
        url="https://www.smard.de/app/chart_data",
        url_variable="MARKETSIM_SMARD_URL",
        seconds_per_request=0.1,  # our own courtesy; no limit is published
        burst=1,
        ban_seconds=30,
    )

    def __init__(self, session: Session, zone: Zone) -> None:
        super().__init__(session, zone)
        self._indexes: dict[str, list[int]] = {}

    @staticmethod
    def offers(zone: Zone) -> bool:
        return zone.code in _FILTERS

    def parts(self, market: str, days: Days) -> list[Part]:
        def name(day: date) -> str:
            return f"{_week(day).first}_{_resolution(day)}"

        return [Part(market, name(week.first), week) for week in days.split(name)]

    def fetch(self, part: Part) -> list[bytes]:
        number = _FILTERS[self.zone.code]
        week, resolution = _week(part.days.first), _resolution(part.days.first)
        if resolution not in self._indexes:
            path = f"/{number}/DE/index_{resolution}.json"
            self._indexes[resolution] = self.session.get(path, {}, self._read_index)
        paths = [
            f"/{number}/DE/{number}_DE_{resolution}_{stamp}.json"
            for stamp in self._indexes[resolution]
            if week.opens.timestamp() <= stamp / 1000 < week.closes.timestamp()
        ]
        return [file for path in paths for file in self.session.get(path, {}, self._read_week)]

    def credit(self, documents: Sequence[bytes]) -> str:
        return "Bundesnetzagentur | SMARD.de. Licence: CC BY 4.0."

    def _read_index(self, reply: Reply) -> list[int]:
        stamps = self._list("timestamps", reply)
        if not all(isinstance(stamp, int) for stamp in stamps):
            raise BadReplyError(UNREADABLE)
        return stamps

    def _read_week(self, reply: Reply) -> list[bytes]:
        return [reply.body] if self._list("series", reply) else []

    def _list(self, key: str, reply: Reply) -> list[Any]:
        if reply.status == 404:
            return []
        if reply.status != 200:
            raise self.session.refusal(reply)
        items = json_with(key, reply)[key]
        if not isinstance(items, list):
            raise BadReplyError(UNREADABLE)
        return items


def _week(day: date) -> Days:
    monday = day - day.weekday() * DAY
    return Days(monday, monday + 6 * DAY)


def _resolution(day: date) -> str:
    """The auction's own length. SMARD also offers the other, as means or as copies."""
    return "quarterhour" if day >= _QUARTER_HOURS_FROM else "hour"
