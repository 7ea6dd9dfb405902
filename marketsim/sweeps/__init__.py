"""Run many variants of a scenario on Dask, and gather their results."""
