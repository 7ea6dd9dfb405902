"""Each market alone, and all together: Figure 3 and Table 5 of Kern et al. (2020)."""

from itertools import chain

from experiments import paper
from experiments.command import SweepParser
from experiments.study import CYCLES, EUR, HOURS, Figure, Row, Study, figure


def figures(study: Study) -> list[Figure]:
    markets = study.markets()
    # The third intraday auction has only half a day, so no car could live on it.
    sets = [[name] for name in markets if name != "ida3"]
    if len(markets) > 1:
        sets.append(markets)
    rows = study.sweep(
        "Markets alone and together", {"trading.markets": sets, "pools.vehicle": paper.VEHICLES}
    )
    by_measure = zip(*map(_market_figures, rows), strict=True)
    unmanaged = zip(
        *(_unmanaged(row) for row in rows if row["trading.markets"] == "day_ahead"), strict=True
    )
    return list(chain(*by_measure, *unmanaged))


def _market_figures(row: Row) -> list[Figure]:
    markets = row["trading.markets"]
    cycles, rate, hours = (
        paper.of_pool(table.get(markets), row["vehicle"], row["pool"])
        for table in (paper.CYCLES, paper.EUR_PER_CYCLE, paper.HOURS)
    )
    papers_revenue = cycles * rate if cycles and rate else None
    added = row["cycles"] - row["smart_cycles"]
    per_cycle = row["revenue"] / added if added > 0.01 else None
    return [
        figure(row, f"Revenue, {markets}", row["revenue"], papers_revenue, EUR),
        figure(row, f"Revenue of smart charging, {markets}", row["smart_revenue"], None, EUR),
        figure(row, f"Added cycles, {markets}", added, cycles, CYCLES),
        figure(row, f"Revenue per added cycle, {markets}", per_cycle, rate, "€ per cycle"),
        figure(row, f"Added hours, {markets}", row["hours"] - row["smart_hours"], hours, HOURS),
    ]


def _unmanaged(row: Row) -> list[Figure]:
    cycles, hours = (
        paper.of_pool(table, row["vehicle"], row["pool"])
        for table in (paper.UNMANAGED_CYCLES, paper.UNMANAGED_HOURS)
    )
    return [
        figure(row, "Cycles of unmanaged charging", row["unmanaged_cycles"], cycles, CYCLES),
        figure(row, "Hours of unmanaged charging", row["unmanaged_hours"], hours, HOURS),
    ]


def main(words: list[str] | None = None) -> None:
    SweepParser("markets", __doc__).run(figures, words)


if __name__ == "__main__":
    main()
