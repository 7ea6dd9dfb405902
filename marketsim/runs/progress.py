"""Show how far a run or a sweep has come, in a terminal or a notebook."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich import progress
from rich.console import Console

Progress = Callable[[int, int], None]
"""Is told how many days or cases are done, and how many there are in all."""


@contextmanager
def progress_bar(wanted: bool, doing: str = "Trading day") -> Iterator[Progress]:
    """Give a function that shows the progress. A pipe or a file gets no output."""
    is_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    if not (wanted and (is_notebook or sys.stderr.isatty())):
        yield lambda done, total: None
        return
    from agents.planning.compiled import has_cache

    starting = "Starting" if has_cache() else "Compiling the solver, on this first run only"

    def words(done: int, total: int) -> str:
        return f"{doing} {done} of {total}" if done else starting

    with (_line if is_notebook else _bar)(words) as show:
        yield show


@contextmanager
def _line(words: Callable[[int, int], str]) -> Iterator[Progress]:
    """Show one line that is written over, since a bar would need a notebook's widgets."""

    def write(text: str) -> None:
        print(f"\r{text:<50}", end="")

    try:
        write("Reading inputs")
        yield lambda done, total: write(words(done, total))
    finally:
        write("")


@contextmanager
def _bar(words: Callable[[int, int], str]) -> Iterator[Progress]:
    columns = (
        progress.TextColumn("{task.description}"),
        progress.BarColumn(),
        progress.TimeElapsedColumn(),
        progress.TimeRemainingColumn(),
    )
    with progress.Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task("Reading inputs", total=None)

        def show(done: int, total: int) -> None:
            text = words(done, total)
            bar.update(task, description=text, completed=done, total=total if done else None)

        yield show
