"""What schemas are written in."""

import polars as pl

Schema = dict[str, pl.DataType | type[pl.DataType]]


def numbers(*names: str) -> Schema:
    return dict.fromkeys(names, pl.Float64)


def texts(*names: str) -> Schema:
    return dict.fromkeys(names, pl.String)
