"""Whose a file is, where it has no column that says so."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

from marketsim.mobility.options import CarsBy

_SUFFIXES = re.compile(r"(\.(csv|tsv|txt|gpx|parquet|pq|xlsx?|gz|zip))+$", re.IGNORECASE)
_DAYS = "mon|tue|wed|thu|fri|sat|sun|(mon|tues|wednes|thurs|fri|satur|sun)day"
_MONTHS = "january|february|march|april|june|july|august|september|october|november|december"
_NO_NAME = re.compile(
    r"(?<!\d)(19|20)\d\d(?P<mark>[-_.]?)[01]\d(?P=mark)[0-3]\d"
    r"([T_ -]?\d\d([-_.:h]?\d\d){1,2}Z?)?(?!\d)"
    r"|(?<!\d)(19|20)\d\d[-_](w\d\d|[01]\d)(?!\d)|(?<!\d)[0-3]\d[-_.][01]\d[-_.](19|20)\d\d(?!\d)"
    r"|(?<![a-z])(day|week|month|year|part|trip|track|drive|log|chunk|segment)s?[-_ =]?\d*(?![a-z])"
    rf"|(?<![a-z])({_DAYS}|{_MONTHS}|morning|evening|gps|gpx|data|export|fixes|date)(?![a-z])",
    re.IGNORECASE,
)


def _stem(path: Path) -> str:
    return _SUFFIXES.sub("", path.name) or path.name


def car_name(path: Path, cars_by: CarsBy) -> str:
    """`van3_2024-05-01.gpx` and `van3/track_12.gpx` are both of `van3`."""
    path = path.absolute()
    if cars_by != "name":
        return _stem(path) if cars_by == "file" else path.parent.name
    for name in (_stem(path), *(folder.name for folder in path.parents[:3])):
        # Folders of a partitioned table are named like vehicle=van3.
        rest = _NO_NAME.sub("", name).rpartition("=")[2]
        if rest := re.sub(r"([-_. ])[-_. ]+", r"\1", rest).strip("-_. ()"):
            return rest
    return _stem(path)


def file_names(paths: Sequence[Path]) -> list[str]:
    """With as much of the folders as tells the files apart."""
    root = os.path.commonpath([path.absolute().parent for path in paths])
    return [path.absolute().with_name(_stem(path)).relative_to(root).as_posix() for path in paths]
