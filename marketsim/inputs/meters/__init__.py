"""Read measured time series: a fleet's metered charging, and a building's load, solar or heat.

Start at `MeterReadings` in `meter.py`. `meter_file.py` and `records.py` read it from files for a
back-test. `series_file.py` builds on them for homes and sites, and `series_steps.py` puts its
series on the steps of a run.
"""
