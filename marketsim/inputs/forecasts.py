"""The forecast and the imbalance prices of a scenario."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from pathlib import PurePath

import polars as pl

from marketsim.inputs import forecast_notes
from marketsim.inputs.files import InputFiles
from marketsim.inputs.imbalance import imbalance_prices
from marketsim.inputs.own_forecaster import METHOD, OwnForecaster
from marketsim.inputs.plugins import find_plugin
from marketsim.inputs.price_loading import download_days_before, hints_of
from marketsim.inputs.shared import SharedInputs
from marketsim.keys.scenario import Scenario
from marketsim.streams import stream
from price_data.calendars import Calendar
from price_data.errors import InputError
from price_data.forecasts.issue_file import read_issues
from price_data.forecasts.issued import EVERY_MARKET, IssuedForecaster
from price_data.forecasts.naive import NaiveForecaster
from price_data.forecasts.noisy import Noise, NoisyForecaster
from price_data.forecasts.perfect import Forecast, PerfectForecast
from price_data.forecasts.published import Published
from price_data.forecasts.recorded import Forecaster, RecordedForecast, record
from price_data.formats.vocabulary import IMBALANCE
from price_data.market_rules import rules_of
from price_data.prices import Prices

_HISTORY_DAYS = 12 * 7
"""Enough for the most like days that can be asked for, if they are weekends."""
_FLAT_EUR_MWH = 50.0
"""Any flat price above 0 makes cars charge what they need and no more."""


@dataclass(frozen=True)
class Foresight:
    make_forecast: Callable[[], Forecast]
    """Called once for each run, in the process that runs it. It can be pickled."""
    prices: Prices
    """The run's prices, with the series `imbalance` if the scenario has one."""
    notes: tuple[str, ...] = ()


def foresight_of(
    scenario: Scenario, calendar: Calendar, prices: Prices, files: InputFiles, shared: SharedInputs
) -> Foresight:
    traded, notes = replace(prices, file=None), forecast_notes.unused_key_notes(scenario)
    make_forecast: Callable[[], Forecast] = partial(PerfectForecast, calendar, traded)
    if scenario.forecast.kind != "perfect":
        maker = _ForecastMaker(scenario, calendar, prices, files)
        forecast, said = shared.get(maker.key(), files, maker.make)
        make_forecast, notes = partial(copy, forecast), [*said, *notes]
    if scenario.imbalance.file:
        key = scenario.imbalance, scenario.prices, calendar.grid, calendar.markets
        read = partial(imbalance_prices, scenario, calendar, files)
        series, said = shared.get((*key, calendar.horizon_days), files, read)
        traded, notes = replace(traded, series={**traded.series, IMBALANCE: series}), notes + said
    return Foresight(make_forecast, traded, tuple(notes))


class _ForecastMaker:
    def __init__(
        self, scenario: Scenario, calendar: Calendar, prices: Prices, files: InputFiles
    ) -> None:
        self.scenario, self.calendar, self.prices, self.files = scenario, calendar, prices, files
        self.keys = scenario.forecast
        end_value = scenario.trading.end_value_eur_mwh
        self.flat_eur_mwh = _FLAT_EUR_MWH if end_value is None else end_value
        self.notes: list[str] = []

    def key(self) -> object:
        """All that the forecast depends on."""
        scenario, calendar, file = self.scenario, self.calendar, self.prices.file
        is_drawn = self.keys.kind == "noisy" or file is None or scenario.prices.model_intraday
        return (
            (self.keys, self.flat_eur_mwh, scenario.seed if is_drawn else None),
            (scenario.prices, file and file.series, scenario.markets, scenario.trading.calendar),
            (calendar.grid, calendar.horizon_days, calendar.markets),
        )

    def make(self) -> tuple[RecordedForecast, list[str]]:
        keys, published = self.keys, self._published()
        if keys.kind == "noisy":
            noise = Noise(keys.error_eur_mwh, keys.error_growth, keys.error_memory_hours)
            streams = partial(stream, self.scenario.seed, "forecast", self.prices.zone)
            noisy = NoisyForecaster(self.calendar, self.prices, noise, streams)
            forecast = record(published, self.prices, noisy, None)
            return forecast, [forecast_notes.accuracy_note(keys, "", forecast)]
        naive = NaiveForecaster(published, keys.like_days, self.flat_eur_mwh)
        origin, own = ("", None) if keys.kind == "naive" else self._own(published)
        forecast = record(published, self.prices, own or naive, own and naive)
        if own and all(it.missing == it.asked for it in forecast.traded.values()):
            raise InputError(self._covers_nothing(origin))
        name = PurePath(origin).name
        lacking = forecast_notes.coverage_notes(name, forecast)
        notes = [forecast_notes.accuracy_note(keys, name, forecast), *self.notes, *lacking]
        if lacking or not own:
            notes += forecast_notes.history_notes(published, self.flat_eur_mwh)
        return forecast, notes

    def _published(self) -> Published:
        scenario, calendar, file = self.scenario, self.calendar, self.prices.file
        rows = (file.frame if file else self.prices.table(calendar)).select(
            "time", "minutes", "market", "price", pl.col("origin").cast(str)
        )
        days = 0 if self.keys.kind == "noisy" else _HISTORY_DAYS
        if days and scenario.prices.source:
            earlier = download_days_before(scenario, self.files, days)
            if earlier is not None:
                earlier = earlier.with_columns(origin=pl.lit("file")).select(rows.columns)
                rows = pl.concat([earlier, rows], how="vertical_relaxed")
        if self.keys.kind == "python":
            days = max(days, (calendar.grid.origin - rows.select(pl.min("time")).item()).days + 2)
        own = scenario.own_rules
        others = [rule.market for rule in rules_of("auto", self.prices.zone, own)]
        return Published(calendar, rows, others, days)

    def _own(self, published: Published) -> tuple[str, Forecaster]:
        """The user's forecaster, after the name by which messages call it."""
        keys = self.keys
        if keys.kind == "python":
            assert keys.python
            key = ("forecast", "python")
            plugin = find_plugin(self.files, key, keys.python, METHOD, keys.options)
            return f"{plugin.origin}:{plugin.name}", OwnForecaster(plugin, published)
        assert keys.file
        path = self.files.find(("forecast", "file"), keys.file)
        rows, self.notes = read_issues(path, hints_of(self.scenario, keys, "forecast."))
        issued, names = IssuedForecaster(self.calendar, rows), self.calendar.names
        if issued.unused and len(issued.unused) == rows["market"].n_unique():
            raise InputError(
                f"{path}: there are no forecasts for {' or '.join(names)}, only for "
                f"{', '.join(issued.unused[:12])}."
            )
        if issued.unused:
            unused = ", ".join(issued.unused[:12])
            self.notes.append(f"{path.name}: The run has no use for its forecasts of {unused}.")
        if rows["market"][0] == EVERY_MARKET and len(names) > 1:
            self.notes.append(f"{path.name}: It names no market, so it serves for all of them.")
        return str(path), issued

    def _covers_nothing(self, origin: str) -> str:
        grid = self.calendar.grid
        period = f"any period that is traded from {grid.start} to {grid.end}"
        if self.keys.kind == "python":
            return f"{origin}: {METHOD} returned no price for {period}, only None or NaN."
        return (
            f"{origin}: there is no forecast for {period} that was issued by the gate at which it "
            "trades. Check the columns issued and time, and their time zone."
        )
