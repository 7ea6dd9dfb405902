"""Measure whole runs with redispatch on a network, such as SciGRID-DE's day on 585 buses."""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from resource import RUSAGE_CHILDREN, getrusage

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


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.redispatch", description=__doc__)
    parser.add_argument("network", type=Path, help="A folder in PyPSA's CSV layout.")
    network = parser.parse_args().network
    print("| Run | Seconds | CPU seconds |\n|---|---|---|")
    for name, keys in _CASES.items():
        wall, cpu = seconds(network, keys)
        print(f"| {name} | {wall:.0f} | {cpu:.0f} |", flush=True)


if __name__ == "__main__":
    main()
