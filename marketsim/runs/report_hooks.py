"""How a run reaches its report, which lies above this folder. `marketsim/api.py` sets the hooks."""

from collections.abc import Callable
from typing import Any, ClassVar


class ReportHooks:
    """The functions that take the results of a run or a sweep."""

    write: ClassVar[Callable[[Any], None]]
    notebook_view: ClassVar[Callable[[Any], str | None]]


class ShownInNotebook:
    """Results that a notebook shows as the summary of their report."""

    def _repr_html_(self) -> str | None:
        return ReportHooks.notebook_view(self)
