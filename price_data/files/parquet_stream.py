"""Write Parquet files batch by batch, in a background thread while the run goes on."""

import io
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

from price_data.arrays import Floats, Ints
from price_data.time_units import TIME

Columns = Mapping[str, Any]
Batch = Sequence[tuple[str, Callable[[], Columns]]]
_ARROW_TYPES: dict[object, Any] = {
    TIME: pa.timestamp("us", "UTC"),
    pl.String: pa.dictionary(pa.int32(), pa.string()),
    pl.Float64: pa.float64(),
    pl.Int64: pa.int64(),
    pl.Boolean: pa.bool_(),
}


class ParquetStreams:
    """Open Parquet files, one per schema. At most one batch is pending, so memory stays flat."""

    def __init__(
        self, folder: Path, schemas: Mapping[str, Mapping[str, object]], in_background: bool
    ) -> None:
        self._writers, self._in_background = {}, in_background
        with ExitStack() as stack:
            for name, types in schemas.items():
                schema = _arrow_schema(types)
                texts = [column for column, kind in types.items() if kind == pl.String]
                times = [column for column, kind in types.items() if kind == TIME]
                writer = pq.ParquetWriter(
                    stack.enter_context((folder / f"{name}.parquet").open("wb")),
                    schema,
                    compression="lz4",
                    write_batch_size=65_536,
                    use_dictionary=texts,
                    column_encoding=dict.fromkeys(times, "DELTA_BINARY_PACKED"),
                    write_statistics=texts + times,
                    # Without Arrow's own schema, readers take the labels for plain text.
                    store_schema=False,
                )
                self._writers[name] = stack.enter_context(writer)
            self._thread = stack.enter_context(ThreadPoolExecutor(1, "writer"))
            self._open = stack.pop_all()
        self._writing: Future[None] | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        with self._open:
            self._wait()

    def write(self, batch: Batch) -> None:
        """Append a row group for each pair of a file's name and a function that makes columns."""
        self._wait()
        if self._in_background:
            self._writing = self._thread.submit(self._write, batch)
        else:
            self._write(batch)

    def _write(self, batch: Batch) -> None:
        for name, make_columns in batch:
            writer = self._writers[name]
            table = pa.table(dict(make_columns()), schema=writer.schema)
            if table.num_rows:
                writer.write_table(table)

    def _wait(self) -> None:
        writing, self._writing = self._writing, None
        if writing:
            writing.result()


class HeldBatches:
    """Takes batches as `ParquetStreams` does, and holds them compressed until there is a folder."""

    def __init__(self, schemas: Mapping[str, Mapping[str, object]]) -> None:
        self._schemas = {name: _arrow_schema(types) for name, types in schemas.items()}
        self._packed: list[tuple[str, bytes]] = []

    def write(self, batch: Batch) -> None:
        for name, make_columns in batch:
            table, file = pa.table(dict(make_columns()), schema=self._schemas[name]), io.BytesIO()
            options = pa.ipc.IpcWriteOptions(compression="zstd", use_threads=False)
            with pa.ipc.new_stream(file, table.schema, options=options) as writer:
                writer.write_table(table)
            self._packed.append((name, file.getvalue()))

    def copy_to(self, streams: ParquetStreams) -> None:
        for name, packed in self._packed:
            streams.write([(name, partial(_unpacked, packed))])


def _unpacked(packed: bytes) -> Columns:
    table = pa.ipc.open_stream(packed).read_all()
    return dict(zip(table.column_names, table.columns, strict=True))


def _arrow_schema(types: Mapping[str, object]) -> Any:
    return pa.schema({column: _ARROW_TYPES[kind] for column, kind in types.items()})


def nullable_column(values: Floats) -> Any:
    """Return a column in which each NaN is an empty cell."""
    return pa.array(values, mask=np.isnan(values))


def label_column(indices: Ints, names: Sequence[str]) -> Any:
    """Return a dictionary-encoded text column with the value `names[index]` for each index."""
    return pa.DictionaryArray.from_arrays(indices.astype(np.int32, copy=False), pa.array(names))
