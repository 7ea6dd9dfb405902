"""What runs on a Dask worker. It needs no file of the user's, and shares no disk with them."""

import pickle
import tempfile
from pathlib import Path

from marketsim.sweeps.fingerprints import product_fingerprint
from price_data.errors import InputError


def run_case(packed_inputs: bytes, product: str) -> dict[str, bytes]:
    """The files of the case's run folder."""
    from marketsim.simulation import write_run

    if product != product_fingerprint():
        raise InputError("A worker has another version of marketsim. Install the same on all.")
    with tempfile.TemporaryDirectory(prefix="marketsim-") as folder:
        write_run(pickle.loads(packed_inputs), Path(folder), 1, lambda done, total: None)
        return {path.name: path.read_bytes() for path in Path(folder).iterdir()}
