"""A few weighted cars that stand for many (Kern and Kigle 2022, section 2.1)."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl
from scipy.spatial.distance import cdist

from marketsim.mobility.diary import FleetDiaries
from marketsim.mobility.profiles import HOME, WORK
from marketsim.mobility.weeks import Week, usual_week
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
    """As the paper's Table 1: for each place, the mean shares and the features' deviations."""
    kwh_per_year: tuple[float, float]
    """Of the mean car: among all, and among the representatives."""


def features(week: Week) -> Floats:
    """The shares at home, and then at work, in each six hours of the week: 56 in all."""
    frames = week.shares.reshape(-1, _FRAME_HOURS, week.shares.shape[1]).mean(axis=1)
    return np.concatenate([frames[:, HOME], frames[:, WORK]])


def cluster(fleet: FleetDiaries, count: int, seed: int) -> Clustering:
    """There are fewer than `count` clusters only if fewer cars differ."""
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


def k_means(points: Floats, weights: Floats, count: int, seed: int) -> Ints:
    """The best of several starts. SciPy's k-means takes no weights."""
    runs = [_lloyd(points, weights, count, stream(seed, "cluster", n)) for n in range(_STARTS)]
    labels = min(runs, key=lambda run: run[0])[1]
    return np.unique(labels, return_inverse=True)[1]


def _lloyd(
    points: Floats, weights: Floats, count: int, rng: np.random.Generator
) -> tuple[float, Ints]:
    # k-means++: each further centre is likely to lie far from those before it.
    firsts: list[int] = []
    nearest, odds = np.full(len(points), np.inf), weights
    while len(firsts) < count and odds.sum() > 0:
        firsts.append(rng.choice(len(points), p=odds / odds.sum()))
        nearest = np.minimum(nearest, ((points - points[firsts[-1]]) ** 2).sum(axis=1))
        odds = weights * nearest
    centres, labels = points[firsts], np.full(len(points), -1)
    for _ in range(_MOST_ROUNDS):
        distances = cdist(points, centres, "sqeuclidean")
        if (distances.argmin(axis=1) == labels).all():
            break
        labels = distances.argmin(axis=1)
        for each in np.unique(labels):
            centres[each] = np.average(points[labels == each], 0, weights[labels == each])
    return float(weights @ distances.min(axis=1)), labels


def representatives(points: Floats, weights: Floats, labels: Ints, seed: int) -> Ints:
    """One car of each cluster, such that their weighted mean is near that of all cars.

    Near means a small sum of the largest and the mean error over the features. Cars are swapped one
    at a time while that helps: from those that fit their own cluster best, and from random ones.
    """
    members = [np.flatnonzero(labels == each) for each in range(labels.max() + 1)]
    shares = np.bincount(labels, weights) / weights.sum()
    reference = np.average(points, 0, weights)

    def improved(chosen: Ints) -> tuple[float, Ints]:
        is_better = True
        while is_better:
            is_better = False
            for each, own in enumerate(members):
                miss = shares @ points[chosen] - reference
                errors = _error(miss + shares[each] * (points[own] - points[chosen[each]]))
                if errors.min() < _error(miss) - 1e-12:
                    chosen[each], is_better = own[errors.argmin()], True
        return round(float(_error(shares @ points[chosen] - reference)), 12), chosen

    centres = [np.average(points[own], 0, weights[own]) for own in members]
    fittest = [
        own[_error(points[own] - at).argmin()] for own, at in zip(members, centres, strict=True)
    ]
    rng = stream(seed, "representatives")
    starts = [fittest, *([rng.choice(own) for own in members] for _ in range(_STARTS))]
    return min((improved(np.array(start)) for start in starts), key=lambda run: run[0])[1]


def _error(misses: Floats) -> Floats:
    return np.asarray(np.abs(misses).max(axis=-1) + np.abs(misses).mean(axis=-1))


def _fit(reference: Floats, represented: Floats) -> pl.DataFrame:
    everyone, chosen = _with_elsewhere(reference), _with_elsewhere(represented)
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


def _with_elsewhere(mean: Floats) -> Floats:
    home, work = mean.reshape(2, -1)
    return np.stack([home, work, 1 - home - work])
