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

from marketsim.keys.fees import ComponentKeys
from marketsim.keys.pools import VEHICLES, PoolKeys
from marketsim.scenario import Scenario
from marketsim.scenario_errors import Key, explain, find_line
from price_data.errors import InputError, suggest
from price_data.fee_presets import families, presets, presets_called
from price_data.market_rules import market_names
from price_data.text_file import read_text

_BARE_DECIMALS = r"^\.(?=\d+$)"
ScenarioLike = str | os.PathLike[str] | Mapping[str, Any] | None


@dataclass(frozen=True)
class Source:
    """Where a scenario's keys came from, to resolve its paths and to place its faults."""

    path: Path | None
    text: str
    overridden: tuple[Key, ...]

    def place(self, key: Key) -> str:
        if self._is_overridden(key):
            return "override"
        if self.path is None:
            return "scenario"
        line = find_line(self.text, key)
        return f"{self.path}, line {line}" if line else str(self.path)

    def resolve(self, key: Key, written: str) -> Path:
        """Paths start at the scenario's folder. One in an override may start at the current one."""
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
) -> tuple[Scenario, Source]:
    path, text = None, ""
    if scenario is None or isinstance(scenario, Mapping):
        keys = _plain(scenario or {})
    else:
        path = Path(scenario)
        text, keys = read_toml(path)
    overridden = [
        key
        for dotted, value in sorted((overrides or {}).items(), key=lambda it: _depth(it[0]))
        for key in _override(keys, dotted, _plain(value))
    ]
    source = Source(path, text, tuple(overridden))
    try:
        checked = Scenario.model_validate(keys)
    except ValidationError as error:
        key, cause = explain(error)
        raise InputError(f"{source.place(key)}: {cause}") from None
    known = market_names([market.rule() for market in checked.markets])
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
    """`key=value`, with the value as in TOML, or else as plain text."""
    key, equals, value = (part.strip() for part in text.partition("="))
    if not equals or not key:
        raise InputError(f'--set "{text}": write it as key=value, like fees.purchase_eur_mwh=18.')
    if value == "unset":
        return key, None
    try:
        parsed = tomllib.loads(f"value = {re.sub(_BARE_DECIMALS, '0.', value)}")["value"]
    except tomllib.TOMLDecodeError:
        return key, value
    is_name = key.rpartition(".")[2] in ("name", "file", "zone", "mobility", "column", "market")
    return key, value if is_name and not isinstance(parsed, str | list) else parsed


def read_toml(path: Path) -> tuple[str, dict[str, Any]]:
    text = read_text(path)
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


def _suggest_preset(name: str) -> str:
    near = get_close_matches(name.lower(), [*families(), *presets()], n=1)
    hint = f'Did you mean "{near[0]}"?' if near else f'Use "{families()[0]}", or another preset.'
    return f"{hint} docs/fees.md lists them all."


def _plain(value: Any) -> Any:
    """A copy in the types that TOML has. None stands for a key that is left out."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items() if item is not None}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value.tolist() if hasattr(value, "tolist") else value


def _depth(dotted: str) -> tuple[int, bool]:
    """A whole table or all pools are set first, so that they do not undo a single key."""
    return dotted.count("."), not dotted.endswith(".vehicle")


def _override(keys: dict[str, Any], dotted: str, value: Any) -> list[Key]:
    """Set a key, and return where. `pools.size` sets every pool, `pools.NAME.size` one."""
    parts = dotted.split(".")
    if parts[:2] == ["fees", "components"] and len(parts) > 2:
        return _override_component(keys, dotted, value)
    if parts[0] != "pools" or len(parts) == 1:
        _set(keys, parts, value, dotted)
        return [tuple(parts)]
    pools = keys.setdefault("pools", [{}])
    if not isinstance(pools, list) or not all(isinstance(pool, dict) for pool in pools):
        return []  # The schema's own message follows.
    chosen, rest = _choose_pools(pools, parts[1:], dotted)
    for index in chosen:
        vehicle = pools[index].get("vehicle", "ev2")
        if rest[0] == "vehicle" and len(rest) > 1 and isinstance(vehicle, str):
            _spell_out_vehicle(pools[index], vehicle)
        _set(pools[index], rest, value, dotted)
    return [("pools", index, *rest) for index in chosen]


def _override_component(keys: dict[str, Any], dotted: str, value: Any) -> list[Key]:
    """`fees.components.NAME.eur_mwh`, or `fees.components.NAME.rates.0.eur_mwh`."""
    fees = keys.setdefault("fees", {})
    tables = fees.setdefault("components", []) if isinstance(fees, dict) else None
    if not isinstance(tables, list) or not all(isinstance(table, dict) for table in tables):
        return []  # The schema's own message follows.
    rest = dotted.removeprefix("fees.components.")
    own = [str(table.get("name", ComponentKeys().name)) for table in tables]
    given = [each for preset in presets_called(fees.get("preset")) for each in preset.components]
    names = list(dict.fromkeys([*own, *(each["name"] for each in given)]))
    name = max((it for it in names if rest.startswith(f"{it}.")), key=len, default=None)
    if name is None:
        word = rest.partition(".")[0]
        if rest in names or rest in ComponentKeys.model_fields:
            raise InputError(f"override {dotted}: write it like fees.components.NAME.eur_mwh.")
        hint = suggest(word, names) if names else "The scenario has none."
        raise InputError(f'override {dotted}: there is no fee component "{word}". {hint}')
    if name not in own:
        own.append(name)
        tables.append({"name": name})
    parts, table = rest.removeprefix(f"{name}.").split("."), tables[own.index(name)]
    key: Key = ("fees", "components", own.index(name))
    if parts[0] == "rates" and len(parts) > 1:
        if len(theirs := [each for each in given if each["name"] == name]) == 1:
            table.setdefault("rates", _plain(theirs[0].get("rates", [])))
        rates = table.get("rates") if isinstance(table.get("rates"), list) else []
        numbers = [str(at) for at, rate in enumerate(rates) if isinstance(rate, dict)]
        if len(parts) < 3 or parts[1] not in numbers:
            raise InputError(
                f'override {dotted}: "{name}" has {len(rates)} tables of rates, counted from 0. '
                f"Write it like fees.components.{name}.rates.0.eur_mwh."
            )
        table, key, parts = rates[int(parts[1])], (*key, "rates", int(parts[1])), parts[2:]
    _set(table, parts, value, dotted)
    return [(*key, *parts)]


def _choose_pools(
    pools: list[dict[str, Any]], parts: list[str], dotted: str
) -> tuple[list[int], list[str]]:
    names = [str(pool.get("name", PoolKeys().name)) for pool in pools]
    rest = ".".join(parts)
    for labels in (names, [str(index) for index in range(len(pools))]):
        for index, label in enumerate(labels):
            if rest.startswith(f"{label}."):
                return [index], rest.removeprefix(f"{label}.").split(".")
    if len(parts) > 1 and parts[0] != "vehicle":
        raise InputError(
            f'override {dotted}: there is no pool "{parts[0]}". {suggest(parts[0], names)}'
        )
    return list(range(len(pools))), parts


def _spell_out_vehicle(pool: dict[str, Any], name: str) -> None:
    """So that one of a named car's values can change, and the others stay."""
    if name in VEHICLES:
        named = PoolKeys.model_validate({"vehicle": name})
        pool["vehicle"] = named.vehicle.model_dump()
        pool.setdefault("safety_soc", named.safety_soc)


def _set(table: dict[str, Any], parts: list[str], value: Any, dotted: str) -> None:
    for part in parts[:-1]:
        table = table.setdefault(part, {})
        if not isinstance(table, dict):
            raise InputError(f"override {dotted}: {part} has no keys under it.")
    if value is None:
        table.pop(parts[-1], None)
    else:
        table[parts[-1]] = _plain(value)
