"""How a case gets to a worker, and its run back."""

import pickle
import shutil
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, Any

from marketsim.inputs.preparation import Inputs
from marketsim.sweeps.fingerprints import product_fingerprint
from marketsim.sweeps.worker import INPUTS, RUN, files_of, run_case, run_case_in
from price_data.work_folders import no_temporary_room

if TYPE_CHECKING:
    from distributed import Client, Future

    from marketsim.system.inputs import SystemInputs


class ByWire:
    """Through the scheduler, to workers anywhere."""

    def send(self, client: "Client", inputs: "Inputs | SystemInputs") -> "Future[Any]":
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

    def send(self, client: "Client", inputs: "Inputs | SystemInputs") -> "Future[Any]":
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
