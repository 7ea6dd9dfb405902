"""Revenue per car from 100 to a million cars, when the fleet's own orders move prices."""

from collections.abc import Mapping
from itertools import product
from typing import Any

from experiments import samples
from experiments.assumptions import IMPACT, IMPACT_EUR_MWH, IMPACT_SOURCE
from experiments.command import SweepParser
from experiments.output import experiment_page, table_section
from experiments.samples import CaseMeans, Samples, solver_remarks
from experiments.study import EUR, Figure, Study, applicable
from marketsim.report import charts
from marketsim.report.charts import Spec
from marketsim.report.wording import rounded

TITLE = "Revenue per car as the fleet grows"
FLEETS = (100, 1_000, 10_000, 100_000, 1_000_000)
AGGREGATORS = {
    "One aggregator": (1, True),
    "Four competing": (4, True),
    "One that ignores its impact": (1, False),
}
"""How many aggregators share the fleet, and whether each plans with its own price impact."""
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
        *sample.method(),
        *solver_remarks(results),
    ]

    volumes = {f"{market}, {mw:,} MW": cars for market, (mw, cars) in _VOLUMES.items()}
    if any(key.startswith("depth.volume_mw") for key in study.changes):
        volumes = {}
    pictures, sections = [], []
    for where, traded in sets.items():
        curves = {
            who: {fleet: results[_name(where, who, fleet)] for fleet in fleets}
            for who in AGGREGATORS
        }
        pictures.append(_picture(where, curves, dict(list(volumes.items())[-len(traded) :])))
        rows = []
        for fleet in fleets:
            means = (curve[fleet] for curve in curves.values())
            cells = (f"{rounded(case.revenue)} ({rounded(case.gain)})" for case in means)
            rows.append([f"{fleet:,}", *cells])
        remark = "Revenue over unmanaged in € per car and year, and in brackets the gain over "
        remark += f"smart. Markets: {', '.join(traded)}."
        sections.append(table_section(where, ["Cars", *AGGREGATORS], rows, remark))
    study.files["depth.svg"] = charts.picture_svg(charts.side_by_side(pictures, f"Basis: {basis}"))
    study.files["report.html"] = experiment_page(
        TITLE, basis, pictures, sections, remarks=study.remarks
    )
    return [
        Figure(f"{title}: {name}", getattr(case, measure), None, EUR, sample.basis(case))
        for measure, title in (("revenue", "Revenue"), ("gain", "Gain over smart"))
        for name, case in results.items()
    ]


def _name(where: str, who: str, fleet: int) -> str:
    return f"{where}, {who.lower()}, {fleet:,} cars"


def _keys(sample: Samples, who: str, fleet: int) -> dict[str, Any]:
    pools, with_impact = AGGREGATORS[who]
    return sample.fleet(pools) | {
        "pools.represents": fleet // pools,
        "depth.plan_with_impact": with_impact,
    }


def _picture(
    title: str, curves: Mapping[str, Mapping[int, CaseMeans]], volumes: Mapping[str, int]
) -> Spec:
    """Draw revenue along the size of the fleet, with a mark at each number of cars in `volumes`."""
    points = [
        {"who": who, "cars": cars, "eur": round(case.revenue, 1)}
        for who, curve in curves.items()
        for cars, case in curve.items()
    ]
    revenues = [case.revenue for curve in curves.values() for case in curve.values()]
    # Losses can be a hundred times any gain, so the axis ends at minus the highest revenue.
    top = 1.1 * max(1, *revenues)
    low = max(min(0, 1.1 * min(revenues)), -top)
    axis = {"values": [10**power for power in range(2, 7)], "format": ","}
    scale = {"type": "log", "domain": [70, 4e6], "nice": False}
    x = charts.number("cars", "Cars in the fleet", scale=scale, axis=axis)
    scale = {"domain": [low, top], "nice": False}
    y = charts.number("eur", f"Revenue over unmanaged, {EUR}", scale=scale)
    colours = dict(zip(curves, (charts.BLUE, charts.ORANGE, charts.RED), strict=True))
    colour = charts.colours("who", colours, legend={"orient": "bottom", "direction": "vertical"})
    marks = {"values": [{"name": name, "cars": cars} for name, cars in volumes.items()]}
    remarks = {
        "Dashed: 10 kW cars to match a mean volume.": volumes,
        "Larger losses run off the chart.": min(revenues) < low,
    }
    text = {"type": "text", "angle": 270, "align": "left", "dy": -7, "y": 277, "color": "#555555"}
    return {
        "title": {"text": title, "subtitle": applicable(remarks) or ""},
        "width": 320,
        "height": 280,
        "resolve": {"legend": {"color": "independent"}},
        "layer": [
            {"data": {"values": [{"eur": 0}]}, "mark": "rule", "encoding": {"y": y}},
            {"data": marks, "mark": {"type": "rule", "strokeDash": [4, 3]}, "encoding": {"x": x}},
            {"data": marks, "mark": text, "encoding": {"x": x, "text": {"field": "name"}}},
            {
                "data": {"values": points},
                "mark": {"type": "line", "point": True, "clip": True},
                "encoding": {"x": x, "y": y, "color": colour},
            },
        ],
    }


def main(words: list[str] | None = None) -> None:
    parser = SweepParser("depth", __doc__)
    samples.add_options(parser, weeks=4, cars=12)
    parser.run(figures, words)


if __name__ == "__main__":
    main()
