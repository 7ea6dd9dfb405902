"""The energy and the peaks of a home or site, by month or day."""

import polars as pl

from marketsim.report import charts
from marketsim.report.charts import Spec, strategy_colours
from marketsim.report.wording import Table, whole
from price_data.prices.price_set import DAY
from price_data.time_units import STEP_HOURS

PART_COLOURS = {
    "Load": "#b8b8b8",
    "Heat pump": charts.RED,
    "Cars": charts.BLUE,
    "Battery": charts.GREEN,
    "Solar": charts.ORANGE,
    "Grid": charts.PURPLE,
}
TAKEN = {
    # What each takes from the connection. The grid's share makes the sum 0.
    "Load": pl.col("load_kwh") + pl.col("standby_kwh"),
    "Heat pump": pl.col("heat_pump_kwh") + pl.col("heating_rod_kwh"),
    "Solar": pl.col("curtailed_kwh") - pl.col("solar_kwh"),
    "Cars": pl.col("cars_kwh"),
    "Battery": pl.col("battery_kwh"),
    "Grid": pl.col("export_kwh") - pl.col("import_kwh"),
}
_AXIS = {"labelAngle": 0, "labelOverlap": True, "labelSeparation": 8}
_WHEN = {"field": "when", "type": "ordinal", "title": None, "axis": _AXIS}


def energy_sums(rows: pl.DataFrame, period: str) -> pl.DataFrame:
    """For each period and part, what it takes and, as a negative amount, what it gives."""
    parts = rows.select(*TAKEN, when=_when(period)).unpivot(index="when")
    value = pl.col("value")
    sums = parts.group_by("when", name="variable", maintain_order=True).agg(
        takes=value.clip(0).sum(), gives=value.clip(None, 0).sum()
    )
    sums = sums.unpivot(index=["when", "name"], variable_name="side", value_name="kwh")
    is_used = pl.col("kwh").abs().sum().over("name", "side") > 1e-3
    return sums.filter(is_used | ((pl.col("name") == "Grid") & (pl.col("side") == "gives")))


def energy_chart(sums: pl.DataFrame) -> Spec:
    rank = pl.col("name").replace_strict({name: at for at, name in enumerate(TAKEN)})
    shown = {name: PART_COLOURS[name] for name in TAKEN if name in sums["name"]}
    return {
        "data": charts.data(sums.with_columns(pl.col("kwh").round(1), order=rank)),
        "height": 240,
        "mark": "bar",
        "encoding": {
            "x": _WHEN,
            "y": charts.number("kwh", "kWh (+ taken)"),
            "color": charts.colours("name", shown),
            "order": {"field": "order"},
            "tooltip": [
                {"field": "when", "title": "When"},
                {"field": "name", "title": "Part"},
                charts.number("kwh", "kWh"),
            ],
        },
    }


def energy_table(sums: pl.DataFrame, period: str) -> Table:
    names = {
        ("Grid", "takes"): "Export",
        ("Grid", "gives"): "Import",
        ("Cars", "takes"): "Into cars",
        ("Cars", "gives"): "From cars",
        ("Battery", "takes"): "Into battery",
        ("Battery", "gives"): "From battery",
    }
    parts = sums.select("name", "side").unique(maintain_order=True).rows()
    rows = sums.group_by("when", maintain_order=True).agg(pl.col("kwh").abs()).rows()
    headings = period.capitalize(), *(f"{names.get(part, part[0])} kWh" for part in parts)
    return headings, [[when, *map(whole, kwh)] for when, kwh in rows]


def peak_chart(rows: pl.DataFrame, period: str) -> Spec:
    """`rows` are of all strategies."""
    peaks = rows.group_by("strategy", when=_when(period)).agg(
        kw=(-pl.col("Grid") / STEP_HOURS).max().clip(0).round(1)
    )
    return {
        "data": charts.data(peaks.sort("strategy", "when")),
        "height": 220,
        "mark": {"type": "line", "point": True},
        "encoding": {
            "x": _WHEN,
            "y": charts.number("kw", "Peak, kW"),
            "color": charts.colours("strategy", strategy_colours(peaks["strategy"])),
            "tooltip": [{"field": "strategy", "title": "Strategy"}, charts.number("kw", "kW")],
        },
    }


def _when(period: str) -> pl.Expr:
    return DAY.dt.strftime("%Y-%m" if period == "month" else "%Y-%m-%d")
