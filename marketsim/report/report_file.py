"""Put a folder's `report.html` in place, and tell damaged tables from a fault of our own."""

from collections.abc import Callable, Iterable
from pathlib import Path

from price_data.errors import InputError
from price_data.files.writing import write_whole


def write_report(
    folder: Path, render: Callable[[], str], find_damage: Callable[[], Iterable[str]]
) -> Path:
    """The old report stays until the new one is whole."""
    try:
        page = render()
    except (InputError, MemoryError):
        raise
    except Exception:
        for finding in find_damage():
            raise InputError(f"{folder}: its tables are damaged. {finding}") from None
        raise
    write_whole(folder / "report.html", page)
    return folder / "report.html"
