"""Which zones, series and days the user's price files have."""

import subprocess
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import polars as pl

import marketsim

_HINTS = ("zone", "market", "columns", "unit", "timezone", "date_order", "prefer")
_LEAST_MINUTES = 11 * 60
"""A day counts if this much of it has prices. The third intraday auction starts at noon."""
_LEAST_DAYS = 15
"""A year counts if it has this many days, since files often hold a few of the next year."""
_LEAST_SHARE = 0.8


@dataclass(frozen=True)
class Period:
    start: date
    end: date

    @property
    def days(self) -> int:
        return (self.end - self.start).days + 1


class Coverage:
    """The days that have prices in the files that a scenario's `prices.*` keys name."""

    def __init__(self, keys: Mapping[str, Any]) -> None:
        day = pl.col("time").dt.convert_time_zone("Europe/Berlin").dt.date()
        days = read_prices(keys).group_by("zone", "market", day=day).agg(pl.col("minutes").sum())
        self._days = days.filter(pl.col("minutes") >= _LEAST_MINUTES)
        self.zones: list[str] = sorted(self._days.filter(market="day_ahead")["zone"].unique())
        if not self.zones:
            files = ", ".join(keys["prices.file"][:3])
            raise marketsim.InputError(f"{files}: there is no day of day_ahead prices.")

    def years(self, zone: str) -> dict[int, Period]:
        """Return the first and last day of day-ahead prices in each year."""
        day = pl.col("day")
        years = (
            self._days.filter(zone=zone, market="day_ahead")
            .group_by(year=day.dt.year())
            .agg(start=day.min(), end=day.max(), days=pl.len())
            .filter(pl.col("days") >= pl.col("days").max().clip(upper_bound=_LEAST_DAYS))
        )
        return {year: Period(start, end) for year, start, end, _ in sorted(years.rows())}

    def has(self, zone: str, series: str, period: Period) -> bool:
        """Return whether most days have prices. Runs fill or skip the others, and say so."""
        within = pl.col("day").is_between(period.start, period.end)
        days = self._days.filter(within, zone=zone, market=series).height
        return days >= _LEAST_SHARE * period.days


def read_prices(keys: Mapping[str, Any]) -> pl.DataFrame:
    """Read the files with `marketsim prices convert`, since the Python API has no such call."""
    flags = []
    for hint in _HINTS:
        given = keys.get(f"prices.{hint}", [])
        values = given if isinstance(given, list) else [given]
        flags += [f"--{hint.replace('_', '-').removesuffix('s')}={value}" for value in values]
    rates = keys.get("prices.rates")
    for key, rate in {**(rates if isinstance(rates, dict) else {}), **keys}.items():
        if key not in keys or key.startswith("prices.rates."):
            flags.append(f"--rate={key.removeprefix('prices.rates.')}={rate}")
    with TemporaryDirectory() as folder:
        merged = Path(folder, "prices.parquet")
        convert = [sys.executable, "-m", "marketsim", "prices", "convert", f"--out={merged}"]
        done = subprocess.run(
            [*convert, *flags, "--", *keys["prices.file"]], capture_output=True, check=False
        )
        if done.returncode == 0:
            return pl.read_parquet(merged.read_bytes())
    # A run refuses the same files, and names the remedy as a key for --set.
    reading = {key: value for key, value in keys.items() if key.startswith("prices.")}
    marketsim.run({"pools": [{"size": 1}]}, overrides=reading)
    raise marketsim.InputError(done.stderr.decode(errors="replace").strip().rpartition("\n")[2])
