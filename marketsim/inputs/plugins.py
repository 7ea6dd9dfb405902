"""Load a user's own class, which a scenario holds or names as `file.py:Class` or `module:Class`."""

import hashlib
import importlib
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any

from marketsim.inputs.files import InputFiles
from marketsim.scenario.messages import Key
from price_data.errors import InputError, blamed, suggest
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
    given: type | None = None
    """The class itself, if the scenario held it in place of its name."""

    def create(self) -> Any:
        """Return a new instance of the class, with the options as its keyword arguments."""
        user_class = self.given or self._load_class()
        if not callable(getattr(user_class, self.method, None)):
            raise InputError(f"{self.origin}: the class {self.name} needs a method {self.method}.")
        with self.blamed():
            return user_class(**self.options)

    @contextmanager
    def blamed(self, when: str = "") -> Iterator[None]:
        """Turn an exception in the user's code into an `InputError` that gives its line."""
        try:
            with blamed(self._module_name, self.name, when):
                yield
        except InputError as error:
            # cloudpickle gives this file name to the code that it sends to a sweep's workers.
            raise InputError(str(error).replace("<dynamic-code>", self.origin)) from error.__cause__

    @property
    def _module_name(self) -> str:
        if self.given:
            return self.given.__module__
        if self.text is None:
            return self.origin
        content = f"{self.origin!r}{self.text}".encode()
        return f"marketsim_plugin_{hashlib.sha256(content).hexdigest()[:12]}"

    def _load_class(self) -> type:
        with self.blamed():
            module = self._module()
        user_class = getattr(module, self.name, None)
        if not isinstance(user_class, type):
            classes = [name for name, value in vars(module).items() if isinstance(value, type)]
            hint = suggest(self.name, classes) if classes else ""
            raise InputError(f'{self.origin}: there is no class "{self.name}". {hint}'.strip())
        return user_class

    def _module(self) -> ModuleType:
        if self.text is None:
            return importlib.import_module(self.origin)
        # Dataclasses look their module up by name.
        module = sys.modules[self._module_name] = ModuleType(self._module_name)
        module.__file__ = self.origin
        exec(compile(self.text, self.origin, "exec"), vars(module))
        return module


def find_plugin(
    files: InputFiles, key: Key, written: str, method: str, options: Mapping[str, Any]
) -> Plugin:
    """Load the class that a key names, and create it once, so that faults show before the run."""
    if given := files.source.given.classes.get(key):
        origin = getattr(sys.modules.get(given.__module__), "__file__", None) or given.__module__
        plugin = Plugin(origin, None, given.__name__, method, options, given)
        plugin.create()
        return plugin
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
