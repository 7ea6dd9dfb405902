"""Frames and classes, which a scenario in Python may hold in place of paths and names.

Each is taken out before the keys are checked, and leaves a text in its place. So a `Scenario`
holds only what `run.json` can store, and the readers of files need to know nothing of frames.
"""

import hashlib
import io
import sys
from collections.abc import Callable, Mapping
from functools import cache, cached_property
from typing import Any

from marketsim.scenario.messages import Key, tables
from marketsim.scenario.premises import FILE_KEYS
from price_data.errors import InputError

_SYSTEM_FILES = (
    "plants",
    "demand",
    "availability",
    "fuels",
    "storage",
    "links",
    "reservoirs",
    "inflow",
)
_TAKE_FRAMES = (
    *("file", "trades_file", "activation", "mobility", "mobility_places", "vehicle"),
    *(*FILE_KEYS, *_SYSTEM_FILES),
)
"""The last part of each key that takes the path of a table."""


class GivenFrame:
    """A user's frame. It becomes Parquet only once, however many cases of a sweep read it."""

    def __init__(self, frame: Any, label: str) -> None:
        self._frame, self._label = frame, label

    def __repr__(self) -> str:
        return self._label

    @cached_property
    def parquet(self) -> bytes:
        """The table as a Parquet file, whose bytes do not depend on how the frame was built."""
        import polars as pl

        frame = self._frame
        if not isinstance(frame, pl.DataFrame | pl.LazyFrame):
            frame = pl.from_pandas(_with_index_as_columns(frame))
        # The codes of categories depend on what else the process has seen.
        categories = pl.selectors.categorical() | pl.selectors.enum()
        frame = frame.lazy().with_columns(categories.cast(pl.String)).collect()
        file = io.BytesIO()
        frame.rechunk().write_parquet(file, statistics=False)
        return file.getvalue()

    @cached_property
    def sha256(self) -> str:
        return hashlib.sha256(self.parquet).hexdigest()


def wrap_frames(value: Any) -> Any:
    """Return a copy of nested keys with a `GivenFrame` for each frame, numbered from 1."""
    wrapped: dict[int, GivenFrame] = {}

    def wrap(item: Any) -> Any:
        if isinstance(item, Mapping):
            return {name: wrap(inner) for name, inner in item.items()}
        if isinstance(item, list | tuple):
            return [wrap(inner) for inner in item]
        if _is_frame(item):
            return wrapped.setdefault(id(item), GivenFrame(item, f"frame {len(wrapped) + 1}"))
        return item

    return wrap(value)


class GivenObjects:
    """The frames and classes of one scenario.

    Attributes:
        frames: Each frame by the text in its place, such as `the frame given as prices.file`.
        classes: Each class by its key. The text in its place is its module and name.
    """

    def __init__(self) -> None:
        self.frames: dict[str, GivenFrame] = {}
        self.classes: dict[Key, type] = {}

    def take_from(self, value: Any, place: Callable[[Key], str], key: Key = ()) -> Any:
        """Return the keys with a text for each frame and class. `place` locates a faulty key."""
        if isinstance(value, dict):
            return {name: self.take_from(item, place, (*key, name)) for name, item in value.items()}
        if isinstance(value, list):
            return [self.take_from(item, place, (*key, at)) for at, item in enumerate(value)]
        if isinstance(value, str | int | float):
            return value
        *parents, name = names = [part for part in key if isinstance(part, str)] or [""]
        dotted, fields = ".".join(names), _fields_by_table().get(tuple(parents))
        if fields is not None and name not in fields:
            return value  # Validation reports the unknown key.
        if isinstance(value, GivenFrame):
            if fields is None or name not in _TAKE_FRAMES:
                raise InputError(
                    f"{place(key)}: {dotted} cannot be a frame. Only a key that takes the path of "
                    "a table can, such as prices.file."
                )
            return self.take_frame(key, value)
        if fields is None or name != "python":
            return value
        if not isinstance(value, type):
            raise InputError(
                f"{place(key)}: {dotted} must be a class, but is an instance of "
                f"{type(value).__name__}. Give the class itself, without brackets, and its "
                f"arguments as {parents[0]}.options."
            )
        self.classes[key] = value
        return _class_text(value)

    def cache_key(self, text: str) -> str:
        """Extend a key made of a scenario's values, so that it tells apart the objects it names."""
        frames = [frame.sha256 for name, frame in self.frames.items() if name in text]
        classes = [id(each) for each in self.classes.values() if _class_text(each) in text]
        return f"{text}{frames}{classes}"

    def take_frame(self, key: Key, frame: GivenFrame) -> str:
        from polars.exceptions import PanicException

        name = f"the frame given as {'.'.join(map(str, key))}"
        try:
            _ = frame.parquet
        except (Exception, PanicException) as error:  # A lazy frame may run any code.
            detail = str(error).strip().partition("\n")[0][:200]
            raise InputError(f"{name}: this cannot be read as a table ({detail}).") from None
        self.frames[name] = frame
        return name


def _class_text(user_class: type) -> str:
    return f"{user_class.__module__}:{user_class.__name__}"


@cache
def _fields_by_table() -> dict[tuple[str, ...], set[str]]:
    return {tuple(prefix.split(".")[:-1]): set(model.model_fields) for prefix, model in tables()}


def _is_frame(value: Any) -> bool:
    # Whoever has a frame has imported its library, and nobody else should have to wait for that.
    kinds = ("polars", "DataFrame"), ("polars", "LazyFrame"), ("pandas", "DataFrame")
    return any(isinstance(value, getattr(sys.modules.get(lib), name, ())) for lib, name in kinds)


def _with_index_as_columns(frame: Any) -> Any:
    """Move a pandas index into columns, unless it only numbers the rows or repeats a column."""
    import pandas as pd

    columns = {}
    for level, name in enumerate(frame.index.names):
        values = frame.index.get_level_values(level)
        if isinstance(values, pd.PeriodIndex):
            values = values.to_timestamp()
        if name is None and not pd.api.types.is_integer_dtype(values):
            name = "time" if values.inferred_type.startswith("datetime") else "index"
        if name is not None and name not in frame.columns:
            columns[name] = values
    return pd.concat([pd.DataFrame(columns), frame.reset_index(drop=True)], axis="columns")
