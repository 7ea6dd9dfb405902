"""The European experiment, on two made-up zones."""

from datetime import UTC, datetime, timedelta

import numpy as np
import polars as pl
import pytest
from pytest import approx

from experiments import europe
from experiments.europe_inputs import Tables, stacked

KINDS = ("solar", "wind_onshore", "gas_ocgt", "gas_ccgt", "battery_power", "battery_energy")


def tables(weeks):
    """Demand is 1,000 MW in each zone, and 1,500 in the third week. Wind blows in the first."""
    hour = np.arange(168 * weeks)
    time = pl.Series(
        "time", [datetime(2016, 1, 3, 23, tzinfo=UTC) + timedelta(hours=it) for it in hour.tolist()]
    )
    zones = pl.DataFrame({"zone": ["DE_LU", "SE"]})
    gas = {"fuel": "gas", "emissions": 0.2}
    plants = [
        {"kind": "solar", "mw": 1500, "emissions": 0},
        {"kind": "wind_onshore", "mw": 100, "emissions": 0},
        {"kind": "gas_ccgt", "mw": 600, "efficiency": 0.5} | gas,
        {"kind": "gas_ocgt", "mw": 2000, "efficiency": 0.4} | gas,
    ]
    name = pl.format("{} {}", "zone", "kind")
    shares = {"solar": 1.0 * (hour % 24 // 6 == 2), "wind_onshore": 0.2 + 0.2 * (hour < 168)}
    return Tables(
        plants=zones.join(pl.DataFrame(plants), how="cross").with_columns(name=name, eur_mwh=0),
        demand=zones.join(
            pl.DataFrame({"time": time, "mw": 1000 + 500 * (hour // 168 == 2)}), how="cross"
        ),
        availability=pl.DataFrame(
            {"time": time}
            | {f"{zone} {kind}": it for zone in zones["zone"] for kind, it in shares.items()}
        ),
        fuels=pl.DataFrame({"fuel": ["gas", "co2"], "eur_mwh": [40, 0]}),
        storage=pl.DataFrame({"name": "pump", "zone": "SE", "mw": 1, "mwh": 1}),
        links=pl.DataFrame({"from": "DE_LU", "to": "SE", "mw": 10}),
        reservoirs=pl.DataFrame({"name": "lake", "zone": "SE", "mw": 50, "mwh": 100_000}),
        inflow=pl.DataFrame({"time": time, "name": "lake", "mw": 10.0 * (1 + hour // 168)}),
    )


def test_sample_weeks_have_the_peak_and_the_means_of_the_year():
    sample = tables(4).sample(2)
    demand = sample.demand.filter(zone="SE")
    assert demand["mw"].to_list() == [1000] * 168 + [1500] * 168
    assert demand["time"].diff().drop_nulls().unique().to_list() == [timedelta(hours=1)]
    assert sample.inflow["mw"].unique(maintain_order=True).to_list() == approx([12.5, 37.5])
    assert sample.availability["SE wind_onshore"].mean() == approx(0.25)
    assert sample.reservoirs["mwh"].item() == 50_000
    rotated = sample.ending_in_plenty().demand.filter(zone="SE")
    assert rotated["mw"].to_list() == [1500] * 168 + [1000] * 168
    assert rotated["time"].equals(demand["time"])


def test_a_quick_trial_runs_every_part(tmp_path):
    tables(1).write(tmp_path)
    costs = {"kind": KINDS, "invest_eur_mw_year": 6e4, "invest_eur": 5e5, "fixed_percent_year": 2}
    years = (pl.DataFrame(costs | {"year": year}) for year in (2025, 2030))
    stacked(*years).write_csv(tmp_path / "investment.csv")
    real = tables(1).availability.select(
        "time", zone=pl.lit("DE_LU"), price=90 - 100 * pl.col("SE solar")
    )
    real.write_csv(tmp_path / "real.csv")
    out, files = tmp_path / "out", [f"--data={tmp_path}", f"--prices={tmp_path / 'real.csv'}"]
    europe.main([*files, f"--out={out}", "--regions=SE", "--quick", "--workers=1"])
    figures = pl.read_csv(out / "figures.csv")
    ours = dict(figures.select("figure", "ours").rows())
    # Solar power sets the price at 0 for six hours a day, and gas turbines at 40 / 0.4 otherwise.
    assert ours["No cars, DE_LU: Mean price"] == approx(75)
    assert ours["No cars, DE_LU: Daily spread"] == ours["Real prices, DE_LU: Daily spread"] == 100
    assert ours["DE_LU, wind and solar bid −20 €: Daily low"] <= -20
    assert ours["Adoption in 2030: System cost"] <= 0
    assert figures["basis"].str.contains("modelled prices").all()
    assert "modelled prices" in (out / "report.html").read_text("utf-8")


def test_an_unknown_zone_and_a_missing_table_are_named(tmp_path):
    words = [f"--data={tmp_path}", f"--out={tmp_path / 'out'}"]
    with pytest.raises(SystemExit, match=r"there is no plants\.csv or plants\.parquet"):
        europe.main(words)
    tables(1).write(tmp_path)
    with pytest.raises(SystemExit, match='there is no zone "IE"'):
        europe.main(words)
