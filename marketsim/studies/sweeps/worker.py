"""Send a case's prepared inputs to a Dask worker, run them there, and bring the run back.

A worker needs none of the user's files. Fingerprints show that it has the same code, and that a
stored run has the same inputs.
"""

import hashlib
import json
import pickle
import shutil
import tempfile
from collections.abc import Sequence
from functools import cache
from importlib import resources
from pathlib import Path
from typing import TYPE_CHECKING, Any

import cloudpickle

from marketsim._version import VERSION
from marketsim.runs.writer import RunInputs
from price_data.errors import InputError
from price_data.files.locks import no_temporary_room, temporary_folder

if TYPE_CHECKING:
    from distributed import Client, Future

_INPUTS, _RUN = "inputs.pickle", "run"


@cache
def code_fingerprint() -> str:
    """Return a hash of the installed code, which can change while the version does not."""
    digest = hashlib.sha256(VERSION.encode())
    for package in ("agents", "marketsim", "price_data"):
        folder = Path(str(resources.files(package)))
        files = (p for p in folder.rglob("*") if p.suffix in (".py", ".toml", ".csv", ".json"))
        for path in sorted(files, key=Path.as_posix):
            digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()


def case_fingerprint(inputs: RunInputs, class_hashes: Sequence[str] = ()) -> str:
    """Return a hash of all that a case's results depend on. It names the case's run folder."""
    files = [(file.key, file.sha256) for file in inputs.files]
    # What a vehicle file leaves open depends on which keys were set, which their values hide.
    cars = [[column.tolist() for column in pool.cars] for pool in inputs.pools]
    content = [code_fingerprint(), inputs.scenario.model_dump(mode="json"), files, cars]
    content += class_hashes
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:16]


class NetworkTransport:
    """Carries inputs and runs through the scheduler, for workers on any machine."""

    def send(self, client: "Client", inputs: RunInputs) -> "Future[Any]":
        packed = cloudpickle.dumps(inputs, pickle.HIGHEST_PROTOCOL)
        return client.submit(_run_case, packed, code_fingerprint(), pure=False)

    def receive(self, future: "Future[Any]") -> dict[str, bytes]:
        files: dict[str, bytes] = future.result()
        return files


class DiskTransport:
    """Carries inputs and runs through a private folder, for workers on this machine."""

    def __init__(self, scratch: Path) -> None:
        self._scratch = scratch
        self._folders: dict[Future[Any], Path] = {}

    def send(self, client: "Client", inputs: RunInputs) -> "Future[Any]":
        try:
            folder = Path(tempfile.mkdtemp(dir=self._scratch))
            with (folder / _INPUTS).open("wb") as file:
                cloudpickle.dump(inputs, file, pickle.HIGHEST_PROTOCOL)
        except OSError as error:
            raise no_temporary_room(error) from None
        future = client.submit(_run_case_in, folder, code_fingerprint(), pure=False)
        self._folders[future] = folder
        return future

    def receive(self, future: "Future[Any]") -> dict[str, bytes]:
        folder = self._folders.pop(future)
        try:
            if future.status != "finished":
                future.result()  # This raises the worker's exception.
            return _files_of(folder / _RUN)
        finally:
            shutil.rmtree(folder, ignore_errors=True)


def _run_case(packed_inputs: bytes, code_hash: str) -> dict[str, bytes]:
    """Run a case and return its files, for a worker that shares no disk with the client."""
    with temporary_folder() as folder:
        _run(packed_inputs, code_hash, folder)
        return _files_of(folder)


def _run_case_in(scratch: Path, code_hash: str) -> None:
    """Run a case from and into this folder, so that the scheduler carries none of its data."""
    shutil.rmtree(scratch / _RUN, ignore_errors=True)  # A worker that died may have left one.
    (scratch / _RUN).mkdir()
    _run((scratch / _INPUTS).read_bytes(), code_hash, scratch / _RUN)


def _files_of(folder: Path) -> dict[str, bytes]:
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def _run(packed_inputs: bytes, code_hash: str, folder: Path) -> None:
    from marketsim.model import simulate

    if code_hash != code_fingerprint():
        raise InputError("A worker has another version of marketsim. Install the same on all.")
    simulate(pickle.loads(packed_inputs), folder, 1, lambda done, total: None)
