"""The tables of a European system, and the smaller systems that the experiment makes from them."""

from dataclasses import dataclass, fields, replace
from datetime import timedelta
from pathlib import Path
from typing import Any, Self

import polars as pl

import marketsim

RENEWABLES = ("solar", "wind_onshore", "wind_offshore")
_SERIES = ("demand", "availability", "inflow")
WEEK_HOURS, _YEAR_WEEKS = 168, 52


@dataclass(frozen=True)
class Tables:
    """The hourly tables of one year's system, named as the keys of `[system]`."""

    plants: pl.DataFrame
    demand: pl.DataFrame
    availability: pl.DataFrame
    fuels: pl.DataFrame
    storage: pl.DataFrame
    links: pl.DataFrame
    reservoirs: pl.DataFrame
    inflow: pl.DataFrame

    @classmethod
    def read(cls, folder: Path, year: int) -> Self:
        """Read each table from the subfolder of this year, or else from the folder itself."""
        return cls(*(read_table(field.name, folder / str(year), folder) for field in fields(cls)))

    def write(self, folder: Path) -> dict[str, Any]:
        """Write the tables that have rows, and return their keys of `[system]`."""
        folder.mkdir(parents=True, exist_ok=True)
        tables = {name: table for name, table in vars(self).items() if table.height}
        for name, table in tables.items():
            table.write_parquet(folder / f"{name}.parquet")
        return {name: str((folder / f"{name}.parquet").absolute()) for name in tables}

    @property
    def mean_mw(self) -> dict[str, float]:
        """Each zone's mean demand."""
        return dict(self.demand.group_by("zone", maintain_order=True).agg(pl.mean("mw")).rows())

    def full_load_hours(self, zone: str, kind: str) -> float:
        return 8760 * float(self.availability[f"{zone} {kind}"].to_numpy().mean())

    def alone(self, zone: str) -> Self:
        """Return one zone without its links."""
        reservoirs = self.reservoirs.filter(zone=zone)
        return replace(
            self,
            **{it: getattr(self, it).filter(zone=zone) for it in ("plants", "demand", "storage")},
            availability=self.availability.select("time", f"^{zone} .*$"),
            links=self.links.clear(),
            reservoirs=reservoirs,
            inflow=self.inflow.filter(pl.col("name").is_in(reservoirs["name"].implode())),
        )

    def first(self, hours: int) -> Self:
        is_kept = pl.col("time") < self.demand["time"][0] + timedelta(hours=hours)
        return replace(self, **{name: getattr(self, name).filter(is_kept) for name in _SERIES})

    def with_more_renewables(self, factor: float) -> Self:
        mw = pl.col("mw") * pl.when(pl.col("kind").is_in(RENEWABLES)).then(factor).otherwise(1)
        return replace(self, plants=self.plants.with_columns(mw))

    def sample(self, weeks: int) -> Self:
        """Return evenly spaced weeks in a row, among them that of the highest residual load.

        They stand for the year. So wind, sun and inflow are scaled to their means of the year, and
        a seasonal reservoir shrinks with the year, but not below a week of its turbines.
        """
        first = self.demand["time"][0]
        week = (pl.col("time") - first).dt.total_days() // 7
        count = min(self.availability.height // WEEK_HOURS, _YEAR_WEEKS)
        weeks, peak = min(weeks, count), (self._residual_mw().arg_max() or 0) // WEEK_HOURS
        kept = sorted((peak + round(it * count / weeks)) % count for it in range(weeks))
        skipped = week.replace_strict({it: it - at for at, it in enumerate(kept)}, default=0)
        is_kept, time = week.is_in(kept), pl.col("time") - skipped * timedelta(weeks=1)

        def to_year(column: pl.Expr) -> pl.Expr:
            return (column * column.mean() / column.filter(is_kept).mean()).fill_nan(0)

        def cut(table: pl.DataFrame) -> pl.DataFrame:
            return table.filter(is_kept).with_columns(time)

        weather = [it for it in self.availability.columns if it.endswith(RENEWABLES)]
        shares = (to_year(pl.col(it)).clip(0, 1) for it in weather)
        mwh = pl.max_horizontal(
            pl.col("mwh") * weeks / count, pl.min_horizontal("mwh", WEEK_HOURS * pl.col("mw"))
        )
        return replace(
            self,
            demand=cut(self.demand),
            availability=cut(self.availability.with_columns(shares)),
            inflow=cut(self.inflow.with_columns(to_year(pl.col("mw")).over("name"))),
            reservoirs=self.reservoirs.with_columns(mwh=mwh),
        )

    def ending_in_plenty(self) -> Self:
        """Return the weeks rotated so that the last evening has the lowest residual load.

        Managed cars must end a run as full as they began it, and so cannot serve its last evening.
        """
        residual_mw, first = self._residual_mw(), self.demand["time"][0]
        ends = range(WEEK_HOURS, len(residual_mw) + 1, WEEK_HOURS)
        end = min(ends, key=lambda end: residual_mw[end - 8 : end].sum(), default=0)
        hours = ((pl.col("time") - first).dt.total_hours() - end) % len(residual_mw)
        time = (pl.lit(first) + pl.duration(hours=hours)).alias("time")
        tables = {it: getattr(self, it).with_columns(time).sort("time") for it in _SERIES}
        return replace(self, **tables)

    def _residual_mw(self) -> pl.Series:
        plants = self.plants.filter(pl.col("kind").is_in(RENEWABLES)).select("zone", "kind", "mw")
        offers = [pl.col(f"{zone} {kind}") * mw for zone, kind, mw in plants.rows()]
        offered = self.availability.select(pl.sum_horizontal(offers)).to_series()
        demand = self.demand.group_by("time").agg(pl.sum("mw")).sort("time")["mw"]
        return demand - offered


def stacked(*tables: pl.DataFrame) -> pl.DataFrame:
    """Return the rows of all tables, with empty cells in the columns that one lacks."""
    return pl.concat(tables, how="diagonal_relaxed")


def read_table(name: str, *folders: Path) -> pl.DataFrame:
    """Read the table of this name from the first of the folders that has it."""
    for folder in folders:
        for ending, read in (("parquet", pl.read_parquet), ("csv", pl.read_csv)):
            if (path := folder / f"{name}.{ending}").is_file():
                try:
                    return read(path)
                except pl.exceptions.PolarsError as error:
                    cause = str(error).splitlines()[0]
                    raise marketsim.InputError(f"{path}: cannot be read ({cause}).") from None
    raise marketsim.InputError(f"{folders[-1]}: there is no {name}.csv or {name}.parquet.")
