"""How many smart and bidirectional chargers pay in each country: Kern and Kigle (2022)."""

from dataclasses import replace
from datetime import timedelta
from pathlib import Path
from typing import Any

import polars as pl

import marketsim
from experiments.europe_inputs import Tables, read_table, stacked
from experiments.europe_study import YEARS, EuropeStudy
from experiments.output import table_section
from experiments.system_fleets import ADOPTED, CHARGERS, beside, change
from experiments.system_study import CARS, summary_row
from marketsim.report import charts
from marketsim.report.wording import rounded

_CARS_IN_THE_ZONE = {2025: 3_000_000, 2030: CARS}
"""Kern and Kigle give Germany 13 million cars in 2030. The figure for 2025 is our assumption."""
_PAPERS_MILLIONS = {(2025, "Bidirectional cars"): 7.0}
_ANNUITY = 0.035 / (1 - 1.035**-15)
_MANAGED = ("smart", "bidirectional")
_BUILT = ("solar", "wind_onshore", "gas_ocgt")
_RETIRING = ("gas_ccgt", "gas_ocgt")


def adoption(study: EuropeStudy) -> None:
    """Let Europe choose its chargers, together with its plants and batteries."""
    scope, by_zone = f"{study.sampled}; with investment and retirement", {}
    columns: dict[int, list[tuple[str, str]]] = {}
    for year in YEARS:
        tables = _with_choices(study.sample(study.tables[year]), study.options.data, year)
        results = _adopt(study, f"Adoption in {year}", tables, year)
        columns[year] = []
        for label, (value, unit) in _effects(results).items():
            paper = change(*ADOPTED.get((str(year), label), (None, None)))
            paper = _PAPERS_MILLIONS.get((year, label), paper)
            study.add(f"Adoption in {year}: {label}", value, unit, scope, paper)
            columns[year].append((f"{label}, {unit}", beside(value, paper)))
        by_zone[year] = _shares(results, tables)
    rows = [[row[0][0], *(cell for _, cell in row)] for row in zip(*columns.values(), strict=True)]
    remark = (
        f"Changes are against unmanaged cars, and amounts are for a year. Basis: {scope}. Kern and "
        "Kigle's system cost is that of all energy, not of electricity alone."
    )
    study.sections.append(table_section("Adoption in Europe", ["", *map(str, YEARS)], rows, remark))
    _by_country(study, by_zone, scope)


def _by_country(study: EuropeStudy, shares: dict[int, dict[str, list[float]]], scope: str) -> None:
    tables = study.tables[YEARS[-1]]
    hours = {zone: tables.full_load_hours(zone, "solar") for zone in tables.mean_mw}
    zones = sorted(hours, key=hours.__getitem__, reverse=True)
    rows = [
        [zone, rounded(hours[zone], 0), *(rounded(it, 0) for y in YEARS for it in shares[y][zone])]
        for zone in zones
    ]
    points = []
    for year, by_zone in shares.items():
        for zone in zones:
            for name, share in zip(_MANAGED, by_zone[zone], strict=True):
                study.add(f"Adoption in {year}, {zone}: Share of {name} cars", share, "%", scope)
            points.append({"year": str(year), "hours": hours[zone], "share": by_zone[zone][1]})
        own = pl.DataFrame(points).filter(year=str(year))
        together = own.select(pl.corr("hours", "share").fill_nan(None)).item()
        name = "Correlation of the bidirectional share with solar's full-load hours"
        study.add(f"Adoption in {year}: {name}", together, "", scope)
    headings = [f"{name.capitalize()} in {year}\n%" for year in YEARS for name in _MANAGED]
    remark = "Kern and Kigle find the highest shares of bidirectional cars in the sunny south."
    study.sections.append(
        table_section("Adoption by country", ["Zone", "Solar\nhours", *headings], rows, remark)
    )
    colours = dict(zip(map(str, YEARS), (charts.ORANGE, charts.BLUE), strict=True))
    picture = charts.plot(
        pl.DataFrame(points),
        {"type": "point", "size": 50},
        x=charts.number(
            "hours", "Full-load hours of solar", scale={"zero": False}, axis={"tickCount": 4}
        ),
        y=charts.number("share", "Bidirectional cars, %"),
        color=charts.colours("year", colours),
    )
    study.pictures.append(picture | {"title": "Adoption by country", "width": 360, "height": 260})


def cause_of_adoption(study: EuropeStudy) -> None:
    """Vary the drivers and the system of one zone, and check each choice with a trading run."""
    year, zone, rows = YEARS[-1], study.zone, []
    given = study.sample(study.tables[year].alone(zone))
    chosen = _with_choices(given, study.options.data, year)
    no_more_sun = pl.when(kind="gas_ocgt").then("invest_eur_mw_year")
    systems = {
        "builds backup": replace(chosen, plants=chosen.plants.with_columns(no_more_sun)),
        "builds backup, wind and solar": chosen,
    }
    commuters = {"mobility": "commuter", "size": 4 if study.quick else 400}
    scope = f"{study.sampled}; {zone} alone in {year}"
    for drivers, keys in {"Commuters": commuters, "All drivers": {}}.items():
        for system, tables in systems.items():
            name = f"{drivers}, {system}"
            results = _adopt(study, name, tables, year, **keys)
            best, load = summary_row(results, "optimal"), results.zones.filter(strategy="unmanaged")
            values = {
                "Unmanaged peak": (1000 * load["cars_mw"].to_numpy().max() / CARS, "kW a car"),
                **{
                    f"{it.capitalize()} cars": (best[f"{it}_cars"] / 1e6, "million")
                    for it in _MANAGED
                },
                **_traded(study, results, study.pool(1, **keys)),
            }
            for label, (value, unit) in values.items():
                study.add(f"{name}: {label}", value, unit, scope)
            rows.append([name, *(rounded(value, 1) for value, _ in values.values())])
    smart, both = (eur * _ANNUITY for eur in CHARGERS[str(year)])
    remark = (
        "The savings are those of single cars in a trading run on the resulting prices, which uses "
        f"none of the dispatch's code. A smart charger costs {smart:.0f} € a year and a "
        f"bidirectional one {both:.0f} €. Basis: {scope}."
    )
    headings = ["", *(f"{label}\n{unit}" for label, (_, unit) in values.items())]
    study.sections.append(table_section("What decides the charger", headings, rows, remark))


def _traded(
    study: EuropeStudy, results: marketsim.Results, pool: dict[str, Any]
) -> dict[str, tuple[float, str]]:
    """Return what single cars save at the prices of optimal adoption."""
    prices = {"file": results.folder / "prices.parquet", "strategy": "optimal", "zone": study.zone}
    scenario = {"prices": prices, "pools": [pool], "output": {"schedule": 1}}
    summary = marketsim.run(scenario | whole_days(results), workers=study.options.workers).summary
    saved = dict(summary.select("strategy", "revenue_eur_per_vehicle_year").rows())
    return {f"A {it} car saves": (saved[it], "€ a year") for it in _MANAGED}


def whole_days(results: marketsim.Results) -> dict[str, Any]:
    """Return the keys of a day-ahead trading run on the whole days of a system's run."""
    first, last = results.prices.select(pl.min("time"), last=pl.max("time")).row(0)
    days = {"start": (first + timedelta(1)).date(), "end": (last - timedelta(1)).date()}
    return days | {"trading": {"markets": ["day_ahead"]}}


def _adopt(
    study: EuropeStudy, name: str, tables: Tables, year: int, **pool: Any
) -> marketsim.Results:
    """Run adoption with as many cars for each MW of demand as the study's zone has."""
    mean_mw = tables.mean_mw
    cars = _CARS_IN_THE_ZONE[year] * sum(mean_mw.values()) / mean_mw[study.zone]
    keys = dict(zip(("smart_eur", "bidirectional_eur"), CHARGERS[str(year)], strict=True))
    return study.dispatch(name, tables, study.pool(cars, **pool), adoption=keys)


def _with_choices(tables: Tables, folder: Path, year: int) -> Tables:
    """Let each zone build wind, solar, gas turbines and batteries, and retire its gas plants."""
    fixed = pl.col("invest_eur") * pl.col("fixed_percent_year") / 100
    costs = read_table("investment", folder).filter(year=year)
    invest = dict(costs.select("kind", "invest_eur_mw_year").rows())
    keep = dict(costs.select("kind", fixed).rows())
    zones = pl.DataFrame({"zone": list(tables.mean_mw)})
    turbine = tables.plants.filter(kind="gas_ocgt").head(1).drop("zone")
    new = zones.join(turbine, how="cross").with_columns(name=pl.col("zone") + " gas_ocgt", mw=0)
    plants = stacked(tables.plants, new).unique(["zone", "kind"], keep="first", maintain_order=True)
    kind = pl.col("kind")
    plants = plants.with_columns(
        invest_eur_mw_year=kind.replace_strict({it: invest[it] for it in _BUILT}, default=None),
        fixed_eur_mw_year=kind.replace_strict({it: keep[it] for it in _RETIRING}, default=None),
    )
    batteries = zones.with_columns(
        name=pl.col("zone") + " new battery",
        kind=pl.lit("battery"),
        mw=0,
        efficiency=0.9,
        invest_eur_mw_year=invest["battery_power"],
        invest_eur_mwh_year=invest["battery_energy"],
    )
    return replace(tables, plants=plants, storage=stacked(tables.storage, batteries))


def _effects(results: marketsim.Results) -> dict[str, tuple[float | None, str]]:
    best, unmanaged = summary_row(results, "optimal"), summary_row(results, "unmanaged")
    years = results.info["system"]["periods"] / 8784

    def added(column: str, *kinds: str) -> float:
        units = results.units.filter(pl.col("kind").is_in(kinds))
        new, old = (
            float(units.filter(strategy=it)[column].sum()) for it in ("optimal", "unmanaged")
        )
        return (new - old) / 1e3

    cost, price = "system_cost_eur", "mean_price_eur_mwh"
    return {
        "All cars": (best["weight"] / 1e6, "million"),
        **{f"{it.capitalize()} cars": (best[f"{it}_cars"] / 1e6, "million") for it in _MANAGED},
        "System cost": (change(best[cost], unmanaged[cost]), "%"),
        "System cost saved": ((unmanaged[cost] - best[cost]) / years / 1e9, "billion €"),
        "Mean price": (change(best[price], unmanaged[price]), "%"),
        "Change of batteries' power": (added("built_mw", "battery"), "GW"),
        "Change of batteries' capacity": (added("built_mwh", "battery"), "GWh"),
        "Change of gas plants": (added("mw", *_RETIRING), "GW"),
        "Change of solar": (added("mw", "solar"), "GW"),
        "Change of onshore wind": (added("mw", "wind_onshore"), "GW"),
    }


def _shares(results: marketsim.Results, tables: Tables) -> dict[str, list[float]]:
    """Return the % of each zone's cars that are smart, and that are bidirectional."""
    mean_mw = tables.mean_mw
    cars_per_mw = summary_row(results, "optimal")["weight"] / sum(mean_mw.values())
    rows = results.units.filter(strategy="optimal", role="cars")
    return {
        zone: [100 * it / (cars_per_mw * mean_mw[zone]) for it in cars]
        for zone, *cars in rows.select("zone", "smart_cars", "bidirectional_cars").rows()
    }
