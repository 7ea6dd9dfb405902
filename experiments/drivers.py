"""What drivers' wishes and habits cost: Figures 7 and 8 of Kern et al. (2020)."""

from collections.abc import Iterator
from statistics import linear_regression
from typing import Any

from experiments import paper
from experiments.command import SweepParser
from experiments.study import EUR, Figure, Row, Study, figure, matching, percent_less

DEPARTURE, SAFETY = "pools.departure_soc", "pools.safety_soc"
PLUG_IN, PLACES = "pools.plug_in_probability", "pools.charge_at"
VALUES: dict[str, tuple[Any, ...]] = {
    DEPARTURE: (0.0, 0.2, 0.4, 0.6, 0.8, 0.9, 1.0),
    SAFETY: (0.0, 0.1, 0.4, 0.5, 0.6, 0.7),
    PLUG_IN: (0.2, 0.4, 0.6, 0.8),
    PLACES: (["work"], ["home", "work"]),
}
"""The values to try beside those of the base case. One key changes at a time."""
_WORDS = {DEPARTURE: "departure charge", SAFETY: "safety charge"}
# Section 3.3.1, in € for each point of plug-in probability. For ev3 it says 5 to 6.
_SLOPES = {"ev1": 2, "ev3": 5.5}


def figures(study: Study) -> list[Figure]:
    cases: list[dict[str, Any]] = [{"name": "base"}]
    for key, values in VALUES.items():
        for value in (values[0], values[-1]) if study.quick else values:
            label = "+".join(value) if key == PLACES else value
            cases.append({"name": f"{key.removeprefix('pools.')} {label}", key: value})
    vehicles = paper.VEHICLES[:1] if study.quick else paper.VEHICLES
    rows = study.sweep("Drivers' wishes and habits", {"pools.vehicle": vehicles}, cases)
    bases = [row for row in rows if row["case"].startswith("base")]
    return [
        *(slope for base in bases for slope in _slope(_along(rows, base, PLUG_IN))),
        *(
            figure(row, f"Revenue, charger at {row[PLACES]}", row["revenue"], None, EUR)
            for base in bases
            for row in _along(rows, base, PLACES)
        ),
        *(
            loss
            for key in _WORDS
            for base in bases
            for loss in _losses(_along(rows, base, key), key)
        ),
        *(
            figure(
                row, f"Revenue, plugged in {100 * row[PLUG_IN]:.0f} %", row["revenue"], None, EUR
            )
            for base in bases
            for row in _along(rows, base, PLUG_IN)
        ),
    ]


def _along(rows: list[Row], base: Row, key: str) -> list[Row]:
    """Return the base case, and the cases that differ from it in this key alone."""
    same = {other: base[other] for other in VALUES if other != key}
    return sorted((row for row in rows if matching([row], base, same)), key=lambda row: row[key])


def _slope(curve: list[Row]) -> Iterator[Figure]:
    if len(curve) > 1:
        points = [100 * row[PLUG_IN] for row in curve]
        slope = linear_regression(points, [row["revenue"] for row in curve]).slope
        theirs = _SLOPES.get(curve[0]["vehicle"])
        name = "Revenue for each point of plug-in probability"
        if curve[0]["vehicle"] == "ev3":
            name += " (paper: 5 to 6)"
        yield figure(curve[0], name, slope, theirs, EUR)


def _losses(curve: list[Row], key: str) -> Iterator[Figure]:
    free, *others = curve
    if free[key] != 0:  # The case without this limit failed.
        return
    for row in others:
        name = f"Revenue lost, {_WORDS[key]} of {100 * row[key]:.0f} % against none"
        yield figure(row, name, percent_less(row["revenue"], free["revenue"]), None, "%")


def main(words: list[str] | None = None) -> None:
    SweepParser("drivers", __doc__).run(figures, words)


if __name__ == "__main__":
    main()
