"""Europe's prices without cars, what their daily spread lacks, and what a car earns on them."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import polars as pl

import marketsim
from experiments.coverage import read_prices
from experiments.europe_adoption import whole_days
from experiments.europe_inputs import RENEWABLES, Tables
from experiments.europe_study import YEARS, EuropeStudy
from experiments.output import table_section
from experiments.study import EUR, SCENARIO
from experiments.system_fleets import beside
from marketsim.report import charts
from marketsim.report.wording import rounded

_STATISTICS = ("Mean price", "Daily spread", "Daily low", "Daily high", "Daily standard deviation")
_MORE = 1.5
_EFFICIENCIES = (1.0, 0.9, 0.8)
_CYCLING = {
    **dict.fromkeys(("coal", "lignite"), (0.35, 57)),
    "nuclear": (0.7, 400),
    "gas_ccgt": (0.2, 43),
    "gas_ocgt": (0.5, 20),
}
"""Least load and € for each MW that starts, from Taljegard et al. 2021, Appendix B."""
_SUBSIDY_EUR_MWH = 20
# Kern et al. 2020, Table 4 and section 5: the mean price, its daily standard deviation, and the
# revenue as a multiple of that of 2020. Their years 2020, 2030 and 2050 stand beside our systems.
_FIGURE_5 = ((46.3, 5.0, 1.0), (61.2, 8.7, 2.0), (80.4, 25.9, 5.5))


def prices(study: EuropeStudy) -> None:
    """Set each zone's prices of 2025 beside real ones."""
    ours = _by_zone(study.whole_year(str(YEARS[0]), study.tables[YEARS[0]]).prices)
    real, rows = _real(study), []
    for zone, values in ours.items():
        theirs = real.get(zone, [None] * len(values))
        rows.append([zone, *(rounded(it[at], 0) for at in range(2) for it in (values, theirs))])
        for label, our, their in zip(_STATISTICS[:2], values, theirs, strict=False):
            study.add(f"No cars, {zone}: {label}", our, "€/MWh", "the plants of 2025")
            if their is not None:
                study.add(f"Real prices, {zone}: {label}", their, "€/MWh", "measured")
    headings = [f"{label}\n{whose}" for label in _STATISTICS[:2] for whose in ("model", "real")]
    remark = (
        "In €/MWh. The model has the plants of 2025 with the files' weather and demand. A country "
        "with several bidding zones has the mean of those with prices in --prices."
    )
    study.sections.append(table_section("Prices without cars", ["Zone", *headings], rows, remark))


def missing_spread(study: EuropeStudy) -> None:
    """Add what the files leave out, one thing after another, and watch the daily spread."""
    tables, scope, rows = study.sample(study.tables[YEARS[0]]), study.sampled, []
    steps: dict[str, tuple[str, Callable[[pl.DataFrame], pl.DataFrame]]] = {
        "As given": ("plants", lambda plants: plants),
        "Older plants are less efficient": ("plants", _with_older_plants),
        f"Wind and solar bid −{_SUBSIDY_EUR_MWH} €": ("plants", _with_subsidy),
        "Borders carry half": ("links", _at_half_power),
        "Storage offers half its power": ("storage", _at_half_power),
        "Start costs and least load": ("plants", _with_cycling),
    }
    found = {}
    for name, (table, step) in steps.items():
        tables = replace(tables, **{table: step(getattr(tables, table))})
        results = study.dispatch(f"Spread, {name}", tables)
        found[name] = _by_zone(results.prices)[study.zone]
    if real := _real(study).get(study.zone):
        found["Real prices of the whole year"] = real
    for name, values in found.items():
        for label, value in zip(_STATISTICS[:4], values, strict=False):
            study.add(f"{study.zone}, {name.lower()}: {label}", value, "€/MWh", scope)
        rows.append([name, *(rounded(value, 0) for value in values[:4])])
    remark = f"In €/MWh, in {study.zone} within Europe, on {scope}. Each row adds to those above."
    study.sections.append(
        table_section("What the spread lacks", ["", *_STATISTICS[:4]], rows, remark)
    )


def _with_older_plants(plants: pl.DataFrame) -> pl.DataFrame:
    """Split each kind that burns fossil fuel into equal parts of falling efficiency."""
    burns = pl.col("emissions") > 0
    parts = [
        plants.filter(burns).with_columns(
            pl.col("name") + f" {factor:g}",
            pl.col("mw") / len(_EFFICIENCIES),
            pl.col("efficiency") * factor,
        )
        for factor in _EFFICIENCIES
    ]
    return pl.concat([plants.filter(~burns), *parts], how="vertical_relaxed")


def _at_half_power(table: pl.DataFrame) -> pl.DataFrame:
    return table.with_columns(pl.col("^(mw|back_mw|charge_mw)$") / 2)


def _with_cycling(plants: pl.DataFrame) -> pl.DataFrame:
    rows = [(kind, *values) for kind, values in _CYCLING.items()]
    cycling = pl.DataFrame(rows, ["kind", "min_load", "start_eur_mw"], orient="row")
    return plants.join(cycling, "kind", how="left", maintain_order="left")


def _with_subsidy(plants: pl.DataFrame) -> pl.DataFrame:
    return plants.with_columns(
        pl.col("eur_mwh") - _SUBSIDY_EUR_MWH * pl.col("kind").is_in(RENEWABLES)
    )


def revenue(study: EuropeStudy) -> None:
    """Trade the cars of Kern et al. (2020) on the modelled prices of three systems."""
    systems: dict[str, Tables] = {str(year): study.tables[year] for year in YEARS}
    more = f"{YEARS[-1]} with {_MORE:g} times the wind and solar"
    systems[more] = study.tables[YEARS[-1]].with_more_renewables(_MORE)
    rows, bars, first, scope = [], {}, None, f"{study.zone}; ev2 cars that do not move prices"
    for (name, tables), paper in zip(systems.items(), _FIGURE_5, strict=True):
        system = study.whole_year(name, tables)
        keys = {"prices.file": system.folder / "prices.parquet", "prices.zone": study.zone}
        keys |= {"prices.strategy": "none", **whole_days(system)}
        keys |= {"pools.size": 2} if study.quick else {}
        folder = study.options.out / study.add_run(f"Trading, {name}")
        traded = marketsim.run(SCENARIO, folder, overrides=keys, workers=study.options.workers)
        study.note_mobility(traded)
        both = traded.summary.filter(strategy="bidirectional")
        earned = dict(both.select("pool", "revenue_eur_per_vehicle_year").rows())
        first, (mean, *_, deviation) = first or earned, _by_zone(system.prices)[study.zone]
        values = {
            "Mean price": (mean, "€/MWh", paper[0]),
            "Daily standard deviation": (deviation, "€/MWh", paper[1]),
            **{f"Revenue of {pool}": (eur, EUR, None) for pool, eur in earned.items()},
            "Against the first row": (
                sum(earned.values()) / sum(first.values()),
                "times",
                paper[2],
            ),
        }
        for label, (value, unit, theirs) in values.items():
            study.add(f"Modelled prices of {name}: {label}", value, unit, scope, theirs)
        rows.append([name, *(beside(value, theirs) for value, _, theirs in values.values())])
        bars[name.replace(more, "More wind and solar")] = earned
    headings = ["Modelled prices of", *(f"{label}\n{it[1]}" for label, it in values.items())]
    remark = f"In brackets are Kern et al.'s modelled years 2020, 2030 and 2050. Basis: {scope}."
    study.sections.append(table_section("Revenue on modelled prices", headings, rows, remark))
    colours = dict(zip(earned, (charts.BLUE, charts.ORANGE), strict=True))
    study.pictures.append(charts.bar_picture("Revenue on modelled prices", EUR, bars, colours))


@cache
def _real(study: EuropeStudy) -> dict[str, list[float]]:
    """Return the statistics of the real day-ahead prices, by country."""
    if not study.options.prices:
        return {}
    rows = read_prices({"prices.file": [str(study.options.prices)]}).filter(market="day_ahead")
    hourly = rows.group_by("zone", pl.col("time").dt.truncate("1h")).agg(pl.mean("price"))
    by_zone, countries = _by_zone(hourly), {}
    for country in study.tables[YEARS[0]].mean_mw:
        if own := [it for zone, it in by_zone.items() if zone.startswith(country)]:
            countries[country] = [sum(values) / len(own) for values in zip(*own, strict=True)]
    return countries


def _by_zone(hourly: pl.DataFrame) -> dict[str, list[float]]:
    """Return each zone's `_STATISTICS`, as means over its days of at least 23 hours."""
    price, low, high = pl.col("price"), pl.min("price"), pl.max("price")
    day = pl.col("time").dt.convert_time_zone("Europe/Berlin").dt.date()
    days = hourly.group_by(pl.col("zone").cast(pl.String), day=day).agg(
        mean=price.mean(), spread=high - low, low=low, high=high, std=price.std(), hours=pl.len()
    )
    means = days.filter(pl.col("hours") >= 23).group_by("zone").mean().sort("zone")
    return {zone: values for zone, *values in means.drop("day", "hours").rows()}
