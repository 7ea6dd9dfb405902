"""The ENTSO-E Transparency Platform: document A44, a month at a time."""

from collections.abc import Sequence
from xml.etree.ElementTree import Element, ParseError

from defusedxml.ElementTree import fromstring

from price_data.download.days import Days
from price_data.download.source import UNREADABLE, Part, Source
from price_data.download.transport import BadReplyError, Reply, Service
from price_data.errors import InputError
from price_data.zones import Zone

_PAGE = 100
_LAST_OFFSET = 4800
_SEQUENCE = "classificationSequence_AttributeInstanceComponent.position"


class Entsoe(Source):
    service = Service(
        title="ENTSO-E",
        url="https://web-api.tp.entsoe.eu/api",
        url_variable="MARKETSIM_ENTSOE_URL",
        seconds_per_request=0.2,  # 300 a minute, of the 400 allowed
        burst=1,
        ban_seconds=600,
        timeout_seconds=310,  # The platform itself gives up after 300.
        token_variable="ENTSOE_API_KEY",
        token_parameter="securityToken",
    )
    markets = ("day_ahead", "ida1", "ida2", "ida3")

    @staticmethod
    def offers(zone: Zone) -> bool:
        return True

    def parts(self, market: str, days: Days) -> list[Part]:
        # Only the days wanted: others may be in another currency, and would need a rate.
        months = days.split(lambda day: day.month)
        return [Part(market, f"{month.first}_{month.last}", month) for month in months]

    def fetch(self, part: Part) -> list[bytes]:
        query = {
            "documentType": "A44",
            "in_Domain": self.zone.eic,
            "out_Domain": self.zone.eic,
            "contract_MarketAgreement.type": "A01" if part.market == "day_ahead" else "A07",
            "periodStart": f"{part.days.opens:%Y%m%d%H%M}",
            "periodEnd": f"{part.days.closes:%Y%m%d%H%M}",
        }
        if part.market != "day_ahead":
            query[_SEQUENCE] = part.market.removeprefix("ida")
        elif self.zone.code in ("DE_LU", "AT"):  # Their sequence 2 is another exchange's auction.
            query[_SEQUENCE] = "1"
        pages = []
        for offset in range(0, _LAST_OFFSET + 1, _PAGE):
            page, series = self.session.get("", {**query, "offset": str(offset)}, self._read)
            if series:
                pages.append(page)
            if series < _PAGE:
                return pages
        raise InputError(f"ENTSO-E sends pages without end for {self.zone.code}, {part.days}.")

    def credit(self, documents: Sequence[bytes]) -> str:
        return (
            "ENTSO-E Transparency Platform. Its terms apply; "
            "prices are not known to be under its open licence."
        )

    def _read(self, reply: Reply) -> tuple[bytes, int]:
        """The page, and the number of its time series."""
        root = _xml(reply.body)
        kind = root.tag.rpartition("}")[2]
        if reply.status == 200 and kind == "Publication_MarketDocument":
            return reply.body, len(root.findall("{*}TimeSeries"))
        reason = root.findtext("{*}Reason/{*}text", "")
        if reply.status in (200, 400) and "No matching data" in reason:
            return b"", 0
        if reply.status == 200 and kind != "Acknowledgement_MarketDocument":
            raise BadReplyError(UNREADABLE)
        raise self.session.refusal(reply, reason)


def _xml(body: bytes) -> Element:
    try:
        return fromstring(body)
    except (ParseError, ValueError, LookupError):  # also entities, and unknown encodings
        return Element("unreadable")
