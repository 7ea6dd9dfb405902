"""Energy-Charts, by Fraunhofer ISE: `/price`, a calendar year at a time."""

import json
from collections.abc import Sequence
from datetime import date

from price_data.download import clock
from price_data.download.days import DAY, Days, day_of
from price_data.download.source import Part, Source, json_with
from price_data.download.transport import Reply, Service
from price_data.zones import Zone, find_zone

_BZN = (
    "AT BE BG CH CZ DE-AT-LU DE-LU DK1 DK2 EE ES FI FR GR HR HU IT-Calabria IT-Centre-North "
    "IT-Centre-South IT-North IT-SACOAC IT-SACODC IT-Sardinia IT-Sicily IT-South LT LV ME NL "
    "NO1 NO2 NO2NSL NO3 NO4 NO5 PL PT RO RS SE1 SE2 SE3 SE4 SI SK"
)
_NAMES = {find_zone(name): name for name in _BZN.split()}


class EnergyCharts(Source):
    service = Service(
        title="Energy-Charts",
        url="https://api.energy-charts.info",
        url_variable="MARKETSIM_ENERGY_CHARTS_URL",
        seconds_per_request=30,
        burst=2,
        ban_seconds=30,
    )

    @staticmethod
    def offers(zone: Zone) -> bool:
        return zone in _NAMES

    def parts(self, market: str, days: Days) -> list[Part]:
        years = days.split(lambda day: day.year)
        return [Part(market, str(year.first.year), year) for year in years]

    def fetch(self, part: Part) -> list[bytes]:
        # Requests are scarce, so each takes all of its year that can exist.
        year = Days(date(part.days.first.year, 1, 1), date(part.days.first.year, 12, 31))
        year &= Days(self.zone.begins or date.min, self.zone.ends or day_of(clock.now()) + DAY)
        # Instants, because a bare date leaves open which clock is meant and whether it counts.
        query = {
            "bzn": _NAMES[self.zone],
            "start": f"{year.opens:%Y-%m-%dT%H:%MZ}",
            "end": f"{year.closes:%Y-%m-%dT%H:%MZ}",
        }
        return self.session.get("/price", query, self._read)

    def credit(self, documents: Sequence[bytes]) -> str:
        stated = (str(json.loads(document).get("license_info") or "") for document in documents)
        licences = dict.fromkeys(" ".join(text.split()) or "not stated" for text in stated)
        terms = "".join(filter(str.isprintable, "; ".join(licences))).rstrip(".")
        return f"Energy-Charts.info (Fraunhofer ISE). Licence: {terms}."

    def _read(self, reply: Reply) -> list[bytes]:
        if reply.status in (204, 404):
            return []
        if reply.status != 200:
            reason = "" if b"<" in reply.body else reply.body.decode(errors="replace")
            raise self.session.refusal(reply, reason)
        return [reply.body] if json_with("unit", reply).get("price") else []
