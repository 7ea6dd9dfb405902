"""Prepare once what several scenarios have in common."""

from collections import OrderedDict
from collections.abc import Callable
from typing import Any, TypeVar

from marketsim.inputs.files import InputFile, InputFiles
from price_data.errors import InputError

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
