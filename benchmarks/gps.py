"""Accuracy and speed of `marketsim mobility from-gps`: `python -m benchmarks.gps [--fixes N]`."""

import argparse
import os
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import polars as pl

from benchmarks.gps_truth import Logger, found_share, logged_car
from marketsim.mobility.gps.geometry import metres_apart
from marketsim.mobility.options import Options
from marketsim.mobility.sources import find_source

LOGGERS = {
    "1 s, 5 m noise": Logger(seconds=1, noise_m=5),
    "1 s, 15 m noise": Logger(seconds=1, noise_m=15),
    "5 s, 8 m noise, 60 s when parked": Logger(parked_seconds=60),
    "10 s, 25 m noise, 5 min when parked": Logger(seconds=10, noise_m=25, parked_seconds=300),
    "30 s, 10 m noise, 1 h when parked": Logger(seconds=30, noise_m=10, parked_seconds=3600),
    "60 s, 10 m noise": Logger(seconds=60, noise_m=10),
}


def accuracy(folder: Path, logger: Logger, cars: int, days: int) -> dict[str, float]:
    truths = [logged_car(number, days, logger) for number in range(cars)]
    pl.concat(truth.fixes for truth in truths).write_parquet(path := folder / "log.parquet")
    fleet = find_source([path], Options()).read(Options())
    assert fleet.trips is not None and fleet.quality is not None
    true = pl.concat(truth.trips for truth in truths)
    homes = fleet.quality.select("home_lat", "home_lon").to_numpy()
    misses = metres_apart(homes, np.array([truth.home for truth in truths])).diagonal()
    return {
        "trips found": found_share(true, fleet.trips),
        "found trips that are true": found_share(fleet.trips, true),
        "distance": float(fleet.trips["distance_km"].sum()) / float(true["km"].sum()),
        "homes within 100 m": float((misses < 100).mean()),
    }


def write_log(path: Path, fixes: int, logger: Logger) -> int:
    """One file of four weeks a car. Returns the number of cars."""
    parts = path.with_suffix("")
    parts.mkdir()
    cars = written = 0
    while written < fixes:
        log = logged_car(cars, 28, logger).fixes[: fixes - written]
        log.write_parquet(parts / f"{cars:06d}.parquet", compression="lz4")
        cars, written = cars + 1, written + log.height
    rows = pl.scan_parquet(parts)
    if path.suffix == ".csv":
        rows.sink_csv(path, datetime_format="%Y-%m-%dT%H:%M:%SZ")
    else:
        rows.sink_parquet(path)
    return cars


def measure(log: Path) -> tuple[float, float, float]:
    """Wall seconds, CPU seconds and peak megabytes of the whole command."""
    out = log.with_name("out.parquet")
    command = [sys.executable, "-m", "marketsim", "mobility", "from-gps", log, "--out", out]
    began = time.perf_counter()
    with subprocess.Popen(list(map(str, command)), stdout=subprocess.DEVNULL) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit("from-gps failed")
    megabytes = usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
    return time.perf_counter() - began, usage.ru_utime + usage.ru_stime, megabytes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fixes", type=int, default=50_000_000, help="0 for accuracy alone")
    parser.add_argument("--seconds", type=int, default=1, help="between fixes on the road")
    arguments = parser.parse_args()
    for size in (arguments.fixes // 10, arguments.fixes) if arguments.fixes else ():
        for suffix in ("parquet", "csv"):
            with TemporaryDirectory() as folder:
                log = Path(folder, f"log.{suffix}")
                logger = Logger(arguments.seconds, parked_seconds=300)
                # A child's peak memory starts at its parent's, so this process must stay small.
                with ProcessPoolExecutor(1, get_context("spawn")) as other:
                    cars = other.submit(write_log, log, size, logger).result()
                wall, cpu, megabytes = measure(log)
            print(f"{size:,} fixes of {cars} cars, {suffix}: ", end="")
            print(f"{wall:.1f} s, {cpu:.1f} s of CPU, {megabytes:,.0f} MB", flush=True)
    for name, logger in LOGGERS.items():
        with TemporaryDirectory() as folder:
            shares = accuracy(Path(folder), logger, cars=20, days=28)
        print(f"{name}: {', '.join(f'{key} {share:.1%}' for key, share in shares.items())}")


if __name__ == "__main__":
    main()
