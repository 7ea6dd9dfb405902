"""From the paper's figure to a bankable one: every option switched on, one after the other."""

import json
from collections.abc import Iterator

from experiments import paper, samples
from experiments.assumptions import Step, steps
from experiments.charts import side_by_side
from experiments.command import Parser
from experiments.page import Table, number, page
from experiments.samples import Sampled, Samples, solver_remarks
from experiments.study import CYCLES, EUR, HOURS, Figure, Study
from experiments.waterfall_chart import waterfall_chart

TITLE = "From the paper's figure to a bankable one"
FIRST, WHOLE = "The paper's assumptions", "The paper's assumptions, whole period"
MEASURES = {"revenue": "Revenue over unmanaged", "gain": "Gain over smart"}
ORDER = "Each step keeps those before it, so its size depends on the order."
_PAPERS_CARS = 50


def figures(study: Study) -> list[Figure]:
    sample = Samples(study)
    chain = [_as_changed(step, study) for step in steps(study.zone, sample.cars)]
    keys = sample.fleet() | {
        "trading.markets": study.changes.get("trading.markets") or study.markets()
    }
    cases = {FIRST: keys}
    for step in chain:
        cases[step.name] = keys = keys | step.keys
    # A user's file may have fewer drivers than the paper.
    is_small = study.quick or any(key.endswith(".mobility") for key in study.changes)
    cars = sample.cars if is_small else _PAPERS_CARS
    results = sample.run(TITLE, cases, {WHOLE: cases[FIRST] | {"pools.size": cars}})
    whole = results.pop(WHOLE)
    markets = whole.first["markets_traded"].replace("+", ", ")
    basis, theirs = f"{sample.basis(results[FIRST])}; {markets}", _papers(whole)
    study.remarks += [ORDER, sample.method(), *solver_remarks(results)]
    if "continuous" not in markets:
        study.remarks.append("No continuous market is traded, and auctions have no bid-ask spread.")

    charts = [
        waterfall_chart(
            title,
            {name: getattr(it, measure) for name, it in results.items()},
            {"Paper, Germany 2019": theirs[measure]}
            | {f"Ours, {study.period.days} days, {cars} cars": getattr(whole, measure)},
        )
        for measure, title in MEASURES.items()
    ]
    tables = [_results(results), _assumptions(chain)]
    study.files["waterfall.svg"] = side_by_side(charts, f"{basis}. {ORDER}")
    study.files["report.html"] = page(TITLE, basis, charts, tables, study.remarks)
    whole_basis = f"{whole.first['basis']}; {cars} cars simulated; {markets}"
    return [
        *(
            Figure(f"{title}: {WHOLE}", getattr(whole, it), theirs[it], EUR, whole_basis)
            for it, title in MEASURES.items()
        ),
        *_figures(results, theirs, basis),
    ]


def _as_changed(step: Step, study: Study) -> Step:
    """A value of the user's holds from its step on."""
    changed = {key: study.changes[key] for key in step.keys if key in study.changes}
    if not changed:
        return step
    source = f"You set {', '.join(changed)}."
    source += f" As for the rest: {step.source}" * (len(changed) < len(step.keys))
    return Step(step.name, step.keys | changed, source)


def _papers(whole: Sampled) -> dict[str, float | None]:
    markets, cars = whole.first["markets_traded"], (whole.first["vehicle"], "commuters")
    cycles, rate = (
        paper.of_pool(table.get(markets), *cars) for table in (paper.CYCLES, paper.EUR_PER_CYCLE)
    )
    gain = paper.at_spread(paper.SPREAD_GAIN, *cars, 0) if markets == "day_ahead" else None
    return {"revenue": cycles and rate and cycles * rate, "gain": gain}


def _figures(
    results: dict[str, Sampled], theirs: dict[str, float | None], basis: str
) -> Iterator[Figure]:
    for measure, title, unit in (
        *((measure, title, EUR) for measure, title in MEASURES.items()),
        ("cycles", "Full cycles", CYCLES),
        ("hours", "Operating hours", HOURS),
        ("short_percent", "Left short", "% of departures"),
    ):
        for name, it in results.items():
            beside = theirs.get(measure) if name == FIRST else None
            yield Figure(f"{title}: {name}", getattr(it, measure), beside, unit, basis)


def _results(results: dict[str, Sampled]) -> Table:
    rows = [
        [
            name,
            *map(number, (it.revenue, it.gain, it.cycles, it.hours)),
            *(number(percent, 1) for percent in (it.short_percent, it.gap_percent)),
        ]
        for name, it in results.items()
    ]
    return Table(
        "After each step",
        ["Step", "Revenue €", "Gain over smart €", "Cycles", "Hours", "Left short %", "Gap %"],
        rows,
        "Bidirectional cars, per car and year. Left short is the share of departures with less "
        "charge than the driver asked for. Gap is how much better coupled plans could be, at most. "
        "After the aggregator's share, the figures are the driver's.",
    )


def _assumptions(chain: list[Step]) -> Table:
    rows = []
    for step in chain:
        keys = (f"{key} = {json.dumps(value, default=str)}" for key, value in step.keys.items())
        rows.append([step.name, "\n".join(keys), step.source])
    remark = "--set KEY=VALUE replaces a value from its step on."
    return Table("Assumptions", ["Step", "Keys", "Source"], rows, remark, is_text=True)


def main(words: list[str] | None = None) -> None:
    parser = Parser("waterfall", __doc__)
    samples.add_options(parser, weeks=4, cars=10)
    parser.run(figures, words)


if __name__ == "__main__":
    main()
