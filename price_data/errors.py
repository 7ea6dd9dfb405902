"""The errors that reach users as one message, and helpers for the wording of messages."""

import re
import sys
import traceback
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from difflib import get_close_matches


class InputError(ValueError):
    """A scenario, file or folder cannot be used. The message gives place, cause and remedy."""

    def __init__(self, message: str) -> None:
        # A message may quote a cell of a damaged file, which can be of any length.
        super().__init__(re.sub(r"(\S{500})\S+", r"\1…", message))

    def _render_traceback_(self) -> list[str]:
        """Return what a notebook shows in place of the traceback."""
        return [f"InputError: {self}"]


class NewerFormatError(InputError):
    """A file has a format that only a later release of marketsim can read."""


class NoPricesError(InputError):
    """A file or a server's reply is well formed, but holds no price."""


class EngineMismatchError(RuntimeError):
    """The fast solver and the MILP disagree. That is a fault of the program, not of its input."""


@contextmanager
def blamed(module: str, name: str, when: str = "") -> Iterator[None]:
    """Turn an exception in a user's code into an `InputError` that gives its file and line.

    Args:
        module: The name of the module that holds the code, which is `__main__` in a notebook.
        name: The user's class.
        when: Words that follow "failed", such as ` at the gate of 2019-01-01 12:00`.
    """
    try:
        yield
    except (Exception, SystemExit) as error:
        place, cause = getattr(sys.modules.get(module), "__file__", module), str(error)
        for frame, line in traceback.walk_tb(error.__traceback__):
            if frame.f_globals.get("__name__") == module:
                place = f"{frame.f_code.co_filename}, line {line}"
        if isinstance(error, SyntaxError):
            place, cause = f"{error.filename}, line {error.lineno}", error.msg
        raise InputError(
            f"{place}: {name} failed{when} with {type(error).__name__}: {cause}"
        ) from error


def suggest(word: str, known: Iterable[str]) -> str:
    """Return a sentence that offers the nearest known word, or else lists them all."""
    choices = {choice.lower(): choice for choice in known}
    nearest = get_close_matches(word.lower(), choices, n=1)
    if nearest:
        return f'Did you mean "{choices[nearest[0]]}"?'
    return f"Choose from: {', '.join(choices.values())}."


def listed(names: Sequence[str], most: int = 5) -> str:
    """Return the first few names, and how many more there are."""
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def roughly(number: float, digits: int) -> str:
    """Format a number to some significant digits: 5,500 where the format `g` gives 5.5e+03."""
    return f"{float(f'{number:.{digits}g}'):,.12g}"


def plural(count: float, noun: str) -> str:
    """Return a noun with a regular plural in the form that follows this count."""
    return noun if count == 1 else f"{noun}s"


def counted(count: int, noun: str) -> str:
    """Return a count with its noun, such as "1 day" or "3 days"."""
    return f"{count} {plural(count, noun)}"
