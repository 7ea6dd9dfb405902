import gc
import os

import pytest
from hypothesis import HealthCheck, settings

# Test processes already fill the cores, and their tables are tiny.
if "PYTEST_XDIST_WORKER" in os.environ:
    os.environ.setdefault("POLARS_MAX_THREADS", "1")
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# Imports, Numba's compiler and PyPSA make millions of objects that are no garbage.
gc.set_threshold(100_000)

# Dask would sample the stack of each worker a hundred times a second, for a dashboard.
os.environ.setdefault("DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED", "False")

# These are no addresses, so a download fails before it connects, also in a child process. The
# tests of downloads replace them with the address of their own server.
for _service in ("ENERGY_CHARTS", "SMARD", "ENTSOE"):
    os.environ[f"MARKETSIM_{_service}_URL"] = "none in tests"

_COMMON = {"deadline": None, "suppress_health_check": list(HealthCheck), "print_blob": True}
settings.register_profile("quick", max_examples=20, derandomize=True, **_COMMON)
settings.register_profile("long", max_examples=600, **_COMMON)
settings.load_profile(os.environ.get("HYPOTHESIS_PROFILE", "quick"))


@pytest.fixture(params=["auto", "milp"])
def trading(request):
    """The `[trading]` keys of each engine in turn."""
    return {"engine": request.param}
