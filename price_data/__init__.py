"""Everything about prices that needs no vehicle: time, markets, fees, price files and forecasts.

Each folder builds on those before it: `files`, `tables`, `calendar`, `tariffs`, `prices` and
`forecasts`. Start with `calendar/time_grid.py`. The public API is in `marketsim`, not here.
"""
