"""Split cleaned fixes into stays and the trips between them.

A row of the working table is a fix, together with the step that leads to it from the fix before.
That step is `m` metres long and takes `wait` milliseconds.
"""

from typing import Literal

import numpy as np
import polars as pl

from marketsim.mobility.consumption import speed_factor, temperature_factor, usual_speed_kmh
from marketsim.mobility.gps.fixes import SENSORS
from marketsim.mobility.gps.geometry import COS_LAT, metres_to, metres_to_row, straightened

STOP_MS = 5 * 60_000
REST_METRES = 200
"""A car that stays this close for STOP_MS is parked."""
_SHORTEST_MOVE_METRES = 300
_SHORTEST_LOOP_METRES = 500
"""A round trip, or a trip without a fix on it, must get this far. Jitter does not."""
_GAP_MS = 2 * 60_000
_UNDER_WAY_KMH = 15
_BY_SPEED_MS = 8_000
"""Speed readings are used only between fixes this far apart. Closer positions do as well."""
_SPARSE_MS = 25_000
_HOUR_MS = 3_600_000
_LONGEST_REPORT_MS = 2 * _HOUR_MS
"""A report of parking after a longer silence does not show that the car drove on at once."""
_CAR_MS = 1 << 43
"""A time longer than any log. Offsetting each car by it lets one search serve many cars."""
_READINGS = ("odometer", "soc_in", "soc_out", "plugged")

_CAR, _MS, _LAT, _LON = pl.col("car"), pl.col("ms"), pl.col("lat"), pl.col("lon")
_M, _WAIT, _RESTS, _STAY = pl.col("m"), pl.col("wait"), pl.col("rests"), pl.col("stay")
_IS_FIRST = (_CAR.shift() != _CAR).fill_null(True)
_IS_UNDER_WAY = _M * 3600 > _UNDER_WAY_KMH * _WAIT
_STEP = {
    "m": pl.when(_IS_FIRST).then(0.0).otherwise(metres_to_row(1)),
    "wait": pl.when(_IS_FIRST).then(0).otherwise(_MS.diff()),
}


def find_stays(fixes: pl.DataFrame) -> pl.DataFrame:
    """Return a row for each stay, with the trip that leads to it. A car's first has no trip.

    The fixes need the `tolerance` of their noise. A stay has `car`, `arrives` and `departs` (ms),
    `lat`, `lon` and the sensors' readings. A trip has `km`, `bridged_km`, `gaps`, and `effort_km`,
    which is the distance weighted by consumption. `sparse_km` is its distance between sparse fixes.
    `timed_km` is the distance with speed readings, and `speed_km` is what those make of it.
    """
    points = _numbered(_mark_rests(_with_unlogged_fixes(fixes)))
    stays = _stays(points)
    if len(drifts := _drifts(points, stays)):
        points = _numbered(points.with_columns(rests=_RESTS | _STAY.is_in(drifts.implode())))
        stays = _stays(points)
    return _with_trips(points, stays)


def _with_unlogged_fixes(fixes: pl.DataFrame) -> pl.DataFrame:
    """Add the fixes that a sleeping logger missed.

    A silence too long for the distance covered is a stay and then a drive. But a car that was under
    way, and whose logger next reports it parked, drove first. A second fix at each end of a car's
    log makes a stay of that end, even if it lies on the road.
    """
    km, row = _M / 1000, pl.col("row")
    drive_ms = (km / usual_speed_kmh(km) * _HOUR_MS).cast(pl.Int64)
    is_first, is_last = pl.col("first"), pl.col("last")
    was_under_way = (_IS_UNDER_WAY & (_WAIT < STOP_MS)).shift(fill_value=False)
    is_reported_parked = (_M.shift(-1) <= REST_METRES) & (2 * _WAIT.shift(-1) > _WAIT)
    is_reported_parked = is_reported_parked.fill_null(False) & (_WAIT <= _LONGEST_REPORT_MS)
    pauses = (
        fixes.select("ms", **_STEP, first=_IS_FIRST, last=_IS_FIRST.shift(-1, fill_value=True))
        .with_columns(parks=was_under_way & is_reported_parked)
        .with_row_index("row")
        .filter(is_first | is_last | (_WAIT > STOP_MS))
    )
    wakes_late = (_M > REST_METRES) & (2 * drive_ms + STOP_MS < _WAIT)
    added = pl.concat(
        pauses.filter(applies).select(copies=copies, before=before, ms=ms)
        for applies, copies, before, ms in (
            (is_last, row, row + 1, _MS + 1),
            (is_first, row, row, _MS - 1),
            (wakes_late & ~pl.col("parks"), row - 1, row, _MS - drive_ms),
            (wakes_late & pl.col("parks"), row, row, _MS - _WAIT + drive_ms),
        )
    ).sort("before", maintain_order=True)
    copied = fixes[added["copies"]].select(pl.exclude("ms", *SENSORS), ms=added["ms"], logged=False)
    rows = np.arange(fixes.height + added.height, dtype=np.uint32)
    order = np.insert(
        rows[: fixes.height], added["before"].to_numpy().astype(int), rows[fixes.height :]
    )
    points = pl.concat([fixes.with_columns(logged=True), copied], how="diagonal", rechunk=True)
    return points[order].with_columns(**_STEP)


def _mark_rests(points: pl.DataFrame) -> pl.DataFrame:
    """Add `rests`: whether a step lies between two nearby fixes that are STOP_MS apart."""
    row, later = pl.int_range(pl.len(), dtype=pl.UInt32), pl.col("later")
    clock = points["car"].cast(pl.Int64) * _CAR_MS + points["ms"]
    first_later = clock.search_sorted(clock + STOP_MS).clip(upper_bound=points.height - 1)

    def is_close(other: pl.Expr) -> pl.Expr:
        return metres_to(_LAT.gather(other), _LON.gather(other)) <= REST_METRES

    # The fix halfway tells a stop from a drive round the block.
    is_still = (_CAR.gather(later) == _CAR) & (_MS.gather(later) - _MS >= STOP_MS)
    is_still &= is_close(later) & is_close((row + later) // 2)
    is_covered = pl.when(is_still).then(later).otherwise(0).cum_max().shift(fill_value=0) >= row
    is_edge = _IS_FIRST | _IS_FIRST.shift(fill_value=True) | _IS_FIRST.shift(-1, fill_value=True)
    points = points.with_columns(later=first_later)
    return points.with_columns(rests=is_covered | is_edge).drop("later")


def _numbered(points: pl.DataFrame) -> pl.DataFrame:
    """Add the number `stay`. A trip's steps have the number of the stay that they lead to."""
    begins = _IS_FIRST | (~_RESTS & _RESTS.shift())
    return points.with_columns(stay=begins.cum_sum().set_sorted())


def _stays(points: pl.DataFrame) -> pl.DataFrame:
    # A step's time counts at its earlier fix, since the first fixes after a pause are the worst.
    lat, lon = (pl.when(_IS_FIRST).then(axis).otherwise(axis.shift()) for axis in (_LAT, _LON))
    weight = (_WAIT + 1).cast(pl.Float64)
    last_step = pl.when(_WAIT.shift() <= _GAP_MS, _WAIT >= STOP_MS).then(_M.shift())
    steps = (
        points.select(
            "stay",
            "car",
            "ms",
            "wait",
            "rests",
            first_lat=lat,
            first_lon=lon,
            last_lat=_LAT,
            last_lon=_LON,
            cut_off=~pl.col("logged") & _IS_UNDER_WAY.shift(fill_value=False),
            slack_m=last_step.fill_null(0),
        )
        .filter(_RESTS)
        .with_columns(
            arrives=_MS - _WAIT,
            weight=weight,
            lat=pl.col("first_lat") * weight,
            lon=pl.col("first_lon") * weight,
        )
    )
    return (
        steps.group_by("stay")
        .agg(
            pl.col("car", "arrives", "first_lat", "first_lon").first(),
            pl.col("last_lat", "last_lon", "cut_off").last(),
            pl.col("lat", "lon", "weight").sum(),
            # A logger that sleeps between two fixes has not seen where the car stopped.
            slack_m=pl.col("slack_m").first() * (pl.len() <= 2),
            departs=_MS.last(),
        )
        .sort("stay")
        .with_columns(pl.col("lat", "lon") / pl.col("weight"))
        .with_columns(COS_LAT)
    )


def _drifts(points: pl.DataFrame, stays: pl.DataFrame) -> pl.Series:
    """Return the numbers of the stays whose trip gets nowhere, and so is only GPS drift."""
    moved, reach = pl.col("moved"), pl.col("reach")
    near = stays.select("stay", moved=metres_to_row(1)).filter(moved < _SHORTEST_LOOP_METRES)
    origin = (pl.lit(stays[name]).gather(_STAY - 2) for name in ("lat", "lon"))
    is_seen = pl.col("logged").shift() & (_WAIT < STOP_MS)
    return (
        points.with_columns(seen=is_seen)
        .filter(~_RESTS & _STAY.is_in(near["stay"].implode()))
        .with_columns(reach=metres_to(*origin))
        .group_by("stay")
        .agg(reach.max(), pl.col("seen").any())
        .join(near, "stay")
        .filter(reach < _SHORTEST_LOOP_METRES, (moved < _SHORTEST_MOVE_METRES) | ~pl.col("seen"))
    )["stay"]


def _with_trips(points: pl.DataFrame, stays: pl.DataFrame) -> pl.DataFrame:
    is_gap, untimed = pl.col("is_gap"), pl.col("untimed")
    # A gap is a step far longer than its neighbours, so a sparse log is not all gaps.
    usual = pl.min_horizontal(_WAIT.shift(), _WAIT.shift(-1))
    logged = pl.col("logged")
    speed = pl.col("speed") if "speed" in points.columns else pl.lit(None, pl.Float32)
    by_speed = ((speed + speed.shift()) / 2).cast(pl.Float64) * _WAIT / _HOUR_MS
    is_timed = by_speed.is_not_null() & (_WAIT >= _BY_SPEED_MS) & ~is_gap
    on_the_way = (
        points.with_columns(
            is_gap=~(logged & logged.shift()) | ((_WAIT >= _GAP_MS) & (3 * usual < _WAIT))
        )
        .select(
            pl.exclude(*SENSORS, "m", "wait", "logged"),
            is_sparse=(_WAIT >= _SPARSE_MS) & ~is_gap,
            # Running sums hold across the fixes that straightening drops.
            speed_km=pl.when(is_timed).then(by_speed).otherwise(0).cum_sum(),
            untimed=(~is_timed).fill_null(True).cum_sum(),
        )
        .with_columns(
            pinned=(_RESTS | _RESTS.shift(-1) | is_gap | is_gap.shift(-1)).fill_null(True)
        )
        .filter(~_RESTS | ~_RESTS.shift(-1))
    )
    trips = (
        straightened(on_the_way)
        .lazy()
        .with_columns(**_STEP, speed_km=pl.col("speed_km").diff(), timed=untimed.diff() == 0)
        .filter(~_RESTS)
        .with_columns(_M.cast(pl.Float64))
        .with_columns(effort=_M * speed_factor(_M / _WAIT.clip(1) * 3600), bridged=_M * is_gap)
        .group_by("stay")
        .agg(
            pl.col("m", "effort", "bridged").sum(),
            gaps=is_gap.sum(),
            sparse_km=(_M * pl.col("is_sparse")).sum() / 1000,
            timed_km=(_M * pl.col("timed")).sum() / 1000,
            speed_km=(pl.col("speed_km") * pl.col("timed")).sum(),
            woke_lat=_LAT.first(),
            woke_lon=_LON.first(),
        )
    )
    # The distance within a stay's circle belongs to the trips on either side.
    ends = metres_to(pl.col("first_lat"), pl.col("first_lon"))
    ends += metres_to(pl.col("last_lat"), pl.col("last_lon")).shift()
    return (
        stays.lazy()
        .join(trips, "stay", how="left", maintain_order="left")
        .join(_readings(points, stays), "stay", how="left", maintain_order="left")
        .with_columns(
            km=(_M + ends) / 1000,
            bridged_km=pl.col("bridged") / 1000,
            effort_km=(pl.col("effort") + ends) / 1000 * temperature_factor(pl.col("celsius")),
            woke_lat=pl.col("woke_lat").shift(-1),
            woke_lon=pl.col("woke_lon").shift(-1),
        )
        .select(
            "car",
            "arrives",
            "departs",
            "lat",
            "lon",
            "cut_off",
            "slack_m",
            pl.selectors.ends_with("km"),
            "gaps",
            "woke_lat",
            "woke_lon",
            *_READINGS,
        )
        .collect()
    )


def _readings(points: pl.DataFrame, stays: pl.DataFrame) -> pl.LazyFrame:
    """Return what the sensors read on arriving at each stay, during it, and on leaving."""
    absent = {*SENSORS} - {*points.columns}
    if absent | {"speed"} == {*SENSORS}:
        points = points.clear()
    points = points.with_columns(pl.lit(None, pl.Float32).alias(name) for name in absent)
    plugged = pl.col("plugged")
    arrives, departs = (pl.lit(stays[name]).gather(_STAY - 1) for name in ("arrives", "departs"))

    def nearest(name: str, strategy: Literal["forward", "backward"]) -> pl.Expr:
        source_car = pl.when(pl.col(name).is_not_null()).then(_CAR).fill_null(strategy=strategy)
        return pl.when(source_car == _CAR).then(pl.col(name).fill_null(strategy=strategy))

    def before(name: str) -> pl.Expr:
        return pl.when(~_IS_FIRST).then(nearest(name, "forward").shift()).fill_null(pl.col(name))

    temperature = points.lazy().filter(~_RESTS).group_by("stay").agg(pl.col("celsius").mean())
    # No car is plugged in while it parks or leaves, so "unplugged" counts only mid-stay.
    is_inside = _MS.is_between(arrives + STOP_MS, departs - STOP_MS)
    return (
        points.with_columns(
            odometer=before("odometer"), soc_in=before("soc"), soc_out=nearest("soc", "backward")
        )
        .filter(_RESTS)
        .with_columns(plugged=pl.when(is_inside | (plugged > 0)).then(plugged))
        .lazy()
        .group_by("stay")
        .agg(
            pl.col("odometer").max_by(_WAIT),
            pl.col("soc_in").first(ignore_nulls=True),
            pl.col("soc_out").last(),
            plugged.max(),
        )
        .join(temperature, "stay", how="left")
    )
