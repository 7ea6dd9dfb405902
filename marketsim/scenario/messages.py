"""Explain a mistake in a scenario: which key is wrong, why, and on which line it is set."""

import json
import re
from collections.abc import Iterator
from difflib import get_close_matches
from functools import cache
from typing import Any, TypeGuard, get_args, get_origin

from pydantic import BaseModel, ValidationError

from marketsim.scenario.scenario import Scenario
from price_data.errors import suggest

Key = tuple[str | int, ...]
"""A path into the scenario, like `("pools", 0, "size")`."""

_CAUSES = {
    "greater_than": "must be above {gt:g}",
    "greater_than_equal": "must be at least {ge:g}",
    "less_than_equal": "must be at most {le:g}",
    "multiple_of": "must be a multiple of {multiple_of:g}",
    "missing": "is missing",
    "too_short": "must not be empty",
    "string_too_short": "must not be empty",
    "string_too_long": "is too long",
    "string_pattern_mismatch": "must not hold a line break or other control character",
    "int_type": "must be a whole number",
    "float_type": "must be a number, without quotes or unit",
    "finite_number": "must be a finite number",
    "bool_type": "must be true or false",
    "dict_type": "must be a table of keys",
    "string_type": "must be text in quotes",
    "model_type": "must be a table of keys",
    "value_error": "{error}",
}


def explain(error: ValidationError) -> tuple[Key, str]:
    """Return the key at fault, and a sentence on what is wrong with it."""
    # A misspelt key is reported first, since it may cause the other errors.
    fault = min(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
    key, kind, value = fault["loc"], fault["type"], fault["input"]
    name = ".".join(part[:80] for part in key if isinstance(part, str))
    if kind == "extra_forbidden":
        return key, f"there is no key {name}. {_suggest_key(name)}"
    if kind == "literal_error":
        known = re.findall(r"'(\w+)'", fault["ctx"]["expected"])
        return key, f"{name} cannot be {_format_value(value)}. {suggest(str(value), known)}"
    if kind == "list_type":
        is_tables = name in table_lists()
        form = f"be written as [[{name}]], with two brackets" if is_tables else "be a list"
        if name == "markets":
            form += " (to choose markets, set trading.markets)"
        return key, f"{name} must {form}."
    cause = _CAUSES[kind].format(**fault.get("ctx", {})) if kind in _CAUSES else fault["msg"]
    is_table = isinstance(value, dict | list)
    subject = name if is_table else f"{name} = {_format_value(value)}"
    if name in table_lists() and isinstance(key[-1], int):
        subject = _name_list_entry(key, value)
    if key[0] in ("markets", "strategies") and kind == "string_pattern_mismatch":
        cause = 'must be like "15:00"' if key[-1] == "time" else "may hold a to z, digits and _"
    if key[0] == "markets" and kind == "model_type":
        cause += ". To choose markets, set trading.markets"
    return key, f"{subject} {cause}{'' if cause.endswith(('.', '?')) else '.'}"


def find_line(text: str, key: Key) -> int | None:
    """Return the number of the line that sets a key, or else of the nearest table around it."""
    table: Key = ()
    counts: dict[Key, int] = {}
    best, best_length = None, 0
    for number, line in enumerate(text.split("\n"), start=1):
        if heading := re.match(r"\s*(\[\[?)\s*([\w.-]+)\s*\]", line):
            here = table = _heading_key(heading[2].split("."), heading[1] == "[[", counts)
        elif assignment := re.match(r"\s*([\w.-]+)\s*=", line):
            here = (*table, *assignment[1].split("."))
        else:
            continue
        length = min(len(here), len(key))
        if here[:length] == key[:length] and length > best_length:
            best, best_length = number, length
    return best


def tables(model: type[BaseModel] = Scenario, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield the prefix and the model of each table of keys, such as `("fees.", FeesKeys)`."""
    yield prefix, model
    for name, field in model.model_fields.items():
        for kind in (field.annotation, *get_args(field.annotation)):
            if _is_table(kind):
                yield from tables(kind, f"{prefix}{name}.")


@cache
def table_lists() -> list[str]:
    """Return the dotted names of the lists of tables, which TOML writes with two brackets."""
    return [
        prefix + name
        for prefix, model in tables()
        for name, field in model.model_fields.items()
        if get_origin(field.annotation) is list and _is_table(get_args(field.annotation)[0])
    ]


def _is_table(kind: Any) -> TypeGuard[type[BaseModel]]:
    return get_origin(kind) is None and isinstance(kind, type) and issubclass(kind, BaseModel)


def _name_list_entry(key: Key, table: Any) -> str:
    """Return how a message names one table of a list, such as `pool 2`."""
    if key[-2] == "components" and isinstance(table, dict) and "name" in table:
        return f"fee component {_format_value(table['name'])}"
    kinds = {"components": "fee component", "strategies": "strategy"}
    return f"{kinds.get(str(key[-2]), str(key[-2]).removesuffix('s'))} {int(key[-1]) + 1}"


def _suggest_key(name: str) -> str:
    table, dot, word = name.rpartition(".")
    places = {prefix: list(model.model_fields) for prefix, model in tables()}
    # If several tables have a key of the same name, these are the least likely to be meant.
    unlikely = ("fees.components.", "sites.", "homes.", "system.")
    by_rank = sorted(places.items(), key=lambda item: not item[0].startswith(unlikely))
    everywhere = {key: prefix + key for prefix, keys in by_rank for key in keys}
    siblings = places.get(table + dot, [])
    if table.startswith("fees.") and (near := get_close_matches(word, siblings, 1, 0.5)):
        return f'Did you mean "{table}.{near[0]}"?'
    if word in everywhere:
        return f'Did you mean "{everywhere[word]}"?'
    if near := get_close_matches(word, siblings, n=1):
        return f'Did you mean "{table}{dot}{near[0]}"?'
    if near := get_close_matches(word, everywhere, n=1, cutoff=0.8):
        return f'Did you mean "{everywhere[near[0]]}"?'
    return suggest(word, siblings)


def _format_value(value: Any) -> str:
    if hasattr(value, "shape") and value.shape:  # A frame or an array was given in Python.
        return f"<{type(value).__name__}>"
    return (json.dumps(value, ensure_ascii=False) if isinstance(value, str) else str(value))[:80]


def _heading_key(parts: list[str], is_listed: bool, counts: dict[Key, int]) -> Key:
    """Return the path of a TOML heading. `counts` has the latest index of each list of tables."""
    key: Key = ()
    for depth, part in enumerate(parts, start=1):
        key += (part,)
        if is_listed and depth == len(parts):
            counts[key] = counts.get(key, -1) + 1
        if key in counts:
            key += (counts[key],)
    return key
