"""The user's files of a power system, read into a `System`. Start with `reader.py`."""
