"""The report on where a fleet's cars are and how far they drive. It holds no coordinates."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import polars as pl

from marketsim.mobility.overview import (
    CHARGING_RULES,
    HOURS_PER_WEEK,
    Overview,
    electric_rows,
    electric_shares,
    quality_rows,
)
from marketsim.mobility.profiles import PLACES
from marketsim.report import charts
from marketsim.report.charts import BLACK, BLUE, GREEN, ORANGE, RED, SKY, WEEKDAYS
from marketsim.report.document import (
    Chart,
    Report,
    Section,
    SmallPrint,
    Table,
    WeekStrips,
    build_sections,
    bullet_section,
)
from price_data.arrays import Floats
from price_data.errors import counted

_PLACE_COLOURS = dict(zip(PLACES, (SKY, ORANGE, GREEN, BLACK), strict=True))
_MOST_CARS, _STRIP_HEIGHT = 1000, 20
_TRIP_CLASSES = {"km": (0, 1, 2, 5, 10, 20, 50, 100, 200), "kWh": (0, 0.5, 1, 2, 5, 10, 20, 50)}
_SHARE_TOOLTIP = charts.number("share", "Share", format=".1%")


class _Mobility(NamedTuple):
    overview: Overview
    sizes_kwh: Sequence[float]
    charge_kw: float


def mobility_report(overview: Overview, sizes_kwh: Sequence[float], charge_kw: float) -> Report:
    """Return the report on a fleet, with its electric share for these batteries and chargers."""
    sections = [_totals, _quality, _pools_week, _trip_lengths, _electric_share, _each_cars_week]
    is_synthetic = overview.fleet.synthetic
    caveat = "These profiles are synthetic: they describe no real cars."
    return Report(
        title=overview.title(),
        heading="Where the cars are",
        lead=overview.title(),
        caveats=[caveat] if is_synthetic else [],
        sections=build_sections(_Mobility(overview, sizes_kwh, charge_kw), sections),
        chart_caveat="Synthetic mobility" if is_synthetic else "",
    )


def _totals(mobility: _Mobility) -> Iterator[Section]:
    text = (
        "A quarter hour that a trip touches counts as driving. Yearly figures are extrapolated "
        "from the known days, by weekday."
    )
    yield Section("", [Table(*mobility.overview.pool_rows(), text_columns=1), SmallPrint(text)])
    yield from bullet_section("", mobility.overview.fleet.notes)


def _quality(mobility: _Mobility) -> Iterator[Section]:
    if (quality := mobility.overview.fleet.quality) is None:
        return
    text = (
        "Dropped fixes are invalid, doubled or off the track. A gap is bridged in a straight line. "
        "Home is as sure as the share of nights spent there, and work as the share of days from "
        "Monday to Friday with a stay of 3 to 14 hours there."
    )
    table = Table(*quality_rows(quality[:_MOST_CARS]), text_columns=1)
    yield Section("Quality of the logs", [table, SmallPrint(text)])


def _pools_week(mobility: _Mobility) -> Iterator[Section]:
    # The last hour is repeated, so that its step has an end.
    shares = np.vstack([mobility.overview.shares, mobility.overview.shares[-1]]).round(4)
    by_place = dict(zip(PLACES, shares.T, strict=True))
    rows = pl.DataFrame({"hour": np.arange(len(shares)), **by_place})
    rows = rows.unpivot(index="hour", variable_name="place", value_name="share")
    rows = rows.with_columns(order=pl.col("place").cast(pl.Enum(PLACES)).to_physical())
    labels = f"datum.value % 24 ? (page > 600 ? '12:00' : '') : {WEEKDAYS}[datum.value / 24]"
    ticks = list(range(0, HOURS_PER_WEEK, 12))
    axis = {"values": ticks, "labelExpr": labels, "zindex": 1, "gridOpacity": 0.35}
    scale = {"domain": [0, HOURS_PER_WEEK], "nice": False}
    spec = charts.plot(
        rows,
        {"type": "area", "interpolate": "step-after"},
        height=240,
        x=charts.number("hour", "Local clock time", axis=axis, scale=scale),
        y=charts.number("share", "Share of cars", stack="normalize", axis={"format": "%"}),
        color=charts.colours("place", _PLACE_COLOURS),
        order={"field": "order"},
        tooltip=[{"field": "place"}, _SHARE_TOOLTIP],
    )
    caption = "The share of cars at each place, by hour of the week."
    yield Section("The pool's week", [Chart(spec, caption)])


def _trip_lengths(mobility: _Mobility) -> Iterator[Section]:
    sizes, weights = mobility.overview.trip_sizes()
    if not len(sizes):
        return
    unit = "km" if mobility.overview.has_km else "kWh"
    edges = _TRIP_CLASSES[unit]
    names = [*(f"{low:g}–{high:g}" for low, high in pairwise(edges)), f"over {edges[-1]}"]
    classes, frames = np.searchsorted(edges, sizes, "right") - 1, []
    measures = {"Share of trips": weights, f"Share of {unit}": weights * sizes}
    for measure, amounts in measures.items():
        shares = np.bincount(classes, amounts, len(edges)) / (amounts.sum() or 1)
        frames.append(pl.DataFrame({"class": names, "measure": measure, "share": shares.round(4)}))
    axis = {"labelAngle": 0, "labelOverlap": True}
    spec = charts.plot(
        pl.concat(frames),
        "bar",
        height=200,
        x=charts.text("class", f"{unit} a trip", type="ordinal", sort=None, axis=axis),
        xOffset={"field": "measure", "sort": None},
        y=charts.number("share", "Share", axis={"format": "%"}),
        color=charts.colours("measure", dict(zip(measures, (BLUE, RED), strict=True))),
        tooltip=[_SHARE_TOOLTIP],
    )
    caption = "How trips, and all that is driven, divide by length."
    if mobility.overview.fleet.trips is None:
        caption += " Trips with no whole quarter hour between them count as one."
    yield Section("Trip lengths", [Chart(spec, caption)])


def _electric_share(mobility: _Mobility) -> Iterator[Section]:
    overview, sizes_kwh, charge_kw = mobility
    if not len(overview.trip_sizes()[0]):
        return
    curve_kwh = sorted({*sizes_kwh, *np.linspace(0, max(100, *sizes_kwh), 21)[1:]})
    shares = electric_shares(overview, curve_kwh, charge_kw)
    points = shares.rename(CHARGING_RULES).unpivot(
        index="battery_kwh", variable_name="rule", value_name="share"
    )
    colours = dict(zip(CHARGING_RULES.values(), (BLUE, ORANGE, GREEN), strict=True))
    names = charts.text("rule", "Charging"), charts.number("battery_kwh", "kWh")
    spec = charts.plot(
        points.with_columns(pl.col("share").round(4)),
        {"type": "line", "point": True},
        height=220,
        x=charts.number("battery_kwh", "Usable battery, kWh", axis={"tickCount": 10}),
        y=charts.number("share", "Electric share", axis={"format": "%"}),
        color=charts.colours("rule", colours),
        tooltip=[*names, _SHARE_TOOLTIP],
    )
    chart = Chart(spec, "By battery size, and by where the cars can charge.")
    asked_for = shares.filter(pl.col("battery_kwh").is_in(list(sizes_kwh)))
    table = Table(*electric_rows(asked_for), text_columns=1)
    text = (
        f"Cars charge at {charge_kw:g} kW wherever they can, and go on with an empty battery on "
        "fuel."
    )
    if not overview.has_km:
        text += " This source gives no distances, so these are shares of energy."
    text += (
        " For 426 Swedish cars, Taljegard et al. (2021) find 71, 83 and 94 % with 15, 30 and "
        "85 kWh and 7 kW at home."
    )
    yield Section("Distance that can be driven electrically", [chart, table, SmallPrint(text)])


def _each_cars_week(mobility: _Mobility) -> Iterator[Section]:
    headings, rows = mobility.overview.car_rows()
    paths = [_strip_paths(week.shares) for week in mobility.overview.weeks[:_MOST_CARS]]
    strips = WeekStrips(Table(headings, rows[:_MOST_CARS]), paths, _PLACE_COLOURS)
    more = len(rows) - _MOST_CARS
    remark = SmallPrint(f"The pool's figures include {counted(more, 'more car')} than the tables.")
    yield Section("Each car's week", [strips, remark if more > 0 else None])


def _strip_paths(shares: Floats) -> dict[str, str]:
    """Return a car's week as an SVG path for each place, in the order in which they overlap.

    The paths are written by hand, since a thousand charts would be too slow to draw.
    """
    tops = np.rint(_STRIP_HEIGHT * (1 - shares.cumsum(axis=1))).astype(int)
    paths = {}
    for place, top in reversed(list(zip(PLACES, tops.T, strict=True))):
        changes = np.flatnonzero(np.diff(top, prepend=-1))
        outline = "".join(f"H{hour}V{top[hour]}" for hour in changes)
        paths[place] = f"M0 {_STRIP_HEIGHT}{outline}H{HOURS_PER_WEEK}V{_STRIP_HEIGHT}Z"
    return paths
