"""The page about a fleet's mobility. It holds no coordinates."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import polars as pl

from marketsim.mobility.overview import (
    RULES,
    Overview,
    electric_rows,
    electric_shares,
    quality_rows,
)
from marketsim.mobility.profiles import PLACES
from marketsim.mobility.weeks import HOURS_PER_WEEK
from marketsim.report import charts
from marketsim.report.charts import BLUE, GREEN, ORANGE, RED, SKY, Spec, finish
from marketsim.report.shell import render
from price_data.arrays import Floats

PLACE_COLOURS = dict(zip(PLACES, (SKY, ORANGE, GREEN, charts.BLACK), strict=True))
_DAYS = ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"]
_MOST_CARS = 1000
_STRIP_HEIGHT = 20
_TRIP_CLASSES = {"km": (0, 1, 2, 5, 10, 20, 50, 100, 200), "kWh": (0, 0.5, 1, 2, 5, 10, 20, 50)}


def render_mobility(overview: Overview, sizes_kwh: Sequence[float], charge_kw: float) -> str:
    fleet = overview.fleet
    caveat = "Synthetic mobility" if fleet.synthetic else ""
    curve = sorted({*sizes_kwh, *np.linspace(0, max(100, *sizes_kwh), 21)[1:]})
    shares = electric_shares(overview, curve, charge_kw)
    headings, rows = overview.car_rows()
    unit = "km" if overview.has_km else "kWh"
    trips = overview.trip_sizes()
    drives = len(trips[0]) > 0
    return render(
        "mobility.html",
        title=overview.title(),
        synthetic=fleet.synthetic,
        notes=fleet.notes,
        pool=overview.pool_rows(),
        places_chart=finish(_places_chart(overview.shares), caveat),
        trips_chart=finish(_trips_chart(*trips, unit), caveat) if drives else None,
        by_energy=not overview.has_km,
        by_step=fleet.trips is None,
        electric=electric_rows(shares.filter(pl.col("battery_kwh").is_in(list(sizes_kwh)))),
        electric_chart=finish(_electric_chart(shares), caveat),
        charge_kw=charge_kw,
        car_headings=headings,
        cars=[
            (row, _strip(week.shares))
            for row, week in zip(rows[:_MOST_CARS], overview.weeks, strict=False)
        ],
        more_cars=max(len(rows) - _MOST_CARS, 0),
        quality=None if fleet.quality is None else quality_rows(fleet.quality[:_MOST_CARS]),
        colours=PLACE_COLOURS,
        days=_DAYS,
    )


def _places_chart(shares: Floats) -> Spec:
    closed = np.vstack([shares, shares[-1]]).round(4)
    rows = pl.DataFrame(
        {"hour": np.arange(len(closed)), **dict(zip(PLACES, closed.T, strict=True))}
    )
    rows = rows.unpivot(index="hour", variable_name="place", value_name="share")
    rows = rows.with_columns(order=pl.col("place").cast(pl.Enum(PLACES)).to_physical())
    axis = {
        "values": list(range(0, HOURS_PER_WEEK, 12)),
        "labelExpr": f"datum.value % 24 ? (page > 600 ? '12:00' : '') : {_DAYS}[datum.value / 24]",
        "zindex": 1,
        "gridOpacity": 0.35,
    }
    scale = {"domain": [0, HOURS_PER_WEEK], "nice": False}
    return {
        "data": charts.data(rows),
        "height": 240,
        "mark": {"type": "area", "interpolate": "step-after"},
        "encoding": {
            "x": charts.number("hour", "Local clock time", axis=axis, scale=scale),
            "y": charts.number("share", "Share of cars", stack="normalize", axis={"format": "%"}),
            "color": charts.colours("place", PLACE_COLOURS),
            "order": {"field": "order"},
            "tooltip": [{"field": "place"}, charts.number("share", "Share", format=".1%")],
        },
    }


def _trips_chart(sizes: Floats, weights: Floats, unit: str) -> Spec:
    edges = _TRIP_CLASSES[unit]
    names = [*(f"{a:g}–{b:g}" for a, b in pairwise(edges)), f"over {edges[-1]}"]
    classes = np.searchsorted(edges, sizes, "right") - 1
    measures = {"of trips": weights, f"of {unit}": weights * sizes}
    rows = pl.concat(
        pl.DataFrame(
            {
                "class": names,
                "measure": f"Share {measure}",
                "share": (np.bincount(classes, amounts, len(edges)) / (amounts.sum() or 1)).round(
                    4
                ),
            }
        )
        for measure, amounts in measures.items()
    )
    colours = dict(zip(rows["measure"].unique(maintain_order=True), (BLUE, RED), strict=True))
    x = {"field": "class", "type": "ordinal", "sort": None, "title": f"{unit} a trip"}
    return {
        "data": charts.data(rows),
        "height": 200,
        "mark": "bar",
        "encoding": {
            "x": {**x, "axis": {"labelAngle": 0, "labelOverlap": True}},
            "xOffset": {"field": "measure", "sort": None},
            "y": charts.number("share", "Share", axis={"format": "%"}),
            "color": charts.colours("measure", colours),
            "tooltip": [charts.number("share", "Share", format=".1%")],
        },
    }


def _electric_chart(shares: pl.DataFrame) -> Spec:
    rows = shares.rename(RULES).unpivot(
        index="battery_kwh", variable_name="rule", value_name="share"
    )
    return {
        "data": charts.data(rows.with_columns(pl.col("share").round(4))),
        "height": 220,
        "mark": {"type": "line", "point": True},
        "encoding": {
            "x": charts.number("battery_kwh", "Usable battery, kWh", axis={"tickCount": 10}),
            "y": charts.number("share", "Electric share", axis={"format": "%"}),
            "color": charts.colours(
                "rule", dict(zip(RULES.values(), (BLUE, ORANGE, GREEN), strict=True))
            ),
            "tooltip": [
                {"field": "rule", "title": "Charging"},
                charts.number("battery_kwh", "kWh"),
                charts.number("share", "Share", format=".1%"),
            ],
        },
    }


def _strip(shares: Floats) -> dict[str, str]:
    """SVG paths of a car's week, stacked, and in the order in which they cover each other.

    A thousand charts would be too slow to draw.
    """
    tops = np.rint(_STRIP_HEIGHT * (1 - shares.cumsum(axis=1))).astype(int)
    paths = {}
    for place, top in reversed(list(zip(PLACES, tops.T, strict=True))):
        changes = np.flatnonzero(np.diff(top, prepend=-1))
        outline = "".join(f"H{hour}V{top[hour]}" for hour in changes)
        paths[place] = f"M0 {_STRIP_HEIGHT}{outline}H{HOURS_PER_WEEK}V{_STRIP_HEIGHT}Z"
    return paths
