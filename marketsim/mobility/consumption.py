"""A car's consumption by speed and temperature. The curves are our own."""

from typing import TypeVar

import polars as pl

from price_data.arrays import Floats

_Column = TypeVar("_Column", Floats, pl.Expr)


def speed_factor(kmh: _Column) -> _Column:
    """Return consumption relative to 45 km/h: 1.25 at 100 km/h, and a little over 1 in jams."""
    excess: _Column = (kmh.clip(0, 160) - 45) / 110
    return 1 + excess * excess


def temperature_factor(celsius: pl.Expr) -> pl.Expr:
    """Return consumption relative to 10 °C, which is also assumed for an unknown temperature."""
    heating, cooling = (20 - celsius).clip(0), (celsius - 24).clip(0)
    return ((1 + 0.015 * heating + 0.01 * cooling) / 1.15).fill_null(1)


def usual_speed_kmh(km: _Column) -> _Column:
    """Return the typical mean speed of a trip of this length."""
    return 26 + 74 * km / (km + 45)


def modelled_kwh(km: pl.Expr, seconds: pl.Expr, kwh_per_100km: float) -> pl.Expr:
    """Return the energy of a whole trip, estimated from its mean speed."""
    return km * speed_factor(km / seconds.clip(1) * 3600) * kwh_per_100km / 100
