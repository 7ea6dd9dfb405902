"""Run many variants of one scenario on Dask, into a folder from which a stopped sweep resumes.

Start at `sweep_cases` in `runner.py`. It takes cases from `cases.py`, sends them to `worker.py` on
a `cluster.py`, gathers their results with `tables.py`, and stores everything in `folder.py`.
"""
