"""What every `run.json` says about where its run came from."""

import platform
from collections.abc import Iterable
from importlib import metadata
from typing import Any

from marketsim._version import VERSION
from marketsim.inputs.files import InputFile
from marketsim.keys.scenario import Scenario
from price_data.format_version import FORMAT_VERSION

_LIBRARIES = ("highspy", "mesa", "numba", "numpy", "ortools", "polars", "pyarrow")


def provenance(scenario: Scenario, files: Iterable[InputFile]) -> dict[str, Any]:
    return {
        "format_version": FORMAT_VERSION,
        "scenario": scenario.model_dump(mode="json"),
        "inputs": [{"key": it.key, "file": it.path.name, "sha256": it.sha256} for it in files],
        "versions": {
            "marketsim": VERSION,
            "python": platform.python_version(),
            **{name: metadata.version(name) for name in _LIBRARIES},
        },
    }
