"""Curves along each varied number, with the break-even fee."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import polars as pl

from marketsim.report import charts
from marketsim.report.charts import SERIES_COLOURS, Spec, strategy_colours
from marketsim.report.sweep_words import (
    BILL,
    SHORT,
    UNMANAGED_BILL,
    Shown,
    fee_unit,
    key_title,
    value_text,
)
from marketsim.report.wording import Table, whole
from marketsim.runs.measures import GAIN, REVENUE
from marketsim.scenario.pools import REFERENCES
from marketsim.scenario.premises import BATTERY_STRATEGIES
from marketsim.studies.curves import break_even, curves_along
from marketsim.studies.ranking import MANY_SHORT_PERCENT

_Named = dict[str, pl.DataFrame]
"""The rows of each curve, by its name in the legend."""
_HAS_BATTERY = pl.col("strategy").is_in(list(BATTERY_STRATEGIES))


class Drawn(NamedTuple):
    chart: Spec
    caption: str
    """Stands under the chart on the page."""
    remarks: list[str]
    """Are part of the picture, so that they go with a saved chart."""


@dataclass(frozen=True)
class Curves:
    title: str
    charts: list[Drawn]
    """The one to read first comes first."""
    break_evens: Table | None


def boldest_rows(summary: pl.DataFrame) -> pl.DataFrame:
    """For each case and pool, the strategy that may do most.

    As in ranking and break-even, that is `bidirectional`, unless a strategy or battery is varied.
    """
    names = list(strategy_colours(summary["strategy"].unique(maintain_order=True)))
    if not any(re.match(r"strategies\.|sites\..*battery", column) for column in summary.columns):
        names.sort(key=lambda name: name == "bidirectional")
    rank = pl.col("strategy").cast(pl.Enum(names)).to_physical()
    return summary.filter(rank == rank.max().over("case", "pool"))


def strategy_remark(rows: pl.DataFrame) -> str:
    return f"Strategy: {', '.join(rows['strategy'].unique(maintain_order=True))}"


def curve_sections(sweep: Shown) -> list[Curves]:
    keys, needed = sweep.keys, sweep.cases.select("case", "break_even_gain_eur")
    summary = sweep.known.join(needed, "case", maintain_order="left")
    # The charger must pay by itself, without what a stationary battery saves.
    rows, of_cars = boldest_rows(summary), boldest_rows(summary.filter(~_HAS_BATTERY))
    sections = []
    for key in (each for each in keys if summary.schema[each].is_numeric() and each != "seed"):
        if curves := _named(curves_along(rows, key, keys), key, keys):
            gains = _gaining(_named(curves_along(of_cars, key, keys), key, keys))
            table = _break_evens(gains, key) if gains and key.startswith("fees.") else None
            sections.append(Curves(key_title(key), _charts(curves, key, sweep), table))
    return sections


def _gaining(curves: _Named) -> _Named:
    """Those whose strategy can gain over smart charging."""
    return {name: it for name, it in curves.items() if not it["strategy"].is_in(REFERENCES).any()}


def _charts(curves: _Named, key: str, sweep: Shown) -> list[Drawn]:
    rows, is_fee = pl.concat(curves.values()), key.startswith("fees.")
    remarks = [strategy_remark(rows)]
    if has_many_short := (rows[SHORT] > MANY_SHORT_PERCENT).any():
        remarks.append(f"Crosses: over {MANY_SHORT_PERCENT} % of departures leave short")

    bill = _chart(curves, key, BILL, sweep.bill_title)
    dashed = []
    if len(curves) <= len(SERIES_COLOURS):
        reference = _chart(curves, key, UNMANAGED_BILL, sweep.bill_title)["layer"][0]
        bill["layer"].insert(0, reference | {"mark": {"type": "line", "strokeDash": [5, 4]}})
        dashed = ["Dashed: unmanaged charging"]
    costs = [Drawn(bill, "What each case costs. Lower is cheaper.", remarks + dashed)]
    if rows[SHORT].sum():
        short = _chart(curves, key, SHORT, "Departures that leave short, %")
        caption = "How often a car leaves with less than its driver asked for."
        costs.append(Drawn(short, caption, remarks))

    revenue = _chart(curves, key, REVENUE, "Revenue, € per car and year")
    caption = "What each case saves against unmanaged charging in the same case."
    savings = [Drawn(revenue, caption, remarks + sweep.reference_remarks())]
    if gains := _gaining(curves):
        savings.insert(0, _gain_chart(gains, key, remarks[1:]))
    # A fee is varied to see the gain fall. Along another key, savings alone could mislead.
    if not is_fee and (has_many_short or sweep.reference_moves):
        return costs + savings
    return savings + costs


def _gain_chart(curves: _Named, key: str, remarks: list[str]) -> Drawn:
    rows = pl.concat(curves.values())
    chart = _chart(curves, key, GAIN, "Gain over smart, € per car and year")
    remarks = [strategy_remark(rows), *remarks]
    needed = rows["break_even_gain_eur"].unique()
    if rows.filter(_HAS_BATTERY).height:
        remarks.insert(1, "The gain includes what the stationary battery saves")
    elif key.startswith("fees.") and len(needed) == 1:
        chart["layer"] += _needed_line(needed[0])
    source = "discharging" if (rows["strategy"] == "bidirectional").all() else "the strategy"
    return Drawn(chart, f"What {source} adds to smart charging. Each point is a case.", remarks)


def _named(curves: list[pl.DataFrame], key: str, keys: Sequence[str]) -> _Named:
    """By whatever tells them apart."""
    firsts = [curve.row(0, named=True) for curve in curves]
    others = [each for each in [*keys, "pool"] if each != key]
    telling = [each for each in others if len({row[each] for row in firsts}) > 1] or ["pool"]

    def part(each: str, value: object) -> str:
        text = value_text(value)
        return _plain(text) if isinstance(value, str) else f"{_plain(each)} {text}"

    return {
        ", ".join(part(each, row[each]) for each in telling): curve
        for row, curve in zip(firsts, curves, strict=True)
    }


def _plain(text: str) -> str:
    """A legend has little room, so keys lose their table and unit."""
    return re.sub(
        r"^(?:fees(?:\.components)?|trading|pools|homes|sites|investment)\.|[._]eur_mwh", "", text
    )


def _chart(curves: _Named, key: str, measure: str, title: str) -> Spec:
    points = pl.concat(
        curve.select(SHORT, name=pl.lit(name), x=pl.col(key), eur=pl.col(measure).fill_null(0))
        for name, curve in curves.items()
    ).with_columns(pl.col(SHORT, "eur").round(2))
    place = {"x": charts.scale_axis("x", key_title(key)), "y": charts.number("eur", title)}
    tooltip = [
        {"field": "name", "title": "Curve"},
        charts.number("x", key_title(key)),
        charts.number("eur", title),
        charts.number(SHORT, "Left short, %"),
    ]
    encoding: Spec = {**place, "tooltip": tooltip}
    mark: Spec = {"type": "line", "point": True}
    names: list[Spec] = []
    if len(curves) <= len(SERIES_COLOURS):
        encoding["color"] = charts.colours("name", dict(zip(curves, SERIES_COLOURS, strict=False)))
    else:
        encoding["detail"] = {"field": "name"}
        point = {"color": charts.BLUE, "size": 16}
        mark |= {"color": charts.BLUE, "strokeWidth": 1, "opacity": 0.45, "point": point}
        names = [_names_at_starts(points)]
    lines = {"data": charts.data(points), "mark": mark, "encoding": encoding}
    layers = [lines, *names]
    if (strained := points.filter(pl.col(SHORT) > MANY_SHORT_PERCENT)).height:
        cross = {"type": "point", "shape": "M-1,-1L1,1M-1,1L1,-1", "size": 160, "opacity": 1}
        layers.append(
            {
                "data": charts.data(strained),
                "mark": cross | {"color": charts.BLACK},
                "encoding": {**place, "tooltip": tooltip},
            }
        )
    return {"height": 260, "layer": layers}


def _names_at_starts(points: pl.DataFrame) -> Spec:
    """Too many for a legend, they are named at their start, as far as the names stay apart."""
    starts = points.group_by("name", maintain_order=True).first().sort("eur", descending=True)
    room = (
        points.select(pl.col("eur").max().clip(0) - pl.col("eur").min().clip(None, 0)).item() / 18
    )
    named: list[dict[str, Any]] = []
    for row in starts.iter_rows(named=True):
        if not named or named[-1]["eur"] - row["eur"] >= room:
            named.append(row)
    x, y = ({"field": name, "type": "quantitative"} for name in ("x", "eur"))
    return {
        "data": {"values": named},
        "mark": {"type": "text", "align": "left", "dx": 6, "fontSize": 11},
        "encoding": {"x": x, "y": y, "text": {"field": "name"}},
    }


def _needed_line(eur: float) -> list[Spec]:
    text = f"The charger needs {whole(eur)} €"
    place = {"align": "right", "baseline": "bottom", "dy": -3, "x": "width", "fontSize": 12}
    return [
        {
            "data": {"values": [{"eur": eur}]},
            "mark": mark,
            "encoding": {"y": {"field": "eur", "type": "quantitative"}},
        }
        for mark in (
            {"type": "rule", "strokeDash": [5, 4]},
            {"type": "text", "text": text, **place},
        )
    ]


def _break_evens(curves: _Named, key: str) -> Table:
    rows = []
    for name, curve in curves.items():
        fees, gains, needed = (
            curve[key].to_list(),
            curve[GAIN].to_list(),
            curve["break_even_gain_eur"][0],
        )
        if found := break_even(fees, gains, needed):
            parts, digits = (100, 2) if fee_unit(key) == "share" else (1, 1)
            bound = math.ceil(found.fee * parts) / parts
            fee = f"under {bound:g}" if found.is_rough else f"{found.fee:.{digits}f}"
            where = "add cases between" if found.is_rough else "between the cases at"
            said = f"{where} {found.below:g} and {found.above:g}"
        elif gains[0] >= needed:
            fee, said = "", f"pays at {fees[-1]:g}"
        else:
            fee, said = "", f"does not pay at {fees[0]:g}"
        rows.append([name, whole(gains[0]), whole(needed), fee, said])
    return (
        "Curve",
        "Gain at lowest fee €",
        "Gain needed €",
        f"Break-even {fee_unit(key)}",
        "Remark",
    ), rows
