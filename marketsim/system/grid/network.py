"""Read a network in PyPSA's CSV layout."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from marketsim.inputs.files import InputFiles
from marketsim.scenario.system import RedispatchKeys
from marketsim.system.grid.components import Components, Snapshots, read_snapshots
from marketsim.system.grid.load_flow import LINE_NUMBERS, TRANSFORMER_NUMBERS, build_grid, ends_of
from marketsim.system.grid.topology import Branches, Grid
from marketsim.system.parts import Periods
from price_data.arrays import Floats, Ints
from price_data.errors import InputError, listed
from price_data.tables.times import DateOrder

_S_NOM = ["s_nom", "s_nom_extendable", "s_nom_opt", "s_nom_set", "s_max_pu", "type"]
_P_NOM = ["p_nom", "p_nom_extendable", "p_nom_opt", "p_nom_set"]
_DISPATCH = [*_P_NOM, "p_min_pu", "p_max_pu", "p_set", "marginal_cost"]
_STORAGE = ["max_hours", "efficiency_store", "efficiency_dispatch"]
_STOCK = ["state_of_charge_initial", "cyclic_state_of_charge"]
_FURTHER_ENDS = [f"bus{number}" for number in range(2, 10)]
_SHIFT_LIMITS = ["phase_shift_min", "phase_shift_max"]
_COLUMNS = {
    "buses": ([], ["v_nom", "x", "y", "carrier", "zone", "country"]),
    "lines": (["bus0", "bus1"], [*_S_NOM, *LINE_NUMBERS]),
    "transformers": (["bus0", "bus1"], [*_S_NOM, *TRANSFORMER_NUMBERS, *_SHIFT_LIMITS]),
    "links": (["bus0", "bus1"], [*_DISPATCH, *_FURTHER_ENDS]),
    "generators": (["bus"], [*_DISPATCH, "carrier", "efficiency", "sign"]),
    "loads": (["bus"], ["p_set", "sign"]),
    "storage_units": (["bus"], [*_DISPATCH, *_STORAGE, *_STOCK, "carrier", "sign"]),
    "carriers": ([], ["co2_emissions"]),
    "shunt_impedances": ([], []),
    "stores": ([], []),
    "processes": ([], []),
    "global_constraints": ([], []),
}
"""Each file has these required columns, and these optional ones."""
_OPERATION = {
    **dict.fromkeys(["committable", "maintainable", "marginal_cost_quadratic", "p_set"], "0"),
    **dict.fromkeys(["ramp_limit_up", "ramp_limit_down"], ""),
}
_LEFT_OUT = {
    "lines": {"v_ang_max": "inf"},
    "transformers": {"v_ang_max": "inf"},
    "links": _OPERATION | {"efficiency": "1", "marginal_cost": "0", "delay": "0"},
    "generators": _OPERATION | {"p_min_pu": "0", "e_sum_max": "inf", "e_sum_min": "-inf"},
    "storage_units": {
        **dict.fromkeys(["standing_loss", "inflow", "p_set"], "0"),
        **dict.fromkeys(["marginal_cost_quadratic", "marginal_cost_storage"], "0"),
        **dict.fromkeys(["state_of_charge_set", "p_dispatch_set", "p_store_set"], ""),
    },
    "shunt_impedances": {"g": "0"},
}
"""PyPSA heeds these columns and this model does not. Any other value than these gets a note."""
_OF_A_PERIOD = {"build_year": "0", "lifetime": "inf", "cyclic_state_of_charge_per_period": "0"}
"""PyPSA heeds these further columns only if the snapshots have an investment period."""
_SERIES_LEFT_OUT = {
    "transformers": ["phase_shift"],
    "links": ["efficiency-pw", "marginal_cost-pw"],
    "generators": ["efficiency"],
    "storage_units": ["p_min_pu", "p_max_pu", "marginal_cost", *_STORAGE[1:]],
}
_KEY = ("system", "redispatch", "network")


@dataclass(frozen=True)
class Network:
    """A network as its folder has it. Series have a column for each snapshot, or one for all."""

    folder: Path
    snapshots: Snapshots
    grid: Grid
    components: dict[str, Components]  # by the name of their file
    bus_index: dict[str, int]
    x: Floats
    y: Floats
    line_share: Floats  # the share of its rating that the network allows each line
    link_least_mw: Floats
    link_most_mw: Floats
    load_bus: Ints
    load_mw: Floats
    notes: list[str]

    @property
    def buses(self) -> list[str]:
        return self.components["buses"].names

    @property
    def periods(self) -> Periods | None:
        """The snapshots as periods of at most an hour, or None if they have no times."""
        first, minutes = self.snapshots.first, self.snapshots.minutes
        if first is None:
            return None
        length = math.gcd(minutes, 60)
        start = datetime.fromtimestamp(first // 1_000_000, UTC)
        return Periods(start, length, self.snapshots.count * minutes // length)

    def covers(self, periods: Periods) -> bool:
        return bool((self._snapshots(periods) >= 0).all())

    def over(self, periods: Periods, series: Floats, within: slice = slice(None)) -> Floats:
        """Return the mean of one of the network's series in each period."""
        if series.shape[1] == 1:
            return np.broadcast_to(series, (len(series), periods.count))[:, within]
        snapshots = self._snapshots(periods)
        if (is_missing := (snapshots < 0).any(axis=1)).any():
            own, period = self.periods, int(is_missing.argmax())
            span = f"from {own.label(0)} to {own.label(own.count)}" if own else "too briefly"
            raise InputError(
                f"{self.snapshots.path}: there is no snapshot for {periods.label(period)}. "
                f"They run {span}. Change start and end, or system.redispatch.timezone."
            )
        index = snapshots[within]
        is_one_each = (index == index[:, :1]).all()
        return series[:, index[:, 0]] if is_one_each else series[:, index].mean(axis=2)

    def _snapshots(self, periods: Periods) -> Ints:
        """Return the snapshot of each period's quarter hours, or -1 where there is none."""
        times = periods.grid.microseconds(np.arange(periods.steps.start, periods.steps.stop))
        return self.snapshots.at(times).reshape(periods.count, -1)


def open_network(keys: RedispatchKeys, date_order: DateOrder | None, files: InputFiles) -> Network:
    """Find and read the network that a scenario names, and record its files as inputs."""
    if not keys.network:
        files.refuse(_KEY[:-1], "redispatch needs a network, a folder in PyPSA's CSV layout.")
    folder = files.find(_KEY, keys.network, members=lambda path: sorted(path.glob("*.csv")))
    if find_spec("pypsa") is None:
        remedy = 'With marketsim\'s environment active, run: pip install "pypsa>=1.4,<2"'
        files.refuse(_KEY, f"redispatch needs PyPSA, which is not installed. {remedy}")
    return read_network(folder, keys.timezone, date_order)


def read_network(
    folder: Path, timezone: str | None = None, date_order: DateOrder | None = None
) -> Network:
    """Read and check a folder. What PyPSA would heed and this model does not gets a note."""
    _check_folder(folder)
    components = {
        name: Components.read(
            folder / f"{name}.csv", needed, [*more, *_LEFT_OUT.get(name, ()), *_OF_A_PERIOD]
        )
        for name, (needed, more) in _COLUMNS.items()
    }
    snapshots = read_snapshots(folder / "snapshots.csv", timezone, date_order)
    _refuse_unmodelled(components)
    buses, lines, transformers, links, loads = (
        components[name] for name in ("buses", "lines", "transformers", "links", "loads")
    )
    index, labels = {name: row for row, name in enumerate(buses.names)}, snapshots.labels
    bus0, bus1 = ends_of(links, index)
    rating = links.rating("p_nom")
    least, most = links.series("p_min_pu", labels, 0), links.series("p_max_pu", labels, 1)
    cause = "forces a flow. A link must be able to idle."
    links.refuse(least.max(axis=1) > 0, "p_min_pu", cause)
    links.refuse(most.min(axis=1) < 0, "p_max_pu", cause)
    usable_mw = rating[:, None] * links.may_run(labels)
    shares = [share.series("s_max_pu", labels, 1, low=0) for share in (lines, transformers)]
    width = max(share.shape[1] for share in shares)
    load_bus = loads.buses("bus", index)
    load_mw = loads.series("p_set", labels, 0) * -loads.numbers("sign", -1, -1000, 1000)[:, None]
    dc_links = Branches(links.names, ["link"] * len(links), bus0, bus1, rating)
    grid = _with_distinct_names(build_grid(buses, lines, transformers, dc_links))
    return Network(
        folder=folder,
        snapshots=snapshots,
        grid=grid,
        components=components,
        bus_index=index,
        x=buses.numbers("x", 0),
        y=buses.numbers("y", 0),
        line_share=np.vstack([np.broadcast_to(share, (len(share), width)) for share in shares]),
        link_least_mw=least * usable_mw,
        link_most_mw=most * usable_mw,
        load_bus=load_bus,
        load_mw=load_mw,
        notes=[*snapshots.notes, *_notes(components, snapshots, grid, load_mw)],
    )


def _check_folder(folder: Path) -> None:
    if not folder.is_dir():
        raise InputError(
            f"{folder}: a network is a folder of CSV files, and this is a file. PyPSA writes "
            "such a folder with Network.export_to_csv_folder."
        )
    known = {f"{name}.csv" for name in (*_COLUMNS, "snapshots")}
    present = {path.name for path in folder.iterdir()}
    for name in sorted(present - known):
        # To pass over a misnamed file would silently leave the network without its lines or loads.
        stem = Path(name.lower()).stem.replace("-", "_")
        for meant in {f"{stem}.csv", f"{stem}s.csv", f"{stem}es.csv"} & known - present:
            raise InputError(f"{folder / name}: PyPSA's layout has this as {meant}. Save it so.")
    if "buses.csv" not in present:
        inner = [path.parent.name for path in sorted(folder.glob("*/buses.csv"))]
        hint = f' Did you mean its folder "{inner[0]}"?' if inner else ""
        raise InputError(f"{folder}: there is no buses.csv, as PyPSA's CSV layout has.{hint}")


def _refuse_unmodelled(components: dict[str, Components]) -> None:
    if not len(buses := components["buses"]):
        raise InputError(f"{buses.table.path}: the table has headings but no rows.")
    for name, instead in (("stores", "storage_units"), ("processes", "generators or links")):
        if len(components[name]):
            components[name].table.fail(0, f"{name} are not modelled. Write them as {instead}.")
    links, transformers = components["links"], components["transformers"]
    for end in _FURTHER_ENDS:
        has_end = np.array(links.text(end), str) != ""
        links.refuse(has_end, end, "is a third end, but a DC link has two.")
    least, most = (transformers.numbers(column, 0) for column in _SHIFT_LIMITS)
    transformers.refuse(
        least < most,
        "phase_shift_max" if most[least < most][:1].any() else "phase_shift_min",
        "lets PyPSA choose the phase shift, which is not modelled. Remove phase_shift_min and "
        "phase_shift_max, and give a fixed phase_shift.",
    )


def _with_distinct_names(grid: Grid) -> Grid:
    """Prefix all transformers or links with their kind if one shares an earlier branch's name."""
    kinds, names = grid.lines.kinds + grid.links.kinds, grid.lines.names + grid.links.names
    for kind in ("transformer", "link"):
        own = [row for row, other in enumerate(kinds) if other == kind]
        while own and set(names[: own[0]]) & {names[row] for row in own}:
            names[own[0] : own[-1] + 1] = [f"{kind} {names[row]}" for row in own]
    lines = replace(grid.lines, names=names[: len(grid.lines)])
    return replace(grid, lines=lines, links=replace(grid.links, names=names[len(lines) :]))


def _left_out(name: str, rows: Components, snapshots: Snapshots) -> Iterator[str]:
    """Yield the columns and series of one kind of component that have values but are not used."""
    columns = _LEFT_OUT.get(name, {}) | (_OF_A_PERIOD if snapshots.has_period else {})
    for column, neutral in columns.items():
        cells = {
            cell.lower().removesuffix(".0").replace("false", "0") for cell in rows.text(column)
        }
        if cells - {"", "nan", neutral}:
            yield f"{column} in {name}.csv"
    for column in (*columns, *_SERIES_LEFT_OUT.get(name, ())):
        path = rows.series_path(column)
        if path.exists() and (column != "p_set" or rows.has_stored_dispatch(snapshots.labels)):
            yield path.name


def _notes(
    components: dict[str, Components], snapshots: Snapshots, grid: Grid, load_mw: Floats
) -> Iterator[str]:
    unused = ["global_constraints.csv"] if len(components["global_constraints"]) else []
    for name, rows in components.items():
        unused += _left_out(name, rows, snapshots)
        for rating in ("s_nom", "p_nom"):
            if rows.flags(f"{rating}_extendable").any():
                own = f"{rating}_set, {rating}_opt or {rating}"
                yield f"Nothing in {name}.csv is extended: it has its {own}."
    for column in ("p_nom", "marginal_cost"):
        blank = components["generators"].text(column).count("")
        if blank and not components["generators"].series_path(column).exists():
            yield f"{blank} of the network's generators have no {column}. It is 0, as in PyPSA."
    if idle := [components["loads"].names[row] for row in np.flatnonzero(~load_mw.any(axis=1))]:
        yield f"{len(idle)} of the network's loads, such as {idle[0]}, have no p_set but 0."
    if components["storage_units"].flags("cyclic_state_of_charge").any():
        yield "The network's cyclic storage begins and ends half full. PyPSA chooses that level."
    if others := sorted(set(components["buses"].text("carrier", "AC")) - {"AC", "DC"}):
        yield f"The network's buses with the carrier {listed(others)} count as AC buses."
    if unused:
        yield f"Of the network, these are not modelled: {', '.join(unused)}."
    if islands := grid.island.max():
        yield f"The network has {islands + 1} islands, between which only DC links carry power."
