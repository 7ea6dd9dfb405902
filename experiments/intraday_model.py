"""Compare revenue on modelled intraday prices with revenue on real ones, in held-out periods."""

import argparse
import sys
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from statistics import mean
from tempfile import TemporaryDirectory
from typing import Any

import polars as pl

import marketsim

MEASURES = ("Revenue", "Gain over smart", "Intraday uplift")
_COLUMNS = ["time", "minutes", "zone", "market", "price"]
_IDAS = ("ida1", "ida2", "ida3")
_BOTH = ("intraday_auction", "continuous")


@dataclass(frozen=True)
class Case:
    start: date
    end: date
    markets: tuple[str, ...]
    """Beside day-ahead."""
    id3_minutes: int | None = None
    """For want of a real quarter-hourly id_avg, both sides foresee id3, in products so long."""

    @property
    def name(self) -> str:
        remark = f" ({self.id3_minutes} min, `id3` foreseen)" if self.id3_minutes else ""
        return ", ".join(f"`{market}`" for market in self.markets) + remark


CASES = (
    Case(date(2020, 1, 1), date(2020, 12, 31), _BOTH[:1]),
    Case(date(2020, 1, 1), date(2020, 12, 31), _BOTH),
    Case(date(2022, 1, 1), date(2022, 12, 29), _BOTH[:1]),
    Case(date(2022, 1, 1), date(2022, 12, 29), _BOTH, id3_minutes=15),
    Case(date(2024, 12, 1), date(2025, 1, 21), _BOTH[1:], id3_minutes=60),
    Case(date(2025, 6, 1), date(2025, 9, 30), _IDAS),
    Case(date(2025, 11, 16), date(2025, 12, 31), _IDAS),
)


def compare(case: Case, prices: pl.DataFrame, seed: int, cars: int) -> list[tuple[float, float]]:
    """Each of `MEASURES` on real and on modelled prices, in EUR per car and year."""
    with TemporaryDirectory() as folder:
        whole, bare = Path(folder, "real.parquet"), Path(folder, "day_ahead.parquet")
        prices.write_parquet(whole)
        prices.filter(market="day_ahead").write_parquet(bare)
        real = _earnings(_scenario(case, whole, seed, cars))
        modelled = _earnings(_scenario(case, bare, seed, cars), {"prices.model_intraday": True})
        alone = _earnings(_scenario(case, bare, seed, cars), {"trading.markets": ["day_ahead"]})
    return [*zip(real, modelled, strict=True), (real[0] - alone[0], modelled[0] - alone[0])]


def _scenario(case: Case, file: Path, seed: int, cars: int) -> dict[str, Any]:
    continuous = {"name": "continuous", "kind": "continuous", "time": "16:00", "series": "id3"}
    return {
        "seed": seed,
        "start": case.start,
        "end": case.end,
        "prices": {"file": str(file), "fill_gaps": "previous_day", "skip_missing_auctions": True},
        "trading": {"markets": ["day_ahead", *case.markets]},
        "markets": [continuous | {"minutes": case.id3_minutes}] if case.id3_minutes else [],
        "output": {"schedule": "none"},
        "pools": [{"name": "commuters", "vehicle": "ev2", "mobility": "commuter", "size": cars}],
    }


def _earnings(keys: dict[str, Any], overrides: dict[str, Any] | None = None) -> tuple[float, ...]:
    summary = marketsim.run(keys, overrides=overrides).summary.filter(strategy="bidirectional")
    columns = ("revenue_eur_per_vehicle_year", "gain_over_smart_eur_per_vehicle_year")
    return summary.select(columns).row(0)


def _cell(pairs: tuple[tuple[float, float], ...]) -> str:
    real, modelled = (mean(side) for side in zip(*pairs, strict=True))
    errors = [100 * (it / true - 1) for true, it in pairs]
    return (
        f"{real:.0f}, {modelled:.0f}: **{100 * (modelled / real - 1):+.1f} %** "
        f"({min(errors):+.0f} to {max(errors):+.0f})"
    )


def _read(path: Path) -> pl.DataFrame:
    try:
        return pl.read_parquet(path, columns=_COLUMNS, glob=False).filter(zone="DE_LU")
    except (OSError, pl.exceptions.PolarsError):
        sys.exit(f"{path}: this is not a Parquet file as `marketsim prices convert` writes it.")


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        prog="python -m experiments.intraday_model", description=__doc__
    )
    parser.add_argument("files", nargs="+", type=Path, metavar="PRICE_FILE", help="of DE_LU")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--cars", type=int, default=20)
    options = parser.parse_args(arguments)
    if min(options.seeds, options.cars) < 1:
        parser.error("--seeds and --cars must be at least 1")
    prices = pl.concat(map(_read, options.files), how="vertical_relaxed")
    print("EUR per car and year. Real, modelled: difference (its range over the seeds).\n")
    print(f"| Held out | Beside day-ahead | {' | '.join(MEASURES)} |\n{'|---' * 5}|")
    compared = 0
    for case in CASES:
        period = f"{case.start} to {case.end}"
        near = prices.filter(
            pl.col("time").dt.year().is_between(case.start.year - 1, case.end.year + 1)
        )
        try:
            if near.is_empty():
                raise marketsim.InputError("the files have no DE_LU prices for it.")
            runs = [compare(case, near, seed + 1, options.cars) for seed in range(options.seeds)]
        except marketsim.InputError as error:
            print(f"Left out {period}: {error}", file=sys.stderr)
            continue
        cells = " | ".join(map(_cell, zip(*runs, strict=True)))
        print(f"| {period} | {case.name} | {cells} |", flush=True)
        compared += 1
    if not compared:
        sys.exit("The files cover none of the held-out periods.")


if __name__ == "__main__":
    main()
