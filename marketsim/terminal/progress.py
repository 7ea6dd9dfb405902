"""The progress bar."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich import progress
from rich.console import Console

from agents.compiled import has_cache


@contextmanager
def progress_bar(wanted: bool, doing: str = "Trading day") -> Iterator[Callable[[int, int], None]]:
    """Gives a function to call with the count done and in all. Only a terminal shows anything."""
    if not (wanted and sys.stderr.isatty()):
        yield lambda done, total: None
        return
    starting = "Starting" if has_cache() else "Compiling the solver, on this first run only"
    columns = (
        progress.TextColumn("{task.description}"),
        progress.BarColumn(),
        progress.TimeElapsedColumn(),
        progress.TimeRemainingColumn(),
    )
    with progress.Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task("Reading inputs", total=None)

        def show(done: int, total: int) -> None:
            text = f"{doing} {done} of {total}" if done else starting
            bar.update(task, description=text, completed=done, total=total if done else None)

        yield show
