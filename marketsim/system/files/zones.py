"""The zones of a system, and the links between them."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import polars as pl

from marketsim.system.files.cells import figures, key_of, texts
from marketsim.system.parts import Link
from price_data.errors import InputError, suggest
from price_data.tables.columns import by_name
from price_data.tables.file import read_table
from price_data.tables.table import Table

_ALIASES = {
    "from": ["from_zone", "zone_from", "zone0", "zone_a", "source", "bus0"],
    "to": ["to_zone", "zone_to", "zone1", "zone_b", "target", "bus1"],
    "mw": ["limit_mw", "capacity_mw", "capacity", "ntc", "p_nom"],
}
LINKS = by_name(list(_ALIASES), _ALIASES)


class Zones:
    """The zones with demand, followed by those that only links name. Case does not matter."""

    def __init__(self, names: Sequence[str]) -> None:
        self.names = list(names)

    def find(self, name: str) -> int | None:
        if name in self.names:
            return self.names.index(name)
        folded = [key_of(known) for known in self.names]
        return folded.index(key_of(name)) if key_of(name) in folded else None

    def of_rows(self, table: Table) -> list[int]:
        if "zone" not in table:
            if len(self.names) > 1:
                cause = f"there is no column zone, and the system has {len(self.names)} zones."
                raise InputError(f"{table.path}: {cause} Add it.")
            return [0] * len(table)
        numbers = []
        for row, name in enumerate(table.names("zone")):
            if (number := self.find(name)) is None:
                hint = suggest(name, self.names)
                table.fail(row, f'zone "{name[:60]}" has no demand and no link. {hint}')
            numbers.append(number)
        return numbers

    def read_links(self, path: Path, notes: list[str]) -> tuple[Link, ...]:
        """Read links. A limit holds both ways, unless `back_mw` or a reverse row is given."""
        table = read_table(path, ["from", "to", "mw"], ["name", "back_mw"], _ALIASES)
        notes += table.named_notes
        starts = [self._find_or_add(name) for name in table.names("from")]
        ends = [self._find_or_add(name) for name in table.names("to")]
        pairs = list(zip(starts, ends, strict=True))
        table.refuse(pl.Series(np.equal(starts, ends)), "to", "is the same as from.")
        mw, back = figures(table, "mw", "mw"), figures(table, "back_mw", "mw", np.nan)
        links: dict[str, Link] = {}
        for row, ((start, end), name) in enumerate(zip(pairs, texts(table, "name"), strict=True)):
            name = name or f"{self.names[start]} to {self.names[end]}"
            if name in links:
                remedy = "Give each a name, or add them up."
                table.fail(row, f'the link "{name}" stands twice. {remedy}')
            default_mw = 0.0 if (end, start) in pairs else mw[row]
            back_mw = default_mw if np.isnan(back[row]) else back[row]
            links[name] = Link(name, start, end, mw[row], back_mw)
        return tuple(links.values())

    def _find_or_add(self, name: str) -> int:
        if (number := self.find(name)) is None:
            self.names.append(name)
        return len(self.names) - 1 if number is None else number
