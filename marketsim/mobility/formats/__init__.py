"""A reader for each kind of mobility table, which `sources.py` picks. All return diaries.

Start with `trip_table.py`. `events.py` has what the readers share.
"""
