"""Countries ranked, with each price period beside the others."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import polars as pl

from marketsim.report import charts
from marketsim.report.charts import SERIES_COLOURS, Spec
from marketsim.report.sweep_curves import Drawn
from marketsim.report.sweep_words import setting_text
from marketsim.report.wording import Table, whole
from marketsim.runs.measures import GAIN
from marketsim.studies.ranking import NEEDED, NO_GAIN


@dataclass(frozen=True)
class Ranking:
    title: str
    verdict: str
    """Whether discharging pays anywhere."""
    table: Table
    chart: Drawn | None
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
        rows = rows.sort("period", pl.col(GAIN).is_not_nan(), GAIN, descending=True)
        known, chart = rows.filter(pl.col(GAIN).is_not_nan()), None
        if known.height and first["pool"] not in drawn and len(periods) <= len(SERIES_COLOURS):
            chart = _chart(known, periods, [title, _verdict(rows).removesuffix(".")])
        found.append(Ranking(title, _verdict(rows), _table(rows, periods), chart))
        drawn.add(first["pool"])
    return found


def _verdict(rows: pl.DataFrame) -> str:
    country = "country with figures" if rows[GAIN].is_nan().any() else "country"
    rows = rows.filter(pl.col(GAIN).is_not_nan())
    if rows.is_empty():
        return "All figures are withheld, so no country has a rank."
    if rows["rank"].is_null().all():
        return f"Discharging gains nothing in any {country}, so none has a rank."
    needs = f", which needs {whole(rows[NEEDED][0])} € a year"
    needs = needs if rows[NEEDED].n_unique() == 1 else ""
    paying = rows.filter(pl.col("rank").is_not_null(), pl.col(GAIN) >= pl.col(NEEDED))
    if paying.is_empty():
        return f"In no {country} does the gain pay for the charger{needs}."
    count, every = paying["country"].n_unique(), rows["country"].n_unique()
    when = ", in at least one period," if rows["period"].n_unique() > 1 else ""
    return f"In {count} of {every} countries{when} the gain pays for the charger{needs}."


def _table(rows: pl.DataFrame, periods: list[str]) -> Table:
    lines = []
    for (country,), its in rows.group_by("country", maintain_order=True):
        by_period = {row["period"]: row for row in its.iter_rows(named=True)}
        figures, remarks = [], []
        for period in periods:
            row = by_period.get(period)
            figures += [_gain(row[GAIN]), str(row["rank"] or "none")] if row else ["", ""]
            if row and (said := _remark(row)):
                remarks.append(f"{period}: {said}" if len(periods) > 1 else said)
        lines.append([country, *figures, ". ".join(remarks)])
    headings = [text for period in periods for text in (f"{period} €", "Rank")]
    return ["Country", *headings, "Remarks"], lines


def _gain(eur: float) -> str:
    return "–" if math.isnan(eur) else whole(eur)


def _differences(flags: str) -> str:
    """To gain nothing is a result, and no sign that a country's inputs differ."""
    return flags.removeprefix(NO_GAIN).removeprefix("; ")


def _remark(row: dict[str, Any]) -> str:
    said = [NO_GAIN] if row["flags"].startswith(NO_GAIN) else []
    if (count := len(row["zones"].split(", "))) > 1 and not math.isnan(row[GAIN]):
        lowest, highest = whole(row["lowest_zone_eur"]), whole(row["highest_zone_eur"])
        said.append(f"{count} zones, {lowest} to {highest} €")
    if differences := _differences(row["flags"]):
        said.append(f"⚑ {differences}")
    return "; ".join(said)


def _chart(rows: pl.DataFrame, periods: list[str], remarks: list[str]) -> Drawn:
    rows = rows.with_columns(flags=pl.Series([_differences(it) for it in rows["flags"]]))
    if (rows["flags"] != "").any():
        remarks = [*remarks, "A country with * is flagged in the report's table"]
    is_flagged = (pl.col("flags") != "").any().over("country")
    points = rows.select(
        "period",
        "flags",
        country=pl.when(is_flagged).then(pl.col("country") + " *").otherwise("country"),
        eur=pl.col(GAIN).round(),
    )
    x = charts.scale_axis("eur", "Gain over smart, € per car and year")
    y = charts.rows_axis("country")
    y["axis"] |= {"grid": True}
    dots = {
        "data": charts.data(points),
        "mark": {"type": "circle", "size": 90, "opacity": 0.9},
        "encoding": {
            "y": y,
            "x": x,
            "color": charts.colours("period", dict(zip(periods, SERIES_COLOURS, strict=False))),
            "tooltip": [
                *({"field": name, "title": name.capitalize()} for name in ("country", "period")),
                charts.number("eur", "€"),
                {"field": "flags", "title": "Differs in"},
            ],
        },
    }
    layers: list[Spec] = [dots]
    if rows[NEEDED].n_unique() == 1:
        needed, line = rows.select(eur=NEEDED).head(1), {"type": "rule", "strokeDash": [5, 4]}
        layers.append({"data": charts.data(needed), "mark": line, "encoding": {"x": x}})
        remarks = [*remarks, "Dashed: the gain that the charger needs"]
    chart = {"height": {"step": 19}, "layer": layers}
    return Drawn(chart, "Gain over smart by country and period.", remarks)
