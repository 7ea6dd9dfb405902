"""Check the flags of `marketsim mobility`."""

from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import Any

from marketsim.commands.options import parse_timezone
from marketsim.keys.kinds import FIRST_DAY, LAST_DAY
from marketsim.mobility.options import Options, parse_columns
from price_data.errors import InputError
from price_data.stamps import DateOrder
from price_data.timegrid import TimeGrid


def reading_options(
    columns: Sequence[str] | None,
    timezone: str | None,
    local_timezone: str | None,
    date_order: DateOrder | None,
    **more: Any,
) -> Options:
    return Options(
        columns=parse_columns(columns or (), "--column"),
        timezone=timezone and parse_timezone("--timezone", timezone),
        local_timezone=local_timezone and parse_timezone("--local-timezone", local_timezone),
        date_order=date_order,
        **more,
    )


def period(start: datetime | None, end: datetime | None) -> TimeGrid | None:
    """With only one of its ends, it is a year long."""
    for option, day in (("--start", start), ("--end", end)):
        if day and not FIRST_DAY <= day.date() <= LAST_DAY:
            raise InputError(f"{option} must lie between {FIRST_DAY} and {LAST_DAY}.")
    if start and not end:
        end = _years_on(start, 1) - timedelta(days=1)
    if end and not start:
        start = _years_on(end + timedelta(days=1), -1)
    if start and end and start > end:
        raise InputError(f"--end ({end.date()}) lies before --start ({start.date()}).")
    return TimeGrid(start.date(), end.date()) if start and end else None


def _years_on(day: datetime, years: int) -> datetime:
    return day.replace(year=day.year + years, day=1) + timedelta(days=day.day - 1)


def within(option: str, number: float, lowest: float, highest: float) -> float:
    if not lowest <= number <= highest:
        raise InputError(f"{option} must lie between {lowest:,g} and {highest:,g}, not {number:g}.")
    return number


def battery_sizes(text: str) -> list[float]:
    try:
        sizes = sorted({float(size) for size in text.split(",")})
    except ValueError:
        raise InputError(f'--batteries "{text}": write it like 15,30,85, in kWh.') from None
    return [within("--batteries", size, 0.1, 10_000) for size in sizes]
