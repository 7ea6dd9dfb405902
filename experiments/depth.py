"""Revenue per car from 100 to a million cars, when the fleet's own orders move prices."""

from itertools import product
from typing import Any

from experiments import samples
from experiments.assumptions import IMPACT, IMPACT_EUR_MWH, IMPACT_SOURCE
from experiments.charts import side_by_side
from experiments.command import Parser
from experiments.depth_chart import depth_chart
from experiments.page import Table, number, page
from experiments.samples import Samples, solver_remarks
from experiments.study import EUR, Figure, Study

TITLE = "Revenue per car as the fleet grows"
FLEETS = (100, 1_000, 10_000, 100_000, 1_000_000)
AGGREGATORS = {
    "One aggregator": (1, True),
    "Four competing": (4, True),
    "One that ignores its impact": (1, False),
}
"""How many share the fleet, and whether each plans with the impact of its own orders."""
# Table 6 of the paper: the mean volume in MW, and the cars of 10 kW that would cover it.
_VOLUMES = {"Intraday": (800, 80_000), "Day-ahead": (26_000, 2_600_000)}


def figures(study: Study) -> list[Figure]:
    sample, impact = Samples(study), study.changes.get(IMPACT, IMPACT_EUR_MWH)
    sample.leave_to_experiment("trading.markets", "pools.represents", "depth.plan_with_impact")
    sets = {"Day-ahead alone": ["day_ahead"]}
    if len(markets := study.markets()) > 1:
        sets["With intraday markets"] = markets
    fleets = FLEETS[::4] if study.quick else FLEETS
    cases = {
        _name(where, who, fleet): _keys(sample, who, fleet)
        | {"trading.markets": sets[where], IMPACT: impact}
        for where, who, fleet in product(sets, AGGREGATORS, fleets)
    }
    results = sample.run(TITLE, cases)
    basis = sample.basis(results[list(cases)[-1]])
    source = "You set that." if IMPACT in study.changes else IMPACT_SOURCE
    study.remarks += [
        f"A price moves by {impact:g} €/MWh when net orders equal its market's volume. {source}",
        "All else is as in the paper, so prices before the impact and trips are known in advance.",
        "Smart charging moves prices too. Unmanaged charging, the reference, pays the given ones.",
        "Competitors expect each other to order alike. Their drivers are not the single one's.",
        sample.method(),
        *solver_remarks(results),
    ]

    volumes = {f"{it}, {mw:,} MW": cars for it, (mw, cars) in _VOLUMES.items()}
    if any(key.startswith("depth.volume_mw") for key in study.changes):
        volumes = {}
    charts, tables = [], []
    for where, traded in sets.items():
        curves = {who: {it: results[_name(where, who, it)] for it in fleets} for who in AGGREGATORS}
        revenues = {who: {n: it.revenue for n, it in its.items()} for who, its in curves.items()}
        marks = dict(list(volumes.items())[-len(traded) :])
        charts.append(depth_chart(where, revenues, marks))
        rows = [
            [f"{it:,}"]
            + [f"{number(its[it].revenue)} ({number(its[it].gain)})" for its in curves.values()]
            for it in fleets
        ]
        remark = "Revenue over unmanaged in € per car and year, and in brackets the gain over "
        remark += f"smart. Markets: {', '.join(traded)}."
        tables.append(Table(where, ["Cars", *AGGREGATORS], rows, remark))
    study.files["depth.svg"] = side_by_side(charts, basis)
    study.files["report.html"] = page(TITLE, basis, charts, tables, study.remarks)
    return [
        Figure(f"{title}: {name}", getattr(it, measure), None, EUR, sample.basis(it))
        for measure, title in (("revenue", "Revenue"), ("gain", "Gain over smart"))
        for name, it in results.items()
    ]


def _name(where: str, who: str, fleet: int) -> str:
    return f"{where}, {who.lower()}, {fleet:,} cars"


def _keys(sample: Samples, who: str, fleet: int) -> dict[str, Any]:
    pools, plans = AGGREGATORS[who]
    return sample.fleet(pools) | {
        "pools.represents": fleet // pools,
        "depth.plan_with_impact": plans,
    }


def main(words: list[str] | None = None) -> None:
    parser = Parser("depth", __doc__)
    samples.add_options(parser, weeks=4, cars=12)
    parser.run(figures, words)


if __name__ == "__main__":
    main()
