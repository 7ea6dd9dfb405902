"""When and where trading happens: the time grid, bidding zones, markets and gates.

Start with `time_grid.py`. `markets.py` reads from `calendars.toml` which markets exist on which
days, and `gates.py` works out what each gate trades.
"""
