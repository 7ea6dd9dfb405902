"""Build a grid with PyPSA, which supplies standard types, reactances, islands and PTDFs."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from hashlib import sha256
from pathlib import Path
from typing import Any

import numpy as np

from marketsim.system.grid.components import Components, nearest
from marketsim.system.grid.topology import Branches, Grid
from marketsim.system.sizes import MOST_CELLS
from price_data.arrays import Floats, Ints
from price_data.errors import InputError
from price_data.files.reading import read_bytes

LINE_NUMBERS = {"x": 0, "r": 0, "length": 0, "num_parallel": 1}
TRANSFORMER_NUMBERS = {
    "x": 0,
    "num_parallel": 1,
    "tap_ratio": 1,
    "tap_position": 0,
    "phase_shift": 0,
}
"""The columns of numbers, here and in `LINE_NUMBERS`, come with PyPSA's defaults."""
_TYPE_NUMBERS = {
    "line": {"x_per_length": 0, "r_per_length": 0},
    "transformer": dict.fromkeys(
        ("s_nom", "vsc", "vscr", "phase_shift", "tap_neutral", "tap_step"), 0
    ),
}
_GRID_FILES = ("buses", "lines", "transformers", "line_types", "transformer_types")
_MOST_CACHED = 3
_MOST_DIGITS = 8
_cache: dict[tuple[bytes, ...], Grid] = {}


def build_grid(
    buses: Components, lines: Components, transformers: Components, links: Branches
) -> Grid:
    """Return the grid. The last few are cached, as PyPSA takes seconds and a sweep repeats them."""
    paths = [buses.table.path.with_name(f"{name}.csv") for name in _GRID_FILES]
    key = tuple(sha256(read_bytes(path)).digest() if path.exists() else b"" for path in paths)
    grid = _cache.pop(key, None) or _build(buses, lines, transformers, links)
    _cache[key] = grid
    for old in list(_cache)[:-_MOST_CACHED]:
        _cache.pop(old, None)
    return replace(grid, links=links)


def ends_of(branches: Components, buses: dict[str, int]) -> Ints:
    ends = np.array([branches.buses("bus0", buses), branches.buses("bus1", buses)])
    branches.refuse(ends[0] == ends[1], "bus1", "is also its bus0.")
    return ends


@contextmanager
def _quiet_pypsa() -> Iterator[Any]:
    """Import PyPSA, and keep it from asking for updates, printing, or setting up logging."""
    root, before = logging.getLogger(), logging.root.manager.disable
    silent = logging.NullHandler()  # `basicConfig` leaves a logger alone that has a handler.
    root.addHandler(silent)
    logging.disable(logging.CRITICAL)
    try:
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            import pypsa

            with pypsa.option_context("general.allow_network_requests", False):
                yield pypsa
    finally:
        logging.disable(before)
        root.removeHandler(silent)


def _build(buses: Components, lines: Components, transformers: Components, links: Branches) -> Grid:
    index = {name: row for row, name in enumerate(buses.names)}
    ends = [ends_of(branches, index) for branches in (lines, transformers)]
    if len(buses) * max(count := len(lines) + len(transformers), len(buses)) > MOST_CELLS:
        raise InputError(
            f"{buses.table.path}: the PTDFs of {len(buses):,} buses and {count:,} lines are too "
            "many to hold. Cluster the network, or take a part of it."
        )
    v_nom = buses.numbers("v_nom", 1)
    buses.refuse(v_nom <= 0, "v_nom", "must be above 0.")
    is_dc = np.array(buses.text("carrier")) == "DC"
    with _quiet_pypsa() as pypsa:
        network = pypsa.Network()
        network.add("Bus", _numbered(len(buses)), v_nom=v_nom)
        _add(network, "line", lines, LINE_NUMBERS, ends[0])
        _add(network, "transformer", transformers, TRANSFORMER_NUMBERS, ends[1])
        network.calculate_dependent_values()
        # In a DC mesh, resistance divides the flow.
        of_lines = np.where(is_dc[ends[0][0]], network.lines["r_pu_eff"], network.lines["x_pu_eff"])
        of_transformers = network.transformers["x_pu_eff"].to_numpy(float)
        ratings = [network.lines["s_nom"].to_numpy(), network.transformers["s_nom"].to_numpy()]
        both, reactances = (lines, transformers), (of_lines, of_transformers)
        for branches, rating, reactance in zip(both, ratings, reactances, strict=True):
            cause = "must be above 0. To leave the branch out, set active to False."
            branches.refuse(rating <= 0, "s_nom", cause)
            cause = "leaves the branch without reactance. Give x, or a type and its length."
            branches.refuse(~np.isfinite(reactance.astype(float)) | (reactance == 0), "x", cause)
        _refuse_outliers(lines, transformers, np.concatenate(reactances))
        network.lines["x_pu_eff"] = of_lines
        ptdf, island = _ptdf(network, len(lines), len(transformers), lines.table.path)
        shift = np.radians(network.transformers["phase_shift"].to_numpy(float))
    kinds = ["line"] * len(lines) + ["transformer"] * len(transformers)
    bus0, bus1 = np.hstack(ends)
    rating = np.concatenate(ratings).astype(float)
    return Grid(
        lines=Branches(lines.names + transformers.names, kinds, bus0, bus1, rating),
        links=links,
        reactance=np.concatenate(reactances).astype(float),
        shift=np.concatenate([np.zeros(len(lines)), shift]),
        ptdf=ptdf,
        island=island,
    )


def _refuse_outliers(lines: Components, transformers: Components, reactance: Floats) -> None:
    """Refuse a reactance so far from the others that rounding would falsify the flows."""
    if len(digits := np.log10(np.abs(reactance.astype(float)))):
        is_far = np.abs(digits - np.median(digits)) > _MOST_DIGITS
        cause = f"gives a reactance over 1e{_MOST_DIGITS} times larger or smaller than the others'."
        lines.refuse(is_far[: len(lines)], "x", cause)
        transformers.refuse(is_far[len(lines) :], "x", cause)


def _numbered(count: int) -> list[str]:
    """Return numbers as names, so that no name of the user's can upset PyPSA."""
    return [str(row) for row in range(count)]


def _add(
    network: Any, kind: str, branches: Components, numbers: dict[str, int], ends: Ints
) -> None:
    if not len(branches):
        return
    path, needed = branches.table.path.with_name(f"{kind}_types.csv"), _TYPE_NUMBERS[kind]
    own = Components.read(path, [], list(needed))
    if len(own):
        values = {name: own.numbers(name, default) for name, default in needed.items()}
        network.add(f"{kind.title()}Type", own.names, overwrite=True, **values)
    types, known = branches.text("type"), list(getattr(network, f"{kind}_types").index)
    for name in sorted(set(types) - {"", *known}):
        cause = f"is neither a type of PyPSA's nor in {path.name}.{nearest(name, known)}"
        branches.refuse(np.array(types) == name, "type", cause)
    network.add(
        kind.title(),
        _numbered(len(branches)),
        bus0=ends[0].astype(str).tolist(),
        bus1=ends[1].astype(str).tolist(),
        type=types,
        s_nom=branches.rating("s_nom"),
        **{name: branches.numbers(name, default) for name, default in numbers.items()},
    )


def _ptdf(network: Any, lines: int, transformers: int, path: Path) -> tuple[Any, Ints]:
    network.determine_network_topology()
    ptdf = np.zeros((lines + transformers, len(network.buses)))
    for island in network.sub_networks["obj"]:
        rows = [int(name) + lines * (kind != "Line") for kind, name in island.branches_i()]
        if rows:
            island.find_bus_controls()
            island.calculate_B_H(skip_pre=True)
            island.calculate_PTDF(skip_pre=True)
            ptdf[np.ix_(rows, island.buses_o.astype(int))] = island.PTDF
    if not np.isfinite(ptdf).all():
        raise InputError(f"{path}: negative reactances cancel others, so flows have no solution.")
    return ptdf, network.buses["sub_network"].to_numpy().astype(int)
