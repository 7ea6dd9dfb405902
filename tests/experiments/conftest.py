from importlib import import_module

import polars as pl
import pytest
from distributed import LocalCluster


@pytest.fixture(scope="module")
def scheduler():
    """In this process, which saves each sweep the start of its workers."""
    with LocalCluster(
        n_workers=1,
        threads_per_worker=1,
        processes=False,
        protocol="tcp://",
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    ) as cluster:
        yield cluster.scheduler_address


@pytest.fixture
def run(scheduler, tmp_path):
    def run(name, *words):
        common = ["--out", tmp_path / "out", "--quick", "--scheduler", scheduler]
        import_module(f"experiments.{name}").main([*map(str, [*common, *words])])
        return pl.read_csv(tmp_path / "out" / "figures.csv", schema_overrides={"paper": pl.Float64})

    return run
