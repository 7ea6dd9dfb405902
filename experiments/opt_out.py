"""Drivers who opt out after leaving short.

Drivers sometimes leave earlier than their aggregator expects. After three departures with less
charge than they wanted, they charge unmanaged for good. An aggregator that keeps more charge in the
cars trades less, but keeps its drivers. The drivers' patience is our assumption.
"""

from typing import Any

import marketsim
from experiments.stepped import Cases, run_experiment

PATIENCE = 3
SAFETY_SOCS = (0.2, 0.5, 0.6, 0.7)


class OptsOut(marketsim.Vehicle):
    """A driver who leaves the scheme after too many short departures."""

    def step(self) -> None:
        if self.short_departures >= PATIENCE:
            self.takes_part = False


def scenario(safety_soc: float) -> dict[str, Any]:
    pool = {
        "size": 50,
        "strategies": ["bidirectional"],
        "early_departure_probability": 0.05,
        "safety_soc": safety_soc,
    }
    return {"trading": {"markets": ["day_ahead"]}, "pools": [pool]}


def percent_taking_part(model: marketsim.Model) -> float:
    return float(100 * sum(model.vehicles.get("takes_part")) / len(model.vehicles))


def experiment(cases: Cases) -> None:
    curves = {}
    for soc in SAFETY_SOCS:
        case = f"safety_soc {soc}"
        loyal = cases.finish(f"{case}, loyal drivers", cases.model(scenario(soc)))
        model = cases.model(scenario(soc), vehicle=OptsOut)
        start, by_week = model.now, dict[int, float]()
        while model.running:
            by_week.setdefault((model.now - start).days // 7, percent_taking_part(model))
            model.step()
        curves[case] = [(7.0 * week, percent) for week, percent in by_week.items()]
        results, revenue = cases.finish(case, model), "revenue_eur_per_vehicle_year"
        figures = {
            "Revenue if all stay, € per car and year": loyal.summary[revenue].item(),
            "Revenue if they opt out, € per car and year": results.summary[revenue].item(),
            "Drivers who take part at the end, %": percent_taking_part(model),
        }
        cases.add(case, figures)
    cases.draw("Drivers who take part", "%", curves)


def main(words: list[str] | None = None) -> None:
    run_experiment("opt_out", __doc__, experiment, words)


if __name__ == "__main__":
    main()
