"""Pick a few weighted cars that stand for many (Kern and Kigle 2022, section 2.1)."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl
from scipy.spatial.distance import cdist

from marketsim.mobility.diary import FleetDiaries
from marketsim.mobility.overview import Week, usual_week
from marketsim.mobility.profiles import HOME, WORK
from marketsim.scenario.seeds import stream
from price_data.arrays import Floats, Ints

_FRAME_HOURS = 6
_STARTS = 10
_MOST_ROUNDS = 300


@dataclass(frozen=True)
class Clustering:
    fleet: FleetDiaries
    """The representatives, each with the weight of its cluster."""
    fit: pl.DataFrame
    """The mean shares and the features' deviations for each place, as in the paper's Table 1."""
    kwh_per_year: tuple[float, float]
    """The mean car's consumption among all cars, and among the representatives."""


def cluster(fleet: FleetDiaries, count: int, seed: int) -> Clustering:
    """Pick `count` representative cars, or fewer if fewer cars differ."""
    weeks = [usual_week(diary) for diary in fleet.diaries]
    points, weights = np.array([features(week) for week in weeks]), fleet.weights
    labels = k_means(points, weights, count, seed)
    chosen = representatives(points, weights, labels, seed)
    totals = np.bincount(labels, weights)
    diaries = [
        replace(fleet.diaries[car], weight=float(total))
        for car, total in sorted(zip(chosen, totals, strict=True))
    ]
    kwh = np.array([week.kwh_per_year for week in weeks])
    means = [np.average(points, 0, weights), np.average(points[chosen], 0, totals)]
    return Clustering(
        FleetDiaries(diaries, fleet.notes),
        _fit(*means),
        (float(np.average(kwh, 0, weights)), float(np.average(kwh[chosen], 0, totals))),
    )


def features(week: Week) -> Floats:
    """Return 56 features: the shares at home, and then at work, in each six hours of the week."""
    frames = week.shares.reshape(-1, _FRAME_HOURS, week.shares.shape[1]).mean(axis=1)
    return np.concatenate([frames[:, HOME], frames[:, WORK]])


def k_means(points: Floats, weights: Floats, count: int, seed: int) -> Ints:
    """Return the cluster of each row of `points`, by weighted k-means from several starts."""
    # SciPy's k-means takes no weights.
    runs = [_lloyd(points, weights, count, stream(seed, "cluster", n)) for n in range(_STARTS)]
    labels = min(runs, key=lambda run: run[0])[1]
    return np.unique(labels, return_inverse=True)[1]


def representatives(points: Floats, weights: Floats, labels: Ints, seed: int) -> Ints:
    """Return one car of each cluster, such that their weighted mean is near that of all cars.

    Near means a small sum of the largest and the mean error over the features. Cars are swapped one
    at a time while that helps, starting from those nearest their centres and from random ones.
    """
    members = [np.flatnonzero(labels == label) for label in range(labels.max() + 1)]
    shares = np.bincount(labels, weights) / weights.sum()
    reference = np.average(points, 0, weights)

    def improved(chosen: Ints) -> tuple[float, Ints]:
        is_better = True
        while is_better:
            is_better = False
            for label, cars in enumerate(members):
                miss = shares @ points[chosen] - reference
                errors = _error(miss + shares[label] * (points[cars] - points[chosen[label]]))
                if errors.min() < _error(miss) - 1e-12:
                    chosen[label], is_better = cars[errors.argmin()], True
        return round(float(_error(shares @ points[chosen] - reference)), 12), chosen

    centres = [np.average(points[cars], 0, weights[cars]) for cars in members]
    clusters = zip(members, centres, strict=True)
    nearest = [cars[_error(points[cars] - centre).argmin()] for cars, centre in clusters]
    rng = stream(seed, "representatives")
    starts = [nearest, *([rng.choice(cars) for cars in members] for _ in range(_STARTS))]
    return min((improved(np.array(start)) for start in starts), key=lambda run: run[0])[1]


def _lloyd(
    points: Floats, weights: Floats, count: int, rng: np.random.Generator
) -> tuple[float, Ints]:
    # k-means++: each further centre is likely to lie far from those before it.
    seeds: list[int] = []
    nearest, odds = np.full(len(points), np.inf), weights
    while len(seeds) < count and odds.sum() > 0:
        seeds.append(rng.choice(len(points), p=odds / odds.sum()))
        nearest = np.minimum(nearest, ((points - points[seeds[-1]]) ** 2).sum(axis=1))
        odds = weights * nearest
    centres, labels = points[seeds], np.full(len(points), -1)
    for _ in range(_MOST_ROUNDS):
        distances = cdist(points, centres, "sqeuclidean")
        if (distances.argmin(axis=1) == labels).all():
            break
        labels = distances.argmin(axis=1)
        for label in np.unique(labels):
            centres[label] = np.average(points[labels == label], 0, weights[labels == label])
    return float(weights @ distances.min(axis=1)), labels


def _error(misses: Floats) -> Floats:
    return np.asarray(np.abs(misses).max(axis=-1) + np.abs(misses).mean(axis=-1))


def _fit(reference: Floats, represented: Floats) -> pl.DataFrame:
    shares = (mean.reshape(2, -1) for mean in (reference, represented))
    everyone, chosen = (np.stack([home, work, 1 - home - work]) for home, work in shares)
    deviation = np.abs(chosen - everyone)
    return pl.DataFrame(
        {
            "place": ["home", "work", "elsewhere"],
            "all": everyone.mean(axis=1),
            "clusters": chosen.mean(axis=1),
            "largest_deviation": deviation.max(axis=1),
            "mean_deviation": deviation.mean(axis=1),
        }
    )
