"""Discount an investment's cash flow year by year (Kern's dissertation, eq. 2-11 and 2-12)."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import polars as pl

from marketsim.runs.measures import GAIN
from marketsim.runs.results import Results, scenario_of
from marketsim.scenario.business import InvestmentKeys
from price_data.arrays import Floats

LABELS = ("extrapolated", "synthetic_inputs")
JOINT_LABELS = (
    pl.col("extrapolated").any(),
    pl.col("synthetic_inputs").sort_by(pl.col("synthetic_inputs").str.len_chars()).last(),
)
"""The labels of a figure that rests on several runs. The longest names the most inputs."""


@dataclass(frozen=True)
class Lifetime:
    """The calendar years of an appraisal. Income is discounted from the second of them on."""

    keys: InvestmentKeys
    first_price_year: int

    @property
    def years(self) -> range:
        first = self.keys.first_year or min(self.gain_path, default=self.first_price_year)
        return range(first, first + self.keys.years)

    @property
    def gain_path(self) -> dict[int, float]:
        return {int(year): eur for year, eur in self.keys.gain_eur.items()}

    @property
    def discount_factors(self) -> Floats:
        return np.asarray((1 + self.keys.interest) ** -np.arange(self.keys.years, dtype=float))

    def held(self, path: Mapping[int, float]) -> Floats:
        """Return a value for each year. Each holds until the next, and the first also before."""
        known = sorted(path)
        latest = (np.searchsorted(known, self.years, side="right") - 1).clip(0)
        return np.array([path[known[at]] for at in latest], dtype=float)

    def level(self, by_year: Floats) -> float:
        """Return the constant yearly amount that has the same present value."""
        return float(by_year[0] + np.average(by_year - by_year[0], weights=self.discount_factors))

    def annuity(self, cost_eur: float, fixed_eur_per_year: float = 0) -> float:
        """Return the constant yearly income that just pays for a purchase and its fixed costs."""
        return (cost_eur + self.keys.years * fixed_eur_per_year) / float(
            self.discount_factors.sum()
        )

    def charger(self, simulated_gain_eur: Mapping[int, float]) -> "CashFlow":
        """Return the cash flow of one bidirectional charger, given its gain by price year."""
        gain_eur = self.held(self.gain_path or simulated_gain_eur)
        return CashFlow(self, gain_eur, self.keys.cost_eur, self.keys.fixed_eur_per_year)


@dataclass(frozen=True)
class CashFlow:
    """A purchase and what follows from it, in €.

    Attributes:
        income_eur: The income of each year, which is discounted.
        cost_eur: What is paid at the start.
        fixed_eur_per_year: Running costs. They are in today's money already.
    """

    lifetime: Lifetime
    income_eur: Floats
    cost_eur: float
    fixed_eur_per_year: float = 0

    @property
    def present_values(self) -> Floats:
        """The net present value at the start, and after each year."""
        flows = self.income_eur * self.lifetime.discount_factors - self.fixed_eur_per_year
        return np.asarray(np.cumsum([-self.cost_eur, *flows]))

    @property
    def payback_years(self) -> float | None:
        """When the net present value reaches 0 for good, or None if it ends below 0."""
        values = self.present_values
        if values[-1] < 0:
            return None
        if not (values < 0).any():
            return 0.0
        year = int(np.flatnonzero(values < 0)[-1])
        return year + float(values[year] / (values[year] - values[year + 1]))

    @property
    def figures(self) -> dict[str, float | None]:
        return {
            "break_even_gain_eur": self.lifetime.annuity(self.cost_eur, self.fixed_eur_per_year),
            "npv_eur": float(self.present_values[-1]),
            "payback_years": self.payback_years,
        }

    def by_year(self) -> pl.DataFrame:
        """Return a row for each year. The purchase is part of the first."""
        purchase = np.zeros(len(self.income_eur))
        purchase[0] = self.cost_eur
        return pl.DataFrame(
            {
                "year": list(self.lifetime.years),
                "purchase_eur": purchase,
                "income_eur": self.income_eur,
                "discounted_income_eur": self.income_eur * self.lifetime.discount_factors,
                "fixed_eur": float(self.fixed_eur_per_year),
                "npv_eur": self.present_values[1:],
            }
        )


def price_year(results: Results) -> int:
    """Return the calendar year in which the middle of a run lies."""
    grid = scenario_of(results).grid()
    return (grid.start + (grid.end - grid.start) / 2).year


def appraise_pools(results: Results, keys: InvestmentKeys) -> pl.DataFrame:
    """Return net present value and payback of a charger, for each pool of a run that discharges."""
    rows, year = results.summary.filter(strategy="bidirectional"), price_year(results)
    lifetime = Lifetime(keys, year)
    flows = [lifetime.charger({year: gain}) for gain in rows[GAIN]]
    figures = pl.DataFrame(
        [{GAIN: lifetime.level(flow.income_eur), **flow.figures} for flow in flows],
        dict.fromkeys([GAIN, "break_even_gain_eur", "npv_eur", "payback_years"], pl.Float64),
    )
    return rows.select("pool").hstack(figures).hstack(rows.select(LABELS))


def break_even_gain(keys: InvestmentKeys) -> float:
    """Return the gain in € per car and year at which a charger's net present value is 0."""
    return Lifetime(keys, 0).annuity(keys.cost_eur, keys.fixed_eur_per_year)
