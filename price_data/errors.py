"""The errors that users get as one message, and help with their wording."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """A scenario, file or folder cannot be used. The message gives place, cause and way out."""

    def _render_traceback_(self) -> list[str]:
        """What a notebook shows in place of the traceback."""
        return [f"InputError: {self}"]


class NewerFormatError(InputError):
    """A later marketsim wrote this file."""


class NoPricesError(InputError):
    """A file or reply is sound, but holds no price."""


class EngineMismatchError(RuntimeError):
    """The fast solver and the MILP disagree. That is a fault of the program, not of its input."""


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known word, or else lists them all."""
    choices = {choice.lower(): choice for choice in known}
    nearest = get_close_matches(word.lower(), choices, n=1)
    if nearest:
        return f'Did you mean "{choices[nearest[0]]}"?'
    return f"Choose from: {', '.join(choices.values())}."
