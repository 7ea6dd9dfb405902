"""How far plans must look ahead: Figure A1 of Kern et al. (2020), with and without an end value."""

from experiments.command import Parser
from experiments.study import EUR, Figure, Study, figure, matching

HORIZON, FEE = "trading.horizon_days", "fees.purchase_eur_mwh"
END_VALUE = "trading.end_value_eur_mwh"
HORIZONS = (2, 3, 4, 5, 6, 8, 11)
"""Each is one more than the paper's forecast period, which runs from 1 to 10 days."""
_CASES = ({"name": "with an end value"}, {"name": "without one, as in the paper", END_VALUE: 0})


def figures(study: Study) -> list[Figure]:
    horizons = (2, 5) if study.quick else HORIZONS
    rows = study.sweep("The planning horizon", {FEE: (0, 100), HORIZON: horizons}, _CASES)
    losses, revenues = [], []
    for row in rows:
        ending = "end value" if row[END_VALUE] is None else "no end value"
        case = f"{ending}, fee {row[FEE]}, {row[HORIZON]} days"
        revenues.append(figure(row, f"Revenue, {case}", row["revenue"], None, EUR))
        longest = matching(
            rows, row, {it: row[it] for it in (FEE, END_VALUE)} | {HORIZON: horizons[-1]}
        )
        if longest and row[HORIZON] == horizons[0]:
            lost = longest["revenue"] - row["revenue"]
            losses.append(
                figure(row, f"Revenue lost, {case} against {horizons[-1]}", lost, None, EUR)
            )
    return losses + revenues


def main(words: list[str] | None = None) -> None:
    Parser("horizon", __doc__).run(figures, words)


if __name__ == "__main__":
    main()
