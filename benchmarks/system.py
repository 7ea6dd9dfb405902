"""Measure an hourly year of a system with aggregated cars, under three strategies."""

import argparse
import resource
import sys
import tempfile
import time
from pathlib import Path

import marketsim
from benchmarks import probes
from experiments.system_study import CARS, FILES, POOL


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.system", description=__doc__)
    for name in (*FILES, "reservoirs", "inflow"):
        parser.add_argument(f"--{name}", type=Path, required=name in FILES[:2], metavar="FILE")
    parser.add_argument("--timezone", metavar="TZ", help="of stamps without an offset")
    parser.add_argument("--slice-days", type=int, metavar="N")
    parser.add_argument("--units-per-kind", type=int, metavar="N")
    parser.add_argument("--cars", type=float, default=CARS, metavar="N", help="default: 13 million")
    keys = vars(parser.parse_args())
    scenario = {
        "pools": [POOL | {"size": 200, "represents": keys.pop("cars")}],
        "system": keys | {"minutes": 60},
    }
    with tempfile.TemporaryDirectory(prefix="marketsim-") as folder:
        began, cpu = time.perf_counter(), time.process_time()
        try:
            results = marketsim.run(scenario, Path(folder, "run"), workers=probes.WORKERS)
        except marketsim.InputError as error:
            sys.exit(str(error))
        seconds, cpu = time.perf_counter() - began, time.process_time() - cpu
        failed = marketsim.audit(results.folder)
    units = results.units.filter(strategy="unmanaged").height
    print(f"{results.info['system']['periods']:,} hours and {units} units")
    print(f"Run: {seconds:.0f} s, and {cpu:.0f} s of CPU.")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    print(f"Most memory, with the audit: {peak / 1e9:.1f} GB")
    print(f"Audit: {time.perf_counter() - began - seconds:.0f} s")
    for strategy, eur in results.summary.select("strategy", "system_cost_eur").rows():
        print(f"System cost, {strategy}: {eur:,.0f} €")
    sys.exit("\n".join(failed) or None)


if __name__ == "__main__":
    main()
