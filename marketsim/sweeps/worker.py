"""What runs on a Dask worker. It needs no file of the user's."""

import pickle
import shutil
from pathlib import Path

from marketsim.sweeps.fingerprints import product_fingerprint
from price_data.errors import InputError
from price_data.work_folders import temporary_folder

INPUTS, RUN = "inputs.pickle", "run"


def run_case(packed_inputs: bytes, product: str) -> dict[str, bytes]:
    """The files of the case's run folder, for a worker that shares no disk with its client."""
    with temporary_folder() as folder:
        _run(packed_inputs, product, folder)
        return files_of(folder)


def run_case_in(scratch: Path, product: str) -> None:
    """From `INPUTS` to `RUN` in a folder, so that the scheduler carries none of it."""
    shutil.rmtree(scratch / RUN, ignore_errors=True)  # left by a worker that died
    (scratch / RUN).mkdir()
    _run((scratch / INPUTS).read_bytes(), product, scratch / RUN)


def files_of(folder: Path) -> dict[str, bytes]:
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def _run(packed_inputs: bytes, product: str, folder: Path) -> None:
    from marketsim.simulation import write_run

    if product != product_fingerprint():
        raise InputError("A worker has another version of marketsim. Install the same on all.")
    write_run(pickle.loads(packed_inputs), folder, 1, lambda done, total: None)
