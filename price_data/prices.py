"""Lay the series that a run needs on its grid, and deal with their gaps."""

from dataclasses import dataclass, field
from datetime import timedelta

import numpy as np
import polars as pl

from price_data.arrays import Bools, Floats, runs
from price_data.calendars import Calendar, Market
from price_data.errors import InputError
from price_data.price_file import PriceFile
from price_data.timegrid import STEP, STEP_MINUTES, STEPS_PER_DAY, TimeGrid

LONGEST_FILL_DAYS = 7
_STAND_INS = {"id_avg": "id3"}


@dataclass(frozen=True)
class Prices:
    """€/MWh for each step up to the last horizon. Only steps after the run's end can be NaN."""

    zone: str
    series: dict[str, Floats]
    filled: dict[str, Bools] = field(default_factory=dict)
    synthetic: bool = False
    notes: tuple[str, ...] = ()

    def forecast(self, market: Market) -> Floats:
        name = market.forecast_series
        return self.series[name if name in self.series else _STAND_INS[name]]

    def table(self, grid: TimeGrid) -> pl.DataFrame:
        """The prices as a price file, with the origin of each."""
        origin = pl.lit("synthetic" if self.synthetic else "file")
        return pl.concat(
            pl.DataFrame([grid.times(np.arange(len(values)))])
            .with_columns(
                minutes=pl.lit(STEP_MINUTES),
                zone=pl.lit(self.zone),
                market=pl.lit(name),
                price=pl.Series(values, nan_to_null=True),
                origin=pl.when(pl.Series(self.filled.get(name, np.zeros(len(values), bool))))
                .then(pl.lit("filled"))
                .otherwise(origin),
            )
            .drop_nulls("price")
            for name, values in self.series.items()
        )


def product_prices(values: Floats, market: Market) -> Floats:
    """Each step at the price of its product, which is the mean over the product's steps."""
    by_product = values.reshape(-1, market.quarters)
    return np.repeat(by_product.mean(axis=1), market.quarters)


def require_series(file: PriceFile, markets: tuple[Market, ...]) -> None:
    present = file.series
    for market in markets:
        if market.series not in present:
            raise InputError(
                f"{file.path}: there is no {market.series} series for {file.zone}, only "
                f'{", ".join(present[:12])}. Add it, or take "{market.name}" out of '
                "trading.markets."
            )


def lay_out(file: PriceFile, calendar: Calendar, fill_gaps: bool) -> Prices:
    """Every series that the calendar's markets trade at or see."""
    grid = calendar.grid
    require_series(file, calendar.markets)
    _require_period(file, grid)
    series: dict[str, Floats] = {}
    filled: dict[str, Bools] = {}
    notes = []
    for market in calendar.markets:
        for name in dict.fromkeys([market.series, market.forecast_series]):
            laid = _Series(file, name, calendar)
            if name in _STAND_INS and laid.is_absent():
                notes.append(f"There are no {name} prices, so {_STAND_INS[name]} is the forecast.")
                continue
            notes += laid.length_notes(market)
            series[name], filled[name] = laid.complete(fill_gaps)
            notes += _gap_notes(name, series[name], filled[name], grid)
    synthetic = bool(file.has_origin("synthetic").any())
    return Prices(file.zone, series, filled, synthetic, tuple(notes))


def _require_period(file: PriceFile, grid: TimeGrid) -> None:
    begin, stop = file.extent()
    first, last = begin.date(), (stop - STEP).date()
    if grid.start < first or grid.end > last:
        raise InputError(
            f"{file.path}: the prices of {file.zone} cover {first} to {last}, but the scenario "
            f"trades from {grid.start} to {grid.end}. Change start and end, or use another file."
        )


class _Series:
    """One series on the grid, with a margin on both sides for gaps to be filled from."""

    def __init__(self, file: PriceFile, name: str, calendar: Calendar) -> None:
        self.file, self.name, self.grid = file, name, calendar.grid
        self.margin = (LONGEST_FILL_DAYS + 2) * STEPS_PER_DAY
        self.traded = slice(self.margin, self.margin + self.grid.steps)
        self.seen = slice(self.margin, self.margin + calendar.horizon_stop)

        rows = file.rows_of(name)
        quarters = file.rows["minutes"].to_numpy()[rows] // STEP_MINUTES
        within = np.arange(quarters.sum()) - np.repeat(np.cumsum(quarters) - quarters, quarters)
        rows = np.repeat(rows, quarters)
        slots = self.grid.steps_of(file.rows["time"])[rows] + within + self.margin
        inside = (slots >= 0) & (slots < self.seen.stop + self.margin)
        rows, slots = rows[inside], slots[inside]

        self.row = np.full(self.seen.stop + self.margin, -1)
        self.row[slots[::-1]] = rows[::-1]
        prices = file.rows["price"].to_numpy()
        self.values = np.where(self.row >= 0, prices[self.row], np.nan)
        for clash in np.flatnonzero(self.values[slots] != prices[rows])[:1]:
            other = self.row[slots[clash]]
            file.table.fail(
                rows[clash],
                f"the {name} price for {self._label(slots[clash])} is {prices[rows[clash]]:g}, "
                f"but {file.table.place(other)} has {prices[other]:g}. Keep one of them.",
            )

    def is_absent(self) -> bool:
        return bool(np.isnan(self.values[self.traded]).all())

    def length_notes(self, market: Market) -> list[str]:
        rows = self.row[self.traded]
        minutes = self.file.rows["minutes"].to_numpy()[rows[rows >= 0]]
        values = self.values[self.traded]
        notes = []
        if (minutes > market.minutes).any():
            notes.append(
                f"The {self.name} series has prices for {minutes.max()} minutes, so each serves "
                f"several {market.minutes}-minute products."
            )
        if (np.abs(product_prices(values, market) - values) > 1e-9).any():
            notes.append(
                f"The {self.name} series has prices for {minutes.min()} minutes, so each "
                f"{market.minutes}-minute product trades at their mean."
            )
        return notes

    def complete(self, fill_gaps: bool) -> tuple[Floats, Bools]:
        """The prices from step 0 to the last horizon, and which of them were filled in."""
        values = self.values.copy()
        for first, stop in runs(np.isnan(self.values)):
            is_traded = first < self.traded.stop and stop > self.traded.start
            is_long = stop - first > LONGEST_FILL_DAYS * STEPS_PER_DAY
            is_open_ended = first == 0 or stop == len(values)
            if is_traded and is_open_ended:
                # Where a series begins late or ends early, only the traded part is a gap.
                first, stop = max(first, self.traded.start), min(stop, self.traded.stop)
                is_long = stop - first > LONGEST_FILL_DAYS * STEPS_PER_DAY
            elif is_open_ended:
                continue
            if is_traded and (is_long or not fill_gaps):
                raise self._gap_error(max(first, self.traded.start), stop, can_fill=not is_long)
            if fill_gaps and not is_long:
                values[first:stop] = [self._borrow(slot) for slot in range(first, stop)]
        for first, stop in runs(np.isnan(values[self.traded])):
            raise self._gap_error(first + self.margin, stop + self.margin, can_fill=False)
        filled = np.where(
            self.row >= 0, self.file.has_origin("filled")[self.row], ~np.isnan(values)
        )
        return values[self.seen], filled[self.seen]

    def _borrow(self, slot: int) -> float:
        """The price at this clock time on the nearest earlier day, else the nearest later one."""
        moment = self.grid.moment(slot - self.margin)
        reach = range(1, LONGEST_FILL_DAYS + 2)
        for days in [*(-days for days in reach), *reach]:
            # Adding days to a local time keeps what the clock shows.
            other = (moment + timedelta(days=days) - self.grid.origin) // STEP + self.margin
            if 0 <= other < len(self.values) and not np.isnan(self.values[other]):
                return float(self.values[other])
        return np.nan

    def _gap_error(self, first: int, stop: int, can_fill: bool) -> InputError:
        known = self.row[first:][self.row[first:] >= 0]
        place = f", before {self.file.table.place(known[0])}" if len(known) else ""
        remedy = (
            'Add it, or set prices.fill_gaps = "previous_day".'
            if can_fill
            else f"Add it, or change start and end: a gap is filled only from a day nearby, "
            f"and for at most {LONGEST_FILL_DAYS} days."
        )
        return InputError(
            f"{self.file.path}{place}: no {self.name} price for {self.file.zone} from "
            f"{self._label(first)} to {self._label(stop)}. {remedy}"
        )

    def _label(self, slot: int) -> str:
        return self.grid.label(slot - self.margin)


def _gap_notes(name: str, values: Floats, filled: Bools, grid: TimeGrid) -> list[str]:
    notes = []
    gaps = runs(filled)
    if len(gaps):
        named = [f"{grid.label(first)} to {grid.label(stop)}" for first, stop in gaps[:5]]
        more = f", and {len(gaps) - 5} more gaps (see prices.parquet)" if len(gaps) > 5 else ""
        notes.append(
            f"Filled {filled.sum()} quarter hours of {name} from the previous day (or the next, "
            f"where there is none): {'; '.join(named)}{more}."
        )
    for first, stop in runs(np.isnan(values))[:1]:
        if stop < len(values):
            notes.append(f"The last plans stop at a gap in {name} at {grid.label(first)}.")
    return notes
