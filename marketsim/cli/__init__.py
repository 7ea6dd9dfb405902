"""The `marketsim` command. Start at `app.py`. `commands/` has the rest, and `terminal/` prints.

Commands import what they need only when they run, so that `--help` loads no heavy library.
"""

from marketsim.cli.app import main

__all__ = ["main"]
