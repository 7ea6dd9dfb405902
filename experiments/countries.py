"""Every zone and year of the price files, day-ahead: Figure 4 of Kern et al. (2020)."""

from collections.abc import Iterator
from statistics import mean

from experiments import paper
from experiments.command import SweepParser
from experiments.study import EUR, Figure, Row, Study, figure

_NAMED = ("DE_LU", "IE_SEM", "NO_1", "FR")
"""Zones that the paper's text names, for a quick run or synthetic prices."""
_QUICK_YEARS = 3
# Sections 4 and 5 of the paper give the range over both pools, for ev2 cars in 2019. We take the
# lower end for commuters and the upper for non-commuters, who earn more.
_REVENUE = {("Norway", "commuters"): 50, ("Ireland", "non-commuters"): 700}
_AGAINST_GERMANY = {("Norway", "commuters"): -90, ("Ireland", "non-commuters"): 70}


def figures(study: Study) -> list[Figure]:
    cases = [
        {"name": f"{zone} {year}", "prices.zone": zone, "start": period.start, "end": period.end}
        for zone in _zones(study)
        for year, period in list(study.years(zone).items())[: _QUICK_YEARS if study.quick else None]
    ]
    rows = study.sweep("Countries, day-ahead", cases=cases)
    countries = list(_countries(study, rows))
    found = [pair for row in countries for pair in _beside_the_paper(row, countries)]
    for row in countries:
        place = f"{row['country']}, {row['year']}"
        found.append(figure(row, f"Gain over smart, {place}", row["gain"], None, EUR))
        if _papers_figure(_REVENUE, row) is None:
            found.append(figure(row, f"Revenue, {place}", row["revenue"], None, EUR))
    return found


def _zones(study: Study) -> list[str]:
    if study.coverage is None:
        return [study.options.zone] if study.options.zone else list(_NAMED)
    if not study.quick:
        return study.coverage.zones
    return sorted(study.coverage.zones, key=lambda zone: zone not in _NAMED)[: len(_NAMED)]


def _countries(study: Study, rows: list[Row]) -> Iterator[Row]:
    """Yield a row for each country, by year and rank: the plain mean of its zones."""
    for ranked in study.results.ranking.sort("period", maintain_order=True).iter_rows(named=True):
        year, zones = int(ranked["period"][:4]), ranked["zones"].split(", ")
        zone_rows = [
            row
            for row in rows
            if row["zone"] in zones
            and (row["pool"], row["first_day"].year) == (ranked["pool"], year)
        ]
        basis = zone_rows[0]["basis"].replace(
            f"of {zone_rows[0]['zone']},", f"of {'+'.join(zones)},", 1
        )
        yield zone_rows[0] | {
            **{measure: mean(row[measure] for row in zone_rows) for measure in ("gain", "revenue")},
            "country": ranked["country"],
            "year": year,
            "basis": "; ".join(filter(None, [basis, ranked["flags"]])),
        }


def _beside_the_paper(row: Row, countries: list[Row]) -> Iterator[Figure]:
    if (theirs := _papers_figure(_REVENUE, row)) is None:
        return
    place = f"{row['country']}, {row['year']}"
    yield figure(row, f"Revenue, {place}", row["revenue"], theirs, EUR)
    wanted = {"country": "Germany", "year": row["year"], "pool": row["pool"]}
    for germany in countries:
        if wanted.items() <= germany.items() and germany["revenue"] > 0:
            more = 100 * (row["revenue"] / germany["revenue"] - 1)
            name = f"Revenue against Germany, {place}"
            yield figure(row, name, more, _papers_figure(_AGAINST_GERMANY, row), "%")


def _papers_figure(table: dict[tuple[str, str], int], row: Row) -> int | None:
    is_like = (row["vehicle"], row["year"]) == ("ev2", paper.YEAR)
    return table.get((row["country"], row["pool"])) if is_like else None


def main(words: list[str] | None = None) -> None:
    SweepParser("countries", __doc__, has_year=False).run(figures, words)


if __name__ == "__main__":
    main()
