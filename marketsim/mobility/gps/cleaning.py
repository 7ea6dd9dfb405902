"""Drop fixes that are duplicates or off the track, mend frozen ones, and thin the rest."""

import time

import polars as pl

from marketsim.mobility.gps.fixes import SENSORS
from marketsim.mobility.gps.geometry import METRES_PER_DEGREE, metres_to, metres_to_row
from marketsim.mobility.gps.stays import REST_METRES, STOP_MS

_FASTEST_M_PER_MS = 0.07  # 250 km/h
_FAR_METRES = 2000
_FEW_FIXES = 3
_PASSES = 3
_AGES_MS = 15 * 365 * 86_400_000
"""A receiver that has lost its date starts from 1980 or 1999, or else is `ROLLOVER_MS` early."""
ROLLOVER_MS = 1024 * 7 * 86_400_000
_MONTH_MS = 31 * 86_400_000
_FAR_OFF_METRES = 1_000_000
_LEAST_FROZEN_METRES = 2000
_THIN_MS = 5_000
"""Fixes closer in time than this add computing time and noise, but hardly any distance."""

_CAR, _MS, _M = pl.col("car"), pl.col("ms"), pl.col("m")
_SAME_CAR = (_CAR.shift() == _CAR).fill_null(False)


def without_duplicates(fixes: pl.DataFrame) -> pl.DataFrame:
    return fixes.filter(~(_SAME_CAR & (_MS.shift() == _MS)))


def rolled_over(extents: pl.DataFrame) -> pl.DataFrame:
    """Return the cars with fixes that are dated 1,024 weeks early, and the `first` and `last` such.

    `extents` has the `first` and `last` time of some stretches of each `car`'s log. The early ones
    must join up with the others once they are moved, and no log lies in the future.
    """
    first, last = pl.col("first"), pl.col("last")
    is_early = last < last.max() - _AGES_MS
    begins, ends = first.filter(~is_early).min() - _MONTH_MS, last.max() + _MONTH_MS
    early = (
        extents.filter(last <= 1000 * time.time())
        .group_by("car")
        .agg(
            first=first.filter(is_early & (last + ROLLOVER_MS > begins)).min(),
            last=last.filter(is_early).max(),
            ends=ends,
        )
    )
    return early.filter(first + ROLLOVER_MS < pl.col("ends")).drop("ends")


def are_far_off(fixes: pl.DataFrame) -> pl.Series:
    """Mark fixes that stand still far from where their car drives, as a factory's setting does."""
    lat, lon, moves = pl.col("lat"), pl.col("lon"), pl.col("moves")
    jumps = fixes.select((_SAME_CAR & (metres_to_row(1) > _FAR_OFF_METRES)).fill_null(False))
    if not jumps.to_series().any():
        return jumps.to_series()
    pieces = fixes.with_columns(piece=(~_SAME_CAR | jumps.to_series()).cum_sum())
    pieces = pieces.with_columns(
        moves=(lat.max() - lat.min() + lon.max() - lon.min() > 0.01).over("piece")
    )
    middle = (axis.filter(moves).median().over(_CAR) for axis in (lat, lon))
    return pieces.select(
        (~moves & (metres_to(*middle) > _FAR_OFF_METRES)).fill_null(False)
    ).to_series()


def unfrozen(fixes: pl.DataFrame) -> tuple[pl.DataFrame, pl.Series]:
    """Move the fixes whose position is frozen while the odometer runs, and mark those moved.

    They go as far toward the next true position as the odometer leaves unexplained. The rest of
    its distance becomes a round trip to the north, so that the trips keep their times and lengths.
    """
    is_moved = pl.repeat(False, fixes.height, eager=True)
    if "odometer" not in fixes.columns:
        return fixes, is_moved
    gain, driven, run = pl.col("gain"), pl.col("driven"), pl.col("run")
    reading = pl.col("odometer").forward_fill().over(_CAR)
    steps = _steps(fixes).with_columns(
        fixes.select("car", gain=pl.when(_SAME_CAR).then(reading.diff()))
    )
    if not steps.select(((_M == 0) & (gain > 0)).any()).item():
        return fixes, is_moved
    # The positions show the odometer's unit, which its heading may not.
    ratio = (_M / gain).filter((_M > 0) & (gain > 0)).median().over(_CAR)
    metres = gain * pl.when(ratio < 10).then(1).otherwise(1000)
    is_driven = (_M == 0) & metres.is_between(0, _FASTEST_M_PER_MS * pl.col("wait") + 2000, "right")
    steps = steps.with_columns(
        run=(_M != 0).fill_null(True).cum_sum(),
        driven=pl.when(is_driven).then(metres).otherwise(0.0),
        unexplained=(1 - metres.fill_null(0) / _M).clip(0, 1).shift(-1).fill_null(0),
        **{f"to_{axis}": pl.col(axis).diff().shift(-1).fill_null(0) for axis in ("lat", "lon")},
        ahead=_M.shift(-1).fill_null(0),
    )
    total, along = driven.sum().over(run), driven.cum_sum().over(run)
    is_frozen = (total > _LEAST_FROZEN_METRES) & ((driven > 0).sum().over(run) >= _FEW_FIXES)
    share, ahead = (pl.col(name).last().over(run) for name in ("unexplained", "ahead"))
    share = pl.min_horizontal(share, total / ahead)
    north = (
        pl.min_horizontal(along, total - along) * (1 - share * ahead / total) / METRES_PER_DEGREE
    )
    moved = steps.select(
        is_frozen.alias("is_moved"),
        *(
            (
                pl.col(axis)
                + pl.when(is_frozen)
                .then(pl.col(f"to_{axis}").last().over(run) * share * along / total + detour)
                .otherwise(0)
            ).cast(pl.Float32)
            for axis, detour in (("lat", north), ("lon", 0))
        ),
    )
    return fixes.with_columns(moved["lat"], moved["lon"]), moved["is_moved"]


def on_track(fixes: pl.DataFrame) -> pl.DataFrame:
    """Drop positions that the car cannot have had, in passes, as one stray fix can hide another."""
    if fixes.select(_MS.max() - _MS.min() > _AGES_MS).item():
        fixes = fixes.filter((_MS - _MS.median().over(_CAR)).abs() < _AGES_MS)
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
