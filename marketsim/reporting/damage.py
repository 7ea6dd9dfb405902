"""Tell damaged tables from a fault of our own, where a report cannot be made."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from price_data.errors import InputError


@contextmanager
def blaming_damage(folder: Path, find_damage: Callable[[], Iterable[str]]) -> Iterator[None]:
    """A failure is put down to the folder's tables only if they are found to be damaged."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception:
        for finding in find_damage():
            raise InputError(f"{folder}: its tables are damaged. {finding}") from None
        raise
