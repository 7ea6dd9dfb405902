"""What the commands print.

`console.py` sets the look of all output. `results.py` prints runs, sweeps and audits with the
tables of their reports, and `prices.py` prints price files. `stops.py` ends a command cleanly.
"""
