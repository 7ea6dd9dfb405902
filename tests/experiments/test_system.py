"""The system experiment, on its synthetic inputs."""

import polars as pl
import pytest

from experiments import system


def test_a_quick_trial_is_labelled_and_shows_the_new_peak(tmp_path):
    system.main(["--out", str(tmp_path), "--quick", "--only", "fleet", "--only", "adoption"])
    figures = pl.read_csv(tmp_path / "figures.csv")
    ours = dict(figures.select("figure", "ours").rows())
    assert figures["basis"].str.contains("synthetic system").all()
    assert "synthetic system" in (tmp_path / "report.html").read_text("utf-8")
    assert ours["15 million, smart, given price: Peak load"] > ours["15 million, smart: Peak load"]
    cheap, dear = (
        ours[f"Adoption at the costs of {it}: System cost"] for it in ("half of 2040", 2025)
    )
    assert cheap <= dear <= 0


def test_real_prices_need_a_real_system(tmp_path):
    with pytest.raises(SystemExit, match="Give --plants and --demand"):
        system.main(["--out", str(tmp_path), "--prices", "de.csv"])
