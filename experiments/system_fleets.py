"""How well each representation stands for discrete cars, and how many chargers pay."""

from itertools import zip_longest

import marketsim
from experiments.output import table_section
from experiments.system_inputs import CO2_SHARE, write_future
from experiments.system_study import CARS, SystemStudy, summary_row
from marketsim.report import charts
from marketsim.report.wording import rounded

_SAMPLE, _ONE_WEEK_FOR_SAMPLES = 100, 27
# The sign of some errors depends on whether wind or solar power dominates.
_SYSTEMS = {
    "windy": ("3 times the wind and solar", dict.fromkeys(("wind", "offshore", "solar"), 3.0)),
    "sunny": ("7.5 times the solar", {"solar": 7.5}),
}
_ERRORS = ("Charging", "Discharging", "Run time", "Cost saved", "Cost saved by smart cars")
# Kern and Kigle 2022, Table 3: TWh charged and discharged, and million ticks. They give no saving.
_KERN = {
    "Discrete": (124.4, 91.9, 410),
    "20 clusters": (124.4, 96.2, 162),
    "10 clusters": (123.1, 96.6, 157),
    "5 clusters": (120.2, 96.0, 155),
    "Aggregate": (125.9, 91.7, 172),
}
# Kern and Kigle 2022, Table 4: the extra € for a smart and a bidirectional charger. We add a case
# at half of the last.
CHARGERS = {
    "2025": (960, 2840),
    "2030": (760, 2190),
    "2040": (760, 1590),
    "half of 2040": (380, 795),
}
_ONE_WEEK_IN = 9
# Kern and Kigle 2022, Table 5, with bidirectional cars and without.
ADOPTED = {
    ("2025", "System cost"): (431.7, 432.4),
    ("2030", "System cost"): (412.4, 414.6),
    ("2040", "System cost"): (325.7, 332.2),
    ("2025", "Mean price"): (42.6, 44.6),
    ("2030", "Mean price"): (39.4, 42.5),
    ("2040", "Mean price"): (39.4, 44.6),
}


def representations(study: SystemStudy) -> None:
    """Compare each representation of a fleet with discrete cars.

    The systems are future ones, since 13 million cars would hardly discharge at today's spreads.
    """
    for weather, (words, factors) in list(_SYSTEMS.items())[: 1 if study.quick else None]:
        folder = study.options.out / weather
        system = write_future(folder, study.base, _ONE_WEEK_FOR_SAMPLES, factors)
        title, pools, runs = f"Kern and Kigle's car, {weather}", study.pool(CARS, _SAMPLE), {}
        for name in _KERN:
            *count, fleet = name.lower().split()
            keys = {"fleet": fleet, "profiles": int(count[0]) if count else None}
            runs[name] = study.run(f"{title}, {name.lower()}", system | keys, pools=pools)
        _compare(study, title, f"one week in {_ONE_WEEK_FOR_SAMPLES}; {words}", runs)


def _measures(results: marketsim.Results) -> tuple[float, ...]:
    """Return the measures of a run whose errors `_ERRORS` names, in that order."""
    unmanaged, smart, both = (
        summary_row(results, name) for name in ("unmanaged", "smart", "bidirectional")
    )
    saved = (unmanaged["system_cost_eur"] - row["system_cost_eur"] for row in (both, smart))
    return both["import_kwh"], both["export_kwh"], results.info["seconds"]["clearing"], *saved


def _compare(
    study: SystemStudy, title: str, scope: str, runs: dict[str, marketsim.Results]
) -> None:
    (first, exact), *others = ((name, _measures(run)) for name, run in runs.items())
    scope += f"; {runs[first].summary['vehicles'][0]} cars for 13 million"
    rows = []
    for name, values in others:
        ours, theirs = map(change, values, exact), map(change, _KERN[name], _KERN[first])
        errors = list(zip_longest(ours, theirs))
        for label, (our, their) in zip(_ERRORS, errors, strict=True):
            figure = f"{title}, {name.lower()}: {label} against {first.lower()}"
            study.add(figure, our, "%", scope, their)
        rows.append([name, *(beside(*error) for error in errors)])
    charged, discharged, seconds, saved, _ = exact
    remark = (
        f"In % of {first.lower()} profiles, with the paper's in brackets. Those charge "
        f"{charged / 1e6:,.0f} GWh, discharge {discharged / 1e6:,.0f} GWh, save "
        f"{saved / 1e6:,.1f} million € against unmanaged charging, and take {seconds:.1f} s. "
        f"Basis: {scope}."
    )
    study.sections.append(table_section(f"Representations: {title}", ["", *_ERRORS], rows, remark))


def beside(ours: float | None, paper: float | None) -> str:
    return rounded(ours, 1) if paper is None else f"{rounded(ours, 1)} ({rounded(paper, 1)})"


def change(value: float | None, reference: float | None) -> float | None:
    return 100 * (value / reference - 1) if value is not None and reference else None


def adoption(study: SystemStudy) -> None:
    """Let the system choose how many smart and bidirectional chargers pay, at each cost."""
    future = write_future(study.options.out / "future", study.base, _ONE_WEEK_IN)
    scope = f"one week in {_ONE_WEEK_IN}; CO2 cut to {100 * CO2_SHARE:g} %; with investment"
    rows, lines = [], dict[str, list[tuple[float, float]]](smart=[], bidirectional=[])
    for year, (smart, both) in list(CHARGERS.items())[:: 3 if study.quick else 1]:
        keys = future | {"adoption": {"smart_eur": smart, "bidirectional_eur": both}}
        results = study.run(f"Adoption, {year}", keys, pools=study.pool(CARS, 200))
        best, unmanaged = summary_row(results, "optimal"), summary_row(results, "unmanaged")
        built = [results.units.filter(strategy=name) for name in ("optimal", "unmanaged")]
        values = {
            "Smart cars": (best["smart_cars"] / 1e6, "million"),
            "Bidirectional cars": (best["bidirectional_cars"] / 1e6, "million"),
            "System cost": (change(best["system_cost_eur"], unmanaged["system_cost_eur"]), "%"),
            "Mean price": (
                change(best["mean_price_eur_mwh"], unmanaged["mean_price_eur_mwh"]),
                "%",
            ),
        }
        for label, kind in (("Batteries", "battery"), ("Gas turbines", "gas turbine")):
            with_cars, without = (
                float(units.filter(kind=kind)["built_mw"].sum()) for units in built
            )
            values[f"Change of {label.lower()}"] = ((with_cars - without) / 1e3, "GW")
        values["Curtailment"] = (change(best["curtailed_mwh"], unmanaged["curtailed_mwh"]), "%")
        cells = []
        for label, (value, unit) in values.items():
            paper = change(*ADOPTED.get((year, label), (None, None)))
            study.add(f"Adoption at the costs of {year}: {label}", value, unit, scope, paper)
            cells.append(beside(value, paper))
        rows.append([f"{year}: {smart:,} and {both:,} €", *cells])
        for name, points in lines.items():
            points.append((both, best[f"{name}_cars"] / 1e6))
    headings = ["Charger costs", *(f"{label}\n{unit}" for label, (_, unit) in values.items())]
    remark = (
        f"Of 13 million cars; {scope} at the costs of Taljegard et al. Changes are against "
        "unmanaged cars. In brackets are Kern and Kigle's for all of Europe and all its energy, "
        "where 7 million cars are bidirectional in 2025 and 62 million in 2050, and hardly any "
        "smart."
    )
    study.sections.append(table_section("Optimal adoption", headings, rows, remark))
    cost = "Extra cost of a bidirectional charger, €"
    study.pictures.append(charts.line_picture("Optimal adoption", cost, "Million cars", lines))
