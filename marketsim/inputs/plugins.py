"""Load a user's own class, which a scenario names as `file.py:Class` or `module:Class`."""

import hashlib
import importlib
import sys
import traceback
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any

from marketsim.inputs.files import InputFiles
from marketsim.scenario.messages import Key
from price_data.errors import InputError, suggest
from price_data.files.reading import read_text


@dataclass(frozen=True)
class Plugin:
    """A user's class. It holds its file's text, so that a sweep's workers need no user files."""

    origin: str
    """The file's path, or the module's name."""
    text: str | None
    """The source code of a file, or None for a module."""
    name: str
    method: str
    options: Mapping[str, Any]

    def create(self) -> Any:
        """Return a new instance of the class, with the options as its keyword arguments."""
        with self.blamed():
            module = self._module()
        user_class = getattr(module, self.name, None)
        if not isinstance(user_class, type):
            classes = [name for name, value in vars(module).items() if isinstance(value, type)]
            hint = suggest(self.name, classes) if classes else ""
            raise InputError(f'{self.origin}: there is no class "{self.name}". {hint}'.strip())
        if not callable(getattr(user_class, self.method, None)):
            raise InputError(f"{self.origin}: the class {self.name} needs a method {self.method}.")
        with self.blamed():
            return user_class(**self.options)

    @contextmanager
    def blamed(self, when: str = "") -> Iterator[None]:
        """Turn an exception in the user's code into an `InputError` that gives its line."""
        try:
            yield
        except (Exception, SystemExit) as error:
            file = getattr(sys.modules.get(self.origin), "__file__", self.origin)
            frames = traceback.extract_tb(error.__traceback__)
            lines = [frame.lineno for frame in frames if frame.filename == file]
            cause = str(error)
            if isinstance(error, SyntaxError):
                lines, cause = [error.lineno], error.msg
            place = f"{file}, line {lines[-1]}" if lines else file
            raise InputError(
                f"{place}: {self.name} failed{when} with {type(error).__name__}: {cause}"
            ) from error

    def _module(self) -> ModuleType:
        if self.text is None:
            return importlib.import_module(self.origin)
        name = f"marketsim_plugin_{hashlib.sha256(self.text.encode()).hexdigest()[:12]}"
        # Dataclasses look their module up by name.
        module = sys.modules[name] = ModuleType(name)
        module.__file__ = self.origin
        exec(compile(self.text, self.origin, "exec"), vars(module))
        return module


def find_plugin(
    files: InputFiles, key: Key, written: str, method: str, options: Mapping[str, Any]
) -> Plugin:
    """Load the class that a key names, and create it once, so that faults show before the run."""
    origin, _, name = written.rpartition(":")
    if not origin or not name.isidentifier():
        cause = 'must name a file or module and a class in it, like "mine.py:MyClass".'
        files.refuse(key, f'{key[-1]} = "{written}" {cause}')
    is_file = origin.endswith(".py")
    path = files.find(key, origin) if is_file else None
    plugin = Plugin(str(path or origin), read_text(path) if path else None, name, method, options)
    plugin.create()
    # A module's code counts among the inputs too, or a sweep would keep cases of an older version.
    if not is_file and (file := getattr(sys.modules[origin], "__file__", None)):
        files.find(key, str(Path(file).absolute()))
    return plugin
