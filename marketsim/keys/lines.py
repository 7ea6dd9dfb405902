"""Find the line on which a scenario's text sets a key."""

import re

from marketsim.keys.errors import Key


def find_line(text: str, key: Key) -> int | None:
    """The line that sets the key, or else the nearest table around it."""
    table: Key = ()
    counts: dict[Key, int] = {}
    best, best_length = None, 0
    for number, line in enumerate(text.split("\n"), start=1):
        if heading := re.match(r"\s*(\[\[?)\s*([\w.-]+)\s*\]", line):
            here = table = _enter(heading[2].split("."), heading[1] == "[[", counts)
        elif assignment := re.match(r"\s*([\w.-]+)\s*=", line):
            here = (*table, *assignment[1].split("."))
        else:
            continue
        length = min(len(here), len(key))
        if here[:length] == key[:length] and length > best_length:
            best, best_length = number, length
    return best


def _enter(parts: list[str], is_listed: bool, counts: dict[Key, int]) -> Key:
    """The key of a heading. It lies in the latest table of each list on its way."""
    key: Key = ()
    for depth, part in enumerate(parts, start=1):
        key += (part,)
        if is_listed and depth == len(parts):
            counts[key] = counts.get(key, -1) + 1
        if key in counts:
            key += (counts[key],)
    return key
