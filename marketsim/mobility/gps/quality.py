"""How far each car's log can be trusted."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import polars as pl

from marketsim.mobility.options import Options
from price_data.errors import listed

COORDINATES = pl.selectors.ends_with("_lat", "_lon")
"""Personal data, written only on request."""


def quality_table(cars: Sequence[tuple[Mapping[str, Any], Mapping[str, int]]]) -> pl.DataFrame:
    """From what is known of each car, and the count of its fixes after each stage of cleaning."""
    rows = [
        {
            **known,
            "fixes": fixes["read"],
            "fixes_dropped": fixes["read"] - fixes["on_track"],
            "fixes_invalid": fixes["read"] - fixes["valid"],
            "fixes_doubled": fixes["valid"] - fixes["single"],
            "fixes_off_track": fixes["single"] - fixes["on_track"],
        }
        for known, fixes in cars
    ]
    table = pl.DataFrame(rows, infer_schema_length=None)
    measures = pl.selectors.ends_with("km", "kwh", "_confidence")
    return table.with_columns(
        measures.cast(pl.Float64).round(3), COORDINATES.cast(pl.Float64).round(5)
    ).select(~COORDINATES, COORDINATES)


def quality_notes(quality: pl.DataFrame, options: Options) -> Iterator[str]:
    warnings = {
        "Home is unsure, since the car spends under half its nights there": (
            pl.col("home_confidence") < 0.5
        ),
        "The log lies at sea. Latitude and longitude may be swapped, or lack their sign": (
            pl.col("timezone").str.starts_with("Etc/") & (options.local_timezone is None)
        ),
        "Over a fifth of the distance bridges gaps in straight lines, so trips are missing, or "
        "one log holds several cars": pl.col("bridged_km") > 0.2 * pl.col("km"),
        "Sparse fixes cut corners, so distance and energy may be a tenth short or more. "
        "A speed or odometer column would mend that": (
            (pl.col("sparse_km") > 0.5 * pl.col("km")) & (pl.col("distance_from") == "positions")
        ),
        "Over a tenth of the fixes are invalid or off the track": (
            pl.col("fixes_invalid") + pl.col("fixes_off_track") > 0.1 * pl.col("fixes")
        ),
        f"Silences of over {options.silence_days:g} days are left out": pl.col("days_unknown") > 0,
        "By the positions, speed is in mph. If it is in knots, say so in its heading": (
            pl.col("distance_from") == "speed in mph"
        ),
        "No trip was found": pl.col("trips") == 0,
        "By the positions, the odometer counts miles": pl.col("distance_from").str.ends_with(
            "miles"
        ),
    }
    for warning, applies in warnings.items():
        if cars := quality.filter(applies)["vehicle"].to_list():
            yield f"{warning}: {listed(cars)}."
