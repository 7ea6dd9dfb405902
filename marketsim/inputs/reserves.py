"""Turn `[reserves]` into the reserve markets of a run. Start at `ReserveReader`."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl

from marketsim.inputs.files import InputFiles, SharedInputs
from marketsim.inputs.prices import find_price_files, hints_of
from marketsim.scenario.reserves import ReservesKeys
from marketsim.scenario.scenario import Scenario
from marketsim.scenario.seeds import stream
from price_data.arrays import Floats
from price_data.calendar.gates import Calendar, CalendarError
from price_data.calendar.reserves import ReserveRule, block_starts
from price_data.errors import InputError, NoPricesError, listed
from price_data.forecasts.reserves import LikeDays
from price_data.prices.activation import read_histories
from price_data.prices.formats.vocabulary import zone_code
from price_data.prices.price_set import PriceSet, rows_by_step
from price_data.prices.reader import read_prices
from price_data.prices.reserves import (
    HISTORY_DAYS,
    Activation,
    ReserveMarket,
    block_means,
    synthetic_history,
)
from price_data.prices.run_prices import Prices, delivered_series_on_grid
from price_data.time_units import STEP, STEP_MINUTES

_NOT_GENERATED = "fcr_n"
"""The built-in market that generated prices have only on request, since it replaces `fcr`."""


class ReserveReader:
    """Chooses a scenario's reserve markets, and puts their prices and activation on its steps.

    Attributes:
        keys: `[reserves]`, in which `markets` fills in the zone and the markets.
        notes: What the run should say about these inputs.
    """

    def __init__(
        self,
        scenario: Scenario,
        files: InputFiles,
        shared: SharedInputs,
        calendar: Calendar,
        prices: Prices,
    ) -> None:
        assert scenario.reserves
        self.scenario, self.files, self.shared = scenario, files, shared
        self.calendar, self.grid, self.prices = calendar, calendar.grid, prices
        zone = zone_code(scenario.reserves.zone or prices.zone)
        self.keys = scenario.reserves.model_copy(update={"zone": zone})
        self.hints = hints_of(scenario, self.keys, "reserves.")
        self.fills_gaps = scenario.prices.fill_gaps == "previous_day"
        self.notes: list[str] = []

    def markets(self) -> tuple[ReserveMarket, ...]:
        """Return the markets in the order of `keys.markets`, or raise `InputError`."""
        file = self._read_prices() if self.keys.file else None
        names = self.keys.markets or self._default_markets(file)
        self.keys = self.keys.model_copy(update={"markets": names})
        if unused := [name for name in self.keys.rules if name not in names]:
            self.notes.append(
                f"reserves.rules has no effect for {listed(unused)}: see reserves.markets."
            )
        rules = self.keys.resolved_rules()
        activations = self._activations(rules)
        markets = [self._market(rule, file, activations.get(rule.name)) for rule in rules]
        if self.scenario.forecast.kind != "perfect":
            self._note_forecast(markets)
        if unknown := [market.rule.name for market in markets if market.rule.volume_mw is None]:
            self.notes.append(
                f"The size of the market in {self.keys.zone} is not known for {listed(unknown)}, "
                f"so the fleet's share of it is not given. Set reserves.rules.{unknown[0]}"
                ".volume_mw, and check that the other rules hold in this zone."
            )
        return tuple(markets)

    def _paths(self, name: str) -> list[Path]:
        return find_price_files(("reserves", name), getattr(self.keys, name), self.files)

    def _read_prices(self) -> PriceSet:
        hints = self.hints
        if len(rules := self.keys.resolved_rules()) == 1:
            hints = replace(hints, market=rules[0].series)
        try:
            file = self.shared.get(
                (self.keys.file, hints), self.files, lambda: read_prices(self._paths("file"), hints)
            )
        except NoPricesError as error:
            raise InputError(f"{error} See reserves.zone and reserves.markets.") from None
        self.notes += file.notes
        return file

    def _default_markets(self, file: PriceSet | None) -> list[str]:
        known = self.keys.known_markets
        if file is None:
            return [name for name in known if name != _NOT_GENERATED]
        names = [name for name in known if self.keys.rule(name).series in file.series]
        if not names:
            raise InputError(
                f"{file.name}: there are no capacity prices for {self.keys.zone}, only the series "
                f"{listed(file.series, 12)}. Name the series {', '.join(known)}. If the file has "
                "one series without a name, set reserves.markets to its market."
            )
        days = self.grid.dates()
        due = [it for it in names if not file.days(self.keys.rule(it).series).isdisjoint(days)]
        if due and (absent := [name for name in names if name not in due]):
            self.notes.append(f"Left out for lack of prices in the period: {listed(absent)}.")
        return due or names

    def _activations(self, rules: tuple[ReserveRule, ...]) -> dict[str, Activation]:
        """Return the activation of those markets that the files have any for."""
        activations, hints, keys = {}, self.hints, self.keys
        if keys.activation:
            histories, notes = self.shared.get(
                (keys.activation, hints, rules),
                self.files,
                lambda: read_histories(self._paths("activation"), rules, hints),
            )
            self.notes += notes
            energy_eur_mwh, stop = (
                self.prices.of_first_market(self.calendar),
                self.calendar.horizon_stop,
            )
            for name, history in histories.items():
                activations[name], notes = history.on_grid(
                    self.grid, stop, energy_eur_mwh, keys.activation_markup_eur_mwh
                )
                self.notes += notes
        for rule in rules:
            if rule.name not in activations:
                needs = "frequency" if rule.follows_frequency else "its activated volumes"
                self.notes.append(
                    f"{rule.name} is never called, so it moves no energy and causes no losses, "
                    f"fees or wear. Give {needs} as reserves.activation."
                )
        return activations

    def _market(
        self, rule: ReserveRule, file: PriceSet | None, activation: Activation | None
    ) -> ReserveMarket:
        first = self.grid.step_at(-HISTORY_DAYS)
        if file is None:
            rng = stream(self.scenario.seed, "reserves", rule.series)
            history = synthetic_history(rule, self.calendar, rng)
            prices, is_synthetic = history[-first:], True
        else:
            history, prices, is_synthetic = self._prices_of(rule, file)
        forecast, naive = self.scenario.forecast, None
        if forecast.kind != "perfect":
            naive = LikeDays.of(rule, self.grid, history, forecast.like_days)
        block = block_starts(self.grid, rule.minutes, self.calendar.horizon_stop)
        return ReserveMarket(rule, block, prices, activation, naive, is_synthetic)

    def _prices_of(self, rule: ReserveRule, file: PriceSet) -> tuple[Floats, Floats, bool]:
        """Return the file's prices with the days before the run, the run's prices without gaps,
        and whether any of them is made up."""
        grid, stop = self.grid, self.calendar.horizon_stop
        self._require_period(rule, file)
        file, first = _by_block(file, rule, self.calendar), grid.step_at(-HISTORY_DAYS)
        series, notes = delivered_series_on_grid(file, rule.series, self.calendar, self.fills_gaps)
        self.notes += notes
        rows = rows_by_step(file.frame, file.rows_of(rule.series), grid, range(first, stop))
        given = np.where(rows >= 0, file.frame["price"].to_numpy()[rows], np.nan)
        block = block_starts(grid, rule.minutes, stop, first)
        filled = np.concatenate([series.eur_mwh[: grid.steps], given[grid.steps - first :]])
        prices = block_means(filled, block[-first:])
        if (prices != filled)[: grid.steps].any():
            self.notes.append(
                f"The prices of {rule.series} change within blocks of {rule.minutes} minutes, so "
                f"each block takes their mean. See reserves.rules.{rule.name}.minutes."
            )
        return block_means(given, block), prices, series.has("synthetic") or series.has("modelled")

    def _require_period(self, rule: ReserveRule, file: PriceSet) -> None:
        remedy = f'take "{rule.name}" out of reserves.markets'
        if rule.series not in file.series:
            raise InputError(
                f"{file.name}: there is no {rule.series} series for {self.keys.zone}, only "
                f"{listed(file.series, 12)}. Add it, or {remedy}."
            )
        begin, stop = file.extent(rule.series)
        first, last = begin.date(), (stop - STEP).date()
        if self.grid.start < first or self.grid.end > last:
            raise InputError(
                f"{file.name}: the {rule.series} prices of {self.keys.zone} cover {first} to "
                f"{last}, but the scenario trades from {self.grid.start} to {self.grid.end}. "
                f"Change start and end, or {remedy}."
            )

    def _note_forecast(self, markets: list[ReserveMarket]) -> None:
        errors = (f"{it.rule.name} {it.mean_error_eur_mw_h(self.calendar):.2f}" for it in markets)
        self.notes.append(
            "Reserves are sold on a naive forecast: each block's mean price on the last "
            f"{self.scenario.forecast.like_days} like days that are published, or 0 before there "
            f"is any. Its mean absolute error in € per MW and hour: {', '.join(errors)}."
        )


def with_reserve_gates(calendar: Calendar, keys: ReservesKeys, files: InputFiles) -> Calendar:
    """Return the calendar with the gates at which the chosen reserve markets close."""
    try:
        return replace(calendar, reserve_hours=keys.closing_hours())
    except CalendarError as error:
        files.refuse(("reserves",), f"{error}. Change the time in reserves.rules.")


def _by_block(file: PriceSet, rule: ReserveRule, calendar: Calendar) -> PriceSet:
    """Return a market's series. If it has just one row for each block, a row holds for its block.

    The price reader takes a row for an hour at most, unless the table gives its length.
    """
    rows = file.frame.filter(market=rule.series)
    grid, steps = calendar.grid, calendar.grid.steps_of(rows["time"])
    first_day, last_day = ((moment.date() - grid.start).days for moment in file.extent(rule.series))
    block = block_starts(grid, rule.minutes, grid.step_at(last_day + 1), grid.step_at(first_day))
    starts, lengths = np.unique(block, return_counts=True)
    if np.isin(steps, starts).all():
        minutes = pl.Series(lengths[starts.searchsorted(steps)] * STEP_MINUTES)
        rows = rows.with_columns(minutes=pl.max_horizontal("minutes", minutes))
    return replace(file, frame=rows)
