"""Turn a scenario and its files into the arrays of a run: calendar, prices, forecast and pools.

Bad input is refused here, before anything is solved. Start at `prepare` in `preparation.py`, which
calls the other modules in turn. `premises/` builds homes and sites, and `meters/` reads measured
time series for them and for back-tests.
"""
