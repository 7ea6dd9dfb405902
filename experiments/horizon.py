"""How far plans must look ahead: Figure A1 of Kern et al. (2020), with and without an end value."""

from experiments.command import SweepParser
from experiments.study import EUR, Figure, Study, figure, matching

HORIZON, END_VALUE = "trading.horizon_days", "trading.end_value_eur_mwh"
HORIZONS = (2, 3, 4, 5, 6, 8, 11)
"""A horizon in days is one more than the paper's forecast period, which runs from 1 to 10 days."""
_CASES = ({"name": "with an end value"}, {"name": "without one, as in the paper", END_VALUE: 0})
# The whole table `fees` is varied, or the report would read a break-even fee off two points.
_FEES = [{"purchase_eur_mwh": 0}, {"purchase_eur_mwh": 100}]


def figures(study: Study) -> list[Figure]:
    horizons = (2, 5) if study.quick else HORIZONS
    rows = study.sweep("The planning horizon", {"fees": _FEES, HORIZON: horizons}, _CASES)
    losses, revenues = [], []
    for row in rows:
        ending = "end value" if row[END_VALUE] is None else "no end value"
        case = f"{ending}, fee {row['fees'].partition('=')[2]}, {row[HORIZON]} days"
        revenues.append(figure(row, f"Revenue, {case}", row["revenue"], None, EUR))
        same = {key: row[key] for key in ("fees", END_VALUE)}
        longest = matching(rows, row, same | {HORIZON: horizons[-1]})
        if longest and row[HORIZON] == horizons[0]:
            name = f"Revenue lost, {case} against {horizons[-1]}"
            losses.append(figure(row, name, longest["revenue"] - row["revenue"], None, EUR))
    return losses + revenues


def main(words: list[str] | None = None) -> None:
    SweepParser("horizon", __doc__).run(figures, words)


if __name__ == "__main__":
    main()
