"""Put a measured series on the steps of a run, from its own dates or from another year."""

from calendar import isleap
from dataclasses import dataclass
from datetime import date, timedelta
from typing import NoReturn
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl

from marketsim.inputs.meters.meter import gap_cause
from marketsim.inputs.meters.series_file import MeasuredSeries
from marketsim.mobility.options import Options
from marketsim.scenario.premises import SeriesKeys
from price_data.arrays import Bools, Floats, Ints
from price_data.calendar.time_grid import TimeGrid
from price_data.errors import InputError
from price_data.tables.times import on_clock
from price_data.time_units import STEP_MINUTES, STEP_SECONDS, STEPS_PER_DAY

_UTC = ZoneInfo("UTC")
_MOST_FILLED_AT_ENDS = 7 * STEPS_PER_DAY
YEAR_STEPS = 365 * STEPS_PER_DAY


@dataclass(frozen=True)
class AlignedSeries:
    values: Floats
    """The energy in kWh or the temperature in °C in each step of the run."""
    year: Floats
    """The known values of the file's year around the run, or all of them in a shorter file."""
    notes: list[str]

    @property
    def has_year(self) -> bool:
        return len(self.year) > 0.9 * YEAR_STEPS


def align_series(
    series: MeasuredSeries, grid: TimeGrid, keys: SeriesKeys, options: Options, keeps_weekdays: bool
) -> AlignedSeries:
    """Return the series in the run's steps. Gaps are refused, or filled if `keys` allow it.

    With `keeps_weekdays`, days from another year are shifted so that Mondays stay Mondays.
    """
    if not len(series.known):
        raise InputError(f"{series.path}: the file does not cover a whole quarter hour.")
    first, stop = series.extent
    notes = list(series.notes)
    steps = _source_steps(series, grid, keys, options.clock, keeps_weekdays)
    if keys.year is not None:
        kept = ", moved by a few days to keep the weekdays" if keeps_weekdays else ""
        notes.append(f"Its year {keys.year} stands in for the run's dates{kept}.")
    early, late = max(first - int(steps.min()), 0), max(int(steps.max()) + 1 - stop, 0)
    slack = _slack(series, keys, options.clock, first), _slack(series, keys, options.clock, stop)
    spare = _MOST_FILLED_AT_ENDS if keys.fill_gaps != "none" else 0
    if early > max(slack[0], spare) or late > max(slack[1] + series.open_end_steps, spare):
        _refuse_period(series, grid, keys, options, max(early, late))
    if early or late:
        notes.append(
            f"It lacks {(early + late) * STEP_MINUTES / 60:g} h at the run's ends, where the "
            "nearest day stands in."
        )
        after_first = first + (steps - first) % STEPS_PER_DAY
        before_stop = stop - 1 - (stop - 1 - steps) % STEPS_PER_DAY
        steps = np.select([steps < first, steps >= stop], [after_first, before_stop], steps)
        steps = steps.clip(first, stop - 1)
    values = series.values[steps]
    if (is_gap := np.isnan(values)).any():
        values[is_gap] = _fill_gaps(series, steps[is_gap], keys, options)
        notes.append(
            f"{is_gap.sum() * STEP_MINUTES / 60:g} h of gaps, the first at "
            f"{series.grid.label(steps[is_gap][0])}, are filled from the day before."
        )
    if coarse := int(np.count_nonzero(series.is_coarse[steps])):
        notes.append(
            f"{100 * coarse / len(steps):.3g} % of the run lies in intervals of more than an hour, "
            "over which their value is spread evenly."
        )
    begin = max(min(int(steps.min()), stop - YEAR_STEPS), first)
    year = series.values[begin : begin + YEAR_STEPS]
    return AlignedSeries(values, year[~np.isnan(year)], notes)


def whole_days(
    series: MeasuredSeries, keys: SeriesKeys, clock: ZoneInfo
) -> tuple[date, date] | None:
    """Return the first and last delivery day that the file covers, or None if it covers none."""
    if not len(series.known):
        return None
    grid, (first, stop) = series.grid, series.extent
    first -= _slack(series, keys, clock, first)
    stop += _slack(series, keys, clock, stop) + series.open_end_steps
    edges = grid.midnights(grid.days + 1)
    days = np.flatnonzero((edges[:-1] >= first) & (edges[1:] <= stop)).tolist()
    return (grid.start + timedelta(days[0]), grid.start + timedelta(days[-1])) if days else None


def _slack(series: MeasuredSeries, keys: SeriesKeys, clock: ZoneInfo, edge: int) -> int:
    """Return how many steps may be missing at this end of the file without being a gap.

    A file of whole days in UTC or local time does not end at the exchange's midnight.
    """
    moment, slack = series.grid.moment(edge), abs(keys.shift_minutes) // STEP_MINUTES
    if any(f"{moment.astimezone(zone):%H%M}" == "0000" for zone in (_UTC, clock)):
        minutes = moment.hour * 60 + moment.minute
        slack += min(minutes, 24 * 60 - minutes) // STEP_MINUTES
    return slack


def _source_steps(
    series: MeasuredSeries, grid: TimeGrid, keys: SeriesKeys, clock: ZoneInfo, keeps_weekdays: bool
) -> Ints:
    """Return for each step of the run the step of the file that supplies its value."""
    # Load follows the local clock with its summer time, while weather follows UTC.
    is_local = keeps_weekdays and keys.year is not None
    times = grid.local_times(clock if is_local else _UTC)
    if keys.year is not None:
        first, last = (series.grid.moment(step).date() for step in series.extent)
        if not first.year <= keys.year <= last.year:
            first, last = date(keys.year, 1, 1), date(keys.year, 12, 31)
        year = keys.year
        moves = [(_day_in(year, d, keeps_weekdays, first, last) - d).days for d in grid.dates()]
        days = np.repeat(moves, grid.steps_by_day())
        times += pl.Series(days.astype("timedelta64[D]").astype("timedelta64[us]"))
    seconds = on_clock(times, clock if is_local else _UTC)
    if keys.true_timezone:
        shown = pl.from_epoch(seconds).dt.replace_time_zone("UTC")
        shown = shown.dt.convert_time_zone(keys.true_timezone).dt.replace_time_zone(None)
        seconds = shown.dt.epoch("s")
    zero = int(series.grid.origin.timestamp()) + 60 * keys.shift_minutes
    return np.asarray((seconds.to_numpy() - zero) // STEP_SECONDS)


def _day_in(year: int, day: date, keeps_weekday: bool, first: date, last: date) -> date:
    """Return the day of `year` that stands in for `day`, in a file from `first` to `last`."""
    lacks_leap_day = (day.month, day.day) == (2, 29) and not isleap(year)
    same = date(year, day.month, 28 if lacks_leap_day else day.day)
    if not keeps_weekday:
        return same
    near = same + timedelta((day.weekday() - same.weekday() + 3) % 7 - 3)
    if near < first <= same:
        return near + timedelta(7)
    return near - timedelta(7) if same < last <= near else near


def _fill_gaps(series: MeasuredSeries, gaps: Ints, keys: SeriesKeys, options: Options) -> Floats:
    known, grid = series.known, series.grid
    if keys.fill_gaps == "none":
        after = int(np.searchsorted(known, gaps[0]))
        begin, end = int(known[after - 1]) + 1, int(known[after])
        raise InputError(
            f"{series.path}{gap_cause(series.faults, begin, end, grid)} there is a gap from "
            f"{grid.label(begin)} to {grid.label(end)}. Add the values, or set "
            f'{options.key("fill_gaps")} = "previous_day".'
        )
    days = np.append(series.values, np.full(-len(series.values) % STEPS_PER_DAY, np.nan))
    by_time = pl.DataFrame(days.reshape(-1, STEPS_PER_DAY)).fill_nan(None)
    days = by_time.fill_null(strategy="forward").fill_null(strategy="backward").to_numpy().ravel()
    # Where no day has that time, the values on either side serve.
    is_known: Bools = ~np.isnan(days[gaps])
    return np.where(is_known, days[gaps], np.interp(gaps, known, series.values[known]))


def _refuse_period(
    series: MeasuredSeries, grid: TimeGrid, keys: SeriesKeys, options: Options, lacking: int
) -> NoReturn:
    first, stop = (series.grid.label(step) for step in series.extent)
    key, middle = options.key("year"), series.grid.moment(sum(series.extent) // 2).year
    remedy = f"Change start and end, or let another year stand in, as with {key} = {middle}."
    if lacking <= _MOST_FILLED_AT_ENDS and lacking < grid.steps:
        remedy = f'Change start and end, or set {options.key("fill_gaps")} = "previous_day".'
    elif keys.year is not None:
        remedy = f"With {key} = {keys.year}, it needs the same days of that year."
    elif grid.start.year == middle == grid.end.year:
        remedy = "Change start and end, or use another file."
    raise InputError(
        f"{series.path}: the file covers {first} to {stop}, but the run {grid.start} to "
        f"{grid.end}. {remedy}"
    )
