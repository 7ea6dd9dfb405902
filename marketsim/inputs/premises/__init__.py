"""Build homes and sites, whose cars share one meter with load, solar power and other devices.

Start at `PremisesReader` in `reader.py`. It takes series from `files.py`, or from `generated.py`
where the scenario names no file. `chargers.py` sets up the cars and chargers behind the meter.
"""
