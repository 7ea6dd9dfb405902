"""The report's section on redispatch."""

from typing import Any

import polars as pl

from marketsim.report.charts import boldest, finish
from marketsim.report.grid_charts import course_chart, map_chart, volumes_chart
from marketsim.report.system_words import cells, strategy_label
from marketsim.report.wording import Table, whole
from marketsim.runs.results import Results, periods_of, scenario_of
from marketsim.system.parts import SURPLUS, UNSERVED, VOLUMES, excess_mw
from price_data.calendar.time_grid import EXCHANGE_CLOCK

_MEASURES = {
    "market_overload_mwh": ("Overload after the market", "MWh"),
    "plants_up_mwh": ("Plants up", "MWh"),
    "plants_down_mwh": ("Plants down", "MWh"),
    "curtailed_mwh": ("Renewables curtailed", "MWh"),
    "renewables_up_mwh": ("Renewables up", "MWh"),
    "storage_up_mwh": ("Storage up", "MWh"),
    "storage_down_mwh": ("Storage down", "MWh"),
    "cars_up_mwh": ("Cars up", "MWh"),
    "cars_down_mwh": ("Cars down", "MWh"),
    "unserved_mwh": ("Load left unserved", "MWh"),
    "surplus_mwh": ("Fixed feed-in not taken", "MWh"),
    "overload_mwh": ("Overload that remains", "MWh"),
    "cost_eur": ("Cost of redispatch", "€"),
    "unserved_eur": ("Cost of what is unserved or not taken", "€"),
    "co2_t": ("Change of CO2", "t"),
}
_ALWAYS = ("market_overload_mwh", "plants_up_mwh", "plants_down_mwh", "curtailed_mwh", "cost_eur")
_MOST_ROWS, _DUST = 10, 1e-4


def grid_section(results: Results, caveat: str) -> dict[str, Any] | None:
    """What `grid.html` shows. Lines and places are those of the strategy that does most."""
    system = scenario_of(results).system
    if not (system and system.redispatch):
        return None
    congestion, periods = results.congestion, periods_of(results)
    strategy = boldest(congestion["strategy"])
    moves = results.redispatch.filter(strategy=strategy)
    lines = _lines(results.flows.filter(strategy=strategy), results.lines, periods.hours)
    volumes = congestion.select(*VOLUMES, case=_cases(congestion))
    charts = {
        "volumes": volumes_chart(volumes),
        "course": course_chart(moves, periods),
        "map": map_chart(results.buses, lines, moves, periods.hours),
    }
    return {name: chart and finish(chart, caveat) for name, chart in charts.items()} | {
        "keys": system.redispatch,
        "size": _size(results.buses, results.lines),
        "totals": congestion_table(congestion),
        "compares": congestion["cars_take_part"].any(),
        "gap_eur": whole(max(congestion["gap_eur"])),
        "shown": f" under {strategy} charging" * (congestion["strategy"].n_unique() > 1),
        "kinds": _kinds_table(moves, periods.hours),
        "lines": _lines_table(lines),
        "lost": _lost_table(results.redispatch, results.flows),
    }


def congestion_table(congestion: pl.DataFrame) -> Table:
    rows = []
    for name, (label, unit) in _MEASURES.items():
        if name in _ALWAYS or (congestion[name].abs() > _DUST).any():
            texts, unit = cells(congestion[name], unit)
            rows.append([f"{label}, {unit}", *texts])
    return ["Redispatch", *(it.replace("\n", " ") for it in _cases(congestion))], rows


def _cases(congestion: pl.DataFrame) -> pl.Series:
    both = set(congestion.filter("cars_take_part")["strategy"])
    words = {True: ",\ncars take part", False: ",\ncars stay out"}
    cases = congestion.select("strategy", "cars_take_part").rows()
    return pl.Series([strategy_label(it) + words[cars] * (it in both) for it, cars in cases])


def _size(buses: pl.DataFrame, lines: pl.DataFrame) -> str:
    counts = [(buses.height, "bus", "es")]
    counts += [
        (len(its), kind, "s") for (kind,), its in lines.group_by("kind", maintain_order=True)
    ]
    return ", ".join(f"{count:,} {word}{plural * (count != 1)}" for count, word, plural in counts)


def _lines(flows: pl.DataFrame, lines: pl.DataFrame, hours: float) -> pl.DataFrame:
    final, forth, back = pl.col("final_mw"), pl.col("limit_mw"), pl.col("back_limit_mw")
    is_full = ((final > forth - _DUST) | (-final > back - _DUST)) & (final.abs() > _DUST)
    loads = flows.group_by("line").agg(
        pl.col("market_mw", "final_mw").abs().max(),
        over_mwh=(excess_mw("market_mw").sum() * hours).round(3),
        full_hours=is_full.sum() * hours,
    )
    shares = {
        name: (100 * pl.col(f"{name}_mw") / pl.col("rating_mw")).fill_nan(0).clip(0, 1e6)
        for name in ("market", "final")
    }
    return lines.join(loads, "line", maintain_order="left").with_columns(**shares)


def _lines_table(lines: pl.DataFrame) -> Table:
    columns = "line", "bus0", "bus1", "rating_mw", "market", "final", "over_mwh", "full_hours"
    worst = lines.sort("over_mwh", "final", descending=True, maintain_order=True).head(_MOST_ROWS)
    headings = "Rating MW", "Market %", "Final %"
    return ["Line", "From", "To", *headings, "Overload MWh", "Hours at the limit"], [
        [*row[:3], *map(whole, row[3:-1]), f"{row[-1]:g}"] for row in worst.select(columns).rows()
    ]


def _kinds_table(moves: pl.DataFrame, hours: float) -> Table:
    sums = (
        moves.group_by("kind")
        .agg(pl.col("up_mw", "down_mw").sum() * hours, pl.sum("cost_eur"))
        .sort(-pl.col("up_mw") - pl.col("down_mw"), "kind")
    )
    rows = [[kind, *map(whole, figures)] for kind, *figures in sums.rows()]
    return ["Kind", "Up MWh", "Down MWh", "Cost €"], rows


def _lost_table(moves: pl.DataFrame, flows: pl.DataFrame) -> tuple[Table, int]:
    """The largest, and how many there are."""
    shed = moves.filter(pl.col("role").is_in([UNSERVED, SURPLUS])).select(
        "strategy",
        "time",
        "role",
        place="bus " + pl.col("bus"),
        mw=pl.col("up_mw") + pl.col("down_mw"),
    )
    over = flows.filter(excess_mw("final_mw") > _DUST).select(
        "strategy",
        "time",
        role=pl.lit("overload"),
        place="line " + pl.col("line"),
        mw=excess_mw("final_mw"),
    )
    lost = pl.concat([shed, over]).filter(pl.col("mw") > _DUST)
    rows = [
        [
            f"{time.astimezone(EXCHANGE_CLOCK):%Y-%m-%d %H:%M %Z}",
            f"{role} at {place}",
            strategy_label(strategy),
            f"{mw:,.1f}",
        ]
        for strategy, time, role, place, mw in lost.sort("mw", descending=True, maintain_order=True)
        .head(_MOST_ROWS)
        .rows()
    ]
    return (["Time", "What and where", "Strategy", "MW"], rows), lost.height
