"""Distances between positions."""

import numpy as np
import polars as pl

from price_data.arrays import Floats

_METRES_PER_DEGREE = 111_195.0
_LAT, _LON = pl.col("lat"), pl.col("lon")
SQUEEZE = _LAT.radians().cos().alias("squeeze")
"""How much shorter a degree is to the east. It is kept as a column, since cosines are slow."""


def metres_to(lat: pl.Expr, lon: pl.Expr) -> pl.Expr:
    """From each row's position, on a flat map around it. Up to 200 km that errs by under 1 %."""
    turn = (lon - _LON).abs()
    east = pl.min_horizontal(turn, 360 - turn) * pl.col("squeeze")
    return (east**2 + (lat - _LAT) ** 2).sqrt() * _METRES_PER_DEGREE


def metres_to_row(shift: int) -> pl.Expr:
    """From the position so many rows before."""
    return metres_to(_LAT.shift(shift), _LON.shift(shift))


def metres_apart(points: Floats, others: Floats) -> Floats:
    """A row for each of the points and a column for each of the others. Both hold lat and lon."""
    lat, lon, lat2, lon2 = points[:, :1], points[:, 1:], others[:, 0], others[:, 1]
    east = ((lon2 - lon + 180) % 360 - 180) * np.cos(np.radians(lat))
    return np.asarray(np.hypot(east, lat2 - lat) * _METRES_PER_DEGREE)
