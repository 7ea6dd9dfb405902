"""The calendar and prices of a scenario."""

from datetime import date, timedelta

from marketsim.input_files import InputFiles
from marketsim.keys.kinds import FIRST_DAY, LAST_DAY
from marketsim.scenario import Scenario
from marketsim.streams import stream
from price_data.calendars import Calendar, select_markets
from price_data.errors import InputError
from price_data.price_file import PriceFile, read_price_file
from price_data.prices import Prices, lay_out, require_series
from price_data.stamps import TimeHints
from price_data.synthetic import synthetic_prices

_SYNTHETIC_START = date(2019, 1, 1)
_SYNTHETIC_DAYS = 28


class PriceReader:
    def __init__(self, scenario: Scenario, files: InputFiles) -> None:
        self.scenario, self.files, self.source = scenario, files, files.source

    def prices(self) -> tuple[Calendar, Prices]:
        keys = self.scenario.prices
        if keys.file is None:
            calendar = self._calendar(None)
            rng = stream(self.scenario.seed, "prices")
            return calendar, synthetic_prices(calendar, keys.zone or "DE_LU", rng)
        path = self.files.find(("prices", "file"), keys.file)
        file = read_price_file(
            path, keys.zone, TimeHints("prices.", keys.timezone, keys.date_order)
        )
        calendar = self._calendar(file)
        return calendar, lay_out(file, calendar, keys.fill_gaps == "previous_day")

    def _calendar(self, file: PriceFile | None) -> Calendar:
        start, end = self.scenario.start, self.scenario.end
        covers = ""
        if file is None:
            length = timedelta(days=_SYNTHETIC_DAYS - 1)
            start = start or (max(end - length, FIRST_DAY) if end else _SYNTHETIC_START)
            end = end or min(start + length, LAST_DAY)
        else:
            markets = select_markets(self.scenario.trading.markets)
            require_series(file, markets)
            firsts, lasts = zip(*(file.whole_days(each.series) for each in markets), strict=True)
            first, last = max(*firsts, FIRST_DAY), min(*lasts, LAST_DAY)
            whole = f"whole days from {first} to {last}" if first <= last else "no whole day"
            covers = f" {file.path} has {whole} in the scenario's markets."
            start, end = start or first, end or last
        if start > end:
            place = self.source.place(("end" if self.scenario.end else "start",))
            raise InputError(f"{place}: end ({end}) lies before start ({start}).{covers}")
        return self.scenario.model_copy(update={"start": start, "end": end}).calendar()
