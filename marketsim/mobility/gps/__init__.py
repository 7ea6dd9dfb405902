"""Turn GPS logs into diaries. Start with `read_logs` in `logs.py`.

It reads fixes (`fixes.py`), cleans them (`cleaning.py`), splits them into stays and trips
(`stays.py`), finds home and work (`places.py`), and builds each car's diary (`car.py`).
"""
