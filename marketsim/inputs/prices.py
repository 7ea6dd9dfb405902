"""The period, calendar and prices of a scenario."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import date, timedelta
from typing import NoReturn

from marketsim.inputs.files import InputFiles
from marketsim.inputs.modelled_prices import model_missing, model_remedy, modelling_notes
from marketsim.inputs.price_loading import load_prices
from marketsim.keys.kinds import FIRST_DAY, LAST_DAY
from marketsim.keys.scenario import Scenario
from marketsim.limits import check_days
from marketsim.streams import stream
from price_data import lineups
from price_data.calendars import Calendar
from price_data.errors import InputError
from price_data.formats.vocabulary import zone_code
from price_data.gaps import lay_out
from price_data.market_rules import Rule, rules_of, select
from price_data.markets import Lineup
from price_data.price_set import PriceSet
from price_data.prices import Prices
from price_data.product_lengths import fit_lengths
from price_data.synthetic import synthetic_prices
from price_data.timegrid import STEP, TimeGrid, days_of
from price_data.views import CalendarError

_SYNTHETIC_START = date(2019, 1, 1)
_SYNTHETIC_DAYS = 28
_MARKETS = ("trading", "markets")


class PriceReader:
    def __init__(self, scenario: Scenario, files: InputFiles) -> None:
        self.scenario, self.files, self.source = scenario, files, files.source
        self.own = scenario.own_rules
        self.notes: list[str] = []

    def prices(self) -> tuple[Calendar, Prices]:
        keys = self.scenario.prices
        if keys.file is None and keys.source is None:
            calendar, prices = self._synthetic()
        else:
            file = load_prices(self.scenario, self.files)
            file = model_missing(self.scenario, file) if keys.model_intraday else file
            calendar, prices = self._real(file)
        notes = modelling_notes(prices) if keys.model_intraday else []
        return calendar, replace(prices, notes=(*notes, *prices.notes))

    def _synthetic(self) -> tuple[Calendar, Prices]:
        scenario, length = self.scenario, timedelta(days=_SYNTHETIC_DAYS - 1)
        start, end = scenario.start, scenario.end
        start = start or (max(end - length, FIRST_DAY) if end else _SYNTHETIC_START)
        grid = self._grid(start, end or min(start + length, LAST_DAY), "")
        zone = zone_code(scenario.prices.zone or "DE_LU")
        rules = self._rules(zone)
        due = [it.market.name for it in rules if it.is_due(grid)]
        names = scenario.trading.markets or (due if scenario.pools else due[:1])
        calendar = self._calendar(grid, self._lineups(select(rules, names, self.own), names, grid))
        return calendar, synthetic_prices(calendar, zone, stream(scenario.seed, "prices"))

    def _real(self, file: PriceSet) -> tuple[Calendar, Prices]:
        keys, rules = self.scenario.prices, self._rules(file.zones[0])
        self.notes += file.notes
        names = self.scenario.trading.markets or self._markets_with_prices(rules, file)
        rules = select(rules, names, self.own)
        grid = self._period(rules, file)
        rules = self._at_hand(rules, file, grid)
        by_day = self._lineups(rules, names, grid)
        self._require_prices(rules, file, grid)
        if keys.skip_missing_auctions:
            by_day, skipped = lineups.without_missing_auctions(by_day, grid, file)
            self.notes += skipped
        calendar = self._calendar(grid, by_day)
        try:
            prices = lay_out(file, calendar, keys.fill_gaps == "previous_day")
        except InputError as error:
            raise InputError(f"{error}{model_remedy(self.scenario, file, rules, grid)}") from None
        calendar, lengths = fit_lengths(calendar, rules, prices)
        return calendar, replace(prices, notes=(*self.notes, *prices.notes, *lengths))

    def _rules(self, zone: str) -> list[Rule]:
        return rules_of(self.scenario.trading.calendar, zone, self.own)

    def _markets_with_prices(self, rules: list[Rule], file: PriceSet) -> list[str]:
        """The first market in the file sets the period, and others join if they span it."""
        every = sorted([*rules, *rules_of("auto", "", self.own)], key=lambda it: it.market.rank)
        names = list(dict.fromkeys(it.market.name for it in every if file.days(it.market.series)))
        if not names:
            raise InputError(
                f"{file.name}: no market trades at the series {', '.join(file.series[:12])}. "
                "Name them day_ahead, ida1, id3 and so on, or add [[markets]] of your own."
            )
        grid = self._period(select(rules, names[:1], self.own), file)
        days = grid.dates()
        in_period = {
            it.market.name for it in every if not file.days(it.market.series).isdisjoint(days)
        }
        names = [name for name in names if name in in_period or name == names[0]]
        chosen = names[:1]
        for name in names[1:] if self.scenario.pools else ():
            its = [it for it in select(rules, names, self.own) if it.market.name == name]
            its = [lineups.with_series_at_hand(it, file, days) for it in its if it.is_due(grid)]
            if lineups.has_prices(its, file, days):
                chosen.append(name)
            else:
                self.notes.append(
                    f"{name} is left out, since it lacks prices for much of the period, or did "
                    "not exist then. See trading.markets."
                )
        return chosen

    def _period(self, rules: list[Rule], file: PriceSet) -> TimeGrid:
        start, end = self.scenario.start, self.scenario.end
        if start and end:
            return self._grid(start, end, "")
        begin, stop = (moment.date() for moment in file.extent())
        days = days_of(begin, (stop - begin).days + 1)
        rules = [lineups.with_series_at_hand(rule, file, days) for rule in rules]
        covered = lineups.covered_days(rules, file)
        if covered is None:
            self._require_prices(rules, file, TimeGrid(begin, (file.extent()[1] - STEP).date()))
            raise InputError(
                f"{file.name}: there is no whole day with prices in all of the scenario's markets. "
                "Delivery days run from midnight to midnight in Central European time."
            )
        first, last = max(covered[0], FIRST_DAY), min(covered[1], LAST_DAY)
        covers = f" {file.name} has whole days from {first} to {last} in the scenario's markets."
        return self._grid(start or first, end or last, covers)

    def _grid(self, start: date, end: date, remark: str) -> TimeGrid:
        place = self.source.place(("end" if self.scenario.end else "start",))
        check_days((end - start).days + 1, place)
        if start > end:
            raise InputError(f"{place}: end ({end}) lies before start ({start}).{remark}")
        return TimeGrid(start, end)

    def _at_hand(self, rules: list[Rule], file: PriceSet, grid: TimeGrid) -> list[Rule]:
        days = days_of(grid.start, grid.days + self.scenario.trading.horizon_days)
        fitted = []
        for rule in rules:
            is_due = rule.is_due(grid)
            fitted.append(
                lineups.with_series_at_hand(rule, file, days[: grid.days] if is_due else days)
            )
            wanted, market = rule.market, fitted[-1].market
            if is_due and market.forecast_series == wanted.series != wanted.forecast_series:
                self.notes.append(
                    f"There are no {wanted.forecast_series} prices, so {market.series} is the "
                    "forecast."
                )
            if is_due and rule.twin == market.series:
                self.notes.append(
                    f"Where it has no series of its own, {market.name} trades at {market.series}."
                )
        return fitted

    def _require_prices(self, rules: Sequence[Rule], file: PriceSet, grid: TimeGrid) -> None:
        zone, (begin, stop) = file.zones[0], file.extent()
        first, last = begin.date(), (stop - STEP).date()
        if grid.start < first or grid.end > last:
            raise InputError(
                f"{file.name}: the prices of {zone} cover {first} to {last}, but the scenario "
                f"trades from {grid.start} to {grid.end}. "
                "Change start and end, or use another file."
            )
        for market in (rule.market for rule in rules if rule.is_due(grid)):
            if market.series not in file.series:
                raise InputError(
                    f"{file.name}: there is no {market.series} series for {zone}, only "
                    f'{", ".join(file.series[:12])}. Add it, or take "{market.name}" out of '
                    f"trading.markets.{model_remedy(self.scenario, file, rules, grid)}"
                )

    def _lineups(self, rules: list[Rule], names: Sequence[str], grid: TimeGrid) -> list[Lineup]:
        for name in names:
            its = [rule for rule in rules if rule.market.name == name]
            if not any(rule.is_due(grid) for rule in its):
                self._refuse(
                    f"the calendar has no {name} from {grid.start} to {grid.end}. Take it out of "
                    "trading.markets, or set trading.calendar to one that has it."
                )
            if (begins := min(rule.begins for rule in its)) > grid.start:
                self.notes.append(f"{name} trades from {begins}, its first delivery day.")
            if (ends := max(rule.ends for rule in its)) < grid.end:
                self.notes.append(f"{name} trades until {ends}, its last delivery day.")
        return lineups.lineups_of(rules, grid, self.scenario.trading.horizon_days)

    def _calendar(self, grid: TimeGrid, by_day: Sequence[Lineup]) -> Calendar:
        try:
            return Calendar(grid, tuple(by_day))
        except CalendarError as error:
            own = ", or the time of your own [[markets]]" * bool(self.own)
            self._refuse(f"{error}. Change trading.markets{own}.")

    def _refuse(self, cause: str) -> NoReturn:
        raise InputError(f"{self.source.place(_MARKETS)}: {cause}") from None
