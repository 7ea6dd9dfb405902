"""Prepare once what several scenarios have in common.

MERGED: Find the files that a scenario names, and keep their hashes.
"""

import hashlib
import os
from collections import OrderedDict
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from marketsim.scenario.messages import Key
from marketsim.scenario.reader import ScenarioSource
from price_data.errors import InputError

Members = Callable[[Path], Iterable[Path]]


@dataclass(frozen=True)
class InputFile:
    key: str
    path: Path
    sha256: str


class InputFiles:
    def __init__(self, source: ScenarioSource) -> None:
        self.source = source
        self.found: list[InputFile] = []

    def find(
        self, key: Key, written: str, remark: str = "", members: Members | None = None
    ) -> Path:
        """With `members`, which lists the files that count, the path may be a folder."""
        name = ".".join(str(part) for part in key)
        try:
            path = self.source.resolve(key, written)
            if members and path.is_dir():
                lines = (
                    f"{_hash(each)}  {each.relative_to(path).as_posix()}\n"
                    for each in members(path)
                )
                digest = hashlib.sha256(os.fsencode("".join(lines))).hexdigest()
            else:
                digest = _hash(path)
        except OSError as error:
            raise InputError(
                f'{self.source.place(key)}: {key[-1]} = "{written}" cannot be read at '
                f"{error.filename} ({error.strerror}).{remark}"
            ) from None
        self.found.append(InputFile(name, path, digest))
        return path


def _hash(path: Path) -> str:
    if path.is_fifo() or path.is_char_device():
        raise InputError(f"{path}: this is a pipe or a device. Save its content as a file.")
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


_Value = TypeVar("_Value")
_MOST_HELD = 32


class SharedInputs:
    def __init__(self) -> None:
        self._held: OrderedDict[str, tuple[Any, list[InputFile]]] = OrderedDict()

    def get(self, key: object, files: InputFiles, make: Callable[[], _Value]) -> _Value:
        """What `make` gives or refuses for this key. The files that it found count each time."""
        name, before = repr(key), len(files.found)
        if name in self._held:
            self._held.move_to_end(name)
            files.found += self._held[name][1]
        else:
            made: _Value | InputError
            try:
                made = make()
            except InputError as error:
                made = error
            self._held[name] = made, files.found[before:]
            if len(self._held) > _MOST_HELD:
                self._held.popitem(last=False)
        value: _Value | InputError = self._held[name][0]
        if isinstance(value, InputError):
            raise value
        return value
