"""How many cars a pool needs for a steady mean: Figure A2 of Kern et al. (2020)."""

from collections.abc import Sequence

import numpy as np

from experiments import paper
from experiments.command import Parser
from experiments.study import EUR, Figure, Study, figure

SIZE = "pools.size"
DRAWS, ENOUGH_PERCENT = 50_000, 5
_ENOUGH_CARS = {"commuters": 50, "non-commuters": 75}


def figures(study: Study) -> list[Figure]:
    sizes = (5, 10, 20) if study.quick else (5, 10, 25, 50, 75, 100, 150)
    rows = study.sweep("The size of a pool", {SIZE: sizes, "pools.vehicle": paper.VEHICLES})
    enough, curves = [], []
    for row in (it for it in rows if it[SIZE] == sizes[-1]):
        run = study.done.load(row["case"])
        cars = run.vehicles.filter(pool=row["pool"], strategy="bidirectional").sort("vehicle")
        revenues = cars["revenue_eur_per_vehicle_year"].to_list()
        misses = largest_misses(revenues, cars["weight"].to_list(), run.info["scenario"]["seed"])
        least = 1 + next(at for at, miss in enumerate(misses) if max(misses[at:]) < ENOUGH_PERCENT)
        name = f"Cars that keep the mean within {ENOUGH_PERCENT} % of that of {len(revenues)}"
        enough.append(figure(row, name, least, _ENOUGH_CARS.get(row["pool"]), "cars"))
        spread = float(np.std(revenues))
        enough.append(figure(row, "Standard deviation of revenue between cars", spread, None, EUR))
        curves += [
            figure(row, f"Largest miss of the mean, {size} cars", misses[size - 1], None, "%")
            for size in sizes[:-1]
        ]
    return enough[::2] + enough[1::2] + curves


def largest_misses(revenues: Sequence[float], weights: Sequence[float], seed: int) -> list[float]:
    """For groups of 1, 2, ... cars: how far the worst of `DRAWS` is from all cars' mean, in %."""
    eur, weight = np.array(revenues), np.array(weights)
    # The first cars of a random order are a random group, so one order serves every size.
    orders = np.random.default_rng(seed).permuted(np.tile(np.arange(len(eur)), (DRAWS, 1)), axis=1)
    means = (eur * weight)[orders].cumsum(axis=1) / weight[orders].cumsum(axis=1)
    mean = np.average(eur, weights=weight)
    return list(map(float, 100 * abs(means - mean).max(axis=0) / max(abs(mean), 0.01)))


def main(words: list[str] | None = None) -> None:
    Parser("pool_size", __doc__).run(figures, words)


if __name__ == "__main__":
    main()
