"""A minimum price spread saves cycles: Figure 6 and Table A2 of Kern et al. (2020)."""

from itertools import chain

from experiments import paper
from experiments.command import SweepParser
from experiments.study import CYCLES, EUR, HOURS, Figure, Row, Study, figure

SPREAD = "trading.min_spread_eur_mwh"


def figures(study: Study) -> list[Figure]:
    spreads = (0, 10, 20) if study.quick else paper.SPREADS
    rows = study.sweep("Minimum price spread", {SPREAD: spreads, "pools.vehicle": paper.VEHICLES})
    # All rows of one measure come before the next measure.
    return list(chain(*zip(*map(_table_a2, rows), strict=True)))


def _table_a2(row: Row) -> list[Figure]:
    measures = (
        ("Gain over smart", row["gain"], paper.SPREAD_GAIN, EUR),
        ("Added cycles", row["cycles"] - row["smart_cycles"], paper.SPREAD_CYCLES, CYCLES),
        ("Added hours", row["hours"] - row["smart_hours"], paper.SPREAD_HOURS, HOURS),
    )
    cell = row["vehicle"], row["pool"], row[SPREAD]
    return [
        figure(row, f"{name}, spread {row[SPREAD]}", ours, paper.at_spread(table, *cell), unit)
        for name, ours, table, unit in measures
    ]


def main(words: list[str] | None = None) -> None:
    SweepParser("spread", __doc__).run(figures, words)


if __name__ == "__main__":
    main()
