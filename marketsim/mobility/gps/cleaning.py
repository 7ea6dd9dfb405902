"""Drop fixes that are duplicates or off the track, and thin the rest."""

import polars as pl

from marketsim.mobility.gps.fixes import SENSORS
from marketsim.mobility.gps.geometry import metres_to, metres_to_row
from marketsim.mobility.gps.stays import REST_METRES, STOP_MS

_FASTEST_M_PER_MS = 0.07  # 250 km/h
_FAR_METRES = 2000
_FEW_FIXES = 3
_PASSES = 3
_ROLLOVER_MS = 15 * 365 * 86_400_000
"""A receiver that has lost the week's count is 1,024 weeks off, or starts from 1970 or 1980."""
_THIN_MS = 5_000
"""Fixes closer in time than this add computing time and noise, but hardly any distance."""

_CAR, _MS, _M = pl.col("car"), pl.col("ms"), pl.col("m")
_SAME_CAR = (_CAR.shift() == _CAR).fill_null(False)


def without_duplicates(fixes: pl.DataFrame) -> pl.DataFrame:
    return fixes.filter(~(_SAME_CAR & (_MS.shift() == _MS)))


def on_track(fixes: pl.DataFrame) -> pl.DataFrame:
    """Drop positions that the car cannot have had, in passes, as one stray fix can hide another."""
    if fixes.select(_MS.max() - _MS.min() > _ROLLOVER_MS).item():
        fixes = fixes.filter((_MS - _MS.median().over(_CAR)).abs() < _ROLLOVER_MS)
    steps = _steps(fixes)
    for _ in range(_PASSES):
        is_off = _out_of_reach(steps, _FEW_FIXES) | _lone_fixes(steps)
        if not is_off.any():
            break
        steps = _steps(fixes := fixes.filter(~is_off))
    # Long pieces come last: between two stray fixes, the true track looks like an excursion.
    return fixes.filter(~_out_of_reach(steps, fixes.height))


def thinned(fixes: pl.DataFrame) -> pl.DataFrame:
    """Keep the first fix of each five seconds, and the last one before a pause."""
    slot = _MS // _THIN_MS
    is_first = ~_SAME_CAR | (slot != slot.shift())
    is_last = (~_SAME_CAR | (slot.diff() > 1)).shift(-1, fill_value=True)
    # A sensor may report more rarely than the position, and only in rows that are dropped.
    slots = is_first.cum_sum()
    sensors = (
        pl.when(pl.when(pl.col(name).is_not_null()).then(slots).backward_fill() == slots)
        .then(pl.col(name).backward_fill())
        .alias(name)
        for name in SENSORS
        if name in fixes.columns and fixes[name].has_nulls()
    )
    return fixes.lazy().with_columns(sensors).filter(is_first | is_last).collect()


def _steps(fixes: pl.DataFrame) -> pl.DataFrame:
    """Return the fixes with the metres (`m`) and milliseconds (`wait`) since the car's last fix."""
    return fixes.select(
        pl.col("lat", "lon", "cos_lat", "ms"),
        m=pl.when(_SAME_CAR).then(metres_to_row(1)),
        wait=pl.when(_SAME_CAR).then(_MS.diff()),
    )


def _out_of_reach(steps: pl.DataFrame, most_fixes: int) -> pl.Series:
    """Cut the track at pauses and impossible jumps, and mark the shorter side of each jump."""
    wait, size, jump_in = pl.col("wait"), pl.col("size"), pl.col("jump")
    is_off = pl.repeat(False, steps.height, eager=True)
    steps = steps.with_columns(jump=(REST_METRES + _FASTEST_M_PER_MS * wait < _M).fill_null(False))
    if not steps["jump"].any():
        return is_off
    jump_out, m_out = jump_in.shift(-1, fill_value=False), _M.shift(-1)
    farthest = pl.max_horizontal(pl.when(jump_in).then(_M), pl.when(jump_out).then(m_out))
    lat, lon = pl.col("lat"), pl.col("lon")
    skipped = metres_to(pl.col("lat0").shift(), pl.col("lon0").shift()).shift(-1)
    is_shorter = (~jump_in | (size <= size.shift())) & (~jump_out | (size <= size.shift(-1)))
    is_brief = pl.col("ms0").shift(-1).fill_null(steps["ms"][-1]) - _MS < STOP_MS
    is_excursion = jump_in & jump_out & (skipped < farthest)
    pieces = (
        steps.lazy()
        .with_columns(lat0=lat.shift(), lon0=lon.shift(), ms0=_MS.shift())
        .with_row_index("row")
        .filter(jump_in | (wait >= STOP_MS).fill_null(True))
        .with_columns(size=pl.col("row").shift(-1, fill_value=steps.height) - pl.col("row"))
        .filter(
            (jump_in | jump_out)
            & is_shorter
            & (size <= most_fixes)
            # A receiver that catches up after a stall also jumps, but not far and not back.
            & ((size <= _FEW_FIXES) | is_excursion | (is_brief & (farthest > _FAR_METRES)))
        )
        .select(pl.int_ranges("row", pl.col("row") + size).explode())
        .collect()
    )
    return is_off.scatter(pieces.to_series(), True)


def _lone_fixes(steps: pl.DataFrame) -> pl.Series:
    """Mark single fixes far from both neighbours. In sparse logs, their speed looks possible."""
    wait, m_out = pl.col("wait"), _M.shift(-1)
    # One fix is no proof of a journey there and back.
    is_away = (_M > REST_METRES) & (m_out > REST_METRES)
    skipped, speed = metres_to_row(2).shift(-1), _M / wait
    usual = pl.max_horizontal(speed.shift(), speed.shift(-2))
    # A car that turns round is under way before and after, at a similar speed.
    is_turn = (pl.min_horizontal(_M.shift(), _M.shift(-2)) > REST_METRES) & (
        pl.max_horizontal(speed, speed.shift(-1)) < 3 * usual
    )
    is_spike = (skipped < pl.min_horizontal(_M, m_out) / 2) & ~is_turn.fill_null(False)
    usual = pl.max_horizontal(usual, skipped / (wait + wait.shift(-1)))
    is_swerve = pl.min_horizontal(speed, speed.shift(-1)) > 2 * usual
    is_near = is_away.fill_null(False).cast(pl.UInt8).rolling_max(5, center=True, min_samples=1) > 0
    lone = (
        steps.lazy()
        .with_row_index("row")
        .filter(is_near)
        .filter(is_away & (is_spike | is_swerve))
        .select("row")
        .collect()
    )
    return pl.repeat(False, steps.height, eager=True).scatter(lone.to_series(), True)
