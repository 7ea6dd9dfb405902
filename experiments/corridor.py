"""A synthetic network: a windy north, a sunny and hungry south, and too little grid between."""

from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

_ROWS, _SIDES = 6, ("west", "east")
_PLANTS = {
    # Carrier: €/MWh, tonnes per MWh, and MW at each bus of a row, from north to south.
    "wind": (0, 0, (9000, 5000, 2000, 1000, 0, 0)),
    "solar": (0, 0, (500, 1000, 1500, 2000, 3000, 4000)),
    "lignite": (25, 1.1, (0, 1500, 2500, 0, 0, 0)),
    "coal": (45, 0.85, (1000, 0, 1500, 1500, 1000, 0)),
    "gas": (70, 0.4, (1500, 1500, 1500, 3000, 4000, 4000)),
}
_LOADS_MW = (1500, 2000, 3000, 4000, 4000, 3500)


def write_corridor(folder: Path, days: int) -> pl.DataFrame:
    """Write the network for this many days, in PyPSA's CSV layout, and return its total load.

    As a system's `demand`, that table labels a run as synthetic, which PyPSA's layout cannot.
    """
    hour = np.arange(24 * days)
    buses = [
        (f"{side} {row + 1}", row, column)
        for row in range(_ROWS)
        for column, side in enumerate(_SIDES)
    ]
    lines = [(f"west {row}", f"east {row}", 3000) for row in range(1, _ROWS + 1)]
    lines += [
        (f"{side} {row}", f"{side} {row + 1}", 7000) for side in _SIDES for row in range(1, _ROWS)
    ]
    # Fuel costs 1 €/MWh more in the east than in the west.
    plants = [
        (f"{carrier} {bus}", bus, carrier, mw[row], eur_mwh + column if eur_mwh else 0)
        for carrier, (eur_mwh, _, mw) in _PLANTS.items()
        for bus, row, column in buses
        if mw[row]
    ]
    weather = {
        "wind": 0.5 + 0.3 * np.sin(2 * np.pi * hour / 31) + 0.15 * np.sin(2 * np.pi * hour / 13),
        "solar": 0.6 * np.sin(np.pi * (hour % 24 - 6) / 12).clip(0),
    }
    load_shape = 1 - 0.2 * np.cos(2 * np.pi * (hour - 3) / 24)
    first = datetime.fromisoformat("2019-03-04T00:00+01:00")
    tables: dict[str, dict[str, Any]] = {
        "snapshots": {"snapshot": [(first + timedelta(hours=int(h))).isoformat() for h in hour]},
        "generators-p_max_pu": {
            "": hour,
            **{name: weather[kind].round(4) for name, _, kind, *_ in plants if kind in weather},
        },
        "loads-p_set": {"": hour}
        | {bus: (_LOADS_MW[row] * load_shape).round() for bus, row, _ in buses},
    }
    rows: dict[str, tuple[str, list[Any]]] = {
        "buses": (
            "name v_nom x y",
            [(bus, 380, 8 + 4 * column, 54 - row) for bus, row, column in buses],
        ),
        "lines": ("name bus0 bus1 s_nom x", [(f"{a} to {b}", a, b, mw, 10) for a, b, mw in lines]),
        "links": (
            "name bus0 bus1 p_nom p_min_pu",
            [("north to south", "west 1", "east 6", 2000, -1)],
        ),
        "generators": ("name bus carrier p_nom marginal_cost", plants),
        "carriers": (
            "name co2_emissions",
            [(name, float(co2)) for name, (_, co2, _) in _PLANTS.items()],
        ),
        "loads": ("name bus", [(bus, bus) for bus, *_ in buses]),
        "storage_units": (
            "name bus p_nom max_hours efficiency_store efficiency_dispatch cyclic_state_of_charge",
            [("pumped hydro", "west 6", 2000, 6, 0.88, 0.88, True)],
        ),
    }
    folder.mkdir(parents=True, exist_ok=True)
    for name, columns in tables.items():
        pl.DataFrame(columns).write_csv(folder / f"{name}.csv")
    for name, (headings, cells) in rows.items():
        pl.DataFrame(cells, headings.split(), orient="row").write_csv(folder / f"{name}.csv")
    mw = sum(tables["loads-p_set"][bus] for bus, *_ in buses)
    return pl.DataFrame({"time": tables["snapshots"]["snapshot"], "mw": mw, "origin": "synthetic"})
