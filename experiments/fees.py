"""Fees on purchased energy, from none to a household's: Figure 9 of Kern et al. (2020)."""

from collections.abc import Iterator

from experiments.command import SweepParser
from experiments.study import EUR, Figure, Row, Study, figure, matching, percent_less

FEE, MARKETS = "fees.purchase_eur_mwh", "trading.markets"
_AUCTIONS = ("day_ahead", "intraday_auction", "ida1")
FEES = (0, 2.5, 5, 7.5, 10, 14, 18, 25, 35, 50, 100, 234)
# Section 3.3.2 gives only bounds, for ev2 cars.
_LEAST_LOSS = {
    (10, "commuters"): 40,
    (10, "non-commuters"): 40,
    (18, "commuters"): 50,
    (18, "non-commuters"): 60,
}
_HIGH_FEE, _MOST_GAIN = 50, 20


def figures(study: Study) -> list[Figure]:
    auctions = [[name] for name in study.markets() if name in _AUCTIONS]
    fees = (0, 10, 18, 50, 234) if study.quick else FEES
    rows = study.sweep("Fees on purchased energy", {MARKETS: auctions, FEE: fees})
    curves = (
        figure(row, f"{name}, {row[MARKETS]}, fee {row[FEE]:g}", row[measure], None, EUR)
        for name, measure in (
            ("Revenue", "revenue"),
            ("Revenue of smart charging", "smart_revenue"),
            ("Gain over smart", "gain"),
        )
        for row in rows
    )
    return [*_losses(rows), *_high_fees(rows), *curves]


def _losses(rows: list[Row]) -> Iterator[Figure]:
    for row in (row for row in rows if row[FEE] in (10, 18)):
        if exempt := matching(rows, row, {FEE: 0, MARKETS: row[MARKETS]}):
            least = _LEAST_LOSS.get((row[FEE], row["pool"])) if row["vehicle"] == "ev2" else None
            name = f"Revenue lost, {row[MARKETS]}, fee {row[FEE]:g}"
            if least:
                name += " (paper: more than)"
            yield figure(row, name, percent_less(row["revenue"], exempt["revenue"]), least, "%")


def _high_fees(rows: list[Row]) -> Iterator[Figure]:
    for row in (row for row in rows if row[FEE] == _HIGH_FEE):
        curve = (point for point in rows if matching([point], row, {MARKETS: row[MARKETS]}))
        gain = max(point["gain"] for point in curve if point[FEE] >= _HIGH_FEE)
        most = _MOST_GAIN if row["vehicle"] == "ev2" else None
        name = f"Highest gain over smart, {row[MARKETS]}, fees from {_HIGH_FEE}"
        yield figure(row, f"{name} (paper: less than)" if most else name, gain, most, EUR)


def main(words: list[str] | None = None) -> None:
    SweepParser("fees", __doc__).run(figures, words)


if __name__ == "__main__":
    main()
