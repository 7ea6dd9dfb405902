"""What a forecast is, and the one that is always right."""

from typing import Protocol

from price_data.arrays import Floats
from price_data.calendars import Calendar, Gate, Span
from price_data.prices import Prices


class Forecast(Protocol):
    def prices(self, gate: Gate, span: Span) -> Floats:
        """For each step of the span, flat over each block. NaN only from where prices end."""


class PerfectForecast:
    def __init__(self, calendar: Calendar, prices: Prices) -> None:
        self._eur_mwh = {
            (name, firm): prices.of_market(calendar, name, forecast=not firm, by_block=True)
            for name in calendar.names
            for firm in (True, False)
        }

    def prices(self, gate: Gate, span: Span) -> Floats:
        return self._eur_mwh[span.market.name, span.firm][span.first : span.stop]
