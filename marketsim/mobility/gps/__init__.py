"""GPS logs to diaries: fixes, cleaned fixes, stays and trips, places.

A table of fixes has `car` (a number), `ms` (from 1970 in UTC), `lat` and `lon`, and any of SENSORS.
It holds many cars at once, in order of car and time.
"""

from typing import Any

from numpy.typing import NDArray

Columns = dict[str, NDArray[Any]]
"""A table of one car, with NaN for null. For so few rows, NumPy is faster than Polars."""

SENSORS = ("celsius", "odometer", "soc", "plugged", "speed")
