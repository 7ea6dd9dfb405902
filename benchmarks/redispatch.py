"""Measure whole runs with redispatch on a network, such as SciGRID-DE's day on 585 buses."""

import argparse
import logging
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path
from resource import RUSAGE_CHILDREN, getrusage

import marketsim

_POOL = '[[pools]]\nvehicle = "ev2"\nmobility = "commuter"\nsize = 50\nrepresents = 5000000\n'
_CASES = {
    "No cars": "",
    "5 million bidirectional cars that do not take part": (
        f'cars_take_part = false\n{_POOL}strategies = ["bidirectional"]\n'
    ),
    "The same, both taking part and not": f'{_POOL}strategies = ["bidirectional"]\n',
    "The same, under all three strategies": _POOL,
}


def seconds(network: Path, keys: str) -> tuple[float, float]:
    """On the clock and of CPU, from the command to its report."""
    with tempfile.TemporaryDirectory() as folder:
        scenario = Path(folder, "scenario.toml")
        text = f"[system.redispatch]\nnetwork = '{network.absolute()}'\n{keys}"
        scenario.write_text(text, "utf-8")
        command = [
            sys.executable,
            "-m",
            "marketsim",
            "run",
            str(scenario),
            "--out",
            f"{folder}/run",
        ]
        began, used = time.perf_counter(), sum(getrusage(RUSAGE_CHILDREN)[:2])
        if code := subprocess.run(command, stdout=subprocess.DEVNULL, check=False).returncode:
            sys.exit(code)
        return time.perf_counter() - began, sum(getrusage(RUSAGE_CHILDREN)[:2]) - used


def against_pypsa(folder: Path) -> str:
    """Market and redispatch together should cost what PyPSA's optimisation of the grid does.

    Storage is left out, since redispatch pays it a rate and keeps the market's last stock.
    """
    import pypsa

    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    pypsa.options.general.allow_network_requests = False
    network = pypsa.Network(folder)
    network.remove("StorageUnit", network.storage_units.index)
    network.generators["carrier"] = "plant"  # so that each pays back all that it saves
    with tempfile.TemporaryDirectory() as scratch:
        network.export_to_csv_folder(scratch)
        keys = {"network": scratch, "surcharge_eur_mwh": 0, "line_limit": 1.0}
        ours = marketsim.run({"system": {"redispatch": keys}})
    network.optimize(log_to_console=False, progress=False)
    eur = sum(float(it["cost_eur"].sum()) for it in (ours.dispatch, ours.congestion))
    return f"Cost: {eur:,.0f} €. By PyPSA's optimisation: {network.objective:,.0f} €."


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.redispatch", description=__doc__)
    parser.add_argument("network", type=Path, help="A folder in PyPSA's CSV layout.")
    parser.add_argument("--check", action="store_true", help="Compare the cost with PyPSA's.")
    options = parser.parse_args()
    if options.check:
        print(against_pypsa(options.network))
        return
    print("| Run | Seconds | CPU seconds |\n|---|---|---|")
    for name, keys in _CASES.items():
        wall, cpu = seconds(options.network, keys)
        print(f"| {name} | {wall:.0f} | {cpu:.0f} |", flush=True)


if __name__ == "__main__":
    main()
