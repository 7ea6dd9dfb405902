"""A sweep's countries, ranked by gain over smart, with each price period beside the others."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import polars as pl

from marketsim.report import charts
from marketsim.report.charts import SERIES_COLOURS, Spec
from marketsim.report.document import Chart, Table
from marketsim.report.sweep_view import key_title, value_text
from marketsim.report.wording import whole
from marketsim.runs.measures import GAIN
from marketsim.studies.ranking import BREAK_EVEN_GAIN, NO_GAIN


class Ranking(NamedTuple):
    title: str
    verdict: str
    """A sentence on whether discharging pays anywhere."""
    table: Table
    chart: Chart | None
    """Only the first ranking of each pool has a chart."""


def rankings(ranking: pl.DataFrame, keys: Sequence[str]) -> list[Ranking]:
    """Return a ranking for each pool and each setting of the keys that are varied beside it."""
    varied = [key for key in keys if key in ranking.columns and ranking[key].n_unique() > 1]
    found, seen_pools = [], set()
    for _, rows in ranking.group_by(*varied, "pool", maintain_order=True):
        if rows["country"].n_unique() < 2:
            continue
        first = rows.row(0, named=True)
        settings = (f"{key_title(key)} = {value_text(first[key])}" for key in varied)
        title, periods = "; ".join([first["pool"], *settings]), sorted(rows["period"].unique())
        # Countries are in the order of the latest period, and then of those before it.
        rows = rows.sort("period", pl.col(GAIN).is_not_nan(), GAIN, descending=True)
        known, verdict, chart = rows.filter(pl.col(GAIN).is_not_nan()), _verdict(rows), None
        if known.height and first["pool"] not in seen_pools and len(periods) <= len(SERIES_COLOURS):
            chart = _chart(known, periods, [title, verdict.removesuffix(".")])
        found.append(Ranking(title, verdict, _table(rows, periods), chart))
        seen_pools.add(first["pool"])
    return found


def _verdict(rows: pl.DataFrame) -> str:
    country = "country with figures" if rows[GAIN].is_nan().any() else "country"
    rows = rows.filter(pl.col(GAIN).is_not_nan())
    if rows.is_empty():
        return "All figures are withheld, so no country has a rank."
    if rows["rank"].is_null().all():
        return f"Discharging gains nothing in any {country}, so none has a rank."
    charger = "the charger"
    if rows[BREAK_EVEN_GAIN].n_unique() == 1:
        charger += f", which needs {whole(rows[BREAK_EVEN_GAIN][0])} € a year"
    paying = rows.filter(pl.col("rank").is_not_null(), pl.col(GAIN) >= pl.col(BREAK_EVEN_GAIN))
    if paying.is_empty():
        return f"In no {country} does the gain pay for {charger}."
    count, total = paying["country"].n_unique(), rows["country"].n_unique()
    when = ", in at least one period," if rows["period"].n_unique() > 1 else ""
    return f"In {count} of {total} countries{when} the gain pays for {charger}."


def _table(rows: pl.DataFrame, periods: list[str]) -> Table:
    lines = []
    for (country,), country_rows in rows.group_by("country", maintain_order=True):
        by_period = {row["period"]: row for row in country_rows.iter_rows(named=True)}
        figures, remarks = [], []
        for period in periods:
            if (row := by_period.get(period)) is None:
                figures += ["", ""]
                continue
            gain = "–" if math.isnan(row[GAIN]) else whole(row[GAIN])
            figures += [gain, str(row["rank"] or "none")]
            if remark := _remark(row):
                remarks.append(f"{period}: {remark}" if len(periods) > 1 else remark)
        lines.append([country, *figures, ". ".join(remarks)])
    headings = [text for period in periods for text in (f"{period} €", "Rank")]
    return Table(["Country", *headings, "Remarks"], lines, text_columns=1, ends_in_remarks=True)


def _remark(row: dict[str, Any]) -> str:
    parts = [NO_GAIN] if row["flags"].startswith(NO_GAIN) else []
    if (count := len(row["zones"].split(", "))) > 1 and not math.isnan(row[GAIN]):
        lowest, highest = whole(row["lowest_zone_eur"]), whole(row["highest_zone_eur"])
        parts.append(f"{count} zones, {lowest} to {highest} €")
    if flags := _input_flags(row["flags"]):
        parts.append(f"⚑ {flags}")
    return "; ".join(parts)


def _input_flags(flags: str) -> str:
    """Drop the flag for no gain, which is a result and no sign that a country's inputs differ."""
    return flags.removeprefix(NO_GAIN).removeprefix("; ")


def _chart(rows: pl.DataFrame, periods: list[str], remarks: list[str]) -> Chart:
    rows = rows.with_columns(flags=pl.Series([_input_flags(flags) for flags in rows["flags"]]))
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
    names = charts.text("country", "Country"), charts.text("period", "Period")
    dots = charts.plot(
        points,
        {"type": "circle", "size": 90, "opacity": 0.9},
        y=y,
        x=x,
        color=charts.colours("period", dict(zip(periods, SERIES_COLOURS, strict=False))),
        tooltip=[*names, charts.number("eur", "€"), charts.text("flags", "Differs in")],
    )
    layers: list[Spec] = [dots]
    if rows[BREAK_EVEN_GAIN].n_unique() == 1:
        needed = rows.select(eur=BREAK_EVEN_GAIN).head(1)
        layers.append(charts.plot(needed, {"type": "rule", "strokeDash": [5, 4]}, x=x))
        remarks = [*remarks, "Dashed: the gain that the charger needs"]
    spec = {"height": {"step": 19}, "layer": layers}
    return Chart(spec, "Gain over smart by country and period.", remarks)
