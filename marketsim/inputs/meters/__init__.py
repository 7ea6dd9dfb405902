"""Read measured time series: a fleet's metered charging, and a building's load, solar or heat.

Start at `MeterReadings` in `meter.py`. `meter_file.py` finds the values in a file, and
`intervals.py` turns them into energy by interval. `records.py` does so for charging records.
`series_file.py` builds on them for homes and sites, and `series_steps.py` puts its series on the
steps of a run.
"""
