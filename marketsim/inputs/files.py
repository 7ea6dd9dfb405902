"""Find and hash the files that a scenario names, and cache what is read from them."""

import hashlib
import os
from collections import OrderedDict
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NoReturn, TypeVar

from marketsim.scenario.messages import Key
from marketsim.scenario.reader import ScenarioSource
from price_data.errors import InputError

_Value = TypeVar("_Value")
_CACHE_SIZE = 32


@dataclass(frozen=True)
class InputFile:
    """A file that a run depends on, with the dotted scenario key that names it."""

    key: str
    path: Path
    sha256: str


class InputFiles:
    """Finds the files of one scenario, and lists them in `found` for `run.json`."""

    def __init__(self, source: ScenarioSource) -> None:
        self.source = source
        self.found: list[InputFile] = []

    def find(
        self,
        key: Key,
        written: str,
        remark: str = "",
        members: Callable[[Path], Iterable[Path]] | None = None,
    ) -> Path:
        """Return the path of the file that a key names, and add it to `found` with its hash.

        Args:
            key: The scenario key, such as `("prices", "file")`.
            written: The path as the user wrote it.
            remark: Text to append to the message if the file cannot be read.
            members: Allows the path to be a folder, and lists the files in it that are hashed.
        """
        try:
            path = self.source.resolve(key, written)
            if members and path.is_dir():
                lines = (f"{_hash(f)}  {f.relative_to(path).as_posix()}\n" for f in members(path))
                digest = hashlib.sha256(os.fsencode("".join(lines))).hexdigest()
            else:
                digest = _hash(path)
        except OSError as error:
            reason = f"{error.filename} ({error.strerror})"
            self.refuse(key, f'{key[-1]} = "{written}" cannot be read at {reason}.{remark}')
        self.found.append(InputFile(".".join(map(str, key)), Path(path), digest))
        return path

    def refuse(self, key: Key, cause: str) -> NoReturn:
        """Raise an `InputError` that begins with the place where the key is set."""
        raise InputError(f"{self.source.place(key)}: {cause}") from None


class SharedInputs:
    """A cache of the inputs used last, so that a sweep prepares what its cases share only once."""

    def __init__(self) -> None:
        self._cache: OrderedDict[str, tuple[Any, list[InputFile]]] = OrderedDict()

    def get(self, key: object, files: InputFiles, make: Callable[[], _Value]) -> _Value:
        """Return the result of `make`, or raise its `InputError`, calling it once for each key.

        The files that `make` found are added to `files` each time, since each run lists its own.
        """
        name, before = files.source.given.cache_key(repr(key)), len(files.found)
        if name in self._cache:
            self._cache.move_to_end(name)
            files.found += self._cache[name][1]
        else:
            made: _Value | InputError
            try:
                made = make()
            except InputError as error:
                made = error
            self._cache[name] = made, files.found[before:]
            if len(self._cache) > _CACHE_SIZE:
                self._cache.popitem(last=False)
        value: _Value | InputError = self._cache[name][0]
        if isinstance(value, InputError):
            raise value
        return value


def _hash(path: Path) -> str:
    if path.is_fifo() or path.is_char_device():
        raise InputError(f"{path}: this is a pipe or a device. Save its content as a file.")
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
