"""What a car uses by speed and temperature. The curves are our own."""

from typing import TypeVar

import polars as pl

from price_data.arrays import Floats

_Column = TypeVar("_Column", Floats, pl.Expr)


def speed_factor(kmh: _Column) -> _Column:
    """1 at 45 km/h. Air drag raises it to 1.25 at 100 km/h, and stop-and-go a little below."""
    excess: _Column = (kmh.clip(0, 160) - 45) / 110
    return 1 + excess * excess


def temperature_factor(celsius: pl.Expr) -> pl.Expr:
    """1 at 10 °C, which also serves where the temperature is not known."""
    heating, cooling = (20 - celsius).clip(0), (celsius - 24).clip(0)
    return ((1 + 0.015 * heating + 0.01 * cooling) / 1.15).fill_null(1)


def usual_speed_kmh(km: _Column) -> _Column:
    """The mean speed of a trip of this length."""
    return 26 + 74 * km / (km + 45)


def modelled_kwh(km: pl.Expr, seconds: pl.Expr, kwh_per_100km: float) -> pl.Expr:
    """Of a whole trip, by its mean speed."""
    return km * speed_factor(km / seconds.clip(1) * 3600) * kwh_per_100km / 100
