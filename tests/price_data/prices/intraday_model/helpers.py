import numpy as np
import polars as pl

from tests.helpers import quarter_hours


def day_ahead(start, days, zone="DE_LU", minutes=60, mean=80, swing=30):
    """Return prices with two peaks a day and a slower wave, as a function of time alone."""
    times = quarter_hours(start, days).gather_every(minutes // 15)
    hours = (times.dt.epoch("s").to_numpy() + 30 * minutes) / 3600
    price = mean + swing * (np.sin(hours * np.pi / 6) + 0.3 * np.sin(hours / 7))
    return pl.DataFrame(
        {"time": times, "minutes": minutes, "zone": zone, "market": "day_ahead", "price": price}
    ).with_columns(pl.col("minutes").cast(pl.Int64), pl.col("price").round(2))
