"""Send a class that was given in Python to a sweep's workers, and tell whether it has changed."""

import hashlib
import io
import sys
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

import cloudpickle


@contextmanager
def pickled_with_code(classes: Iterable[type]) -> Iterator[None]:
    """Make cloudpickle store these classes' code, since a worker may lack their modules."""
    names = {each.__module__ for each in classes} - cloudpickle.list_registry_pickle_by_value()
    with ExitStack() as stack:
        for name in names & sys.modules.keys():
            cloudpickle.register_pickle_by_value(sys.modules[name])
            stack.callback(cloudpickle.unregister_pickle_by_value, sys.modules[name])
        yield


def class_fingerprint(user_class: type) -> str:
    """Return a hash of a class's code and of all that it refers to, or raise if it cannot pickle.

    That covers the variables and functions that it uses, and the files of the modules that it uses.
    """
    content = io.BytesIO()
    pickler = _RepeatablePickler(content)
    with pickled_with_code([user_class]):
        pickler.dump(user_class)
    for name in sorted(pickler.modules):
        if file := getattr(sys.modules.get(name), "__file__", None):
            with suppress(OSError):
                content.write(Path(file).read_bytes())
    return hashlib.sha256(content.getvalue()).hexdigest()


class _RepeatablePickler(cloudpickle.Pickler):
    """Pickles for a hash, and collects the `modules` from which a worker would import."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.modules: set[str] = set()

    def reducer_override(self, value: Any) -> Any:
        reduced = super().reducer_override(value)
        if isinstance(value, ModuleType):
            self.modules.add(value.__name__)
        elif isinstance(value, type | FunctionType) and reduced is NotImplemented:
            self.modules.add(str(value.__module__))
        elif isinstance(value, type):
            # cloudpickle's own arguments hold a random number, which differs in each process.
            return (tuple, (value.__qualname__, value.__bases__), *reduced[2:])
        return reduced
