"""Small networks in PyPSA's CSV layout, with known answers."""

import polars as pl

import marketsim
from tests.helpers import PLAIN_POOL

TRIANGLE = {
    "buses": "name,v_nom,x,y\nA,380,9,53\nB,380,12,52\nC,380,10,49\n",
    "lines": "name,bus0,bus1,x,s_nom\nAB,A,B,10,1000\nBC,B,C,10,1000\nAC,A,C,10,100\n",
    "generators": "name,bus,p_nom,marginal_cost,carrier\ncoal,A,300,10,coal\ngas,C,300,50,gas\n",
    "loads": "name,bus\ncity,C\n",
}
"""Of what A sends to C, two thirds take the line AC. It may carry 70 MW, so A can send 105."""


def network(folder, load=(150, 60), **files):
    """Write the triangle with this hourly load at C. A file that is None is left out."""
    hours = "".join(f"{at},2019-06-03 {at:02}:00:00\n" for at in range(len(load)))
    series = {
        "snapshots": f",snapshot\n{hours}",
        "loads__p_set": ",city\n" + "".join(f"{at},{mw}\n" for at, mw in enumerate(load)),
    }
    (folder := folder / "network").mkdir(parents=True, exist_ok=True)
    for name, text in (TRIANGLE | series | files).items():
        if text is not None:
            (folder / f"{name.replace('__', '-')}.csv").write_text(text, "utf-8")
    return folder


def fleet(**keys):
    """Return 2,000 parked, lossless cars: 20 MW both ways, and 40 of 80 MWh in store."""
    return (
        PLAIN_POOL | {"represents": 2000, "final_soc": 0.5, "strategies": ["bidirectional"]} | keys
    )


def run(folder, *args, keys=None, system=None, top=None, **files):
    """Run a system with redispatch on the triangle, and require that it passes the audit."""
    redispatch = {"network": str(network(folder, *args, **files)), **(keys or {})}
    scenario = {"system": {"redispatch": redispatch, **(system or {})}, **(top or {})}
    results = marketsim.run(scenario, folder / "run")
    assert marketsim.audit(results.folder) == []
    return results


def flows(results, line, column="final_mw"):
    return results.flows.filter(line=line).sort("time")[column].to_list()


def moved(results, unit):
    """Return the change of a unit's feed-in in each period."""
    rows, change = results.redispatch.filter(unit=unit), pl.col("up_mw") - pl.col("down_mw")
    times = results.injections["time"].unique().sort()
    return [rows.filter(time=time).select(change.sum()).item() for time in times]


def totals(results, cars_take_part=False):
    return results.congestion.filter(cars_take_part=cars_take_part).row(-1, named=True)
