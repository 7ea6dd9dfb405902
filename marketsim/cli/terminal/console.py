"""The console and the style of tables that all commands print with."""

from collections.abc import Iterable, Sequence
from textwrap import wrap

from rich import box
from rich.console import Console
from rich.table import Table


def make_console() -> Console:
    # Users' names stay text, whatever brackets or colons they hold.
    console = Console(markup=False, emoji=False, highlight=False)
    return console if console.is_terminal else Console(markup=False, emoji=False, width=200)


def say(*lines: str) -> None:
    """Print lines, wrapped at words in a terminal, and as they are in a file or pipe."""
    console = make_console()
    console.print("\n".join(lines), soft_wrap=not console.is_terminal)


def say_unwrapped(*lines: str) -> None:
    """Print lines without breaks, so that a path in them can be copied."""
    make_console().print("\n".join(lines), soft_wrap=True)


def make_table() -> Table:
    return Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)


def print_table(
    headings: Sequence[str], rows: Iterable[Sequence[str]], texts: int, remarks: bool = False
) -> None:
    """Print a table without cutting it to the terminal's width.

    The first `texts` columns are text, and the rest are numbers. With `remarks`, the last column is
    text that wraps.
    """
    _wide_console().print(_filled(headings, rows, texts, remarks))


def table_width(headings: Sequence[str], rows: Iterable[Sequence[str]], texts: int) -> int:
    """Return the width in characters at which `print_table` would print the table."""
    return _wide_console().measure(_filled(headings, rows, texts, remarks=False)).maximum


def _wide_console() -> Console:
    console = make_console()
    console.width = 1000
    return console


def _filled(
    headings: Sequence[str], rows: Iterable[Sequence[str]], texts: int, remarks: bool
) -> Table:
    table = make_table()
    for number, heading in enumerate(headings):
        if remarks and number == len(headings) - 1:
            table.add_column(heading, max_width=50)
        elif number < texts:
            table.add_column(heading, no_wrap=True)
        else:
            table.add_column("\n".join(wrap(heading, 9, break_long_words=False)), justify="right")
    for row in rows:
        table.add_row(*row)
    return table
