"""The redispatch experiment, on its synthetic network and on the user's."""

import polars as pl
import pytest
from pytest import approx

from experiments import redispatch
from tests.marketsim.system.grids import network


def figures(out, *words):
    redispatch.main(["--out", str(out), "--quick", *map(str, words)])
    return pl.read_csv(out / "figures.csv", schema_overrides={"paper": pl.Float64})


def test_a_synthetic_network_is_labelled_and_cars_never_raise_the_cost(tmp_path):
    found = figures(tmp_path)
    assert found["basis"].str.contains("synthetic network").all()
    assert "synthetic network" in (tmp_path / "report.html").read_text("utf-8")
    for run in ("1", "2"):
        page = (tmp_path / "runs" / run / "report.html").read_text("utf-8")
        assert "The system is synthetic" in page
    assert found["paper"].drop_nulls().to_list() == approx([4, 5, 16, 52.174, 12])
    assert (found.filter(pl.col("figure").str.ends_with("Cost saved by cars"))["ours"] > 0).all()


def test_the_user_s_network_gives_its_own_figures(tmp_path):
    """One car changes nothing that shows: gas replaces 45 of the 210 MWh."""
    found = figures(tmp_path / "out", "--network", network(tmp_path), "--cars", 1)
    assert found.filter(paper=12)["ours"].item() == approx(100 * 45 / 210, abs=0.02)
    assert "The system is synthetic" not in (tmp_path / "out/runs/1/report.html").read_text("utf-8")
    with pytest.raises(SystemExit, match=r"there is no buses\.csv"):
        figures(tmp_path / "out", "--network", tmp_path)
