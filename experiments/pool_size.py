"""How many cars a pool needs for a steady mean: Figure A2 of Kern et al. (2020)."""

from collections.abc import Sequence

import numpy as np

from experiments import paper
from experiments.command import SweepParser
from experiments.study import EUR, Figure, Study, figure

SIZE = "pools.size"
DRAWS, ENOUGH_PERCENT = 50_000, 5
_ENOUGH_CARS = {"commuters": 50, "non-commuters": 75}


def figures(study: Study) -> list[Figure]:
    sizes = (5, 10, 20) if study.quick else (5, 10, 25, 50, 75, 100, 150)
    rows = study.sweep("The size of a pool", {SIZE: sizes, "pools.vehicle": paper.VEHICLES})
    enough, deviations, curves = [], [], []
    for row in (row for row in rows if row[SIZE] == sizes[-1]):
        run = study.results.load(row["case"])
        cars = run.vehicles.filter(pool=row["pool"], strategy="bidirectional").sort("vehicle")
        revenues = cars["revenue_eur_per_vehicle_year"].to_list()
        misses = largest_misses(revenues, cars["weight"].to_list(), run.info["scenario"]["seed"])
        least = next(n + 1 for n in range(len(misses)) if max(misses[n:]) < ENOUGH_PERCENT)
        name = f"Cars that keep the mean within {ENOUGH_PERCENT} % of that of {len(revenues)}"
        enough.append(figure(row, name, least, _ENOUGH_CARS.get(row["pool"]), "cars"))
        deviation = float(np.std(revenues))
        name = "Standard deviation of revenue between cars"
        deviations.append(figure(row, name, deviation, None, EUR))
        curves += [
            figure(row, f"Largest miss of the mean, {size} cars", misses[size - 1], None, "%")
            for size in sizes[:-1]
        ]
    return enough + deviations + curves


def largest_misses(revenues: Sequence[float], weights: Sequence[float], seed: int) -> list[float]:
    """Return by how many % the worst of `DRAWS` groups of 1, 2, ... cars misses the mean."""
    eur, weight = np.array(revenues), np.array(weights)
    # The first cars of a random order are a random group, so one order serves every size.
    orders = np.random.default_rng(seed).permuted(np.tile(np.arange(len(eur)), (DRAWS, 1)), axis=1)
    means = (eur * weight)[orders].cumsum(axis=1) / weight[orders].cumsum(axis=1)
    mean = np.average(eur, weights=weight)
    return list(map(float, 100 * abs(means - mean).max(axis=0) / max(abs(mean), 0.01)))


def main(words: list[str] | None = None) -> None:
    SweepParser("pool_size", __doc__).run(figures, words)


if __name__ == "__main__":
    main()
