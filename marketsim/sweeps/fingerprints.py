"""What a finished case is known by."""

import hashlib
import json
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING

import agents
import marketsim
import price_data

if TYPE_CHECKING:
    from marketsim.inputs.preparation import Inputs
    from marketsim.system.inputs import SystemInputs


@cache
def product_fingerprint() -> str:
    """Of the code itself, which can change while the version's number does not."""
    digest = hashlib.sha256(marketsim.__version__.encode())
    for package in (agents, marketsim, price_data):
        folder = Path(package.__path__[0])
        files = (it for it in folder.rglob("*") if it.suffix in (".py", ".toml", ".csv", ".json"))
        for path in sorted(files, key=Path.as_posix):
            digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()


def case_fingerprint(inputs: "Inputs | SystemInputs") -> str:
    files = [(file.key, file.sha256) for file in inputs.files]
    # What a vehicle file leaves open depends on which keys were set, which their values hide.
    cars = [[each.tolist() for each in pool.cars] for pool in inputs.pools]
    said = [product_fingerprint(), inputs.scenario.model_dump(mode="json"), files, cars]
    return hashlib.sha256(json.dumps(said, sort_keys=True).encode()).hexdigest()[:16]
