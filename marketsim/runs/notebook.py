"""Let a notebook show results, although their view is built by `report/`, a later folder."""

from collections.abc import Callable
from typing import Any, ClassVar


class ShownInNotebook:
    """The base of `Results` and `Sweep`. `marketsim/api.py` sets the function that draws them."""

    _view: ClassVar[Callable[[Any], str | None]]

    def _repr_html_(self) -> str | None:
        return ShownInNotebook._view(self)
