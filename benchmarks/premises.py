"""Measure a year of a home with power-dependent losses, and of a site with 30 chargers."""

import argparse
import sys
import time
from pathlib import Path

import marketsim
from benchmarks import probes
from benchmarks.probes import Keys
from experiments.home import HOME
from experiments.site import SITE

_YEAR = {"start": "2019-01-01", "end": "2019-12-31"}


def measure(keys: Keys) -> str:
    """The whole run after a one-day run, which takes up the start-up. It must pass the audit."""
    marketsim.run(keys, overrides={"start": "2019-06-03", "end": "2019-06-03"})
    began, cpu = time.perf_counter(), time.process_time()
    results = marketsim.run(keys, workers=probes.WORKERS)
    seconds, cpu = time.perf_counter() - began, time.process_time() - cpu
    if failed := marketsim.audit(results.folder):
        sys.exit("\n".join(failed))
    gap = max(plans["gap"] for plans in results.info["engine"]["meters"])
    return f"{seconds:.1f} s | {cpu:.1f} s | {100 * gap:.2f} %"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.premises", description=__doc__)
    add = parser.add_argument
    add("--prices", type=Path, metavar="FILE", help="of 2019; default: synthetic prices")
    add("--records", type=Path, metavar="FILE", help="of 2019; default: 30 synthetic commuters")
    add("--only", default="", metavar="WORD", help="the cases whose name has this word")
    options = parser.parse_args()
    prices = {"file": options.prices} if options.prices else {}
    site = SITE | ({"charging_records": options.records} if options.records else {})
    rolling = {"foresight": "rolling"}
    cases: dict[str, Keys] = {
        "Home": {"homes": [HOME]},
        "Home, rolling": {"homes": [HOME | rolling]},
        "Home with trading": {"homes": [HOME | {"trade": True}]},
        "Home with battery and heat pump": {"homes": [HOME | {"battery": {}, "heat_pump": {}}]},
        "Site": {"sites": [site]},
        "Site, rolling": {"sites": [site | rolling]},
    }
    print("| A year | Time | Processor time | Largest gap |\n|---|---|---|---|")
    try:
        for name in (it for it in cases if options.only in it):
            print(f"| {name} | {measure(_YEAR | {'prices': prices} | cases[name])} |", flush=True)
    except marketsim.InputError as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
