"""Put fixes from any number of files into order of car and time, in bounded memory."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import polars as pl

from price_data.errors import InputError

PART_ROWS = 1_500_000
_KEY = pl.col("key")
_DAY_BITS = 17


class FixStore:
    """What does not fit into one part waits in `folder`, as Parquet files in order of `key`."""

    def __init__(self, folder: Path) -> None:
        self._folder, self.part_rows = folder, PART_ROWS
        self._waiting: list[pl.DataFrame] = []
        self._rows = 0
        self._files: list[tuple[Path, int, int]] = []
        self._counts: list[pl.DataFrame] = []

    def add(self, fixes: pl.DataFrame) -> None:
        self._waiting.append(fixes)
        self._rows += fixes.height
        if self._rows >= PART_ROWS // 2:
            self._put_away()

    def parts(self) -> Iterator[pl.DataFrame]:
        """Each holds whole days of its cars."""
        if not self._files:
            if self._rows:
                yield _in_order(pl.concat(self._waiting, how="diagonal"))
            return
        if self._rows:
            self._put_away()
        counts = pl.concat(self._counts).group_by("key").agg(pl.col("len").cast(pl.Int64).sum())
        ranges = (
            counts.sort("key")
            .group_by(part=pl.col("len").cum_sum() // PART_ROWS, maintain_order=True)
            .agg(first=_KEY.first(), last=_KEY.last())
        )
        for _, first, last in ranges.iter_rows():
            pieces = [
                pl.scan_parquet(path, glob=False).filter(_KEY.is_between(first, last)).drop("key")
                for path, lowest, highest in self._files
                if lowest <= last and highest >= first
            ]
            yield _in_order(pl.concat(pieces, how="diagonal").collect())

    def _put_away(self) -> None:
        key = pl.col("car").cast(pl.Int64) * (1 << _DAY_BITS) + pl.col("ms") // 86_400_000
        fixes = pl.concat(self._waiting, how="diagonal").with_columns(key=key)
        self._waiting, self._rows = [], 0
        if not fixes["key"].is_sorted():
            fixes = fixes.sort("key", maintain_order=True)
        path = self._folder / f"{len(self._files)}.parquet"
        try:
            fixes.write_parquet(path, compression="lz4", row_group_size=32_768)
        except (OSError, pl.exceptions.PolarsError):
            raise InputError(
                f"{tempfile.gettempdir()}: there is no room here to sort the logs, at about 20 "
                "bytes a fix. Free some, or set TMPDIR to another folder."
            ) from None
        self._files.append((path, fixes["key"][0], fixes["key"][-1]))
        self._counts.append(fixes["key"].rle().struct.rename_fields(["len", "key"]).struct.unnest())


def _in_order(fixes: pl.DataFrame) -> pl.DataFrame:
    clock = fixes["car"].cast(pl.Int64) * (1 << 43) + fixes["ms"]
    return fixes.rechunk() if clock.is_sorted() else fixes[clock.arg_sort()]
