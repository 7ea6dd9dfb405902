"""The systems, drivers and runs that the parts of the European experiment share."""

import argparse
import subprocess
import sys
from datetime import timedelta
from functools import cached_property
from pathlib import Path
from typing import Any

import marketsim
from experiments.europe_inputs import Tables
from experiments.system_study import POOL, SystemRuns, folder_name

YEARS = (2025, 2030)
_DRIVERS, _QUICK_DRIVERS, _QUICK_HOURS = 400, 4, 72


class EuropeStudy(SystemRuns):
    """Reads the systems of 2025 and 2030, and runs systems that are made from them."""

    def __init__(self, options: argparse.Namespace) -> None:
        super().__init__(options, f"the tables of {options.data.absolute().name}/")
        self.tables = {year: Tables.read(options.data, year) for year in YEARS}
        self.zone, self._years = options.zone, dict[str, marketsim.Results]()
        zones = self.tables[YEARS[0]].mean_mw
        for zone in (zone for zone in (self.zone, *options.regions) if zone not in zones):
            cause = f'there is no zone "{zone}" for --zone or --regions, only {", ".join(zones)}.'
            raise marketsim.InputError(f"{options.data}: {cause}")
        if self.quick:
            self.tables = {year: it.first(_QUICK_HOURS) for year, it in self.tables.items()}

    def sample(self, tables: Tables) -> Tables:
        return tables if self.quick else tables.sample(self.options.weeks)

    @property
    def sampled(self) -> str:
        """What a figure from `sample` rests on."""
        return "three days" if self.quick else f"{self.options.weeks} sample weeks"

    def dispatch(
        self, name: str, tables: Tables, pool: dict[str, Any] | None = None, **keys: Any
    ) -> marketsim.Results:
        """Run these tables with further `keys` of `system`."""
        files = tables.write(self.options.out / "inputs" / folder_name(name))
        return self.run(name, files | keys, **({"pools": [pool]} if pool else {}))

    def whole_year(self, name: str, tables: Tables) -> marketsim.Results:
        """Run a system without cars, unless an earlier part has done so."""
        if name not in self._years:
            self._years[name] = self.dispatch(f"No cars, {name}", tables)
        return self._years[name]

    def pool(self, cars: float, **more: Any) -> dict[str, Any]:
        """Return a pool of Kern and Kigle's car with the study's drivers."""
        return POOL | {"name": "cars", "mobility": self._drivers, "represents": cars} | more

    @cached_property
    def _drivers(self) -> Path:
        """The user's mobility file, or one of 40 % commuters and 60 % other drivers."""
        if self.options.mobility:
            return Path(self.options.mobility.absolute())
        first = self.tables[YEARS[0]].demand["time"][0].date()
        last = first + timedelta(weeks=1 + self.options.weeks)
        path = Path(self.options.out.absolute(), "inputs", "drivers.parquet")
        path.parent.mkdir(parents=True, exist_ok=True)
        size = _QUICK_DRIVERS if self.quick else _DRIVERS
        command = [sys.executable, "-m", "marketsim", "mobility", "generate", f"--out={path}"]
        flags = [f"--size={size}", f"--start={first}", f"--end={last}"]
        if (
            done := subprocess.run([*command, *flags], capture_output=True, check=False)
        ).returncode:
            raise marketsim.InputError(done.stderr.decode(errors="replace").strip())
        return path
