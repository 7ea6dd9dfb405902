"""Simulate electric vehicles trading on European electricity markets.

The names in `__all__` are the public API. Every other module is internal.
"""

# Imports wait until they are needed: the libraries take seconds, and `--help` should not.
from __future__ import annotations

from typing import TYPE_CHECKING, Any

from marketsim._version import VERSION as __version__
from marketsim.api import audit, load, report, run
from price_data.errors import InputError

if TYPE_CHECKING:
    from marketsim.results import Results

__all__ = ["InputError", "Results", "__version__", "audit", "load", "report", "run"]


def __getattr__(name: str) -> Any:
    if name == "Results":
        from marketsim.results import Results

        return Results
    raise AttributeError(f"module 'marketsim' has no attribute {name!r}")
