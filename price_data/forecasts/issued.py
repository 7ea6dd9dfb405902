"""A user's own forecasts from a file, each used from the time at which it was issued."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl

from price_data.arrays import Floats
from price_data.calendar.gates import Calendar
from price_data.calendar.markets import Market
from price_data.errors import InputError, listed
from price_data.forecasts.forecast import ForecastRequest
from price_data.prices.formats.export import PLAIN_TABLE, Export, PriceHints
from price_data.prices.formats.layout import fill_lengths, read_lengths
from price_data.prices.formats.rows import in_euros
from price_data.prices.formats.vocabulary import ROLES, market_code, unit_in, zone_code
from price_data.prices.price_set import by_quarter_hour
from price_data.tables.columns import Hints, by_name, snake_case
from price_data.tables.file import read_table
from price_data.tables.periods import read_periods
from price_data.tables.sheets import Sheet
from price_data.tables.table import LINE, Table, read_numbers
from price_data.tables.times import parse_stamps, to_utc

EVERY_MARKET = ""
"""The `market` of rows in a file that names none."""


class IssuedForecaster:
    """Forecasts each period by the latest issue at or before the gate that has a price for it."""

    def __init__(self, calendar: Calendar, rows: pl.DataFrame) -> None:
        """`rows` is a table as `read_issues` returns it."""
        self._issues = {
            market: _Issues(calendar, market_rows)
            for (market,), market_rows in rows.partition_by("market", as_dict=True).items()
        }
        seen = {name for it in calendar.markets for name in _names(it, it.series)}
        self.unused = sorted(self._issues.keys() - seen)
        """The file's markets that the run neither trades nor looks ahead to."""

    def __call__(self, request: ForecastRequest) -> Floats:
        now, market, series, first, stop = request
        values = np.full(stop - first, np.nan)
        for name in _names(market, series):
            if issues := self._issues.get(name):
                np.copyto(values, issues.at(now)[first:stop], where=np.isnan(values))
        return values


def _names(market: Market, series: str) -> list[str]:
    """Return the names that a file may give this market, the most specific first."""
    names = series, market.name, market.series, market.forecast_series, EVERY_MARKET
    return list(dict.fromkeys(names))


class _Issues:
    """One market's forecasts in the order of their issue. `at` must be called in time order."""

    def __init__(self, calendar: Calendar, rows: pl.DataFrame) -> None:
        grid = calendar.grid
        rows = rows.sort("issued")
        steps = grid.steps_of(rows["quarter"])
        inside = (steps >= 0) & (steps < calendar.horizon_stop)
        # An issue between two steps is known from the later one.
        self._known_from = grid.steps_of(rows["issued"].dt.offset_by("-1us"))[inside] + 1
        self._steps, self._eur_mwh = steps[inside], rows["price"].to_numpy()[inside]
        self._latest = np.full(calendar.horizon_stop, np.nan)
        self._taken = 0

    def at(self, now: int) -> Floats:
        new = slice(self._taken, int(self._known_from.searchsorted(now, "right")))
        # Where a step occurs several times, NumPy assigns the last value.
        self._latest[self._steps[new]] = self._eur_mwh[new]
        self._taken = new.stop
        return self._latest


_REQUIRED = ("issued", "time", "price")
_OPTIONAL = ("market", "zone", "minutes", "unit", "currency")
_ALIASES = {
    "issued": ["issued_at", "issue_time", "issue", "created", "created_at", "published"],
    "time": ["delivery", "delivery_time", "delivery_start", "valid_time", "start", "timestamp"],
    "price": ["price_eur_mwh", "forecast", "value"],
    **{name: [snake_case(heading) for heading in ROLES[name]] for name in _OPTIONAL},
}
FORECASTS = by_name(_REQUIRED, _ALIASES)
_BARE_DATE = r"^\d{1,4}[-./]\d{1,2}[-./]\d{1,4}$|^(19|20)\d{6}$"


def read_issues(path: Path, hints: PriceHints) -> tuple[pl.DataFrame, list[str]]:
    """Return the forecasts for the zone of `hints`, and notes for the user.

    The table has the columns `issued`, `market`, `quarter` (its start) and `price` (€/MWh).
    """
    table = _of_zone(read_table(path, _REQUIRED, _OPTIONAL, _ALIASES), hints)
    market = table.names("market", market_code) if "market" in table else pl.lit(EVERY_MARKET)
    table = table.with_columns(market=market).with_columns(market=pl.col("market").cast(str))
    rows = pl.DataFrame([table.text(name).fill_null("") for name in ("currency", "unit")])
    rows = rows.with_columns(zone=pl.lit(hints.zone or ""), price=read_numbers(table, "price"))
    export, clock = Export(Sheet(path, (), rows), PLAIN_TABLE), hints.for_times()
    prices = in_euros(table, rows, unit_in(table.headings["price"]), export, hints)
    issued = _issue_times(table, clock)
    periods = read_periods(table, clock, table.frame.select("market", issued=issued))
    clocks = (issued.unique().dt.convert_time_zone(it) for it in ("UTC", hints.timezone or "UTC"))
    if any((it.dt.time().to_physical() == 0).all() for it in clocks):  # a spreadsheet's bare dates
        table.note(
            "Every issue is stamped at midnight, and counts as known from then. If they were made "
            "later in the day, the run sees them too early."
        )
    times = {"time": periods.starts(table), "minutes": read_lengths(table, periods)}
    rows = table.frame.select(LINE, "market", issued=issued, price=prices, **times)
    # Each issue shows the length of its own periods, unless it has only one.
    issue = pl.when(pl.len().over("issued", "market") > 1).then("issued")
    rows = fill_lengths(path, rows.with_columns(zone=issue)).drop("zone").drop_nulls("price")
    if rows.is_empty():
        raise InputError(f"{path}: every price is empty.")
    keys, quarters = ["issued", "market", "quarter"], replace(table, frame=by_quarter_hour(rows))
    quarters = quarters.in_order(keys, ["price"], "issue, market and time")
    return quarters.frame.select(*keys, "price"), table.named_notes


def _of_zone(table: Table, hints: PriceHints) -> Table:
    if "zone" not in table:
        return table
    zones = table.names("zone", zone_code).cast(pl.String)
    if not hints.zone:
        table.note(f"The forecasts for {zones[0]} are taken.")
    zone = hints.zone or zones[0]
    if zone not in zones:
        others = listed(zones.unique().sort().to_list(), 12)
        raise InputError(f"{table.path}: there are no forecasts for {zone}, only for {others}.")
    return table.filter(zones == zone)


def _issue_times(table: Table, hints: Hints) -> pl.Series:
    cells = table.frame["issued"]
    if cells.unique().cast(str).str.contains(_BARE_DATE).all():
        # Taken as midnight, a date would show the evening's forecast to the morning's gates.
        table.refuse(cells.is_not_null(), "issued", "needs a time of day, like 2019-01-31 09:00.")
    stamps, series = parse_stamps(table, "issued", hints), table.frame.select("market", "time")
    return to_utc(table, "issued", stamps, hints, series).dt.round("1s")
