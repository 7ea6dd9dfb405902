"""A sweep's countries: ranked by gain and by saving, and in a heat map against another key."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import polars as pl

from marketsim.report import charts
from marketsim.report.charts import SERIES_COLOURS, Spec
from marketsim.report.document import Chart, Table
from marketsim.report.sweep_view import key_title, value_text
from marketsim.report.wording import whole, with_error
from marketsim.runs.measures import ERRORS, GAIN, GAIN_ERROR, REVENUE
from marketsim.studies.ranking import BREAK_EVEN_GAIN, NO_GAIN, RANKS
from price_data.errors import listed

_MOST_COLUMNS = 16
_HEAT = ["#f3c98b", "#f7f7f7", "#6db3de"]
"""From far too little gain, through just enough, to plenty. Black figures read on all three."""
_FLAGGED = "A country with * is flagged in the report's table"


class Ranking(NamedTuple):
    title: str
    verdict: str
    """A sentence on whether discharging pays anywhere."""
    table: Table
    by_saving: Table
    chart: Chart | None
    """Only the first ranking of each pool has a chart."""


class HeatMap(NamedTuple):
    verdict: str
    """Sentences on what the map shows, and in how many countries discharging pays."""
    chart: Chart


def rankings(ranking: pl.DataFrame, keys: Sequence[str]) -> list[Ranking]:
    """Return a ranking for each pool and each setting of the keys that are varied beside it."""
    varied = _varied(ranking, keys)
    found, seen_pools = [], set()
    for _, rows in ranking.group_by(*varied, "pool", maintain_order=True):
        if rows["country"].n_unique() < 2:
            continue
        first = rows.row(0, named=True)
        settings = (f"{key_title(key)} = {value_text(first[key])}" for key in varied)
        title, periods = "; ".join([first["pool"], *settings]), sorted(rows["period"].unique())
        rows = _in_order(rows, GAIN)
        known, verdict, chart = rows.filter(pl.col(GAIN).is_not_nan()), _verdict(rows), None
        if known.height and first["pool"] not in seen_pools and len(periods) <= len(SERIES_COLOURS):
            chart = _chart(known, periods, [title, verdict.removesuffix(".")])
        tables = (_table(_in_order(rows, it), periods, it) for it in (GAIN, REVENUE))
        found.append(Ranking(title, verdict, next(tables), next(tables), chart))
        seen_pools.add(first["pool"])
    return found


def heat_maps(ranking: pl.DataFrame, keys: Sequence[str]) -> list[HeatMap]:
    """Draw the gain by country and by the other varied keys, for each period and pool.

    The latest period comes first. There is no map if only one of the two is varied.
    """
    varied, maps = _varied(ranking, keys), []
    known = ranking.filter(pl.col(GAIN).is_not_nan())
    known = known.sort("period", descending=True, maintain_order=True)
    for (period, pool), rows in known.group_by("period", "pool", maintain_order=True):
        if varied and rows["country"].n_unique() > 1 and 1 < rows.n_unique(varied) <= _MOST_COLUMNS:
            maps.append(_heat_map(rows, varied, f"{pool}, {period}"))
    if maps and (others := _other_periods(known, varied)):
        maps[0] = maps[0]._replace(verdict=f"{maps[0].verdict} {others}")
    return maps


def _other_periods(rows: pl.DataFrame, varied: list[str]) -> str:
    """Say how the first pool fares in earlier periods, lest the latest pass for a usual one."""
    rows = rows.filter(pl.col("period") != rows["period"][0], pool=rows["pool"][0])
    pays = (pl.col(GAIN) >= pl.col(BREAK_EVEN_GAIN)).sum()
    counts = rows.group_by("period", *varied).agg(paying=pays).group_by("period").max()
    if counts.is_empty():
        return ""
    period, count = counts.sort("paying", "period").select("period", "paying").row(0)
    return (
        f"At the prices of {period}, it pays in {f'at most {count}' if count else 'none at all'}."
    )


def _heat_map(rows: pl.DataFrame, varied: list[str], title: str) -> HeatMap:
    if all(rows.schema[key].is_numeric() for key in varied):
        rows = rows.sort(varied, maintain_order=True)
    settings = [", ".join(map(value_text, values)) for values in rows.select(varied).rows()]
    errors = rows[GAIN_ERROR]
    cells = _with_marked_countries(rows).select(
        "country",
        "flags",
        setting=pl.Series(settings),
        eur=pl.col(GAIN).round(),
        figure=pl.Series(list(map(whole, rows[GAIN]))),
        with_error=pl.Series(list(map(with_error, rows[GAIN], errors))),
        surplus=(pl.col(GAIN) - pl.col(BREAK_EVEN_GAIN)).round(1),
    )
    order = cells.group_by("country", maintain_order=True).agg(pl.mean("eur"))
    countries = order.sort("eur", descending=True, maintain_order=True)["country"].to_list()
    columns = len(set(settings))
    axis = {"orient": "top", "labelAngle": 0, "ticks": False, "domain": False}
    x = charts.text("setting", "; ".join(map(key_title, varied)), sort=None, axis=axis)
    y = charts.rows_axis("country") | {"sort": countries}
    lowest, highest = min(*cells["surplus"], -1), max(*cells["surplus"], 1)
    scale = {"domain": [lowest, 0, highest], "range": _HEAT, "interpolate": "lab"}
    colour = charts.number("surplus", None, scale=scale, legend=None)
    tooltip = [
        charts.text("country", "Country"),
        charts.text("with_error", "Gain, €"),
        charts.text("flags", "Differs in"),
    ]
    # A narrow page has no room for the errors, which the tooltips and tables still have.
    text = f"(page - 200) / {columns} > 80 ? datum.with_error : datum.figure"
    figures = {
        "type": "text",
        "text": {"expr": text},
        "fontSize": {"expr": f"min(12, (page - 170) / {columns} / 3)"},
        "fontWeight": {"expr": "datum.surplus >= 0 ? 'bold' : 'normal'"},
    }
    spec = {
        "data": charts.data(cells),
        "height": {"step": 19 if len(countries) > 15 else 28},
        "encoding": {"x": x, "y": y, "tooltip": tooltip},
        "layer": [
            {"mark": {"type": "rect", "stroke": "white"}, "encoding": {"color": colour}},
            {"mark": figures},
        ],
    }
    remarks = [
        f"Gain over smart, € per car and year: {title}",
        f"Blue and bold: the gain pays for {_charger(rows)}",
    ]
    if (cells["flags"] != "").any():
        remarks.append(_FLAGGED)
    paying = cells.group_by("setting", maintain_order=True).agg((pl.col("surplus") >= 0).sum())
    (first, at_first), *_, (last, at_last) = paying.rows()
    verdict = (
        f"The figures are what discharging adds to smart charging, in € per car and year "
        f"({title}). That pays for the charger in {at_first or 'none'} of {len(countries)} "
        f"countries at {first}, and in {at_last or 'none'} at {last} ({x['title']})."
    )
    return HeatMap(verdict, Chart(spec, "", remarks))


def _varied(ranking: pl.DataFrame, keys: Sequence[str]) -> list[str]:
    return [key for key in keys if key in ranking.columns and ranking[key].n_unique() > 1]


def _in_order(rows: pl.DataFrame, measure: str) -> pl.DataFrame:
    """Put countries in the order of the latest period, and then of those before it."""
    return rows.sort("period", pl.col(measure).is_not_nan(), measure, descending=True)


def _charger(rows: pl.DataFrame) -> str:
    if rows[BREAK_EVEN_GAIN].n_unique() > 1:
        return "the charger"
    return f"the charger, which needs {whole(rows[BREAK_EVEN_GAIN][0])} € a year"


def _verdict(rows: pl.DataFrame) -> str:
    country = "country with figures" if rows[GAIN].is_nan().any() else "country"
    rows = rows.filter(pl.col(GAIN).is_not_nan())
    if rows.is_empty():
        return "All figures are withheld, so no country has a rank."
    if rows["rank"].is_null().all():
        return f"Discharging gains nothing in any {country}, so none has a rank."
    paying = rows.filter(pl.col("rank").is_not_null(), pl.col(GAIN) >= pl.col(BREAK_EVEN_GAIN))
    verdict = f"In no {country} does the gain pay for {_charger(rows)}."
    if paying.height:
        count, total = paying["country"].n_unique(), rows["country"].n_unique()
        when = ", in at least one period," if rows["period"].n_unique() > 1 else ""
        verdict = f"In {count} of {total} countries{when} the gain pays for {_charger(rows)}."
    close = rows.filter((pl.col(GAIN) - pl.col(BREAK_EVEN_GAIN)).abs() < pl.col(GAIN_ERROR))
    if close.height:
        countries = listed(close["country"].unique(maintain_order=True).to_list())
        verdict += f" Whether it pays is within the error for {countries}."
    return verdict


def _table(rows: pl.DataFrame, periods: list[str], measure: str) -> Table:
    lines = []
    for (country,), country_rows in rows.group_by("country", maintain_order=True):
        by_period = {row["period"]: row for row in country_rows.iter_rows(named=True)}
        figures, remarks = [], []
        for period in periods:
            if (row := by_period.get(period)) is None:
                figures += ["", ""]
                continue
            eur, error = row[measure], row[ERRORS[measure]]
            best, worst = (row[column] for column in RANKS[measure])
            rank = f"{best}\u00a0to\u00a0{worst}" if error is not None and best != worst else best
            figures += ["–" if math.isnan(eur) else with_error(eur, error), str(rank or "none")]
            if remark := _remark(row, measure):
                remarks.append(f"{period}: {remark}" if len(periods) > 1 else remark)
        lines.append([country, *figures, ". ".join(remarks)])
    # A browser would break a long heading inside a date.
    names = (period.replace(" to ", " to\n") for period in periods)
    headings = [text for name in names for text in (f"{name} €", "Rank")]
    return Table(["Country", *headings, "Remarks"], lines, text_columns=1, ends_in_remarks=True)


def _remark(row: dict[str, Any], measure: str) -> str:
    parts = [NO_GAIN] if row["flags"].startswith(NO_GAIN) else []
    count = len(row["zones"].split(", "))
    if measure == GAIN and count > 1 and not math.isnan(row[GAIN]):
        lowest, highest = whole(row["lowest_zone_eur"]), whole(row["highest_zone_eur"])
        parts.append(f"{count} zones, {lowest} to {highest} €")
    if flags := _input_flags(row["flags"]):
        parts.append(f"⚑ {flags}")
    return "; ".join(parts)


def _input_flags(flags: str) -> str:
    """Drop the flag for no gain, which is a result and no sign that a country's inputs differ."""
    return flags.removeprefix(NO_GAIN).removeprefix("; ")


def _with_marked_countries(rows: pl.DataFrame) -> pl.DataFrame:
    """Put a * after each country whose inputs differ from the others' in any of its rows."""
    rows = rows.with_columns(flags=pl.Series([_input_flags(flags) for flags in rows["flags"]]))
    is_flagged = (pl.col("flags") != "").any().over("country")
    marked = pl.when(is_flagged).then(pl.col("country") + " *").otherwise("country")
    return rows.with_columns(country=marked)


def _chart(rows: pl.DataFrame, periods: list[str], remarks: list[str]) -> Chart:
    rows = _with_marked_countries(rows)
    if (rows["flags"] != "").any():
        remarks = [*remarks, _FLAGGED]
    points = rows.select("period", "flags", "country", **charts.interval(GAIN, GAIN_ERROR))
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
    if points["low"].is_not_null().any():
        layers.append(charts.error_bars(points, x, y))
        remarks = [*remarks, "Lines: 95 % intervals"]
    if rows[BREAK_EVEN_GAIN].n_unique() == 1:
        needed = rows.select(eur=BREAK_EVEN_GAIN).head(1)
        layers.append(charts.plot(needed, {"type": "rule", "strokeDash": [5, 4]}, x=x))
        remarks = [*remarks, "Dashed: the gain that the charger needs"]
    spec = {"height": {"step": 19}, "layer": layers}
    return Chart(spec, "Gain over smart by country and period.", remarks)
