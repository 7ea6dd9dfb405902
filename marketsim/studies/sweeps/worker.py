"""How a case gets to a worker, and its run back.

MERGED: What a finished case is known by.
MERGED: What runs on a Dask worker. It needs no file of the user's.
"""

import hashlib
import json
import pickle
import shutil
import tempfile
from functools import cache
from importlib import resources
from pathlib import Path
from typing import TYPE_CHECKING, Any

from marketsim._version import VERSION
from marketsim.runs.writer import RunInputs
from price_data.errors import InputError
from price_data.files.locks import no_temporary_room, temporary_folder

if TYPE_CHECKING:
    from distributed import Client, Future


@cache
def product_fingerprint() -> str:
    """Of the code itself, which can change while the version's number does not."""
    digest = hashlib.sha256(VERSION.encode())
    for package in ("agents", "marketsim", "price_data"):
        folder = Path(str(resources.files(package)))
        files = (it for it in folder.rglob("*") if it.suffix in (".py", ".toml", ".csv", ".json"))
        for path in sorted(files, key=Path.as_posix):
            digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()


def case_fingerprint(inputs: RunInputs) -> str:
    files = [(file.key, file.sha256) for file in inputs.files]
    # What a vehicle file leaves open depends on which keys were set, which their values hide.
    cars = [[each.tolist() for each in pool.cars] for pool in inputs.pools]
    said = [product_fingerprint(), inputs.scenario.model_dump(mode="json"), files, cars]
    return hashlib.sha256(json.dumps(said, sort_keys=True).encode()).hexdigest()[:16]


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
    from marketsim.model import simulate

    if product != product_fingerprint():
        raise InputError("A worker has another version of marketsim. Install the same on all.")
    simulate(pickle.loads(packed_inputs), folder, 1, lambda done, total: None)


class ByWire:
    """Through the scheduler, to workers anywhere."""

    def send(self, client: "Client", inputs: RunInputs) -> "Future[Any]":
        packed = pickle.dumps(inputs, pickle.HIGHEST_PROTOCOL)
        return client.submit(run_case, packed, product_fingerprint(), pure=False)

    def receive(self, future: "Future[Any]") -> dict[str, bytes]:
        files: dict[str, bytes] = future.result()
        return files


class ByDisk:
    """Through a private folder, to workers on this machine."""

    def __init__(self, scratch: Path) -> None:
        self._scratch = scratch
        self._folders: dict[Future[Any], Path] = {}

    def send(self, client: "Client", inputs: RunInputs) -> "Future[Any]":
        try:
            folder = Path(tempfile.mkdtemp(dir=self._scratch))
            with (folder / INPUTS).open("wb") as file:
                pickle.dump(inputs, file, pickle.HIGHEST_PROTOCOL)
        except OSError as error:
            raise no_temporary_room(error) from None
        future = client.submit(run_case_in, folder, product_fingerprint(), pure=False)
        self._folders[future] = folder
        return future

    def receive(self, future: "Future[Any]") -> dict[str, bytes]:
        folder = self._folders.pop(future)
        try:
            if future.status != "finished":
                future.result()  # raises what the worker did
            return files_of(folder / RUN)
        finally:
            shutil.rmtree(folder, ignore_errors=True)
