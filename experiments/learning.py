"""Competing aggregators, of which one learns its limit price.

Two aggregators with 10,000 cars each trade on a naive forecast. Both take prices as given, so they
crowd into the same products and move the price. One of them sets limits in the auctions, at a
margin around its forecast. It learns the margin by asking what each one would have saved so far,
had the orders beyond it been left to continuous trading.
"""

from datetime import datetime
from typing import Any

import numpy as np
import polars as pl

import marketsim
from experiments.assumptions import IMPACT_EUR_MWH
from experiments.stepped import Cases, run_experiment

MARGINS_EUR_MWH = (100.0, 30.0, 10.0, 3.0, 0.0)


class LearnsItsLimit:
    """Bids the cheapest plan, with the margin that would have saved most so far."""

    def __init__(self, margins_eur_mwh: tuple[float, ...]) -> None:
        self.margins_eur_mwh = np.array(margins_eur_mwh)
        self.saved_eur = np.zeros(len(margins_eur_mwh))
        self.forecast_eur_mwh: dict[float, float] = {}
        self.auctioned: dict[datetime, list[tuple[float, float, float]]] = {}

    @property
    def margin_eur_mwh(self) -> float:
        return float(self.margins_eur_mwh[self.saved_eur.argmax()])

    def plan(self, seen: Any) -> marketsim.Bids:
        price = seen.price_eur_mwh
        self.forecast_eur_mwh = dict(zip(seen.time.dt.epoch("s"), price, strict=True))
        margin = np.where(seen.market == "continuous", np.inf, self.margin_eur_mwh)
        return marketsim.Bids(seen.optimise(price), price + margin, price - margin)

    def filled(self, trades: pl.DataFrame) -> None:
        columns = "market", "time", "ordered_kwh", "price_eur_mwh"
        for market, time, kwh, price in trades.select(columns).iter_rows():
            if market != "continuous":
                worse_by = np.sign(kwh) * (price - self.forecast_eur_mwh[time.timestamp()])
                self.auctioned.setdefault(time, []).append((kwh, price, worse_by))
                continue
            for auction_kwh, auction_price, worse_by in self.auctioned.pop(time, []):
                saving_eur = auction_kwh * (auction_price - price) / 1000
                self.saved_eur += saving_eur * (worse_by > self.margins_eur_mwh)


def scenario(margins_eur_mwh: tuple[float, ...]) -> dict[str, Any]:
    own = {"python": LearnsItsLimit, "options": {"margins_eur_mwh": margins_eur_mwh}}
    cars = {"size": 20, "represents": 10_000}
    return {
        "forecast": {"kind": "naive"},
        "depth": {"impact_eur_mwh": IMPACT_EUR_MWH, "plan_with_impact": False},
        "strategies": [{"name": "limits", **own}],
        "pools": [
            {"name": "learner", "strategies": ["limits"], **cars},
            {"name": "rival", "strategies": ["bidirectional"], **cars},
        ],
    }


def experiment(cases: Cases) -> None:
    fixed = {f"Fixed margin of {it:g} €/MWh": (it,) for it in MARGINS_EUR_MWH}
    for case, margins in {**fixed, "Learned margin": MARGINS_EUR_MWH}.items():
        model = cases.model(scenario(margins))
        learner = next(it.own_strategy for it in model.aggregators if it.pool == "learner")
        start, by_day = model.now, dict[int, float]()
        while model.running:
            by_day.setdefault((model.now - start).days, learner.margin_eur_mwh)
            model.step()
        summary = cases.finish(case, model).summary
        revenue = dict(summary.select("pool", "revenue_eur_per_vehicle_year").iter_rows())
        figures = {
            "Its revenue, € per car and year": revenue["learner"],
            "Its rival's revenue, € per car and year": revenue["rival"],
            "Last margin, €/MWh": learner.margin_eur_mwh,
        }
        cases.add(case, figures)
    cases.draw("The margin in the first weeks", "€/MWh", {case: list(by_day.items())[:28]})


def main(words: list[str] | None = None) -> None:
    run_experiment("learning", __doc__, experiment, words)


if __name__ == "__main__":
    main()
