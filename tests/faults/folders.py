"""Small folders of each kind that marketsim writes, and all that reads them again."""

import marketsim
from marketsim.model import simulate
from marketsim.runs.schemas import SCHEMAS, SYSTEM_SCHEMAS
from marketsim.runs.writer import prepare_run
from marketsim.studies.sweeps.cases import expand_cases
from marketsim.studies.sweeps.folder import sweep_folder
from marketsim.studies.sweeps.worker import case_fingerprint
from tests.helpers import DAY, PLAIN_POOL
from tests.marketsim.system import grids

SMALL = {"start": DAY, "end": DAY, "trading": {"markets": ["day_ahead"]}, "pools": [{"size": 1}]}
FEES = {"fees.purchase_eur_mwh": [0, 18]}


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def write_run(folder):
    home = {"name": "home", "mobility": "parked", "strategies": ["smart"], "solar_kwp": 5}
    keys = SMALL | {"homes": [home], "fees": {"vat": 0.19}, "output": {"rainflow": True}}
    return marketsim.run(keys, folder / "run", workers=1).folder


def write_system(folder):
    return grids.run(folder, top={"pools": [PLAIN_POOL | grids.fleet()]}).folder


def write_sweep(folder):
    """Its cases are there beforehand, so it starts no workers."""
    with sweep_folder(folder / "sweep") as sweep:
        for case in expand_cases(SMALL, {}, FEES, []):
            inputs = prepare_run(*case.scenario)
            (case_folder := sweep.case(case_fingerprint(inputs))).mkdir()
            simulate(inputs, case_folder, 1, lambda done, total: None)
    return marketsim.sweep(SMALL, sweep.path, vary=FEES).folder


def _tables(folder):
    results = marketsim.load(folder)
    return [
        getattr(results, it) for it in (SYSTEM_SCHEMAS if "system" in results.info else SCHEMAS)
    ]


def _compared(folder):
    return marketsim.compare(folder, folder)


def _cases(folder):
    sweep = marketsim.load_sweep(folder)
    return sweep.failures, sweep.load("fees.purchase_eur_mwh=18")


_OF_A_RUN = [_tables, marketsim.report, marketsim.audit]
FOLDERS = {
    "run": (write_run, [*_OF_A_RUN, _compared, marketsim.appraise]),
    "system": (write_system, _OF_A_RUN),
    "sweep": (write_sweep, [_cases, marketsim.report]),
}
"""What writes each kind, and what reads it."""


def stored_files(folder):
    """Those that are read again. The JSON file holds the most to get wrong, and is listed often."""
    return [*folder.glob("*.json")] * 5 + sorted(folder.glob("*.parquet"))
