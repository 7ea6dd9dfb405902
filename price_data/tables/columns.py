"""Recognise columns and units by their headings, and hold what the user says about them."""

import json
import re
import unicodedata
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import Literal

DateOrder = Literal["day_first", "month_first"]
Patterns = Mapping[str, Sequence[str | Callable[[str], object]]]
"""For each column that a reader wants, its possible headings, the likeliest first. Each is a
regular expression that ignores case, blanks and the unit, or a test of the whole heading."""
Aliases = Mapping[str, Sequence[str]]
"""For a column's name, other headings that it may have: in snake case, without brackets."""
LONGEST_NAME = 1000
"""The most characters in a heading or name. Patterns would take minutes on a much longer cell."""
CONTROLS = r"\x1b\[[0-9;]*[A-Za-z]|[\x00-\x08\x0e-\x1f\x7f-\x9f\ufffe\uffff]"
"""Characters and escape codes that would steer a terminal, or break a chart."""
KM = {
    **dict.fromkeys(["km", "kilometers", "kilometres"], 1.0),
    **dict.fromkeys(["m", "meters", "metres"], 1e-3),
    **dict.fromkeys(["mi", "mile", "miles"], 1.609344),
}
SECONDS = {
    **dict.fromkeys(["s", "sec", "seconds"], 1.0),
    **dict.fromkeys(["min", "minutes"], 60.0),
    **dict.fromkeys(["h", "hrs", "hours"], 3600.0),
}
KW = {"kw": 1.0, "w": 1e-3, "mw": 1e3, "gw": 1e6}
KWH = {f"{unit}h": factor for unit, factor in KW.items()}
SHARE = {"share": 1.0, "%": 0.01, "percent": 0.01, "p.u.": 1.0, "pu": 1.0}
UNITS = (*KW, *KWH, "km", "miles", "mi")
"""The units that a cell of their own can state."""
PER_KWP = r"(?i)[ _]?(/|per|pro)[ _]?kwp"
_SUFFIXES = {*KM, *KWH, *SECONDS, "ms", "deg", "degrees", "utc", "local", "iso", "pct", "percent"}
_SUFFIXES |= {"c", "degc", "celsius", "f", "degf", "fahrenheit", "k"}
_HEADING = re.compile(r"(?s)(.*?)\s*(?:[(\[](?:.*[)\]]\s*[(\[](?=[^()\[\]]*.$))?(.*)[)\]])?")


@dataclass(frozen=True)
class Hints:
    """What the user says about a file, where the file itself leaves it open."""

    prefix: str = "--"
    """How messages begin the names of these settings: `prices.`, or `--` for options."""
    timezone: str | None = None
    date_order: DateOrder | None = None
    columns: Mapping[str, str] = field(default_factory=dict)
    """The heading or number of each column that the user has named, perhaps with a unit."""
    usual_order: DateOrder | None = None
    """The order that the file's provider uses, for dates that read both ways."""
    usual_clock: str | None = None
    """The time zone to assume, with a note, if neither the file nor the user gives one."""
    refuses_other_clock: bool = False
    """Whether a `timezone` that contradicts the file is refused, or else only noted."""

    def key(self, name: str) -> str:
        """Return a setting's name as the user writes it, for a message."""
        if self.prefix == "--":
            return "--column" if name == "columns" else f"--{name.replace('_', '-')}"
        return self.prefix + name

    def column_example(self, *names: str, heading: str = "HEADING") -> str:
        """Return the setting that names these columns, for a message."""
        pairs = [f"{name}={heading}" for name in names]
        if self.prefix == "--":
            return " ".join(f'--column "{it}"' if " " in it else f"--column {it}" for it in pairs)
        return f"{self.prefix}columns = {json.dumps(pairs, ensure_ascii=False)}"


def match(
    headings: Sequence[str], patterns: Patterns, named: Mapping[str, str] | None = None
) -> dict[str, int]:
    """Return the position of each column that is found. Those `named` override their patterns."""
    named = named or {}
    given = {name: position_of(headings, text) for name, text in named.items() if name in patterns}
    positions = {name: at for name, at in given.items() if at is not None}
    for name, choices in patterns.items():
        found = (
            at
            for choice in choices
            for at, heading in enumerate(headings)
            if at not in positions.values() and _fits(heading, choice)
        )
        if name not in named and (at := next(found, None)) is not None:
            positions[name] = at
    return positions


def position_of(headings: Sequence[str], text: str) -> int | None:
    """Return the column that a user means by its heading or number, with or without a unit."""
    plain = [clean_heading(heading).lower() for heading in headings]
    text = clean_heading(text).lower()
    for name in (text, re.sub(r" ?[(\[][^()\[\]]*[)\]]$", "", text)):
        if name and name in plain:
            return plain.index(name)
        if re.fullmatch("[1-9][0-9]{0,4}", name) and int(name) <= len(plain):
            return int(name) - 1
    return None


def by_name(names: Sequence[str], aliases: Aliases | None = None) -> Patterns:
    """Return the patterns of columns that are known by their own name, or else by an alias."""
    return {
        name: [partial(_is_called, text) for text in (name, *(aliases or {}).get(name, ()))]
        for name in names
    }


def unit_in(heading: str, known: Collection[str] = (*KW, *KWH)) -> str:
    """Return one of the known units from a heading's brackets or from its end, or else ""."""
    heading = re.sub(PER_KWP, "", heading)
    name, unit = split_heading(heading)
    candidates = unit.replace(" ", ""), name.rpartition("_")[2], spellings(heading)[2]
    return next((text for text in candidates if text in known), "")


@lru_cache(4096)
def spellings(heading: str) -> tuple[str, str, str]:
    """Simplify a heading: `Odometer_km` gives `odometerkm`, `odometer` and the unit `km`."""
    name, unit = split_heading(re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z]+$)", " ", heading))
    parts = re.findall(r"[^\W_]+", name)
    if len(parts) > 1 and parts[-1] in _SUFFIXES:
        return "".join(parts), "".join(parts[:-1]), unit or parts[-1]
    return "".join(parts), "".join(parts), unit


@lru_cache(4096)
def split_heading(heading: str) -> tuple[str, str]:
    """Split a heading into its name and its last brackets: `Time (UTC)` gives `time` and `utc`."""
    found = _HEADING.fullmatch(clean_heading(heading[:500]).lower())
    assert found, "the pattern matches any text"
    return snake_case(found[1]), (found[2] or "").strip()


def words(text: str) -> str:
    """Return lower-case words without accents or punctuation: `PriceArea` gives `price area`."""
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text[:500])
    plain = re.sub(r"[\u0300-\u036f]", "", unicodedata.normalize("NFKD", text)).casefold()
    return " ".join(re.findall(r"[^\W_]+", plain))


def clean_heading(cell: str) -> str:
    return without_controls(unicodedata.normalize("NFKC", cell[:LONGEST_NAME]).strip('\ufeff" '))


def without_controls(text: str) -> str:
    """Remove control characters, and put one space in place of any run of white space."""
    return " ".join(re.sub(CONTROLS, "", unicodedata.normalize("NFC", text)).split())


def snake_case(name: str) -> str:
    return re.sub(r"[\s-]+", "_", name.strip().lower())


def _fits(heading: str, choice: str | Callable[[str], object]) -> bool:
    if callable(choice):
        return bool(choice(heading))
    is_worded = heading.lstrip('#_ "')[:1].isalpha()
    return is_worded and any(re.fullmatch(choice, form) for form in spellings(heading)[:2])


def _is_called(name: str, heading: str) -> bool:
    return split_heading(heading)[0] == name
