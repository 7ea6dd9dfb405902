"""Compile functions with Numba, and keep the result between runs."""

import hashlib
import uuid
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
import platformdirs

_Function = TypeVar("_Function", bound=Callable[..., Any])
_ADDED_BY_NUMBA = 140
"""At most this many characters are added to the cache folder's path. Windows allows 260 in all."""


def compiled(function: _Function) -> _Function:
    """Compile a function on its first call. It runs without the GIL, so threads can share work."""
    folder = _cache_folder()
    # Numba reads this setting here, once, so other users of Numba keep theirs.
    previous = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(folder or previous)
    try:
        decorate = numba.njit(cache=folder is not None, nogil=True, error_model="numpy")
        return cast(_Function, decorate(function))
    finally:
        numba.config.CACHE_DIR = previous


def inlined(function: _Function) -> _Function:
    """Compile a function into each compiled caller, where constant arguments can simplify it."""
    return cast(_Function, numba.njit(inline="always")(function))


def has_cache() -> bool:
    """Return whether an earlier run left compiled code for this version."""
    folder = _cache_folder()
    return folder is not None and any(folder.glob("*/*.nbc"))


@cache
def _cache_folder() -> Path | None:
    """Return the first writable cache folder, named by a hash of the compiled code's sources.

    Numba watches only a function's own file, and would keep stale code of the functions that it
    calls. It also freezes constants, which any module of `planning` may define.
    """
    package = Path(__file__).parents[1]
    digest = hashlib.sha256()
    for source in sorted(package.rglob("*.py")):
        text = source.read_bytes()
        if b"@compiled" in text or source.is_relative_to(package / "planning"):
            digest.update(text)
    places = [
        numba.config.CACHE_DIR,
        package / "__pycache__",
        platformdirs.user_cache_dir("marketsim"),
    ]
    for place in filter(None, places):
        folder = Path(place) / f"compiled-{digest.hexdigest()[:16]}"
        try:
            folder.mkdir(parents=True, exist_ok=True)
            # A folder whose path is too long for Numba's files is passed over too.
            (probe := folder / uuid.uuid4().hex.ljust(_ADDED_BY_NUMBA, "0")).touch()
            probe.unlink()
        except OSError:
            continue
        return folder
    return None


@compiled
def indices(first: int, stop: int) -> range:
    """Return a range that the compiler knows to be unsigned, so it need not check each index."""
    return range(np.uint64(first), np.uint64(max(first, stop)))
