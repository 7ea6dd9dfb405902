"""Find the files that a scenario names, and keep their hashes."""

import hashlib
import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path

from marketsim.keys.errors import Key
from marketsim.keys.scenario_file import Source
from price_data.errors import InputError

Members = Callable[[Path], Iterable[Path]]


@dataclass(frozen=True)
class InputFile:
    key: str
    path: Path
    sha256: str


class InputFiles:
    def __init__(self, source: Source) -> None:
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
