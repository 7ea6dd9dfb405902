"""Prefer what a car has measured to what its positions suggest."""

import numpy as np

from marketsim.mobility.diary import PLUGGED, UNKNOWN
from marketsim.mobility.gps import Columns
from marketsim.mobility.options import Options
from price_data.arrays import Floats

_ODOMETER_UNITS = {"odometer": 1.0, "odometer in miles": 1.609344, "odometer in metres": 1e-3}
_SPEED_UNITS = {"speed": (1.0, 1.5), "speed in mph": (1.609344, 1.3), "speed in m/s": (3.6, 1.5)}
"""In km/h, and the most by which it may stretch the way. No two can fit the same log."""
_LEAST_STRETCH = 0.95
"""On straight roads, the speed may fall a little short by chance."""
_FASTEST_KMH = 160
_LEAST_SOC_STEP = 2
"""In percent. Less drowns in the rounding of the reading."""
_KWH_PER_KM = (0.05, 1.5)
_CHARGED_PERCENT = 5


def with_sensors(stays: Columns, options: Options) -> tuple[Columns, str, str]:
    """One car's stays with `km`, `kwh` and `plugged`, and where distance and energy come from."""
    gps_km = stays["km"]
    km, distance_from = _by_odometer(stays, *_by_speed(stays))
    kwh = stays["effort_km"] * km / gps_km * options.kwh_per_100km / 100

    soc_in, soc_out = (stays[name].astype(float) for name in ("soc_in", "soc_out"))
    if not (soc_in > 1).any() and not (soc_out > 1).any():
        soc_in, soc_out = 100 * soc_in, 100 * soc_out
    used = np.append(np.nan, soc_out[:-1] - soc_in[1:])
    measured = used / 100 * (options.battery_kwh or np.nan)
    is_measured = (used >= _LEAST_SOC_STEP) & (measured / km >= _KWH_PER_KM[0])
    is_measured &= measured / km <= _KWH_PER_KM[1]

    plugged = np.nan_to_num(stays["plugged"], nan=UNKNOWN).astype(np.int8)
    if PLUGGED not in plugged:
        # The car has no plug, or its logger sleeps whenever it is used.
        plugged[:] = UNKNOWN
    plugged[soc_out - soc_in >= _CHARGED_PERCENT] = PLUGGED
    columns = {"km": km, "kwh": np.where(is_measured, measured, kwh), "plugged": plugged}
    return stays | columns, distance_from, "charge" if is_measured.any() else "model"


def _by_speed(stays: Columns) -> tuple[Floats, str]:
    """Sparse fixes cut corners, and the speed at them tells by how much.

    One trip has too few readings for that, so all of a car's trips are stretched alike.
    """
    km, timed_km = stays["km"], stays["timed_km"]
    if not np.nansum(timed_km) > np.nansum(km) / 2:
        return km, "positions"
    ratio = np.nansum(stays["speed_km"]) / np.nansum(timed_km)
    for name, (kmh, most) in _SPEED_UNITS.items():
        if _LEAST_STRETCH <= ratio * kmh <= most:
            return km + timed_km * max(ratio * kmh - 1, 0), name
    return km, "positions"


def _by_odometer(stays: Columns, gps_km: Floats, gps_name: str) -> tuple[Floats, str]:
    """An odometer counts if, in one of its usual units, it agrees with most trips."""
    counted = np.diff(stays["odometer"].astype(float), prepend=np.nan)
    is_read = ~np.isnan(counted + gps_km)
    if not is_read.any():
        return gps_km, gps_name
    ratio = counted[is_read].clip(0).sum() / gps_km[is_read].sum()
    # Positions cut corners and miss trips, so they can only fall short.
    usual = np.median(counted[is_read] / gps_km[is_read]) or ratio
    name = "odometer in metres" if usual > 100 else "odometer"
    if max(usual, ratio) < 0.9:
        name = "odometer in miles"
    km = counted * _ODOMETER_UNITS[name]
    hours = np.diff(stays["arrives"], prepend=0) / 3_600_000
    fits = (km > 0) & (km >= 0.8 * gps_km - 1.7) & (km <= _FASTEST_KMH * hours)
    if fits.sum() < 0.7 * is_read.sum():
        return gps_km, gps_name
    return np.where(fits, km, gps_km), name
