"""Safe access to files: reads within limits, whole writes, locks and format versions.

Start with `reading.py` and `writing.py`. Nothing here depends on what a file is about.
"""
