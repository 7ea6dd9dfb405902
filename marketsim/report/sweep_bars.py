"""A bar for each case: its bill, and the parts of its revenue."""

import polars as pl

from marketsim.report import charts
from marketsim.report.sweep_curves import Drawn, boldest_rows, strategy_remark
from marketsim.report.sweep_words import BILL, SHORT, UNMANAGED_BILL, Shown
from marketsim.runs.measures import GAIN, REVENUE
from marketsim.studies.ranking import MANY_SHORT_PERCENT

_MOST_BARS = 40
_SMART, _DISCHARGING, _BATTERY = "Smart charging", "Discharging", "Stationary battery"
_BOTH = "Discharging and stationary battery"
_COLOURS = {
    _SMART: charts.PURPLE,
    _DISCHARGING: charts.BLUE,
    _BATTERY: charts.GREEN,
    _BOTH: charts.SKY,
}


def case_bars(sweep: Shown) -> list[Drawn]:
    """The chart of the bills and that of revenue, or none if there are too many cases."""
    rows = boldest_rows(sweep.known)
    if not 0 < rows.height <= _MOST_BARS:
        return []
    lines = [pl.col("case").replace(sweep.labels)]
    if rows["pool"].n_unique() > 1:
        lines.append(pl.col("pool"))
    # The share is part of a bar's name, so that no chart shows a case without it.
    short = pl.col(SHORT).round().cast(pl.Int64)
    lines.append(pl.when(short > 0).then(pl.format("{} % leave short", short)))
    names = rows.select(bar=pl.concat_str(lines, separator="\n", ignore_nulls=True))["bar"]
    rows = rows.with_columns(charts.wrapped(names))
    return [_bills(rows, sweep), _revenues(rows, sweep)]


def revenue_parts(strategy: str, revenue: float, gains: dict[str, float]) -> dict[str, float]:
    """Split a strategy's revenue by where it comes from.

    Args:
        strategy: The strategy's name.
        revenue: What it saves against unmanaged charging.
        gains: The gain over smart of each strategy that the same case and pool report.
    """
    if strategy in ("unmanaged", "smart"):
        return {_SMART: revenue}
    gain = gains[strategy]
    parts = {_SMART: revenue - gain}
    if strategy != "bidirectional_battery":
        names = {"bidirectional": _DISCHARGING, "smart_battery": _BATTERY}
        return parts | {names.get(strategy, f"{strategy}, beyond smart"): gain}
    if "bidirectional" in gains:
        discharging = gains["bidirectional"]
    elif "smart_battery" in gains:
        discharging = gain - gains["smart_battery"]
    else:
        return parts | {_BOTH: gain}
    return parts | {_DISCHARGING: discharging, _BATTERY: gain - discharging}


def _bills(rows: pl.DataFrame, sweep: Shown) -> Drawn:
    has_many = pl.col(SHORT).fill_null(0) > MANY_SHORT_PERCENT
    bars = rows.select("bar", pl.col(BILL, UNMANAGED_BILL).round(2), has_many=has_many)
    colour = {"condition": {"test": "datum.has_many", "value": charts.RED}, "value": charts.BLUE}
    chart = {
        "data": charts.data(bars),
        "height": charts.rows_height(bars["bar"]),
        "encoding": {
            "y": charts.rows_axis("bar", scale={"paddingInner": 0.3}),
            "tooltip": [
                {"field": "bar", "title": "Case"},
                charts.number(BILL, "Bill, €"),
                charts.number(UNMANAGED_BILL, "Unmanaged, €"),
            ],
        },
        "layer": [
            {
                "mark": "bar",
                "encoding": {"x": charts.scale_axis(BILL, sweep.bill_title), "color": colour},
            },
            {
                "mark": {"type": "tick", "color": charts.BLACK, "thickness": 2},
                "encoding": {"x": charts.scale_axis(UNMANAGED_BILL, sweep.bill_title)},
            },
        ],
    }
    remarks = [strategy_remark(rows), "Black marks: unmanaged charging"]
    if bars["has_many"].any():
        remarks.append(f"Red: over {MANY_SHORT_PERCENT} % of departures leave short")
    return Drawn(chart, "What each case costs. Lower is cheaper.", remarks)


def _revenues(rows: pl.DataFrame, sweep: Shown) -> Drawn:
    by_case, parts = sweep.known.partition_by("case", "pool", as_dict=True), []
    for row in rows.iter_rows(named=True):
        gains = dict(by_case[row["case"], row["pool"]].select("strategy", GAIN).rows())
        split = revenue_parts(row["strategy"], row[REVENUE], gains)
        parts += [(row["bar"], part, round(eur, 1)) for part, eur in split.items()]
    bars = pl.DataFrame(parts, ["bar", "part", "eur"], orient="row").with_row_index("order")
    spare = charts.item_colours(bars["part"].unique(maintain_order=True))
    colours = {part: _COLOURS.get(part, colour) for part, colour in spare.items()}
    chart = {
        "data": charts.data(bars),
        "height": charts.rows_height(bars["bar"]),
        "mark": "bar",
        "encoding": {
            "y": charts.rows_axis("bar", scale={"paddingInner": 0.3}),
            "x": charts.scale_axis("eur", "Revenue, € per car and year"),
            "color": charts.colours("part", colours),
            "order": {"field": "order"},
            "tooltip": [{"field": "part", "title": "Part"}, charts.number("eur", "€")],
        },
    }
    caption = "What each case saves against unmanaged charging in the same case, part by part."
    return Drawn(chart, caption, [strategy_remark(rows), *sweep.reference_remarks()])
