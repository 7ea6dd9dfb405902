"""A user's own forecasts from a file, each used from the time at which it was issued."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl

from price_data.arrays import Floats
from price_data.calendar.gates import Calendar
from price_data.calendar.markets import Market
from price_data.errors import InputError
from price_data.forecasts.forecast import ForecastRequest
from price_data.prices.formats.export import PLAIN_TABLE, Export, PriceHints
from price_data.prices.formats.periods import fill_lengths, read_lengths
from price_data.prices.formats.rows import refuse_if_huge, refuse_if_tiny
from price_data.prices.formats.vocabulary import (
    ROLES,
    currency_of,
    market_code,
    to_eur_mwh,
    unit_in,
    zone_code,
)
from price_data.prices.price_set import by_quarter_hour
from price_data.tables.reader import find_columns, heading_finder, open_sheet, without_footer
from price_data.tables.sheets import Sheet
from price_data.tables.table import LINE, Table, no_rows, read_numbers, snake_case
from price_data.tables.times import TimeHints, read_stamps, read_times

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
_BARE_DATE = r"^\d{1,4}[-./]\d{1,2}[-./]\d{1,4}$|^(19|20)\d{6}$"


def read_issues(path: Path, hints: PriceHints) -> tuple[pl.DataFrame, list[str]]:
    """Return the forecasts for the zone of `hints`, and notes for the user.

    The table has the columns `issued`, `market`, `quarter` (its start) and `price` (€/MWh).
    """
    sheet = open_sheet(path, heading_finder(_REQUIRED, _ALIASES))
    positions = find_columns(sheet, _REQUIRED, _OPTIONAL, _ALIASES)
    table = _without_total(without_footer(sheet.pick(positions), _REQUIRED))
    if not len(table):
        raise no_rows(path)
    minutes = read_lengths(replace(sheet, frame=sheet.frame.head(len(table))), positions)
    table = _of_zone(table.with_columns(minutes=minutes), hints)
    market = table.names("market", market_code) if "market" in table else pl.lit(EVERY_MARKET)
    table = table.with_columns(market=market).with_columns(market=pl.col("market").cast(str))
    prices, notes = _in_euros(table, sheet, positions["price"], hints)
    issued, times = _times(table, TimeHints(hints.key_prefix, hints.timezone, hints.date_order))
    if _are_midnights(issued.unique(), hints.timezone):
        notes.append(
            "Every issue is stamped at midnight, and counts as known from then. If they were made "
            "later in the day, the run sees them too early."
        )
    rows = table.frame.select(LINE, "market", "minutes", issued=issued, time=times, price=prices)
    # Each issue shows the length of its own periods, unless it has only one.
    issue = pl.when(pl.len().over("issued", "market") > 1).then("issued")
    rows = fill_lengths(path, rows.with_columns(zone=issue)).drop("zone").drop_nulls("price")
    if rows.is_empty():
        raise InputError(f"{path}: every price is empty.")
    others = (heading for at, heading in enumerate(sheet.headings) if at not in positions.values())
    if unused := list(filter(None, others)):
        notes.append(f"These columns are left out: {'; '.join(unused)[:300]}.")
    return _by_quarter(table, rows), [f"{path.name}: {note}" for note in notes]


def _without_total(table: Table) -> Table:
    """Drop a last row that holds a sum or mean: it has a word for its issue, and no time."""
    for issued, time in table.frame.tail(1).select("issued", "time").rows():
        if time is None and not any(map(str.isdigit, str(issued))):
            return replace(table, frame=table.frame[:-1])
    return table


def _of_zone(table: Table, hints: PriceHints) -> Table:
    if "zone" not in table:
        return table
    zones = table.names("zone", zone_code).cast(pl.String)
    if hints.zone not in zones:
        raise InputError(
            f"{table.path}: there are no forecasts for {hints.zone}, only for "
            f"{', '.join(zones.unique().sort()[:12])}."
        )
    return table.filter(zones == hints.zone)


def _times(table: Table, hints: TimeHints) -> tuple[pl.Series, pl.Series]:
    """Return each row's time of issue and time of delivery, in UTC."""
    cells = table.frame["issued"]
    if cells.unique().cast(str).str.contains(_BARE_DATE).all():
        # Taken as midnight, a date would show the evening's forecast to the morning's gates.
        table.refuse(cells.is_not_null(), "issued", "needs a time of day, like 2019-01-31 09:00.")
    issued = read_stamps(table, "issued", hints, table.frame.select("market", "time"))
    issued = issued.dt.round("1s")
    return issued, read_times(table, table.frame.select("market", issued=issued), hints)


def _are_midnights(times: pl.Series, timezone: str | None) -> bool:
    """Return whether all times are midnights, which is how a spreadsheet stores bare dates."""
    clocks = (times.dt.convert_time_zone(name).dt.time() for name in ("UTC", timezone or "UTC"))
    return any((clock.to_physical() == 0).all() for clock in clocks)


def _in_euros(
    table: Table, sheet: Sheet, position: int, hints: PriceHints
) -> tuple[pl.Series, list[str]]:
    export, notes = Export(sheet, PLAIN_TABLE), []
    heading = unit_in(sheet.headings[position]).completed_by(unit_in(sheet.unit(position)))
    prices = read_numbers(table, "price")
    texts = {
        name: table.names(name).cast(str) if name in table else pl.lit("")
        for name in ("currency", "unit")
    }
    kinds = table.frame.with_columns(**texts).select(*texts, factor=1.0)
    for currency, unit, _ in kinds.unique(maintain_order=True).rows():
        stated = currency_of(currency).completed_by(unit_in(unit)).completed_by(heading)
        factor, note = to_eur_mwh(stated, hints.zone or "", export, hints)
        if note:
            notes.append(note)
        if stated.per_mwh is None and not hints.unit:
            refuse_if_tiny(table.path, prices * factor, hints)
        kinds = kinds.with_columns(
            factor=pl.when(currency=currency, unit=unit).then(factor).otherwise("factor")
        )
    prices = (prices * kinds["factor"]).round(9)
    refuse_if_huge(table, prices)
    return prices, notes


def _by_quarter(table: Table, rows: pl.DataFrame) -> pl.DataFrame:
    """Spread the rows over their quarter hours, and refuse two prices for the same one."""
    period = "issued", "market", "quarter"
    quarters = by_quarter_hour(rows)
    if quarters.select(period).n_unique() < quarters.height:
        first = pl.col(LINE, "price").first().over(period).name.prefix("first_")
        clashes = quarters.with_columns(first).filter(pl.col("price") != pl.col("first_price"))
        for line, other in clashes.select(LINE, f"first_{LINE}").head(1).rows():
            raise InputError(
                f"{table.path}, {table.row_word} {line}: {table.row_word} {other} has another "
                "price for the same issue, market and time. Keep one of them."
            )
    return quarters.select(*period, "price")
