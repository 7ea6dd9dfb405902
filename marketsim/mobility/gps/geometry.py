"""Distances between positions, and the removal of the zigzag that noise adds to a track."""

import numpy as np
import polars as pl

from price_data.arrays import Floats

METRES_PER_DEGREE = 111_195.0
_LAT, _LON = pl.col("lat"), pl.col("lon")
COS_LAT = _LAT.radians().cos().alias("cos_lat")
"""The factor by which a degree of longitude is shorter. It is a column, as cosines are slow."""

_ROUNDS = 6
_SAMPLE_FIXES = 3000
_DENSE_MS = 20_000
"""Noise is estimated only from fixes this close in time. Sparser ones zigzag with the road."""
_TOLERANCE_METRES = (3, 100)
_NOISE_FACTOR = 20
"""Normal noise rarely exceeds this multiple of the lower quartile of the change in offset."""


def metres_to(lat: pl.Expr, lon: pl.Expr) -> pl.Expr:
    """Return the distance from each row's position on a flat map, within 1 % up to 200 km."""
    turn = (lon - _LON).abs()
    east = pl.min_horizontal(turn, 360 - turn) * pl.col("cos_lat")
    return (east**2 + (lat - _LAT) ** 2).sqrt() * METRES_PER_DEGREE


def metres_to_row(shift: int) -> pl.Expr:
    """Return the distance from each row's position to that `shift` rows earlier."""
    return metres_to(_LAT.shift(shift), _LON.shift(shift))


def metres_apart(points: Floats, others: Floats) -> Floats:
    """Return a matrix of the distances from `points` to `others`, both rows of lat and lon."""
    lat, lon, lat2, lon2 = points[:, :1], points[:, 1:], others[:, 0], others[:, 1]
    east = ((lon2 - lon + 180) % 360 - 180) * np.cos(np.radians(lat))
    return np.asarray(np.hypot(east, lat2 - lat) * METRES_PER_DEGREE)


def noise_tolerance(fixes: pl.DataFrame) -> pl.Expr:
    """Return the metres by which noise moves each car's fixes, estimated before thinning.

    Noise changes a fix's offset from one to the next everywhere, and bends do so only in places.
    """
    change = pl.col("offset").diff().abs().quantile(0.25)
    is_dense = pl.col("ms").diff().quantile(0.1) <= _DENSE_MS
    tolerance = pl.when(is_dense).then((_NOISE_FACTOR * change).clip(*_TOLERANCE_METRES))
    sample = fixes.filter(pl.col("car").ne_missing(pl.col("car").shift(_SAMPLE_FIXES)))
    cars = _with_offsets(sample).group_by("car").agg(tolerance=tolerance).sort("car")
    run = pl.col("car").ne_missing(pl.col("car").shift()).cum_sum() - 1
    return pl.lit(cars["tolerance"].cast(pl.Float32)).gather(run)


def straightened(points: pl.DataFrame) -> pl.DataFrame:
    """Drop fixes that lie within their `tolerance` of the line between their neighbours.

    Those that are `pinned` stay. Each round tries every other fix, so that its neighbours remain.
    """
    is_noise = ~pl.col("pinned") & (pl.col("offset") < pl.col("tolerance"))
    for turn in range(_ROUNDS):
        is_dropped = is_noise & (pl.int_range(pl.len()) % 2 == turn % 2)
        points = _with_offsets(points).filter(~is_dropped.fill_null(False))
    return points


def _with_offsets(points: pl.DataFrame) -> pl.DataFrame:
    """Add `offset`, each fix's distance in metres from the line between its neighbours."""
    before, after, across = pl.col("before"), pl.col("before").shift(-1), pl.col("across")
    along = ((before**2 - after**2 + across**2) / (2 * across)).fill_nan(0)
    beyond = pl.max_horizontal(-along, along - across, 0)
    return (
        points.with_columns(before=metres_to_row(1), across=metres_to_row(2).shift(-1))
        .with_columns(offset=((before**2 - along**2).clip(0) + beyond**2).sqrt())
        .drop("before", "across")
    )
