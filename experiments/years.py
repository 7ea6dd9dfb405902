"""Each year of the price files, real or a scenario's: Figure 5 of Kern et al. (2020)."""

import numpy as np
import polars as pl

from experiments import paper
from experiments.command import SweepParser
from experiments.study import EUR, Figure, Row, Study, figure

_TABLE_4 = (37.7, 9.0)
"""The paper's mean price and daily standard deviation of 2019. Its later years are modelled."""
_BOX = {"lowest car": 0, "lower quartile": 25, "upper quartile": 75, "highest car": 100}


def figures(study: Study) -> list[Figure]:
    cases = [
        {"name": str(year), "start": period.start, "end": period.end}
        for year, period in study.years(study.zone).items()
    ]
    rows = study.sweep(f"Price years in {study.zone}", cases=cases)
    found = []
    for row in rows:
        if row["pool"] == rows[0]["pool"]:
            found += _prices(study, row)
        found += _earnings(
            study, row, next(first for first in rows if first["pool"] == row["pool"])
        )
    return found


def _prices(study: Study, row: Row) -> list[Figure]:
    day = pl.col("time").dt.convert_time_zone("Europe/Berlin").dt.date().alias("day")
    prices = study.results.load(row["case"]).prices.filter(
        day <= row["last_day"], market="day_ahead"
    )
    price, minutes = pl.col("price"), pl.col("minutes")
    ours = (
        prices.select((price * minutes).sum() / minutes.sum()).item(),
        prices.group_by(day).agg(price.std()).select(price.mean()).item(),
    )
    names = ("Mean price", "Daily standard deviation of prices")
    return [
        Figure(
            f"{name}, {row['case']}",
            own,
            theirs if _is_papers(row) else None,
            "€/MWh",
            row["basis"],
        )
        for name, own, theirs in zip(names, ours, _TABLE_4, strict=True)
    ]


def _earnings(study: Study, row: Row, first: Row) -> list[Figure]:
    year, cell = row["case"], (row["vehicle"], row["pool"], 0)
    gain = paper.at_spread(paper.SPREAD_GAIN, *cell) if _is_papers(row) else None
    found = [
        figure(row, f"Gain over smart, {year}", row["gain"], gain, EUR),
        figure(row, f"Revenue, {year}", row["revenue"], None, EUR),
    ]
    if row is not first and first["revenue"] > 0:
        factor = row["revenue"] / first["revenue"]
        found.append(figure(row, f"Revenue, {year} against {first['case']}", factor, None, "times"))
    cars = study.results.load(year).vehicles.filter(pool=row["pool"], strategy="bidirectional")
    box = np.percentile(
        cars["revenue_eur_per_vehicle_year"].to_numpy(),
        list(_BOX.values()),
        method="inverted_cdf",
        weights=cars["weight"].to_numpy(),
    )
    return found + [
        figure(row, f"Revenue, {year}, {name}", float(eur), None, EUR)
        for name, eur in zip(_BOX, box, strict=True)
    ]


def _is_papers(row: Row) -> bool:
    return bool((row["zone"], row["first_day"].year) == (paper.ZONE, paper.YEAR))


def main(words: list[str] | None = None) -> None:
    SweepParser("years", __doc__, has_year=False).run(figures, words)


if __name__ == "__main__":
    main()
