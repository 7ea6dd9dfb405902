"""Curves along each varied number, with the break-even fee, and bars for other keys."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import polars as pl

from marketsim.analysis.curves import break_even, curves_along
from marketsim.analysis.measures import GAIN, REVENUE
from marketsim.keys.pools import BUILT_IN_STRATEGIES
from marketsim.reporting import charts
from marketsim.reporting.charts import SERIES_COLOURS, Spec, strategy_colours
from marketsim.reporting.sweep_words import Shown, fee_unit, key_title, value_text
from marketsim.reporting.wording import Table, whole

_TITLES = {GAIN: "Gain over smart", REVENUE: "Revenue"}
_MOST_BARS = 40


@dataclass(frozen=True)
class Curves:
    title: str
    is_fee: bool
    gain: Spec | None
    revenue: Spec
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


def shown_strategies(summary: pl.DataFrame) -> list[str]:
    """A remark, where further strategies leave that open."""
    if summary["strategy"].is_in(BUILT_IN_STRATEGIES).all():
        return []
    names = ", ".join(boldest_rows(summary)["strategy"].unique(maintain_order=True))
    return [f"Curves and bars show: {names}. The table of results has every strategy."]


def curve_sections(sweep: Shown) -> list[Curves]:
    summary, cases, keys = sweep.summary, sweep.cases, sweep.keys
    rows = boldest_rows(summary).join(
        cases.select("case", "break_even_gain_eur"), "case", maintain_order="left"
    )
    sections = []
    for key in (each for each in keys if summary.schema[each].is_numeric() and each != "seed"):
        if not (curves := _named(curves_along(rows, key, keys), key, keys)):
            continue
        gains = {
            name: it
            for name, it in curves.items()
            if not it["strategy"].is_in(["unmanaged", "smart"]).any()
        }
        is_fee = key.startswith("fees.")
        gain = _chart(gains, key, GAIN) if gains else None
        needed = {each for curve in gains.values() for each in curve["break_even_gain_eur"]}
        if gain and is_fee and len(needed) == 1:
            gain["layer"] += _needed_line(needed.pop())
        table = _break_evens(gains, key) if gains and is_fee else None
        sections.append(Curves(key_title(key), is_fee, gain, _chart(curves, key, REVENUE), table))
    return sections


def case_bars(sweep: Shown) -> Spec | None:
    rows = boldest_rows(sweep.summary)
    if rows.height > _MOST_BARS:
        return None
    label = pl.col("case").replace(sweep.labels)
    label = pl.format("{}\n{}", label, "pool") if rows["pool"].n_unique() > 1 else label
    bars = rows.select(
        charts.wrapped(rows.select(bar=label)["bar"]),
        (pl.col(REVENUE) - pl.col(GAIN)).round(1).alias("Smart charging"),
        pl.col(GAIN).round(1).alias("Discharging"),
    ).unpivot(index="bar", variable_name="part", value_name="eur")
    return {
        "data": charts.data(bars),
        "height": charts.rows_height(bars["bar"]),
        "mark": "bar",
        "encoding": {
            "y": charts.rows_axis("bar", scale={"paddingInner": 0.3}),
            "x": charts.scale_axis("eur", "Revenue, € per car and year"),
            "color": charts.colours(
                "part", {"Smart charging": charts.PURPLE, "Discharging": charts.BLUE}
            ),
            "order": {"field": "part", "sort": "descending"},
            "tooltip": [{"field": "bar", "title": "Case"}, charts.number("eur", "€")],
        },
    }


def _named(curves: list[pl.DataFrame], key: str, keys: Sequence[str]) -> dict[str, pl.DataFrame]:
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


def _chart(curves: dict[str, pl.DataFrame], key: str, measure: str) -> Spec:
    points = pl.concat(
        curve.select(name=pl.lit(name), x=pl.col(key), eur=pl.col(measure).round(1))
        for name, curve in curves.items()
    )
    x, y = charts.scale_axis("x", key_title(key)), f"{_TITLES[measure]}, € per car and year"
    encoding = {
        "x": x,
        "y": charts.number("eur", y),
        "tooltip": [
            {"field": "name", "title": "Curve"},
            charts.number("x", key_title(key)),
            charts.number("eur", "€"),
        ],
    }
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
    return {"height": 260, "layer": [lines, *names]}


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


def _break_evens(curves: dict[str, pl.DataFrame], key: str) -> Table:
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
