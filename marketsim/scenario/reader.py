"""Read a scenario from a file or a mapping, and apply overrides to it."""

import os
import re
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from marketsim.scenario.messages import Key, explain, find_line
from marketsim.scenario.overrides import as_toml_types, override, precedence
from marketsim.scenario.scenario import Scenario
from price_data.calendar.markets import market_names
from price_data.errors import InputError, suggest
from price_data.files.format_version import check_format
from price_data.files.reading import decode, read_blob
from price_data.tariffs.presets import families, presets, presets_called

_LARGEST_BYTES = 20_000_000
_BARE_DECIMALS = r"^\.(?=\d+$)"
ScenarioLike = str | os.PathLike[str] | Mapping[str, Any] | None


@dataclass(frozen=True)
class ScenarioSource:
    """Where a scenario's keys came from, to resolve its paths and to locate its errors."""

    path: Path | None
    text: str
    overridden: tuple[Key, ...]

    def place(self, key: Key) -> str:
        """Return where a key was set, for a message, such as `scenario.toml, line 3`."""
        if self._is_overridden(key):
            return "override"
        if self.path is None:
            return "scenario"
        line = find_line(self.text, key)
        return f"{self.path}, line {line}" if line else str(self.path)

    def resolve(self, key: Key, written: str) -> Path:
        """Return the path that a key names, relative to the scenario's folder.

        A path in an override may also be relative to the current folder.
        """
        typed = Path(os.path.expanduser(written))  # noqa: PTH111 (Path's raises for "~nobody")
        beside = self.path.parent / typed if self.path else typed
        if not (self._is_overridden(key) and os.path.exists(typed)):  # noqa: PTH110 (never raises)
            return beside
        if beside.exists() and not beside.samefile(typed):
            raise InputError(
                f'override: "{written}" may mean {beside.resolve()} or {typed.resolve()}. '
                "Give the whole path."
            )
        return typed

    def _is_overridden(self, key: Key) -> bool:
        return any(key[: len(other)] == other[: len(key)] for other in self.overridden)


def load_scenario(
    scenario: ScenarioLike, overrides: Mapping[str, Any] | None = None
) -> tuple[Scenario, ScenarioSource]:
    """Return the checked scenario and its source, or raise an `InputError`.

    Args:
        scenario: A TOML file, a mapping of the same keys, or None for all defaults.
        overrides: Values by dotted key, such as `{"pools.size": 10}`.
    """
    path, text = None, ""
    if scenario is None or isinstance(scenario, Mapping):
        keys = as_toml_types(scenario or {})
    else:
        path = Path(scenario)
        text, keys = read_toml(path)
    check_format(path or "scenario", "scenario", keys.get("format_version", 1))
    overridden = [
        key
        for dotted, value in sorted((overrides or {}).items(), key=lambda item: precedence(item[0]))
        for key in override(keys, dotted, as_toml_types(value))
    ]
    source = ScenarioSource(path, text, tuple(overridden))
    try:
        checked = Scenario.model_validate(keys)
    except ValidationError as error:
        key, cause = explain(error)
        raise InputError(f"{source.place(key)}: {cause}") from None
    check_format("override", "scenario", checked.format_version)
    known = market_names(checked.own_rules)
    for name in checked.trading.markets or ():
        if name not in known:
            raise InputError(
                f"{source.place(('trading', 'markets'))}: trading.markets cannot be "
                f'"{name[:80]}". {suggest(name, known)}'
            )
    if (preset := checked.fees.preset) is not None and not presets_called(preset):
        raise InputError(
            f'{source.place(("fees", "preset"))}: fees.preset cannot be "{preset[:80]}". '
            f"{_suggest_preset(preset)}"
        )
    return checked, source


def parse_override(text: str) -> tuple[str, Any]:
    """Split `key=value`. The value is read as TOML if possible, and otherwise as text."""
    key, equals, value = (part.strip() for part in text.partition("="))
    if not equals or not key:
        raise InputError(f'--set "{text}": write it as key=value, like fees.purchase_eur_mwh=18.')
    if value == "unset":
        return key, None
    try:
        parsed = tomllib.loads(f"value = {re.sub(_BARE_DECIMALS, '0.', value)}")["value"]
    except (ValueError, RecursionError):
        return key, value
    is_name = key.rpartition(".")[2] in ("name", "file", "zone", "mobility", "columns", "market")
    return key, value if is_name and not isinstance(parsed, str | list) else parsed


def read_toml(path: Path) -> tuple[str, dict[str, Any]]:
    """Return a TOML file's text and keys. A syntax error is reported with its line and a hint."""
    text = decode(read_blob(path, _LARGEST_BYTES))
    try:
        return text, tomllib.loads(text.replace("\u00a0", " "))
    except tomllib.TOMLDecodeError as error:
        found = re.fullmatch(r"(.*) \(at line (\d+), column \d+\)", str(error), re.DOTALL)
        lines = text.rstrip("\n").split("\n")
        number = min(int(found[2]), len(lines)) if found else len(lines)
        line = lines[number - 1].strip()
        hints = {
            r"\\": " Write a path with / or in 'single quotes'.",
            "[“”„\u2018\u2019]": ' Use straight "quotes".',
            r"=\s*\d+,\d": " Use a decimal point.",
            r"=\s*\d+[./]\d+[./]\d+": " Write a date like 2019-01-31.",
            r"=\s*[A-Za-z]": ' Put text in "quotes".',
        }
        hint = next((hint for pattern, hint in hints.items() if re.search(pattern, line)), "")
        raise InputError(
            f"{path}, line {number}: this is not valid TOML ({found[1] if found else error}): "
            f"{line[:80]!r}.{hint}"
        ) from None
    except (ValueError, RecursionError):
        raise InputError(
            f"{path}: a number has thousands of digits, or brackets have no end."
        ) from None


def _suggest_preset(name: str) -> str:
    near = get_close_matches(name.lower(), [*families(), *presets()], n=1)
    hint = f'Did you mean "{near[0]}"?' if near else f'Use "{families()[0]}", or another preset.'
    return f"{hint} docs/how-to/fees.md lists them all."
