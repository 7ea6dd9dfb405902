"""Countries ranked, with each price period beside the others."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import polars as pl

from marketsim.analysis.measures import GAIN
from marketsim.reporting import charts
from marketsim.reporting.charts import SERIES_COLOURS, Spec
from marketsim.reporting.sweep_words import setting_text
from marketsim.reporting.wording import Table, whole


@dataclass(frozen=True)
class Ranking:
    title: str
    table: Table
    chart: Spec | None
    """Only each pool's first setting has one."""


def rankings(ranking: pl.DataFrame, keys: Sequence[str]) -> list[Ranking]:
    settings = [key for key in keys if key in ranking.columns and ranking[key].n_unique() > 1]
    found, drawn = [], set()
    for _, rows in ranking.group_by(*settings, "pool", maintain_order=True):
        if rows["country"].n_unique() < 2:
            continue
        first = rows.row(0, named=True)
        title = "; ".join(filter(None, [first["pool"], setting_text(first, settings)]))
        periods = sorted(rows["period"].unique())
        # In the order of the latest period, and then of those before it.
        rows = rows.sort("period", pl.col("rank").is_not_null(), GAIN, descending=True)
        has_chart = first["pool"] not in drawn and len(periods) <= len(SERIES_COLOURS)
        found.append(
            Ranking(title, _table(rows, periods), _chart(rows, periods) if has_chart else None)
        )
        drawn.add(first["pool"])
    return found


def _table(rows: pl.DataFrame, periods: list[str]) -> Table:
    lines = []
    for (country,), its in rows.group_by("country", maintain_order=True):
        by_period = {row["period"]: row for row in its.iter_rows(named=True)}
        figures, remarks = [], []
        for period in periods:
            row = by_period.get(period)
            figures += [whole(row[GAIN]), str(row["rank"] or "none")] if row else ["", ""]
            if row and (said := _remark(row)):
                remarks.append(f"{period}: {said}" if len(periods) > 1 else said)
        lines.append([country, *figures, ". ".join(remarks)])
    headings = [text for period in periods for text in (f"{period} €", "Rank")]
    return ["Country", *headings, "Zones and differences"], lines


def _remark(row: dict[str, Any]) -> str:
    count = len(row["zones"].split(", "))
    spread = f"{count} zones, {whole(row['lowest_zone_eur'])} to {whole(row['highest_zone_eur'])} €"
    return "; ".join(filter(None, [spread * (count > 1), row["flags"] and f"⚑ {row['flags']}"]))


def _chart(rows: pl.DataFrame, periods: list[str]) -> Spec:
    is_flagged = (pl.col("flags") != "").any().over("country")
    points = rows.drop_nulls("rank").select(
        "period",
        "flags",
        country=pl.when(is_flagged).then(pl.col("country") + " *").otherwise("country"),
        eur=pl.col(GAIN).round(),
    )
    y = charts.rows_axis("country")
    y["axis"] |= {"grid": True}
    return {
        "data": charts.data(points),
        "height": {"step": 19},
        "mark": {"type": "circle", "size": 90, "opacity": 0.9},
        "encoding": {
            "y": y,
            "x": charts.scale_axis("eur", "Gain over smart, € per car and year"),
            "color": charts.colours("period", dict(zip(periods, SERIES_COLOURS, strict=False))),
            "tooltip": [
                *({"field": name, "title": name.capitalize()} for name in ("country", "period")),
                charts.number("eur", "€"),
                {"field": "flags", "title": "Differs in"},
            ],
        },
    }
