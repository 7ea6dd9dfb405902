"""Work out a scenario's period, calendar of gates and prices. Start at `PriceReader`.

Prices are read from files, downloaded or synthetic. With `prices.model_intraday`, missing intraday
series are modelled from day-ahead prices.
"""

import hashlib
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import date, timedelta
from functools import partial
from operator import attrgetter
from pathlib import Path

import polars as pl

from marketsim.inputs.files import InputFile, InputFiles
from marketsim.scenario.kinds import FIRST_DAY, LAST_DAY
from marketsim.scenario.limits import check_days
from marketsim.scenario.markets import ForecastKeys, ImbalanceKeys, PricesKeys
from marketsim.scenario.messages import Key
from marketsim.scenario.reserves import ReservesKeys
from marketsim.scenario.scenario import Scenario
from marketsim.scenario.seeds import stream
from price_data.calendar.gates import Calendar, CalendarError
from price_data.calendar.markets import (
    MarketRule,
    MarketSequence,
    market_names,
    rules_of,
    select_rules,
)
from price_data.calendar.time_grid import TimeGrid, days_of
from price_data.errors import InputError, NoPricesError
from price_data.prices import market_choice
from price_data.prices.formats.export import PriceHints
from price_data.prices.formats.vocabulary import IMBALANCE, zone_code
from price_data.prices.intraday_model.drawing import (
    days_read,
    idas_begin,
    missing_series,
    patchy_series,
    with_modelled,
)
from price_data.prices.intraday_model.equations import FOLLOWS
from price_data.prices.price_set import PriceSet, PriceSource
from price_data.prices.reader import files_in, read_prices
from price_data.prices.run_prices import (
    IMBALANCE_SIDES,
    Prices,
    PriceSeries,
    delivered_series_on_grid,
    prices_on_grid,
)
from price_data.prices.synthetic import synthetic_prices
from price_data.time_units import STEP

_DOWNLOADED_AS = {"intraday_auction": "ida1"}
_FITTED_ZONE = "DE_LU"
_AFTERNOON_AUCTION = {"intraday_auction", "ida1"}
"""The afternoon auction has had both of these names."""
_SYNTHETIC_START = date(2019, 1, 1)
_SYNTHETIC_DAYS = 28
_MARKETS_KEY = ("trading", "markets")


class PriceReader:
    """Chooses a scenario's markets and period, and puts its prices on the run's steps."""

    def __init__(self, scenario: Scenario, files: InputFiles) -> None:
        self.scenario, self.files = scenario, files
        self.own = scenario.own_rules
        self.notes: list[str] = []

    def prices(self) -> tuple[Calendar, Prices]:
        """Return the calendar of gates, and the prices in €/MWh up to the last horizon."""
        keys = self.scenario.prices
        if keys.file is None and keys.source is None:
            calendar, prices = self._synthetic()
        else:
            file = load_prices(self.scenario, self.files)
            file = _model_missing_series(self.scenario, file) if keys.model_intraday else file
            calendar, prices = self._real(file)
        notes = _modelling_notes(prices) if keys.model_intraday else []
        return calendar, replace(prices, notes=(*notes, *prices.notes))

    def _synthetic(self) -> tuple[Calendar, Prices]:
        scenario, length = self.scenario, timedelta(days=_SYNTHETIC_DAYS - 1)
        start, end = scenario.start, scenario.end
        start = start or (max(end - length, FIRST_DAY) if end else _SYNTHETIC_START)
        grid = self._grid(start, end or min(start + length, LAST_DAY), "")
        zone = zone_code(scenario.prices.zone or "DE_LU")
        rules = self._rules(zone)
        due = [rule.market.name for rule in rules if rule.is_due(grid)]
        names = scenario.trading.markets or (due if scenario.pools else due[:1])
        calendar = self._calendar(
            grid, self._sequences(select_rules(rules, names, self.own), names, grid)
        )
        return calendar, synthetic_prices(calendar, zone, stream(scenario.seed, "prices"))

    def forecast(self, file: PriceSet) -> tuple[Calendar, Prices]:
        """Return the same for the forecast of an order, which is NaN wherever it has no price."""
        return self._real(file, may_lack=True)

    def _real(self, file: PriceSet, may_lack: bool = False) -> tuple[Calendar, Prices]:
        keys, rules = self.scenario.prices, self._rules(file.zones[0])
        self.notes += file.notes
        names = self.scenario.trading.markets or self._markets_with_prices(rules, file)
        rules = select_rules(rules, names, self.own)
        grid = self._period(rules, file)
        rules = self._fit_series(rules, file, grid)
        by_day = self._sequences(rules, names, grid)
        if not may_lack:
            self._require_prices(rules, file, grid)
        if keys.skip_missing_auctions:
            by_day, skipped = market_choice.without_missing_auctions(by_day, grid, file)
            self.notes += skipped
        calendar = self._calendar(grid, by_day)
        try:
            prices = prices_on_grid(file, calendar, keys.fill_gaps == "previous_day", may_lack)
        except InputError as error:
            raise InputError(f"{error}{_model_remedy(self.scenario, file, rules, grid)}") from None
        calendar, lengths = market_choice.fit_lengths(calendar, rules, prices)
        return calendar, replace(prices, notes=(*self.notes, *prices.notes, *lengths))

    def _rules(self, zone: str) -> list[MarketRule]:
        rules = rules_of(self.scenario.trading.calendar, zone, self.own)
        return [rule.retrading() for rule in rules] if self.scenario.trading.retrade else rules

    def _markets_with_prices(self, rules: list[MarketRule], file: PriceSet) -> list[str]:
        """Choose markets: the file's first sets the period, and others join if they span it."""
        ranked = sorted([*rules, *rules_of("auto", "", self.own)], key=lambda r: r.market.rank)
        markets = [rule.market for rule in ranked]
        names = list(dict.fromkeys(market.name for market in markets if file.days(market.series)))
        if not names:
            raise InputError(
                f"{file.name}: no market trades at the series {', '.join(file.series[:12])}. "
                "Name them day_ahead, ida1, id3 and so on, or add [[markets]] of your own."
            )
        grid = self._period(select_rules(rules, names[:1], self.own), file)
        days = grid.dates()
        in_period = {m.name for m in markets if not file.days(m.series).isdisjoint(days)}
        names = [name for name in names if name in in_period or name == names[0]]
        chosen = names[:1]
        for name in names[1:] if self.scenario.pools else ():
            named = [
                rule for rule in select_rules(rules, names, self.own) if rule.market.name == name
            ]
            due = [
                market_choice.with_available_series(r, file, days) for r in named if r.is_due(grid)
            ]
            if market_choice.has_prices(due, file, days):
                chosen.append(name)
            else:
                self.notes.append(
                    f"{name} is left out, since it lacks prices for much of the period, or did "
                    "not exist then. See trading.markets."
                )
        return chosen

    def _period(self, rules: list[MarketRule], file: PriceSet) -> TimeGrid:
        """Return the run's days. Where start or end is unset, the file's whole days decide."""
        start, end = self.scenario.start, self.scenario.end
        if start and end:
            return self._grid(start, end, "")
        begin, stop = (moment.date() for moment in file.extent())
        days = days_of(begin, (stop - begin).days + 1)
        rules = [market_choice.with_available_series(rule, file, days) for rule in rules]
        covered = market_choice.covered_days(rules, file)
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
        place = self.files.source.place(("end" if self.scenario.end else "start",))
        check_days((end - start).days + 1, place)
        if start > end:
            raise InputError(f"{place}: end ({end}) lies before start ({start}).{remark}")
        return TimeGrid(start, end)

    def _fit_series(
        self, rules: list[MarketRule], file: PriceSet, grid: TimeGrid
    ) -> list[MarketRule]:
        """Fit each market's rule to the series that the file has, and note each substitute."""
        days = days_of(grid.start, grid.days + self.scenario.trading.horizon_days)
        fitted = []
        for rule in rules:
            is_due = rule.is_due(grid)
            needed_days = days[: grid.days] if is_due else days
            fitted.append(market_choice.with_available_series(rule, file, needed_days))
            wanted, market = rule.market, fitted[-1].market
            if is_due and market.forecast_series == wanted.series != wanted.forecast_series:
                self.notes.append(
                    f"There are no {wanted.forecast_series} prices, so {market.series} is the "
                    "forecast."
                )
            lacking = [index for index in wanted.indices if index not in market.indices]
            if is_due and lacking:
                self.notes.append(
                    f"Much or all of the period lacks prices of {' and '.join(lacking)}, so "
                    f"{market.name} trades at {market.series} in their place."
                )
            if is_due and rule.twin == market.series:
                self.notes.append(
                    f"Where it has no series of its own, {market.name} trades at {market.series}."
                )
        return fitted

    def _require_prices(self, rules: Sequence[MarketRule], file: PriceSet, grid: TimeGrid) -> None:
        zone, (begin, stop) = file.zones[0], file.extent()
        first, last = begin.date(), (stop - STEP).date()
        if grid.start < first or grid.end > last:
            splits = [f" {note}" for note in file.notes if " was split from " in note]
            raise InputError(
                f"{file.name}: the prices of {zone} cover {first} to {last}, but the scenario "
                f"trades from {grid.start} to {grid.end}. "
                f"Change start and end, or use another file.{''.join(splits)}"
            )
        for market in (rule.market for rule in rules if rule.is_due(grid)):
            if market.series not in file.series:
                raise InputError(
                    f"{file.name}: there is no {market.series} series for {zone}, only "
                    f'{", ".join(file.series[:12])}. Add it, or take "{market.name}" out of '
                    f"trading.markets.{_model_remedy(self.scenario, file, rules, grid)}"
                )

    def _sequences(
        self, rules: list[MarketRule], names: Sequence[str], grid: TimeGrid
    ) -> list[MarketSequence]:
        """Return each day's sequence of markets, and note markets that begin or end in it."""
        for name in names:
            market_rules = [rule for rule in rules if rule.market.name == name]
            if not any(rule.is_due(grid) for rule in market_rules):
                self.files.refuse(
                    _MARKETS_KEY,
                    f"the calendar has no {name} from {grid.start} to {grid.end}. Take it out of "
                    "trading.markets, or set trading.calendar to one that has it.",
                )
            if (begins := min(rule.begins for rule in market_rules)) > grid.start:
                self.notes.append(f"{name} trades from {begins}, its first delivery day.")
            if (ends := max(rule.ends for rule in market_rules)) < grid.end:
                self.notes.append(f"{name} trades until {ends}, its last delivery day.")
        return market_choice.market_sequences_of(rules, grid, self.scenario.trading.horizon_days)

    def _calendar(self, grid: TimeGrid, by_day: Sequence[MarketSequence]) -> Calendar:
        trading = self.scenario.trading
        try:
            return Calendar(grid, tuple(by_day), trading.gate_minutes, trading.lead_minutes)
        except CalendarError as error:
            times = attrgetter("name", "hour", "first_hour")
            for index, rule in enumerate(self.own):
                if error.market and times(error.market) == times(rule.market):
                    self.files.refuse(("markets", index), f"{error}.")
            own = ", or the time of your own [[markets]]" if self.own else ""
            self.files.refuse(_MARKETS_KEY, f"{error}. Change trading.markets{own}.")


def load_prices(scenario: Scenario, files: InputFiles) -> PriceSet:
    """Read or download the scenario's prices, which must be those of one zone."""
    if scenario.prices.file is None:
        return _download(scenario, files)
    return _of_one_zone(read_price_files(scenario, files))


def read_forecast(scenario: Scenario, path: Path) -> PriceSet:
    """Read the forecast of an order, to which the keys of `[prices]` apply."""
    return _of_one_zone(_read_as_prices(scenario, [path]))


def _of_one_zone(prices: PriceSet) -> PriceSet:
    if len(prices.zones) > 1:
        raise InputError(
            f"{prices.name}: there are prices for {len(prices.zones)} zones. "
            f"Set prices.zone to one of: {', '.join(prices.zones[:60])}."
        )
    return prices


def imbalance_prices(
    scenario: Scenario, calendar: Calendar, files: InputFiles
) -> tuple[dict[str, PriceSeries], list[str]]:
    """Read `imbalance.file` onto the run's steps, and return its series by name, with notes."""
    fill_gaps, series, notes = scenario.prices.fill_gaps == "previous_day", {}, []
    for name, file in _imbalance_sets(scenario, files).items():
        for market in calendar.markets:
            if name in market.all_series:
                cause = f'imbalance.file gives the series "{name}", which {market.name} uses'
                remedy = "Give that market's series another name."
                files.refuse(("imbalance", "file"), f"{cause} already. {remedy}")
        renamed = replace(file, frame=file.frame.with_columns(market=pl.lit(name)))
        series[name], gap_notes = delivered_series_on_grid(renamed, name, calendar, fill_gaps)
        notes += [*file.notes, *gap_notes]
    return series, notes


def _imbalance_sets(scenario: Scenario, files: InputFiles) -> dict[str, PriceSet]:
    """Read the one imbalance price or, if the file has none, the long and the short price."""
    keys = scenario.imbalance
    assert keys.file
    paths = find_price_files(("imbalance", "file"), keys.file, files)
    hints = replace(hints_of(scenario, keys, "imbalance."), columns=tuple(keys.columns))
    try:
        return {IMBALANCE: read_prices(paths, replace(hints, market=keys.market))}
    except InputError as error:
        lacks_series = isinstance(error, NoPricesError) and "for market" in str(error)
        if keys.market == IMBALANCE:
            # If the file only lacks that series, a fault in the other two is the one to report.
            with suppress(NoPricesError if lacks_series else InputError):
                return {it: read_prices(paths, replace(hints, market=it)) for it in IMBALANCE_SIDES}
        remedy = " Set imbalance.market to the one to take." if lacks_series else ""
        raise InputError(f"{error}{remedy}") from None


def hints_of(
    scenario: Scenario,
    keys: PricesKeys | ForecastKeys | ImbalanceKeys | ReservesKeys,
    key_prefix: str,
) -> PriceHints:
    """Return what the scenario says on how to read the price file that these keys name."""
    prices = scenario.prices
    hints = PriceHints(
        rates=_rates(scenario),
        timezone=keys.timezone,
        date_order=keys.date_order,
        prefer=prices.prefer,
        key_prefix=key_prefix,
    )
    if isinstance(keys, ReservesKeys):
        return replace(hints, zone=keys.zone)
    return replace(hints, zone=prices.zone, strategy=prices.strategy, unit=keys.unit)


def download_days_before(scenario: Scenario, files: InputFiles, days: int) -> pl.DataFrame | None:
    """Download the price rows of the days before `start`, or return None if there are none."""
    assert scenario.start
    first, last = scenario.start - timedelta(days), scenario.start - timedelta(1)
    try:
        return _fetch(scenario, files, first, last).frame
    except NoPricesError:
        return None


def read_price_files(scenario: Scenario, files: InputFiles) -> PriceSet:
    """Read `prices.file`. Unless `prices.zone` is set, the prices may be of several zones."""
    keys = scenario.prices
    assert keys.file
    return _read_as_prices(scenario, find_price_files(("prices", "file"), keys.file, files))


def _read_as_prices(scenario: Scenario, paths: Sequence[Path]) -> PriceSet:
    keys = scenario.prices
    hints = hints_of(scenario, keys, "prices.")
    return read_prices(paths, replace(hints, market=keys.market, columns=tuple(keys.columns)))


def find_price_files(key: Key, written: str | Sequence[str], files: InputFiles) -> list[Path]:
    """Return the files that a key names, with those in its folders."""
    paths = []
    for text in [written] if isinstance(written, str) else written:
        inside = files_in(path := files.source.resolve(key, text))
        names = [text] if inside == [path] else [str(file.absolute()) for file in inside]
        paths += [files.find(key, name) for name in names]
    return paths


def _rates(scenario: Scenario) -> dict[str, float]:
    return {currency.upper(): rate for currency, rate in scenario.prices.rates.items()}


def _download(scenario: Scenario, files: InputFiles) -> PriceSet:
    keys, start, end = scenario.prices, scenario.start, scenario.end
    assert keys.source
    if not (keys.zone and start and end) or start > end:
        cause = "prices.source needs prices.zone, start, and an end that is not before it."
        files.refuse(("prices", "source"), cause)
    last = end + timedelta(scenario.trading.horizon_days)
    if keys.model_intraday:
        start, last = days_read(start, last)
    return _fetch(scenario, files, start, last)


def _fetch(scenario: Scenario, files: InputFiles, first: date, last: date) -> PriceSet:
    from price_data.prices.download.fetch import SOURCES, download_prices

    keys = scenario.prices
    assert keys.source and keys.zone
    wanted = {_DOWNLOADED_AS.get(name, name) for name in scenario.trading.markets or []}
    markets: list[str] = [name for name in ("day_ahead", "ida1", "ida2", "ida3") if name in wanted]
    if keys.model_intraday:
        # Real prices come before modelled ones, and shape them whether they are traded or not.
        markets = list(SOURCES[keys.source].markets if last >= idas_begin() else ["day_ahead"])
    download = download_prices(
        keys.source,
        keys.zone,
        first,
        last,
        markets or ["day_ahead"],
        _rates(scenario),
        key_prefix="prices.",
        prefer=keys.prefer,
    )
    digest = hashlib.sha256(download.rows.write_csv().encode()).hexdigest()
    files.found.append(InputFile("prices.source", Path(keys.source), digest))
    source = PriceSource(f"the download from {keys.source}", keys.source)
    return PriceSet.of(download.rows, source, (*download.notes, f"Prices: {download.credit}"))


def _model_missing_series(scenario: Scenario, file: PriceSet) -> PriceSet:
    """Add modelled prices for each intraday series that the scenario trades and the file lacks."""
    if not (days := file.days("day_ahead")):
        raise InputError(
            f"{file.name}: prices.model_intraday needs a day_ahead series, and there is only "
            f"{', '.join(file.series[:12])}. Add it, or take the key out."
        )
    first = max(scenario.start or FIRST_DAY, min(days))
    last = min(scenario.end or LAST_DAY, max(days))
    if first > last:
        return file  # The period is refused later, as it is without the model.
    rules, period = _rules_to_model(scenario, file), TimeGrid(first, last)
    file = replace(file, notes=(*file.notes, *_patchy_notes(file, rules, period)))
    if not (missing := missing_series(file, rules, period, scenario.trading.horizon_days)):
        return file
    streams = partial(stream, scenario.seed, "intraday", file.zones[0])
    return with_modelled(file, missing, scenario.trading.calendar, streams)


def _modelling_notes(prices: Prices) -> list[str]:
    if not prices.modelled:
        return ["prices.model_intraday found no series to model."]
    notes = []
    if prices.zone != _FITTED_ZONE:
        notes.append(
            f"The intraday model is fitted to German prices, and is not validated for "
            f"{prices.zone}."
        )
    if real := [name for name in FOLLOWS if (s := prices.series.get(name)) and s.has("file")]:
        notes.append(
            f"Real prices ({', '.join(real)}) stand beside modelled ones "
            f"({', '.join(prices.modelled)}), so the spreads between them are modelled too. "
            "prices.parquet has the origin of each price."
        )
    return notes


def _model_remedy(
    scenario: Scenario, file: PriceSet, rules: Sequence[MarketRule], grid: TimeGrid
) -> str:
    """Return advice on `prices.model_intraday` for a message about missing prices, or ""."""
    if scenario.prices.model_intraday:
        return "".join(f" {note}" for note in _patchy_notes(file, rules, grid))
    due = [rule for rule in rules if rule.is_due(grid)]
    missing = missing_series(file, due, grid, 0).keys() & {rule.market.series for rule in due}
    if not (missing and file.days("day_ahead")):
        return ""
    names = ", ".join(sorted(missing))
    return f" prices.model_intraday = true would model {names} from day-ahead prices."


def _patchy_notes(file: PriceSet, rules: Sequence[MarketRule], period: TimeGrid) -> list[str]:
    if not (patchy := patchy_series(file, rules, period)):
        return []
    return [
        f"A series with prices for part of {period.start} to {period.end} is not modelled: "
        f"{', '.join(patchy)}. To model it, choose days on which it has none."
    ]


def _rules_to_model(scenario: Scenario, file: PriceSet) -> list[MarketRule]:
    own = scenario.own_rules
    names = scenario.trading.markets
    if names is None:
        # Real prices under one name of the afternoon auction serve under the other, too.
        unnamed = (
            _AFTERNOON_AUCTION - {*file.series} if _AFTERNOON_AUCTION & {*file.series} else set()
        )
        names = [name for name in market_names(own) if name not in unnamed]
    return select_rules(rules_of(scenario.trading.calendar, file.zones[0], own), names, own)
