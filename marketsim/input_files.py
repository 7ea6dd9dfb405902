"""Find the files that a scenario names, and keep their hashes."""

import hashlib
from dataclasses import dataclass
from pathlib import Path

from marketsim.scenario_errors import Key
from marketsim.scenario_file import Source
from price_data.errors import InputError


@dataclass(frozen=True)
class InputFile:
    key: str
    path: Path
    sha256: str


class InputFiles:
    def __init__(self, source: Source) -> None:
        self.source = source
        self.found: list[InputFile] = []

    def find(self, key: Key, written: str, remark: str = "") -> Path:
        name = ".".join(str(part) for part in key)
        try:
            path = self.source.resolve(key, written)
            with path.open("rb") as file:
                digest = hashlib.file_digest(file, "sha256").hexdigest()
        except OSError as error:
            raise InputError(
                f'{self.source.place(key)}: {key[-1]} = "{written}" cannot be read at '
                f"{error.filename} ({error.strerror}).{remark}"
            ) from None
        self.found.append(InputFile(name, path, digest))
        return path
